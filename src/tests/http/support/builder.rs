//! Replacements for the two stages that need Docker on the builder: `build` and `run`.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use async_trait::async_trait;
use tokio::sync::watch;

use crate::deploy::Fault;
use crate::model::Artifact;
use crate::stages::{Context, Outcome, Stage, Stages};
use crate::testing::Fake;

/// The contents of an image: the files of the checkout that it was built from, by relative path.
type Image = HashMap<PathBuf, Vec<u8>>;

/// A builder in memory.
#[derive(Clone)]
pub struct FakeBuilder {
    servers: Fake,
    /// The images that have been built, by tag.
    images: Arc<Mutex<HashMap<String, Image>>>,
    /// The run id and the stage name of each `run: wait` stage that may end.
    open_gates: watch::Sender<HashSet<(String, String)>>,
}

impl FakeBuilder {
    /// Creates a builder whose images can be uploaded to `servers`.
    pub fn new(servers: &Fake) -> Self {
        Self { servers: servers.clone(), images: Arc::default(), open_gates: Default::default() }
    }

    /// The built-in stages, with this builder in place of `build` and `run`.
    pub fn stages(&self) -> Stages {
        let mut stages = Stages::built_in();
        for kind in stages.kinds() {
            if matches!(kind.name, "build" | "run") {
                stages.register(kind, self.clone());
            }
        }
        stages
    }

    /// Lets a `run: wait` stage end.
    pub fn open_gate(&self, run: &str, stage: &str) {
        self.open_gates.send_modify(|gates| {
            gates.insert((run.into(), stage.into()));
        });
    }

    /// Reads a file of the image `tag`.
    pub fn read(&self, tag: &str, path: &str) -> String {
        super::text(&self.images.lock().unwrap()[tag][Path::new(path)])
    }

    /// Makes an image of the checkout. A Dockerfile line that ends with `exit 1` fails the build.
    async fn build(&self, context: &Context) -> Result<()> {
        let checkout = context.checkout();
        let dockerfile = fs::read_to_string(checkout.join("Dockerfile"))?;
        if let Some(line) = dockerfile.lines().find(|line| line.ends_with("exit 1")) {
            bail!(Fault(format!("`{line}` failed")));
        }
        let mut image = Image::new();
        copy_files(&checkout, Path::new(""), &mut image)?;
        let tag = Artifact::tag_for(&context.app, &context.run);
        self.images.lock().unwrap().insert(tag.clone(), image);
        self.servers.built.lock().unwrap().insert(tag.clone());
        context.write_entry(&Artifact { tag, ..Artifact::default() }).await
    }

    /// Runs one of two commands: `true`, or `wait`, which blocks until its gate is opened.
    async fn run_command(&self, context: &Context) -> Result<()> {
        match &*context.step.spec.run.as_ref().unwrap().text() {
            "true" => {}
            "wait" => {
                let gate = (context.run_id(), context.step.name.clone());
                self.open_gates.subscribe().wait_for(|gates| gates.contains(&gate)).await?;
            }
            other => bail!("the fake builder cannot run `{other}`: use `true` or `wait`"),
        }
        Ok(())
    }
}

#[async_trait]
impl Stage for FakeBuilder {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        if context.step.uses == "build" {
            self.build(context).await?;
        } else {
            self.run_command(context).await?;
        }
        Ok(Outcome::Done)
    }
}

/// Adds the files under `root/folder` to `image`.
fn copy_files(root: &Path, folder: &Path, image: &mut Image) -> Result<()> {
    for entry in fs::read_dir(root.join(folder))? {
        let entry = entry?;
        let path = folder.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_files(root, &path, image)?;
        } else {
            image.insert(path, fs::read(entry.path())?);
        }
    }
    Ok(())
}
