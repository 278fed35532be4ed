//! `cutover pipeline`: checks, draws and runs a pipeline file, without a running Cutover.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::output::{print, print_json, print_warning};
use super::{follow, input};
use crate::deploy::{Plugins, read_pipeline};
use crate::install::LocalRun;
use crate::model::terminal;
use crate::pipeline::{self, Diagnostics, Pipeline, PluginNames, draw};
use crate::source::local::WorkingCopy;
use crate::stages::Stages;

#[derive(Subcommand)]
pub enum Command {
    /// Validate a pipeline file, and report all of its errors
    Check(PipelineFile),
    /// Draw the graph of a pipeline's stages
    Graph {
        #[command(flatten)]
        file: PipelineFile,
        /// Print a Mermaid flowchart instead of text
        #[arg(long)]
        mermaid: bool,
    },
    /// Run the stages of a check on the working copy. Secrets come from your environment
    Run(PipelineFile),
    /// Print the JSON Schema of pipeline files, for use in an editor
    Schema,
}

#[derive(Args)]
pub struct PipelineFile {
    /// A pipeline file, or an app's folder
    #[arg(default_value = ".")]
    file: PathBuf,
}

impl PipelineFile {
    fn app_dir(&self) -> &Path {
        if self.file.is_dir() {
            return &self.file;
        }
        self.file.parent().filter(|parent| parent.is_dir()).unwrap_or(Path::new("."))
    }

    /// Compiles the file and prints its warnings. Errors in the file are returned as
    /// [`Diagnostics`].
    fn compile(&self, names: &PluginNames) -> Result<Pipeline> {
        let compiled = if self.file.is_dir() {
            read_pipeline(&self.file, "", None, names)?
        } else {
            let source = input::read_bytes(&self.file)?;
            pipeline::compile(&self.file.to_string_lossy(), &source, names)?
        };
        if !compiled.warnings.is_empty() {
            eprintln!("{}\n", terminal::with_colours(&compiled.warnings));
        }
        Ok(compiled.pipeline)
    }
}

pub async fn run(
    command: Command,
    json: bool,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    execute(command, json, stages, plugins).await.or_else(|error| {
        // Diagnostics are already formatted, so they are printed without the `error:` prefix.
        let diagnostics = error.downcast::<Diagnostics>()?;
        eprintln!("{}", terminal::with_colours(&diagnostics.text));
        Ok(ExitCode::FAILURE)
    })
}

async fn execute(
    command: Command,
    json: bool,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    let names = stages.plugin_names(&plugins);
    match command {
        Command::Check(file) | Command::Graph { file, .. } if json => {
            print_json(&serde_json::to_string_pretty(&file.compile(&names)?)?);
        }
        Command::Check(file) => {
            let count = file.compile(&names)?.steps.len();
            print(&format!("The pipeline is valid: {count} stages."));
        }
        Command::Graph { file, mermaid: false } => print(&draw::text(&file.compile(&names)?)),
        Command::Graph { file, mermaid: true } => print(&draw::mermaid(&file.compile(&names)?)),
        Command::Schema => print(&format!("{:#}", pipeline::json_schema())),
        Command::Run(file) => return run_locally(&file, json, stages, plugins).await,
    }
    Ok(ExitCode::SUCCESS)
}

async fn run_locally(
    file: &PipelineFile,
    json: bool,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    if let Some(warning) = WorkingCopy::warning(file.app_dir()) {
        print_warning(&warning);
    }
    let pipeline = file.compile(&stages.plugin_names(&plugins))?;
    let read_secret = |name: &str| std::env::var(name).ok();
    let run = LocalRun::start(pipeline, file.app_dir(), stages, plugins, read_secret).await?;
    // Ctrl-C cancels the run, and this command keeps following it until it has cleaned up.
    let cancel_on_ctrl_c = async {
        tokio::signal::ctrl_c().await?;
        run.cancel().await?;
        std::future::pending().await
    };
    tokio::select! {
        code = follow::until_finished(json, async |after| run.log(after).await) => code,
        error = cancel_on_ctrl_c => error,
    }
}
