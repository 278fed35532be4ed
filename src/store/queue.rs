//! The run queues. Each server has a queue of deployments, whose entries are rows of `turns`.
//! Checks use no server's queue.
//!
//! Every queue is ordered by run id, and a run claims all of its servers or none. So runs that
//! share servers cannot deadlock, and no run can starve.

use std::collections::HashMap;

use anyhow::Result;

use super::columns::{Column, text};
use super::sql::bind_list;
use super::{Reader, Topic, Tx};
use crate::model::{Id, Node, Queue, Run, RunKind, Server};

/// An SQL condition that holds for the runs whose kind waits in `queue`.
pub(super) fn in_queue(queue: Queue) -> String {
    let kinds = RunKind::VARIANTS.iter().filter(|kind| kind.queue() == queue);
    let quoted: Vec<_> = kinds.map(|kind| format!("'{kind}'")).collect();
    format!("kind IN ({})", quoted.join(", "))
}

impl Reader {
    /// Returns the runs that can start now, allowing `max_checks_per_node` running checks for each
    /// node.
    pub async fn startable_runs(&mut self, max_checks_per_node: u64) -> Result<Vec<Id<Run>>> {
        let mut runs = self.startable_deployments().await?;
        runs.extend(self.startable_checks(max_checks_per_node).await?);
        Ok(runs)
    }

    /// Returns the deployments that are first in the queue of each of their servers, if none of
    /// those servers is claimed.
    async fn startable_deployments(&mut self) -> Result<Vec<Id<Run>>> {
        let sql = "
            SELECT (SELECT MIN(run_id) FROM turns WHERE server_id = servers.id) AS value
            FROM servers
            WHERE NOT EXISTS (SELECT 1 FROM turns WHERE server_id = servers.id AND held = 1)";
        let mut first_in = HashMap::<Id<Run>, u64>::new();
        for run in self.values::<Option<Id<Run>>>(sql, &[]).await?.into_iter().flatten() {
            *first_in.entry(run).or_default() += 1;
        }
        let mut runs = Vec::new();
        for (run, queues) in first_in {
            let sql = "SELECT COUNT(*) AS value FROM turns WHERE run_id = $1";
            if self.value(sql, &[run.value()]).await? == Some(queues) {
                runs.push(run);
            }
        }
        runs.sort();
        Ok(runs)
    }

    async fn startable_checks(&mut self, max_per_node: u64) -> Result<Vec<Id<Run>>> {
        let is_check = in_queue(Queue::Checks);
        let running = self.count::<Run>(&format!("state = 'running' AND {is_check}"), &[]).await?;
        let max_checks = max_per_node * self.count::<Node>("1 = 1", &[]).await?.max(1);
        let sql = format!(
            "SELECT id AS value FROM runs
             WHERE state = 'pending' AND {is_check} AND awaiting_approval = 0
             AND app_id NOT IN
                 (SELECT id FROM apps
                  WHERE node IS NOT NULL AND node NOT IN (SELECT name FROM nodes))
             ORDER BY id LIMIT $1"
        );
        self.values(&sql, &[max_checks.saturating_sub(running).value()]).await
    }

    /// Returns the runs that are marked as running or need clean-up, that no node has locked, and
    /// that `node` may work on.
    pub async fn resumable_runs(&mut self, node: &str) -> Result<Vec<Id<Run>>> {
        let sql = "SELECT open.id AS value FROM apps JOIN
                   (SELECT id, app_id FROM runs WHERE state = 'running'
                    UNION ALL SELECT id, app_id FROM runs WHERE untidy = 1) AS open
                   ON app_id = apps.id
                   WHERE COALESCE(node, $1) = $1 AND open.id NOT IN (SELECT name FROM leases)";
        self.values(sql, &[text(node)]).await
    }

    /// Returns the running runs that have a journal entry of this name.
    pub async fn running_with_journal_entry(&mut self, name: &str) -> Result<Vec<Id<Run>>> {
        let sql = "SELECT id AS value FROM runs WHERE state = 'running'
                   AND EXISTS (SELECT 1 FROM facts WHERE run_id = runs.id AND name = $1)";
        self.values(sql, &[text(name)]).await
    }

    /// Returns the run that has claimed the server, and the number of runs that are waiting for it.
    pub async fn queue_of(&mut self, server: Id<Server>) -> Result<(Option<Id<Run>>, u64)> {
        let claimed_by = "SELECT run_id AS value FROM turns WHERE server_id = $1 AND held = 1";
        let waiting = "SELECT COUNT(*) AS value FROM turns WHERE server_id = $1 AND held = 0";
        let server = [server.value()];
        Ok((
            self.value(claimed_by, &server).await?,
            self.value(waiting, &server).await?.unwrap_or(0),
        ))
    }
}

impl Tx {
    /// Puts each deployment in the queue of each of its app's servers.
    pub async fn join_queues(&mut self, runs: &[&Run]) -> Result<()> {
        self.notify(Topic::Queue);
        let ids: Vec<_> = runs
            .iter()
            .filter(|run| run.is_deployment())
            .map(|run| run.entity.id.value())
            .collect();
        let mut arguments = Vec::new();
        let Some(ids) = bind_list(&mut arguments, ids) else { return Ok(()) };
        let sql = format!(
            "INSERT INTO turns (server_id, run_id, tenant_id, held)
             SELECT server_id, runs.id, runs.tenant_id, 0
             FROM runs CROSS JOIN placements
             WHERE placements.app_id = runs.app_id AND runs.id IN ({ids})"
        );
        self.execute(&sql, &arguments).await
    }

    pub async fn leave_queues(&mut self, runs: &[Id<Run>]) -> Result<()> {
        let mut arguments = Vec::new();
        let Some(ids) = bind_list(&mut arguments, runs.iter().map(Column::value).collect()) else {
            return Ok(());
        };
        self.notify(Topic::Queue);
        self.notify(Topic::Progress);
        self.execute(&format!("DELETE FROM turns WHERE run_id IN ({ids})"), &arguments).await
    }

    /// Claims all of the run's servers. Fails with a conflict if another run has claimed one of
    /// them.
    pub async fn claim_servers(&mut self, run: Id<Run>) -> Result<()> {
        self.execute("UPDATE turns SET held = 1 WHERE run_id = $1", &[run.value()]).await
    }
}
