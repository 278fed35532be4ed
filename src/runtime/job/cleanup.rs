//! Finds and removes what jobs have left in Docker.

use anyhow::Result;
use bollard::query_parameters::ListNetworksOptions;
use futures_util::future::try_join_all;

use crate::host::docker::{Docker, api_error, optional};

/// The names of this installation's jobs that have not been removed.
pub async fn list(docker: &Docker) -> Result<Vec<String>> {
    let labels = docker.labels(&[]).into_iter().map(|(key, value)| format!("{key}={value}"));
    let filters = Some([("label".to_owned(), labels.collect())].into());
    let networks =
        docker.api.list_networks(Some(ListNetworksOptions { filters })).await.map_err(api_error)?;
    Ok(networks.into_iter().filter_map(|network| network.labels?.remove("cutover.job")).collect())
}

/// Removes the job's containers and its network, if they exist.
pub async fn remove(docker: &Docker, name: &str) -> Result<()> {
    let containers = docker.containers_with("job", name).await?;
    let ids = containers.iter().filter_map(|container| container.id.as_deref());
    try_join_all(ids.map(|id| docker.remove(id))).await?;
    optional(docker.api.remove_network(name).await)?;
    Ok(())
}
