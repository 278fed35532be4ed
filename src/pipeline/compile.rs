//! The compiler's entry points, and the merging of a file over the pipeline that it extends.

use indexmap::IndexMap;
use serde_json::Value as Json;

use super::diagnostics::{Diagnostic, Diagnostics};
use super::kinds::PluginNames;
use super::plan::Pipeline;
use super::rules::{self, DeclaredStage};
use super::spec::{File, StageEntry, StageSpec};
use super::yaml::Node;
use super::{kinds, settings, validate, yaml};
use crate::model::{Triggers, text};

pub const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_STAGES: usize = 500;
const DEFAULT_PARALLEL: u8 = 4;

/// The name and source of each pipeline that `extends` can name. The first is the default.
const BUILT_IN: [(&str, &str); 5] = [
    ("container", include_str!("../../pipelines/container.yml")),
    ("systemd", include_str!("../../pipelines/systemd.yml")),
    ("elixir", include_str!("../../pipelines/elixir.yml")),
    ("swarm", include_str!("../../pipelines/swarm.yml")),
    ("none", "stages: {clone: {uses: clone}}"),
];

/// The result of compiling a file that has no errors.
pub struct Compiled {
    pub pipeline: Pipeline,
    /// The warnings, rendered for display. The text is empty if there are none.
    pub warnings: String,
}

/// Compiles the built-in pipeline `name`, unmodified.
pub fn built_in(name: &str, plugin_names: &PluginNames) -> Result<Pipeline, Diagnostics> {
    compile_with_default(name, name, b"", plugin_names).map(|compiled| compiled.pipeline)
}

/// Compiles a pipeline file, which extends `container` unless it has an `extends` key. `file_name`
/// is used only in messages.
pub fn compile(
    file_name: &str,
    bytes: &[u8],
    plugin_names: &PluginNames,
) -> Result<Compiled, Diagnostics> {
    compile_with_default(BUILT_IN[0].0, file_name, bytes, plugin_names)
}

/// Compiles a pipeline file, which extends `default_base` unless it has an `extends` key.
/// `file_name` is used only in messages.
pub fn compile_with_default(
    default_base: &str,
    file_name: &str,
    bytes: &[u8],
    plugin_names: &PluginNames,
) -> Result<Compiled, Diagnostics> {
    let reject = |message| Diagnostics::new(file_name, "", vec![Diagnostic::error(message)]);
    if bytes.len() > MAX_FILE_BYTES {
        return Err(reject(format!("the file is larger than {} MB", MAX_FILE_BYTES >> 20)));
    }
    let source = text::decode(bytes).map_err(reject)?;
    let mut diagnostics = Vec::new();
    let pipeline = match compile_source(default_base, &source, plugin_names, &mut diagnostics) {
        Ok(pipeline) => Some(pipeline),
        Err(fatal) => {
            diagnostics.push(fatal);
            None
        }
    };
    let has_errors = diagnostics.iter().any(|diagnostic| diagnostic.is_error);
    let rendered = Diagnostics::new(file_name, &source, diagnostics);
    match pipeline {
        Some(pipeline) if !has_errors => Ok(Compiled { pipeline, warnings: rendered.text }),
        _ => Err(rendered),
    }
}

/// Runs all phases. An error that prevents further checks is returned, and all other errors and
/// warnings are added to `diagnostics`.
fn compile_source(
    default_base: &str,
    source: &str,
    plugin_names: &PluginNames,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Pipeline, Diagnostic> {
    let (root, own) = parse(source, diagnostics)?;
    let extends = own["extends"].as_str().unwrap_or(default_base);
    let base_source = built_in_source(extends).unwrap_or_else(|| {
        let error = Diagnostic::error(format!("unknown pipeline `{extends}`"));
        let known = BUILT_IN.map(|(name, _)| name);
        diagnostics.push(error.at(root.locate(&["extends", extends])).suggest(extends, known));
        BUILT_IN[0].1
    });
    let base = parse_with_bases(base_source, diagnostics)?;
    let mut merged = base.clone();
    merge(&mut merged, &own);
    let file: File = serde_json::from_value(merged).map_err(from_serde)?;
    if file.stages.len() > MAX_STAGES {
        let count = file.stages.len();
        let message = format!("{count} stages are more than the limit of {MAX_STAGES}");
        return Err(Diagnostic::error(message).at(root.locate(&["stages"])));
    }

    settings::check_plugin_names(&own["service"], plugin_names, &root, diagnostics);
    settings::check_web_keys(&own["service"], &root, diagnostics);
    settings::check(&file.service, &root, diagnostics);

    let stages = declare_stages(file.stages, &own["stages"], &base["stages"], &root, diagnostics)?;
    Ok(Pipeline {
        steps: rules::build_graph(&stages, plugin_names, &root, diagnostics),
        service: file.service,
        when: file.when,
        triggers: Triggers { checks: file.checks, deploy_tags: file.deploy_tags },
        parallel: file.parallel.unwrap_or(DEFAULT_PARALLEL).into(),
    })
}

/// Parses and validates one file. Returns its YAML tree, for locating errors, and its valid values.
fn parse(source: &str, diagnostics: &mut Vec<Diagnostic>) -> Result<(Node, Json), Diagnostic> {
    let empty = Node { span: 0..0, value: yaml::Value::Map(Default::default()) };
    let root = yaml::parse(source, diagnostics)?.unwrap_or(empty);
    let json = validate::to_json(&root, diagnostics);
    Ok((root, json))
}

/// Parses a built-in file, and merges it over the chain of files that it extends.
fn parse_with_bases(source: &str, diagnostics: &mut Vec<Diagnostic>) -> Result<Json, Diagnostic> {
    let (_, own) = parse(source, diagnostics)?;
    let Some(base_source) = own["extends"].as_str().and_then(built_in_source) else {
        return Ok(own);
    };
    let mut merged = parse_with_bases(base_source, diagnostics)?;
    merge(&mut merged, &own);
    Ok(merged)
}

fn built_in_source(name: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, source)| *source)
}

/// Merges `overrides` into `base`. Maps are merged key by key. Any other value, including a list,
/// replaces the one in `base`.
fn merge(base: &mut Json, overrides: &Json) {
    match (base, overrides) {
        (Json::Object(base), Json::Object(overrides)) => {
            for (key, value) in overrides {
                merge(base.entry(key).or_insert(Json::Null), value);
            }
        }
        (base, overrides) => *base = overrides.clone(),
    }
}

/// Records for each merged stage whether the repository's file added, changed or removed it. `own`
/// and `base` are the `stages` maps of that file and of the pipeline that it extends.
fn declare_stages(
    merged: IndexMap<String, StageEntry>,
    own: &Json,
    base: &Json,
    root: &Node,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Vec<DeclaredStage>, Diagnostic> {
    let mut stages = Vec::new();
    for (name, entry) in merged {
        let inherited = &base[&name];
        let removed = matches!(entry, StageEntry::Enabled(false));
        let spec: StageSpec = match entry {
            StageEntry::Stage(spec) => *spec,
            StageEntry::Enabled(_) if inherited.is_object() && name != kinds::ROOT => {
                serde_json::from_value(inherited.clone()).map_err(from_serde)?
            }
            StageEntry::Enabled(_) => {
                let removable = keys(base).filter(|name| *name != kinds::ROOT);
                let error =
                    Diagnostic::error(format!("`{name}` is not a stage that can be removed"))
                        .at(root.locate(&["stages", &name]))
                        .suggest(&name, removable);
                diagnostics.push(error);
                continue;
            }
        };
        let own_keys = keys(&own[&name]).map(String::from).collect();
        stages.push(DeclaredStage { own_keys, added: inherited.is_null(), removed, name, spec });
    }
    Ok(stages)
}

/// The keys of `map`, or none if it is not a map.
fn keys(map: &Json) -> impl Iterator<Item = &str> {
    map.as_object().into_iter().flat_map(|map| map.keys()).map(String::as_str)
}

fn from_serde(error: serde_json::Error) -> Diagnostic {
    Diagnostic::error(error.to_string())
}
