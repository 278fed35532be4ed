//! A directed graph over the numbers `0..n`, where an edge means "needs".

pub struct Graph {
    needs: Vec<Vec<usize>>,
}

impl Graph {
    pub fn new(size: usize) -> Self {
        Self { needs: vec![Vec::new(); size] }
    }

    pub fn needs(&self, node: usize) -> &[usize] {
        &self.needs[node]
    }

    pub fn link(&mut self, node: usize, need: usize) {
        if !self.needs[node].contains(&need) {
            self.needs[node].push(need);
        }
    }

    /// Takes `node` out of every path: what needed it needs its needs instead.
    pub fn bypass(&mut self, node: usize) {
        let inherited = std::mem::take(&mut self.needs[node]);
        for other in 0..self.needs.len() {
            if self.needs[other].contains(&node) {
                self.needs[other].retain(|&need| need != node);
                inherited
                    .iter()
                    .filter(|&&need| need != node)
                    .for_each(|&need| self.link(other, need));
            }
        }
    }

    /// Whether `node` needs `ancestor`, directly or through others.
    pub fn follows(&self, node: usize, ancestor: usize) -> bool {
        let mut seen = vec![false; self.needs.len()];
        let mut open = vec![node];
        while let Some(next) = open.pop() {
            let unseen = |need: &&usize| !std::mem::replace(&mut seen[**need], true);
            open.extend(self.needs[next].iter().filter(unseen));
        }
        seen[ancestor]
    }

    /// Every node after its needs, and the cycles that stand in the way of that. A cycle is a
    /// path on which each node needs the next, and the last needs the first.
    pub fn sort(&self) -> (Vec<usize>, Vec<Vec<usize>>) {
        let mut walk =
            Walk { graph: self, path: Vec::new(), order: Vec::new(), cycles: Vec::new() };
        let mut seen = vec![false; self.needs.len()];
        (0..self.needs.len()).for_each(|node| walk.visit(node, &mut seen));
        (walk.order, walk.cycles)
    }
}

struct Walk<'a> {
    graph: &'a Graph,
    path: Vec<usize>,
    order: Vec<usize>,
    cycles: Vec<Vec<usize>>,
}

impl Walk<'_> {
    /// A dense graph has more cycles than anyone would read.
    const MOST_CYCLES: usize = 10;

    fn visit(&mut self, node: usize, seen: &mut [bool]) {
        if let Some(start) = self.path.iter().position(|&on_path| on_path == node) {
            if self.cycles.len() < Self::MOST_CYCLES {
                self.cycles.push(self.path[start..].to_vec());
            }
        } else if !std::mem::replace(&mut seen[node], true) {
            self.path.push(node);
            self.graph.needs(node).iter().for_each(|&need| self.visit(need, seen));
            self.path.pop();
            self.order.push(node);
        }
    }
}
