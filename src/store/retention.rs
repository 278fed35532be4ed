//! The queries with which garbage collection finds and deletes old data.

use anyhow::Result;

use super::columns::{Column, text};
use super::{Reader, Record, Tx};
use crate::model::{App, Id, Identified, Run, Timestamp};

impl Reader {
    pub async fn unfinished_runs(&mut self) -> Result<Vec<Run>> {
        self.select("state IN ('pending', 'running')", &[]).await
    }

    /// Returns the runs that have a journal entry of this name.
    pub async fn runs_with_journal_entry(&mut self, name: &str) -> Result<Vec<Id<Run>>> {
        self.values("SELECT run_id AS value FROM facts WHERE name = $1", &[text(name)]).await
    }

    /// Returns the entries in the node's build cache that Cutover's builds are known to have made.
    pub async fn cache_entries(&mut self, node: &str) -> Result<Vec<String>> {
        self.values("SELECT id AS value FROM cache_entries WHERE node = $1", &[text(node)]).await
    }
}

impl Tx {
    pub async fn delete_older<R: Record>(&mut self, than: Timestamp) -> Result<()> {
        self.execute(&format!("DELETE FROM {} WHERE created_at < $1", R::TABLE), &[than.value()])
            .await
    }

    /// Keeps only the newest `keep` of the records that belong to `owner`.
    pub async fn trim<R: Record, O: Identified>(&mut self, owner: Id<O>, keep: u32) -> Result<()> {
        let table = R::TABLE;
        let owned = format!("{}_id = $1", O::PREFIX);
        let sql = format!(
            "DELETE FROM {table} WHERE {owned}
             AND id <= (SELECT id FROM {table} WHERE {owned} ORDER BY id DESC LIMIT 1 OFFSET $2)"
        );
        self.execute(&sql, &[owner.value(), keep.value()]).await
    }

    /// Deletes the app's finished runs and their logs, except the newest `keep`. `app` must be
    /// locked.
    ///
    /// It also keeps the runs that a release or the outbox needs, those with a journal entry named
    /// `keep_entry`, and the run that records the tip of the app's branch.
    pub async fn trim_runs(&mut self, app: &App, keep: u32, keep_entry: &str) -> Result<()> {
        let last_of_branch =
            self.last_run_of_ref(app.entity.id, &app.branch_ref()).await?.map(|run| run.entity.id);
        let live_run = app.state.live.map(|live| live.run_id);
        // `NOT IN` matches no row if its list has a NULL, so a missing id is an empty string.
        let id_or_empty =
            |run: Option<Id<Run>>| text(&run.map(|run| run.to_string()).unwrap_or_default());
        let sql = "
            DELETE FROM runs
            WHERE app_id = $1 AND finished_at IS NOT NULL AND untidy = 0 AND id NOT IN ($3, $4)
            AND id <= (SELECT id FROM runs WHERE app_id = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)
            AND id NOT IN (SELECT run_id FROM releases WHERE app_id = $1)
            AND id NOT IN (SELECT run_id FROM reports WHERE app_id = $1)
            AND NOT EXISTS (SELECT 1 FROM facts WHERE run_id = runs.id AND name = $5)";
        let arguments = [
            app.entity.id.value(),
            keep.value(),
            id_or_empty(last_of_branch),
            id_or_empty(live_run),
            text(keep_entry),
        ];
        self.execute(sql, &arguments).await?;
        let sql = "UPDATE apps SET run_count = (SELECT COUNT(*) FROM runs WHERE app_id = $1)
                   WHERE id = $1";
        self.execute(sql, &[app.entity.id.value()]).await
    }

    pub async fn delete_journal_entry(&mut self, run: Id<Run>, name: &str) -> Result<()> {
        self.execute(
            "DELETE FROM facts WHERE run_id = $1 AND name = $2",
            &[run.value(), text(name)],
        )
        .await
    }

    /// Replaces the node's `old` build cache entries with `new`.
    pub async fn set_cache_entries(
        &mut self,
        node: &str,
        old: &[String],
        new: &[String],
    ) -> Result<()> {
        for id in old.iter().filter(|id| !new.contains(id)) {
            self.execute(
                "DELETE FROM cache_entries WHERE node = $1 AND id = $2",
                &[text(node), text(id)],
            )
            .await?;
        }
        for id in new.iter().filter(|id| !old.contains(id)) {
            let sql = "INSERT INTO cache_entries (node, id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            self.execute(sql, &[text(node), text(id)]).await?;
        }
        Ok(())
    }
}
