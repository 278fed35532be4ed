//! Merges a pipeline file over the one that it extends, and hands the result to the rules.

use serde_json::{Value as Json, json};

use super::diagnostics::{Diagnostic, Diagnostics};
use super::kinds::PluginNames;
use super::plan::Pipeline;
use super::rules::{self, Declared};
use super::spec::{File, StageEntry, StageSpec};
use super::{kinds, settings, shape, yaml};
use crate::model::{Triggers, text};

pub const MAX_FILE_BYTES: usize = 1 << 20;
const MOST_STAGES: usize = 500;
const DEFAULT_PARALLEL: u8 = 4;

/// The pipelines that `extends` can name. The first is the default.
const BUILT_IN: [(&str, &str); 5] = [
    ("container", include_str!("../../pipelines/container.yml")),
    ("systemd", include_str!("../../pipelines/systemd.yml")),
    ("elixir", include_str!("../../pipelines/elixir.yml")),
    ("swarm", include_str!("../../pipelines/swarm.yml")),
    ("none", "stages: {clone: {uses: clone}}"),
];

pub struct Compiled {
    pub pipeline: Pipeline,
    /// Rendered like errors; empty if there are none.
    pub warnings: String,
}

/// The built-in pipeline of this name, as it is with no file to change it.
pub fn built_in(name: &str, plugin_names: &PluginNames) -> Result<Pipeline, Diagnostics> {
    compile_with_default(name, name, b"", plugin_names).map(|compiled| compiled.pipeline)
}

/// Compiles the file whose name in messages is `file`.
pub fn compile(
    file: &str,
    bytes: &[u8],
    plugin_names: &PluginNames,
) -> Result<Compiled, Diagnostics> {
    compile_with_default(BUILT_IN[0].0, file, bytes, plugin_names)
}

/// The same, for a file that extends `default` unless it says otherwise.
pub fn compile_with_default(
    default: &str,
    file: &str,
    bytes: &[u8],
    plugin_names: &PluginNames,
) -> Result<Compiled, Diagnostics> {
    let refuse = |message| Diagnostics::new(file, "", vec![Diagnostic::error(message)]);
    if bytes.len() > MAX_FILE_BYTES {
        return Err(refuse(format!("the file is larger than {} MB", MAX_FILE_BYTES >> 20)));
    }
    let source = text::decode(bytes).map_err(refuse)?;
    let mut found = Vec::new();
    let pipeline =
        read(default, &source, plugin_names, &mut found).map_err(|fatal| found.push(fatal));
    let sound = !found.iter().any(|mistake| mistake.is_error);
    let mistakes = Diagnostics::new(file, &source, found);
    match pipeline {
        Ok(pipeline) if sound => Ok(Compiled { pipeline, warnings: mistakes.text }),
        _ => Err(mistakes),
    }
}

fn document(source: &str, found: &mut Vec<Diagnostic>) -> Result<(yaml::Node, Json), Diagnostic> {
    let empty = yaml::Node { span: 0..0, value: yaml::Value::Map(Default::default()) };
    let root = yaml::parse(source, found)?.unwrap_or(empty);
    let json = shape::conform(&root, found);
    Ok((root, json))
}

/// A built-in file, merged over those that it extends in its turn.
fn flatten(source: &str, found: &mut Vec<Diagnostic>) -> Result<Json, Diagnostic> {
    let (_, own) = document(source, found)?;
    let Some((_, base)) = BUILT_IN.iter().find(|(name, _)| own["extends"] == *name) else {
        return Ok(own);
    };
    let mut merged = flatten(base, found)?;
    merge(&mut merged, &own);
    Ok(merged)
}

fn read(
    default: &str,
    source: &str,
    plugin_names: &PluginNames,
    found: &mut Vec<Diagnostic>,
) -> Result<Pipeline, Diagnostic> {
    let (root, own) = document(source, found)?;
    let extends = own["extends"].as_str().unwrap_or(default);
    let (_, base) = BUILT_IN.iter().find(|(name, _)| *name == extends).unwrap_or_else(|| {
        let mistake = Diagnostic::error(format!("unknown pipeline `{extends}`"));
        let known = BUILT_IN.map(|(name, _)| name);
        found.push(mistake.at(root.locate(&["extends", extends])).suggest(extends, known));
        &BUILT_IN[0]
    });
    let base = flatten(base, found)?;
    let mut merged = base.clone();
    merge(&mut merged, &own);
    let unreadable = |error: serde_json::Error| Diagnostic::error(error.to_string());
    let file: File = serde_json::from_value(merged).map_err(unreadable)?;
    if file.stages.len() > MOST_STAGES {
        let message =
            format!("{} stages are more than the limit of {MOST_STAGES}", file.stages.len());
        return Err(Diagnostic::error(message).at(root.locate(&["stages"])));
    }

    settings::check_names(&own["service"], plugin_names, &root, found);
    settings::check_web_keys(&own["service"], &root, found);
    settings::check(&file.service, &root, found);

    let mut stages = Vec::new();
    for (name, entry) in file.stages {
        let inherited = &base["stages"][&name];
        let (spec, removed) = match entry {
            StageEntry::Stage(spec) => (*spec, false),
            StageEntry::Kept(kept) if inherited.is_object() && name != kinds::ROOT => {
                (serde_json::from_value::<StageSpec>(inherited.clone()).map_err(unreadable)?, !kept)
            }
            StageEntry::Kept(_) => {
                let names = base["stages"].as_object().into_iter().flat_map(|stages| stages.keys());
                let removable = names.map(String::as_str).filter(|name| *name != kinds::ROOT);
                let mistake =
                    Diagnostic::error(format!("`{name}` is not a stage that can be removed"));
                found.push(mistake.at(root.locate(&["stages", &name])).suggest(&name, removable));
                continue;
            }
        };
        let keys = own["stages"][&name].as_object().into_iter().flat_map(|set| set.keys().cloned());
        stages.push(Declared {
            keys: keys.collect(),
            added: inherited.is_null(),
            removed,
            name,
            spec,
        });
    }
    Ok(Pipeline {
        steps: rules::check(&stages, plugin_names, &root, found),
        service: file.service,
        when: file.when,
        triggers: Triggers { checks: file.checks, deploy_tags: file.deploy_tags },
        parallel: file.parallel.unwrap_or(DEFAULT_PARALLEL).into(),
    })
}

/// Maps merge key by key. Anything else, lists too, replaces what it inherits.
fn merge(base: &mut Json, over: &Json) {
    match (base, over) {
        (Json::Object(base), Json::Object(over)) => {
            for (key, value) in over {
                merge(base.entry(key).or_insert(json!(null)), value);
            }
        }
        (base, over) => *base = over.clone(),
    }
}
