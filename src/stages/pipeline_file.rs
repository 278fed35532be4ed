//! Finds and compiles an app's pipeline in a checkout.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};

use super::Fault;
use crate::pipeline::{self, BY_MARKER_FILE, Compiled, FILE_NAMES, LARGEST_FILE};
use crate::source::inside;

/// `dir` is the app's folder in `root`, and `file` its pipeline file if that has a name of its own.
pub fn read_pipeline(root: &Path, dir: &str, file: Option<&str>) -> Result<Compiled> {
    let find = |name: &str| -> Result<_> {
        let shown = Path::new(dir).join(name);
        let real = inside(root, &shown).map_err(|error| Fault(error.to_string()))?;
        Ok(real.filter(|real| !real.is_dir()).map(|real| (shown.display().to_string(), real)))
    };
    let names = file.as_ref().map_or(&FILE_NAMES[..], std::slice::from_ref);
    let found: Vec<_> =
        names.iter().filter_map(|name| find(name).transpose()).collect::<Result<_>>()?;
    let wanted = Path::new(dir).join(names[0]).display().to_string();
    let complaint = match &found[..] {
        [(name, path)] => {
            let mut bytes = Vec::new();
            let read = File::open(path)
                .and_then(|file| file.take(LARGEST_FILE as u64 + 1).read_to_end(&mut bytes));
            read.with_context(|| format!("cannot read {name}"))?;
            return Ok(pipeline::compile(name, &bytes)?);
        }
        [(first, _), (second, _), ..] => {
            format!("there is both a {first} and a {second}: keep one")
        }
        [] if file.is_some() => format!("there is no {wanted}"),
        [] => {
            for (marker, name) in BY_MARKER_FILE {
                if find(marker)?.is_some() {
                    return Ok(Compiled {
                        pipeline: pipeline::built_in(name)?,
                        warnings: String::new(),
                    });
                }
            }
            format!("there is no {wanted}, and no Dockerfile in its place: add one of them")
        }
    };
    Err(Fault(complaint).into())
}
