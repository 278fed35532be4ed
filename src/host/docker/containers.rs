//! Creating, inspecting and removing containers.

use std::time::Duration;

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, ContainerSummary, RestartPolicy,
    RestartPolicyNameEnum,
};
use bollard::query_parameters::{
    CreateContainerOptions, ListContainersOptions, LogsOptions, RemoveContainerOptions,
};
use futures_util::StreamExt;

use super::client::Docker;
use super::errors::{api_error, is_unreadable_log, optional};
use crate::host::retry::Retry;

const CONFLICT_TIMEOUT: Duration = Duration::from_secs(30);
const CONFLICT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

impl Docker {
    /// The containers, running or not, that have the label `cutover.KEY` with this value.
    pub async fn containers_with(&self, key: &str, value: &str) -> Result<Vec<ContainerSummary>> {
        let filters = Some([("label".to_owned(), vec![format!("cutover.{key}={value}")])].into());
        let options = ListContainersOptions { all: true, filters, ..Default::default() };
        self.api.list_containers(Some(options)).await.map_err(api_error)
    }

    /// Inspects a container. Returns `None` if it does not exist.
    pub async fn container(&self, name: &str) -> Result<Option<ContainerInspectResponse>> {
        optional(self.api.inspect_container(name, None).await)
    }

    /// Creates the container, replacing any that has the same name.
    pub async fn create(&self, name: &str, mut body: ContainerCreateBody) -> Result<()> {
        self.apply_defaults(body.host_config.get_or_insert_default()).await?;
        let options = CreateContainerOptions { name: Some(name.into()), ..Default::default() };
        let replace = || async {
            self.try_remove(name).await?;
            self.api.create_container(Some(options.clone()), body.clone()).await?;
            Ok(())
        };
        retry_conflicts(replace).await
    }

    pub async fn start(&self, name: &str) -> Result<()> {
        self.api.start_container(name, None).await.map_err(api_error)
    }

    /// Kills and removes the container and its anonymous volumes, if it exists.
    pub async fn remove(&self, name: &str) -> Result<()> {
        retry_conflicts(|| self.try_remove(name)).await
    }

    async fn try_remove(&self, name: &str) -> Result<(), Error> {
        let options = RemoveContainerOptions { force: true, v: true, link: false };
        match self.api.remove_container(name, Some(options)).await {
            Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(()),
            removed => removed,
        }
    }

    /// The last lines that the container wrote, or as many of them as can be read.
    pub async fn last_output(&self, name: &str, lines: usize) -> String {
        let options = LogsOptions {
            stdout: true,
            stderr: true,
            tail: lines.to_string(),
            ..Default::default()
        };
        let mut chunks = std::pin::pin!(self.api.logs(name, Some(options)));
        let mut output = String::new();
        while let Some(chunk) = chunks.next().await {
            match chunk {
                Ok(chunk) => output += &chunk.to_string(),
                Err(error) if is_unreadable_log(&error) => {
                    return format!("({})\n", api_error(error));
                }
                Err(_) => break,
            }
        }
        output
    }
}

/// Retries a request while Docker answers 409. Docker goes on creating or removing a container
/// after the Cutover that asked for it has died, and until it is done the name is in conflict.
async fn retry_conflicts<F: Future<Output = Result<(), Error>>>(
    request: impl Fn() -> F,
) -> Result<()> {
    let is_conflict =
        |error: &Error| matches!(error, Error::DockerResponseServerError { status_code: 409, .. });
    let retry = Retry::every(CONFLICT_RETRY_INTERVAL).timeout(CONFLICT_TIMEOUT);
    retry.run(request, is_conflict).await.map_err(api_error)
}

/// The restart policy that brings a container back after a crash or a reboot, without Cutover.
pub fn restart_unless_stopped() -> Option<RestartPolicy> {
    Some(RestartPolicy {
        name: Some(RestartPolicyNameEnum::UNLESS_STOPPED),
        maximum_retry_count: None,
    })
}

/// The exit code of a container that has stopped or is being restarted.
pub fn exit_code(container: &ContainerInspectResponse) -> Option<i64> {
    let state = container.state.as_ref()?;
    (state.running != Some(true) || state.restarting == Some(true)).then_some(state.exit_code?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::future::join_all;

    use super::*;
    use crate::host::{Address, Local};
    use crate::model::{App, Id};

    #[tokio::test]
    async fn a_container_that_is_still_being_created_or_removed_is_waited_for() {
        let name = Id::<App>::generate().to_string();
        let socket = Address::Unix(Docker::SOCKET.into());
        let docker = Docker::connect(Arc::new(Local), socket, &name).await.unwrap();
        let body = || ContainerCreateBody {
            image: Some("cutover-test/app".into()),
            cmd: Some(vec!["true".into()]),
            ..Default::default()
        };
        let created = join_all((0..3).map(|_| docker.create(&name, body()))).await;
        let was_there = docker.container(&name).await.unwrap().is_some();
        let removed = join_all((0..3).map(|_| docker.remove(&name))).await;
        created.into_iter().chain(removed).for_each(Result::unwrap);
        assert!(was_there && docker.container(&name).await.unwrap().is_none());
    }
}
