//! Finds and compiles an app's pipeline in a checkout.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::Fault;
use crate::pipeline::{self, BY_MARKER_FILE, Compiled, FILE_NAMES, MAX_FILE_BYTES, PluginNames};
use crate::source::inside;

/// Names that users give a pipeline file by mistake.
const MISSPELLED_NAMES: [&str; 4] = ["cutover.yml", "cutover.yaml", ".cutover", ".cutover.yml.txt"];

/// Compiles the app's pipeline file, or else picks the built-in pipeline that suits its files.
///
/// `dir` is the app's folder in the checkout `root`. `file` is the name of the pipeline file, if
/// the app's settings give one.
pub fn read_pipeline(
    root: &Path,
    dir: &str,
    file: Option<&str>,
    plugin_names: &PluginNames,
) -> Result<Compiled> {
    let folder = AppFolder { root, dir: Path::new(dir) };
    let names = file.as_ref().map_or(&FILE_NAMES[..], std::slice::from_ref);
    let mut found = Vec::new();
    for name in names {
        if let Some(path) = folder.find(name)? {
            found.push((folder.display(name), path));
        }
    }
    let expected = folder.display(names[0]);
    let detected =
        BY_MARKER_FILE.iter().find(|(marker, _)| folder.has(marker)).map(|(_, name)| *name);
    match (&found[..], detected) {
        ([(name, path)], _) => {
            let bytes = read_limited(path).with_context(|| format!("cannot read {name}"))?;
            let base = detected.unwrap_or(BY_MARKER_FILE[0].1);
            Ok(pipeline::compile_with_default(base, name, &bytes, plugin_names)?)
        }
        ([(first, _), (second, _), ..], _) => {
            bail!(Fault(format!("there is both a {first} and a {second}: keep one")))
        }
        ([], _) if file.is_some() => bail!(Fault(format!("there is no {expected}"))),
        ([], Some(name)) => {
            let warning = MISSPELLED_NAMES.iter().find(|name| folder.has(name)).map(|name| {
                format!("warning: {name} is not read: a pipeline file is named {}", FILE_NAMES[0])
            });
            let pipeline = pipeline::built_in(name, plugin_names)?;
            Ok(Compiled { pipeline, warnings: warning.unwrap_or_default() })
        }
        ([], None) => {
            // A marker file that links out of the checkout gets an error of its own.
            for (marker, _) in BY_MARKER_FILE {
                folder.find(marker)?;
            }
            bail!(Fault(format!(
                "there is no {expected}, and no Dockerfile or mix.exs in its place: add one of them"
            )))
        }
    }
}

/// Reads one byte more than a pipeline file may have, so that the compiler can refuse a larger one.
fn read_limited(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The app's folder in a checkout.
struct AppFolder<'a> {
    root: &'a Path,
    dir: &'a Path,
}

impl AppFolder<'_> {
    /// The real path of a file, if it exists. It is an error if the path leaves the checkout.
    fn find(&self, name: &str) -> Result<Option<PathBuf>, Fault> {
        let path = inside(self.root, &self.dir.join(name));
        Ok(path.map_err(|error| Fault(error.to_string()))?.filter(|path| !path.is_dir()))
    }

    fn has(&self, name: &str) -> bool {
        matches!(self.find(name), Ok(Some(_)))
    }

    /// The file's path in the repository, for messages.
    fn display(&self, name: &str) -> String {
        self.dir.join(name).display().to_string()
    }
}
