//! Prunes the build cache that this node's builds have left on its builder.

use anyhow::Result;

use super::retention::ago;
use crate::deploy::Services;
use crate::model::{Node, Period};
use crate::runtime::builder::{self, Trace};
use crate::store::JournalEntry;

/// Deletes Cutover's cache entries that have been unused for `keep`, and records those that remain.
///
/// Docker's cache has no labels. So each build leaves a [`Trace`] in its run's journal, by which
/// its entries are recognised here. The trace is deleted once they are recorded.
pub(super) async fn prune(services: &Services, keep: Period) -> Result<()> {
    let node = &services.node.name;
    let mut db = services.store.read();
    let known = db.cache_entries(node).await?;
    let nodes = db.all::<Node>().await?;
    let is_for_another_node =
        |trace: &Trace| trace.node != *node && nodes.iter().any(|other| other.name == trace.node);
    let mut runs = Vec::new();
    let mut traces = Vec::new();
    for run in db.runs_with_journal_entry(Trace::NAME).await? {
        if let Some(trace) =
            db.journal_entry(run).await?.filter(|trace| !is_for_another_node(trace))
        {
            runs.push(run);
            traces.push(trace);
        }
    }
    if runs.is_empty() && known.is_empty() {
        return Ok(());
    }

    let docker = services.connections.builder().docker().await?;
    let remaining = builder::prune_cache(&docker, &known, &traces, ago(keep)).await?;
    let mut tx = services.store.begin().await?;
    tx.set_cache_entries(node, &known, &remaining).await?;
    for run in runs {
        tx.delete_journal_entry(run, Trace::NAME).await?;
    }
    tx.commit().await
}
