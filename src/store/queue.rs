//! The queue: each server's turns, and the checks, which take none.
//!
//! Every queue is in order of run id, and a run takes all of its turns or none. So runs that
//! share servers cannot deadlock, and none can be overtaken for ever.

use std::collections::HashMap;

use anyhow::Result;

use super::columns::{Column, text};
use super::sql::list;
use super::{Reader, Topic, Tx};
use crate::model::{Id, Node, Run, Server};

impl Reader {
    /// The runs that can start now, with no more than `most_checks` checks running for each node.
    pub async fn startable_runs(&mut self, most_checks: u64) -> Result<Vec<Id<Run>>> {
        let sql = "SELECT (SELECT MIN(run_id) FROM turns WHERE server_id = servers.id) AS value FROM servers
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

        let running = self.count::<Run>("state = 'running' AND kind = 'check'", &[]).await?;
        let most_checks = most_checks * self.count::<Node>("1 = 1", &[]).await?.max(1);
        let sql = "SELECT id AS value FROM runs
                   WHERE state = 'pending' AND kind = 'check' AND awaiting_approval = 0
                   AND app_id NOT IN (SELECT id FROM apps WHERE node IS NOT NULL AND node NOT IN (SELECT name FROM nodes))
                   ORDER BY id LIMIT $1";
        runs.extend(
            self.values::<Id<Run>>(sql, &[most_checks.saturating_sub(running).value()]).await?,
        );
        Ok(runs)
    }

    /// The runs that are marked as running or have left things behind, that no node is on, and that `node` may work on.
    pub async fn resumable_runs(&mut self, node: &str) -> Result<Vec<Id<Run>>> {
        let sql = "SELECT open.id AS value FROM apps JOIN
                   (SELECT id, app_id FROM runs WHERE state = 'running'
                    UNION ALL SELECT id, app_id FROM runs WHERE untidy = 1) AS open ON app_id = apps.id
                   WHERE COALESCE(node, $1) = $1 AND open.id NOT IN (SELECT name FROM leases)";
        self.values(sql, &[text(node)]).await
    }

    /// The running runs that have a fact of this name.
    pub async fn running_with_journal_entry(&mut self, name: &str) -> Result<Vec<Id<Run>>> {
        let sql = "SELECT id AS value FROM runs WHERE state = 'running'
                   AND EXISTS (SELECT 1 FROM facts WHERE run_id = runs.id AND name = $1)";
        self.values(sql, &[text(name)]).await
    }

    /// The run that holds the server, and how many wait for it.
    pub async fn queue_of(&mut self, server: Id<Server>) -> Result<(Option<Id<Run>>, u64)> {
        let holder = "SELECT run_id AS value FROM turns WHERE server_id = $1 AND held = 1";
        let waiting = "SELECT COUNT(*) AS value FROM turns WHERE server_id = $1 AND held = 0";
        let server = [server.value()];
        Ok((self.value(holder, &server).await?, self.value(waiting, &server).await?.unwrap_or(0)))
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
        let Some(ids) = list(&mut arguments, ids) else { return Ok(()) };
        let sql = format!(
            "INSERT INTO turns (server_id, run_id, tenant_id, held)
             SELECT server_id, runs.id, runs.tenant_id, 0
             FROM runs CROSS JOIN placements WHERE placements.app_id = runs.app_id AND runs.id IN ({ids})"
        );
        self.execute(&sql, &arguments).await
    }

    pub async fn leave_queues(&mut self, runs: &[Id<Run>]) -> Result<()> {
        let mut arguments = Vec::new();
        let Some(ids) = list(&mut arguments, runs.iter().map(Column::value).collect()) else {
            return Ok(());
        };
        self.notify(Topic::Queue);
        self.notify(Topic::Progress);
        self.execute(&format!("DELETE FROM turns WHERE run_id IN ({ids})"), &arguments).await
    }

    /// Fails with a conflict if another run holds one of the servers.
    pub async fn claim_servers(&mut self, run: Id<Run>) -> Result<()> {
        self.execute("UPDATE turns SET held = 1 WHERE run_id = $1", &[run.value()]).await
    }
}
