//! Creates containers, reads their output, and runs commands in them.

use std::time::Duration;

use anyhow::{Result, bail};
use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::exec::{CreateExecOptions, StartExecResults};
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::LogsOptions;
use futures_util::{Stream, StreamExt};
use tokio::io::AsyncWriteExt;

use super::container_files::ContainerFiles;
use super::entrypoint::Entrypoint;
use super::image::no_health_check;
use super::shell::{SHELL, shell_command, words};
use super::traits::LogRequest;
use crate::host::docker::{Docker, api_error};
use crate::host::{Chunk, Output, Sink};

const EXIT_CODE_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Creates a container that runs `entrypoint`, without starting it.
///
/// Only a container can show whether its image has a shell, so one without is created twice.
pub async fn create(
    docker: &Docker,
    name: &str,
    body: ContainerCreateBody,
    entrypoint: Entrypoint,
) -> Result<()> {
    let running = |line| ContainerCreateBody { entrypoint: Some(line), ..body.clone() };
    let mut with_shell = running(entrypoint.with_shell);
    with_shell.env.get_or_insert_default().extend(entrypoint.shell_variables);
    docker.create(name, with_shell).await?;
    let files = ContainerFiles { docker, container: name };
    if !files.has_shell().await? {
        docker.create(name, running(entrypoint.without_shell?)).await?;
    }
    Ok(())
}

/// Creates a container that runs `script` in place of the image's entrypoint, calls `prepare`,
/// and starts the container. In an image with no shell, a plain command is run directly.
pub async fn launch<T, F: Future<Output = Result<T>>>(
    docker: &Docker,
    name: &str,
    mut body: ContainerCreateBody,
    script: String,
    prepare: impl Fn() -> F,
) -> Result<T> {
    body.healthcheck = no_health_check();
    let attempt = |entrypoint| {
        let body = ContainerCreateBody { entrypoint: Some(entrypoint), ..body.clone() };
        let prepared = prepare();
        async move {
            docker.create(name, body).await?;
            let prepared = prepared.await?;
            docker.start(name).await?;
            Ok::<_, anyhow::Error>(prepared)
        }
    };
    // Unlike `create`, this starts the container, so it also finds a shell that cannot be run.
    match attempt(shell_command(script.clone())).await {
        Err(error) if error.to_string().contains(SHELL) => attempt(words(&script)?).await,
        result => result,
    }
}

/// Copies a container's `output` to `out` until it ends, and returns the container's exit code.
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
        None => bail!("Docker did not report the exit code of the container {name}"),
    }
}

/// Docker's options for reading both of a container's streams.
pub fn log_options(request: LogRequest) -> LogsOptions {
    LogsOptions {
        follow: request.follow,
        stdout: true,
        stderr: true,
        tail: request.lines.to_string(),
        ..Default::default()
    }
}

/// Copies a container's `output` to `sink`, keeping standard output and standard error apart.
pub async fn forward(
    output: impl Stream<Item = Result<LogOutput, Error>>,
    sink: &Sink,
) -> Result<()> {
    let mut output = std::pin::pin!(output);
    while let Some(received) = output.next().await {
        let chunk = match received.map_err(api_error)? {
            LogOutput::StdErr { message } => Chunk::Err(message),
            other => Chunk::Out(other.into_bytes()),
        };
        sink.send(chunk).await?;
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
    let started = docker.api.start_exec(&id, None).await.map_err(api_error)?;
    if let StartExecResults::Attached { output, input: mut stdin } = started {
        let write_input = async {
            // The command does not have to read all of its input.
            if !input.is_empty() && stdin.write_all(input).await.is_ok() {
                stdin.shutdown().await.ok();
            }
        };
        let (forwarded, ()) = tokio::join!(forward(output, sink), write_input);
        forwarded?;
    }
    // The output can end a moment before Docker has the exit code.
    loop {
        match docker.api.inspect_exec(&id).await.map_err(api_error)?.exit_code {
            Some(code) => return Ok(code),
            None => tokio::time::sleep(EXIT_CODE_POLL_INTERVAL).await,
        }
    }
}
