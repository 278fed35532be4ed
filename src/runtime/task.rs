//! Containers that run a script once.

use anyhow::{Result, bail};
use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HealthConfig};
use futures_util::{Stream, StreamExt};

use crate::host::Output;
use crate::host::docker::{Engine, plain};
use crate::model::Script;

const SHELL: &str = "/bin/sh";

pub fn shell_command(script: &Script) -> Vec<String> {
    vec![SHELL.into(), "-ec".into(), script.text()]
}

/// Creates and starts a container that runs `script` in place of the image's entrypoint, and
/// calls `prepare` in between. In an image with no shell, a plain command is run by itself.
pub async fn launch<T, F>(
    engine: &Engine,
    name: &str,
    mut body: ContainerCreateBody,
    script: &Script,
    prepare: impl Fn() -> F,
) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    body.healthcheck = Some(HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() });
    let attempt = |command| {
        let (body, prepared) =
            (ContainerCreateBody { entrypoint: Some(command), ..body.clone() }, prepare());
        async move {
            engine.create(name, body).await?;
            let prepared = prepared.await?;
            engine.start(name).await.map(|()| prepared)
        }
    };
    match attempt(shell_command(script)).await {
        Err(error) if error.to_string().contains(SHELL) => {
            let text = script.text();
            match shlex::split(&text)
                .filter(|_| !text.trim().contains(|c| "|&;<>()$`*?\n".contains(c)))
            {
                Some(words) => attempt(words).await,
                None => bail!("the image has no {SHELL}, so it can run only one plain command"),
            }
        }
        launched => launched,
    }
}

/// Passes the container's output on, and returns its exit code.
pub async fn follow(
    engine: &Engine,
    name: &str,
    output: impl Stream<Item = Result<LogOutput, Error>>,
    out: &dyn Output,
) -> Result<i64> {
    let mut output = std::pin::pin!(output);
    while let Some(chunk) = output.next().await {
        out.write(&chunk.map_err(plain)?.into_bytes());
        // A program that never stops writing must not keep a timeout from being noticed.
        tokio::task::consume_budget().await;
    }
    match std::pin::pin!(engine.api.wait_container(name, None)).next().await {
        Some(Ok(exit)) => Ok(exit.status_code),
        Some(Err(Error::DockerContainerWaitError { code, .. })) => Ok(code),
        Some(Err(error)) => Err(plain(error)),
        None => bail!("Docker did not say how the container ended"),
    }
}
