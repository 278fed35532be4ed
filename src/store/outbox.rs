//! The outbox of messages to forges.
//!
//! Reports with the same app, commit, ref, target and context have the same subject. A forge shows
//! the last report that it received for a subject, so an older report must never be sent after a
//! newer one.

use anyhow::Result;

use super::columns::{Column, Value, text};
use super::{Reader, Topic, Tx};
use crate::model::{App, Id, Report, Timestamp};

/// A commit has one status for each context, but one deployment for each run.
const SAME_SUBJECT: &str = "app_id = $1 AND commit_sha = $2 AND context = $3 AND target = $4
                            AND (target = 'status' OR run_id = $5) AND ref_name = $6";

fn subject(report: &Report) -> Vec<Value> {
    let Report { app_id, commit_sha, context, target, run_id, ref_name, .. } = report;
    vec![
        app_id.value(),
        commit_sha.value(),
        context.value(),
        target.value(),
        run_id.value(),
        ref_name.value(),
    ]
}

impl Reader {
    /// Returns the rate limit keys that have reports to send.
    pub async fn rate_limit_keys(&mut self) -> Result<Vec<String>> {
        self.values("SELECT DISTINCT lane AS value FROM reports", &[]).await
    }

    /// Returns the report to send now. Statuses go before deployments, because merges wait for
    /// them.
    pub async fn due_report(&mut self, rate_limit_key: &str) -> Result<Option<Report>> {
        let clause = "lane = $1 AND not_before <= $2 ORDER BY target DESC, id";
        self.first(clause, &[text(rate_limit_key), Timestamp::now().value()]).await
    }

    pub async fn next_due(&mut self, rate_limit_key: &str) -> Result<Option<Timestamp>> {
        self.value(
            "SELECT MIN(not_before) AS value FROM reports WHERE lane = $1",
            &[text(rate_limit_key)],
        )
        .await
    }

    /// Returns the error of the app's most recently failed report that is still in the outbox.
    pub async fn last_report_error(&mut self, app: Id<App>) -> Result<Option<String>> {
        let clause = "app_id = $1 AND attempts > 0 ORDER BY updated_at DESC";
        Ok(self.first::<Report>(clause, &[app.value()]).await?.and_then(|report| report.last_error))
    }
}

impl Tx {
    /// Adds `report`, and deletes the older reports that it supersedes. A "queued" report that has
    /// not been tried is kept, so that even the quickest run shows as pending before its result.
    pub async fn add_report(&mut self, report: &Report) -> Result<()> {
        let sql = format!(
            "DELETE FROM reports WHERE {SAME_SUBJECT} AND (state <> 'queued' OR attempts > 0)"
        );
        self.execute(&sql, &subject(report)).await?;
        self.notify(Topic::Outbox);
        self.insert(report).await
    }

    /// Deletes a report that was sent or can never be sent, and all older reports of its subject.
    pub async fn complete_report(&mut self, report: &Report) -> Result<()> {
        let arguments = [subject(report), vec![report.entity.id.value()]].concat();
        self.execute(&format!("DELETE FROM reports WHERE {SAME_SUBJECT} AND id <= $7"), &arguments)
            .await
    }

    /// Schedules a failed report for another attempt, unless a newer report has superseded it.
    pub async fn postpone_report(
        &mut self,
        report: &Report,
        until: Timestamp,
        error: &str,
    ) -> Result<()> {
        let arguments = [subject(report), vec![report.entity.id.value()]].concat();
        if self.count::<Report>(&format!("{SAME_SUBJECT} AND id > $7"), &arguments).await? > 0 {
            return self.complete_report(report).await;
        }
        let sql = "UPDATE reports
                   SET attempts = attempts + 1, not_before = $2, last_error = $3, updated_at = $4
                   WHERE id = $1";
        self.execute(
            sql,
            &[report.entity.id.value(), until.value(), text(error), Timestamp::now().value()],
        )
        .await
    }

    /// Makes the app's reports due at once. Call this when its forge settings have changed.
    pub async fn retry_reports_now(&mut self, app: Id<App>) -> Result<()> {
        self.notify(Topic::Outbox);
        self.execute("UPDATE reports SET not_before = 0 WHERE app_id = $1", &[app.value()]).await
    }
}
