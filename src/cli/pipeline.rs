//! `cutover pipeline`: work on a pipeline file with no server.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};

use super::output::{print, print_json};
use super::{follow, input};
use crate::deploy::Plugins;
use crate::deploy::read_pipeline;
use crate::install::LocalRun;
use crate::model::terminal;
use crate::pipeline::PluginNames;
use crate::pipeline::{self, Diagnostics, Pipeline, draw};
use crate::stages::Stages;

#[derive(Subcommand)]
pub enum Command {
    /// Report all of a file's mistakes
    Check(File),
    /// Draw the graph of stages
    Graph {
        #[command(flatten)]
        file: File,
        /// As a Mermaid flowchart, and not as text
        #[arg(long)]
        mermaid: bool,
    },
    /// Run the stages of a check on the working copy. Secrets come from the environment
    Run(File),
    /// Print the JSON Schema of pipeline files, for editors
    Schema,
}

#[derive(Args)]
pub struct File {
    /// A pipeline file, or an app's folder
    #[arg(default_value = ".")]
    file: PathBuf,
}

impl File {
    fn dir(&self) -> &Path {
        let parent = self.file.parent().filter(|parent| parent.is_dir()).unwrap_or(Path::new("."));
        if self.file.is_dir() { &self.file } else { parent }
    }

    /// Prints the file's warnings and mistakes as it goes.
    fn compile(&self, names: &PluginNames) -> Result<Pipeline> {
        let compiled = match self.file.is_dir() {
            true => read_pipeline(&self.file, "", None, names),
            false => Ok(pipeline::compile(
                &self.file.to_string_lossy(),
                &input::bytes(&self.file)?,
                names,
            )?),
        };
        let compiled = compiled?;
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
    match carry_out(command, json, stages, plugins)
        .await
        .map_err(anyhow::Error::downcast::<Diagnostics>)
    {
        Err(Ok(mistakes)) => {
            eprintln!("{}", terminal::with_colours(&mistakes.text));
            Ok(ExitCode::FAILURE)
        }
        Err(Err(other)) => Err(other),
        Ok(code) => Ok(code),
    }
}

async fn carry_out(
    command: Command,
    json: bool,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    let names = stages.plugin_names(&plugins);
    print(&match command {
        Command::Check(file) | Command::Graph { file, .. } if json => {
            print_json(&serde_json::to_string_pretty(&file.compile(&names)?)?);
            return Ok(ExitCode::SUCCESS);
        }
        Command::Check(file) => {
            format!("The pipeline is fine: {} stages.", file.compile(&names)?.steps.len())
        }
        Command::Graph { file, mermaid: false } => draw::text(&file.compile(&names)?),
        Command::Graph { file, mermaid: true } => draw::mermaid(&file.compile(&names)?),
        Command::Schema => format!("{:#}", pipeline::json_schema()),
        Command::Run(file) => return try_out(&file, json, stages, plugins).await,
    });
    Ok(ExitCode::SUCCESS)
}

async fn try_out(file: &File, json: bool, stages: Stages, plugins: Plugins) -> Result<ExitCode> {
    super::output::warn_of(crate::source::local::WorkingCopy::warning(file.dir()).as_slice());
    let trial = LocalRun::start(
        file.compile(&stages.plugin_names(&plugins))?,
        file.dir(),
        stages,
        plugins,
        |name| std::env::var(name).ok(),
    )
    .await?;
    // Ctrl-C cancels the run, which is then followed on until it has cleaned up.
    let cancel = async {
        tokio::signal::ctrl_c().await?;
        trial.cancel().await?;
        std::future::pending().await
    };
    tokio::select! {
        code = follow::to_the_end(json, async |after| trial.log(after).await) => code,
        failure = cancel => failure,
    }
}
