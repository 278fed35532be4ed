//! Tests of the pipeline compiler, and the helpers that they share.

mod invalid_files;
mod properties;
mod valid_files;

use super::*;

fn compile(file: &str, bytes: &[u8]) -> Result<Compiled, Diagnostics> {
    super::compile(file, bytes, &crate::stages::built_in_names())
}

fn compiled(source: &str) -> Pipeline {
    compile(".cutover.yml", source.as_bytes())
        .unwrap_or_else(|errors| panic!("{}", errors.text))
        .pipeline
}

fn step<'a>(pipeline: &'a Pipeline, name: &str) -> &'a Step {
    pipeline.steps.iter().find(|step| step.name == name).unwrap()
}

fn names(pipeline: &Pipeline) -> String {
    pipeline.steps.iter().map(|step| step.name.as_str()).collect::<Vec<_>>().join(" ")
}
