//! A pipeline's graph as text and as Mermaid.

use std::collections::HashMap;

use super::plan::Pipeline;

/// One stage on each line, numbered so that those with one number can run side by side.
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
        let needs = (!step.needs.is_empty()).then(|| format!("<- {}", step.needs.join(", ")));
        let status = step.spec.when.status.map(|status| format!("(on {status})"));
        let conditional =
            (step.spec.when.conditions != Default::default()).then(|| "(conditional)".into());
        let remarks: Vec<_> = [needs, status, conditional].into_iter().flatten().collect();
        lines.push((depth, format!("{depth:>2}  {:width$}  {}", step.name, remarks.join(" "))));
    }
    lines.sort_by_key(|(depth, _)| *depth);
    lines.iter().map(|(_, line)| format!("{}\n", line.trim_end())).collect()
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
