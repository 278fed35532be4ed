//! A directed graph over the numbers `0..n`, where an edge means "needs".

/// The limit on the cycles that a sort reports. A dense graph has more than anyone would read.
const MAX_CYCLES: usize = 10;

pub struct Graph {
    needs: Vec<Vec<usize>>,
}

/// The result of a topological sort.
pub struct Sorted {
    /// Every node. Unless there is a cycle, each comes after all of its needs.
    pub order: Vec<usize>,
    /// Paths on which each node needs the next, and the last needs the first.
    pub cycles: Vec<Vec<usize>>,
}

impl Graph {
    pub fn new(size: usize) -> Self {
        Self { needs: vec![Vec::new(); size] }
    }

    /// The nodes that `node` needs directly.
    pub fn needs(&self, node: usize) -> &[usize] {
        &self.needs[node]
    }

    /// Makes `node` need `need`, unless it already does so directly.
    pub fn add_edge(&mut self, node: usize, need: usize) {
        if !self.needs[node].contains(&need) {
            self.needs[node].push(need);
        }
    }

    /// Removes the edges of `node`. The nodes that needed it inherit its needs.
    pub fn bypass(&mut self, node: usize) {
        let mut inherited = std::mem::take(&mut self.needs[node]);
        inherited.retain(|&need| need != node);
        for other in 0..self.needs.len() {
            if self.needs[other].contains(&node) {
                self.needs[other].retain(|&need| need != node);
                for &need in &inherited {
                    self.add_edge(other, need);
                }
            }
        }
    }

    /// Whether `node` needs `ancestor`, directly or through other nodes.
    pub fn depends_on(&self, node: usize, ancestor: usize) -> bool {
        let mut seen = vec![false; self.needs.len()];
        let mut pending = vec![node];
        while let Some(next) = pending.pop() {
            for &need in &self.needs[next] {
                if !seen[need] {
                    seen[need] = true;
                    pending.push(need);
                }
            }
        }
        seen[ancestor]
    }

    /// Sorts the nodes topologically, and finds the cycles that prevent a valid order.
    pub fn sort(&self) -> Sorted {
        let mut search = DepthFirstSearch {
            graph: self,
            seen: vec![false; self.needs.len()],
            path: Vec::new(),
            sorted: Sorted { order: Vec::new(), cycles: Vec::new() },
        };
        for node in 0..self.needs.len() {
            search.visit(node);
        }
        search.sorted
    }
}

struct DepthFirstSearch<'a> {
    graph: &'a Graph,
    seen: Vec<bool>,
    /// The nodes whose visits are in progress, outermost first.
    path: Vec<usize>,
    sorted: Sorted,
}

impl DepthFirstSearch<'_> {
    fn visit(&mut self, node: usize) {
        if let Some(start) = self.path.iter().position(|&on_path| on_path == node) {
            if self.sorted.cycles.len() < MAX_CYCLES {
                self.sorted.cycles.push(self.path[start..].to_vec());
            }
        } else if !self.seen[node] {
            self.seen[node] = true;
            self.path.push(node);
            for &need in self.graph.needs(node) {
                self.visit(need);
            }
            self.path.pop();
            self.sorted.order.push(node);
        }
    }
}
