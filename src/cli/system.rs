//! `cutover nodes`, `workers` and `health`: the state of Cutover itself.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::client::Client;
use super::diagnosis;
use super::output::{or_dash, table};
use crate::control::views::NodeView;
use crate::model::{Page, Timestamp, WorkerStatus};

pub async fn nodes(client: &Client) -> Result<()> {
    let row = |NodeView { node, leads }: &NodeView| {
        let role = if *leads { "leader" } else { "" };
        [node.name.clone(), node.url.clone(), node.entity.created_at.ago(), role.into()]
    };
    let render = |page: &Page<NodeView>| {
        table(["NODE", "URL", "JOINED", "ROLE"], page.items.iter().map(row))
    };
    client.get(&["nodes"]).show(render).await?;
    Ok(())
}

pub async fn workers(client: &Client) -> Result<()> {
    let row = |worker: &WorkerStatus| {
        let interval = humantime::format_duration(Duration::from_millis(worker.interval_ms));
        let last_run = if worker.running {
            "running".into()
        } else {
            or_dash(worker.last_run_at.map(Timestamp::ago))
        };
        [
            worker.name.clone(),
            interval.to_string(),
            last_run,
            worker.last_error.clone().unwrap_or_default(),
        ]
    };
    let render = |page: &Page<WorkerStatus>| {
        table(["WORKER", "EVERY", "LAST RUN", "ERROR"], page.items.iter().map(row))
    };
    client.get(&["workers"]).show(render).await?;
    Ok(())
}

pub async fn health(client: &Client) -> Result<ExitCode> {
    diagnosis::show("Cutover", client.get(&["health"])).await
}
