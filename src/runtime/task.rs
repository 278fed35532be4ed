//! Scripts in containers: in place of the image's own command, or beside it.

use anyhow::{Result, bail};
use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::exec::{CreateExecOptions, StartExecResults};
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::LogsOptions;
use futures_util::{Stream, StreamExt};
use tokio::io::AsyncWriteExt;

use super::image::no_health_check;
use super::process::{SHELL, shell_command, words};
use crate::host::docker::{Docker, api_error};
use crate::host::{Chunk, Output, Sink};

/// Creates and starts a container that runs `script` in place of the image's entrypoint, and
/// calls `prepare` in between. In an image with no shell, a plain command is run by itself.
pub async fn launch<T, F>(
    docker: &Docker,
    name: &str,
    mut body: ContainerCreateBody,
    script: String,
    prepare: impl Fn() -> F,
) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    body.healthcheck = no_health_check();
    let attempt = |command| {
        let (body, prepared) =
            (ContainerCreateBody { entrypoint: Some(command), ..body.clone() }, prepare());
        async move {
            docker.create(name, body).await?;
            let prepared = prepared.await?;
            docker.start(name).await.map(|()| prepared)
        }
    };
    match attempt(shell_command(script.clone())).await {
        Err(error) if error.to_string().contains(SHELL) => attempt(words(&script)?).await,
        launched => launched,
    }
}

/// Passes the container's output on, and returns its exit code.
pub async fn follow(
    docker: &Docker,
    name: &str,
    output: impl Stream<Item = Result<LogOutput, Error>>,
    out: &dyn Output,
) -> Result<i64> {
    let mut output = std::pin::pin!(output);
    while let Some(chunk) = output.next().await {
        out.write(&chunk.map_err(api_error)?.into_bytes());
        // A program that never stops writing must not keep a timeout from being noticed.
        tokio::task::consume_budget().await;
    }
    match std::pin::pin!(docker.api.wait_container(name, None)).next().await {
        Some(Ok(exit)) => Ok(exit.status_code),
        Some(Err(Error::DockerContainerWaitError { code, .. })) => Ok(code),
        Some(Err(error)) => Err(api_error(error)),
        None => bail!("Docker did not say how the container ended"),
    }
}

pub fn last_lines(lines: u32, follow: bool) -> LogsOptions {
    LogsOptions {
        follow,
        stdout: true,
        stderr: true,
        tail: lines.to_string(),
        ..Default::default()
    }
}

pub async fn pass_on(
    output: impl Stream<Item = Result<LogOutput, Error>>,
    sink: &Sink,
) -> Result<()> {
    let mut output = std::pin::pin!(output);
    while let Some(chunk) = output.next().await {
        let piece = match chunk.map_err(api_error)? {
            LogOutput::StdErr { message } => Chunk::Err(message),
            other => Chunk::Out(other.into_bytes()),
        };
        sink.send(piece).await?;
    }
    Ok(())
}

/// Runs a command inside a running container, and returns its exit code.
pub async fn exec(
    docker: &Docker,
    container: &str,
    command: &[String],
    input: &[u8],
    sink: &Sink,
) -> Result<i64> {
    let options = CreateExecOptions {
        cmd: Some(command.to_vec()),
        attach_stdin: Some(!input.is_empty()),
        attach_stdout: Some(true),
        attach_stderr: Some(true),
        ..Default::default()
    };
    let id = docker.api.create_exec(container, options).await.map_err(api_error)?.id;
    if let StartExecResults::Attached { output, input: mut stdin } =
        docker.api.start_exec(&id, None).await.map_err(api_error)?
    {
        let feed = async {
            // The command need not read it all.
            if !input.is_empty() && stdin.write_all(input).await.is_ok() {
                stdin.shutdown().await.ok();
            }
        };
        tokio::join!(pass_on(output, sink), feed).0?;
    }
    // Its output can end a moment before Docker has its exit code.
    loop {
        match docker.api.inspect_exec(&id).await.map_err(api_error)?.exit_code {
            Some(code) => return Ok(code),
            None => tokio::time::sleep(std::time::Duration::from_millis(20)).await,
        }
    }
}
