//! Finds and removes what jobs have left in Docker.

use std::collections::BTreeSet;

use anyhow::Result;
use bollard::models::Network;
use bollard::query_parameters::{ListContainersOptions, ListNetworksOptions};
use futures_util::future::try_join_all;

use crate::host::docker::{Docker, api_error, optional};

const JOB_LABEL: &str = "cutover.job";

/// The names of this installation's jobs that have a container or a network.
pub async fn list(docker: &Docker) -> Result<BTreeSet<String>> {
    let installation = docker.labels(&[]).into_iter().map(|(key, value)| format!("{key}={value}"));
    let labels: Vec<_> = installation.chain([JOB_LABEL.into()]).collect();
    // A job's container that was started has a network too. Listing only the others leaves out an
    // app's instances, which inherit whatever labels their image has.
    let never_started = ("status".to_owned(), vec!["created".to_owned()]);
    let filters = Some([("label".to_owned(), labels.clone()), never_started].into());
    let options = ListContainersOptions { all: true, filters, ..Default::default() };
    let containers = docker.api.list_containers(Some(options)).await.map_err(api_error)?;
    let networks = networks_with(docker, labels).await?;

    let of_containers = containers.into_iter().map(|container| container.labels);
    let of_networks = networks.into_iter().map(|network| network.labels);
    Ok(of_containers.chain(of_networks).filter_map(|labels| labels?.remove(JOB_LABEL)).collect())
}

/// Removes the job's containers and networks, if it has any.
///
/// Docker finishes creating either of them even after the job that asked for it was interrupted.
/// So one can still appear after this returns, and the `gc` worker then removes it.
pub async fn remove(docker: &Docker, name: &str) -> Result<()> {
    let containers = docker.containers_with("job", name).await?;
    let ids = containers.iter().filter_map(|container| container.id.as_deref());
    try_join_all(ids.map(|id| docker.remove(id))).await?;
    let networks = networks_with(docker, vec![format!("{JOB_LABEL}={name}")]).await?;
    for id in networks.into_iter().filter_map(|network| network.id) {
        optional(docker.api.remove_network(&id).await)?;
    }
    Ok(())
}

/// The networks that have all of these labels, each written as `KEY` or `KEY=VALUE`.
async fn networks_with(docker: &Docker, labels: Vec<String>) -> Result<Vec<Network>> {
    let filters = Some([("label".to_owned(), labels)].into());
    docker.api.list_networks(Some(ListNetworksOptions { filters })).await.map_err(api_error)
}
