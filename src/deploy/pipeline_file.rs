//! Finds and compiles an app's pipeline in a checkout.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};

use super::Fault;
use crate::pipeline::{self, BY_MARKER_FILE, Compiled, FILE_NAMES, MAX_FILE_BYTES, PluginNames};
use crate::source::inside;

const NEAR_MISSES: [&str; 4] = ["cutover.yml", "cutover.yaml", ".cutover", ".cutover.yml.txt"];

/// `dir` is the app's folder in `root`, and `file` its pipeline file if that has a name of its own.
pub fn read_pipeline(
    root: &Path,
    dir: &str,
    file: Option<&str>,
    plugin_names: &PluginNames,
) -> Result<Compiled> {
    let find = |name: &str| -> Result<_> {
        let shown = Path::new(dir).join(name);
        let real = inside(root, &shown).map_err(|error| Fault(error.to_string()))?;
        Ok(real.filter(|real| !real.is_dir()).map(|real| (shown.display().to_string(), real)))
    };
    let names = file.as_ref().map_or(&FILE_NAMES[..], std::slice::from_ref);
    let found: Vec<_> =
        names.iter().filter_map(|name| find(name).transpose()).collect::<Result<_>>()?;
    let wanted = Path::new(dir).join(names[0]).display().to_string();
    let mut markers =
        BY_MARKER_FILE.iter().filter(|(marker, _)| matches!(find(marker), Ok(Some(_))));
    let suited = markers.next().map(|(_, name)| *name);
    let complaint = match (&found[..], suited) {
        ([(name, path)], _) => {
            let mut bytes = Vec::new();
            let read = File::open(path)
                .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
            read.with_context(|| format!("cannot read {name}"))?;
            return Ok(pipeline::compile_with_default(
                suited.unwrap_or(BY_MARKER_FILE[0].1),
                name,
                &bytes,
                plugin_names,
            )?);
        }
        ([(first, _), (second, _), ..], _) => {
            format!("there is both a {first} and a {second}: keep one")
        }
        ([], _) if file.is_some() => format!("there is no {wanted}"),
        ([], Some(name)) => {
            let misnamed = NEAR_MISSES.iter().find(|near| matches!(find(near), Ok(Some(_))));
            let warning = misnamed.map(|near| {
                format!("warning: {near} is not read: a pipeline file is named {}", FILE_NAMES[0])
            });
            return Ok(Compiled {
                pipeline: pipeline::built_in(name, plugin_names)?,
                warnings: warning.unwrap_or_default(),
            });
        }
        ([], None) => {
            BY_MARKER_FILE.iter().try_for_each(|(marker, _)| find(marker).map(drop))?;
            format!(
                "there is no {wanted}, and no Dockerfile or mix.exs in its place: add one of them"
            )
        }
    };
    Err(Fault(complaint).into())
}
