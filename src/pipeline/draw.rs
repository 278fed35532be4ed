//! Draws a pipeline's graph as text or as a Mermaid chart.

use std::collections::HashMap;

use super::plan::{Pipeline, Step};

/// Lists one stage on each line, numbered by its depth in the graph. Stages with the same number
/// can run in parallel.
pub fn text(pipeline: &Pipeline) -> String {
    let mut depths = HashMap::<&str, usize>::new();
    let width = pipeline.steps.iter().map(|step| step.name.len()).max().unwrap_or(0);
    let mut lines = Vec::new();
    for step in &pipeline.steps {
        let depth = step
            .needs
            .iter()
            .filter_map(|need| depths.get(need.as_str()))
            .max()
            .map_or(1, |deepest| deepest + 1);
        depths.insert(&step.name, depth);
        lines.push((depth, format!("{depth:>2}  {:width$}  {}", step.name, notes(step))));
    }
    lines.sort_by_key(|(depth, _)| *depth);
    lines.iter().map(|(_, line)| format!("{}\n", line.trim_end())).collect()
}

/// Describes what a stage needs, and when it runs.
fn notes(step: &Step) -> String {
    let mut notes = Vec::new();
    if !step.needs.is_empty() {
        notes.push(format!("<- {}", step.needs.join(", ")));
    }
    if let Some(status) = step.spec.when.status {
        notes.push(format!("(on {status})"));
    }
    if step.spec.when.conditions != Default::default() {
        notes.push("(conditional)".into());
    }
    notes.join(" ")
}

/// Draws the graph as a Mermaid flowchart.
pub fn mermaid(pipeline: &Pipeline) -> String {
    // The nodes are numbered, because Mermaid reserves names such as `end`.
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
