//! A pipeline's graph as text and as Mermaid.

use std::collections::HashMap;

use super::plan::Pipeline;

/// One stage on each line, indented one step further than the deepest stage that it needs.
pub fn text(pipeline: &Pipeline) -> String {
    let mut depths = HashMap::<&str, usize>::new();
    let mut labels = Vec::new();
    for step in &pipeline.steps {
        let needs = step.needs.iter().filter_map(|need| depths.get(need.as_str()));
        let depth = needs.max().map_or(0, |deepest| deepest + 1);
        depths.insert(&step.name, depth);
        let branch = if depth == 0 { String::new() } else { "  ".repeat(depth - 1) + "└ " };
        labels.push((depth, branch + &step.name, step.needs.join(", ")));
    }
    labels.sort_by_key(|(depth, ..)| *depth);
    let width = labels.iter().map(|(_, label, _)| label.chars().count()).max().unwrap_or(0);
    let line = |(_, label, needs): (usize, String, String)| match needs.as_str() {
        "" => format!("{label}\n"),
        _ => format!("{label:width$}  after {needs}\n"),
    };
    labels.into_iter().map(line).collect()
}

pub fn mermaid(pipeline: &Pipeline) -> String {
    // Numbered nodes, because Mermaid gives a meaning to names such as `end`.
    let steps = || pipeline.steps.iter().enumerate();
    let numbers: HashMap<_, _> = steps().map(|(number, step)| (&step.name, number)).collect();
    let mut chart = String::from("flowchart LR\n");
    for (number, step) in steps() {
        chart += &format!("  s{number}[\"{}\"]\n", step.name);
        for need in step.needs.iter().filter_map(|need| numbers.get(need)) {
            chart += &format!("  s{need} --> s{number}\n");
        }
    }
    chart
}
