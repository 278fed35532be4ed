//! The public Rust client for the API of a running Cutover.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::cli::{self, runs};
use crate::control::LogOptions;
use crate::control::requests::{Deploy, Rollback};
use crate::model::Page;

/// A client that deploys, rolls back and lists releases through the API of a running Cutover.
///
/// Its methods need a Tokio runtime. They return an error if Cutover is unreachable or rejects the
/// request. A run that fails is not an error, so check [`RunSummary::state`].
///
/// ```no_run
/// # async fn example(token: &str) -> cutover::Result<()> {
/// let client = cutover::Client::new("http://127.0.0.1:8700", token)?;
/// let run = client.deploy("shop", Some("v1.2")).await?;
/// println!("{} {}", run.id, run.state);
/// # Ok(())
/// # }
/// ```
pub struct Client(cli::client::Client);

/// The result of a finished run.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct RunSummary {
    /// The run's id, which `cutover logs` accepts.
    pub id: String,
    /// How the run ended: `succeeded`, `failed`, `cancelled` or `rolled_back`.
    pub state: String,
    /// The version of the release that the run created or reused, if there is one.
    pub release_version: Option<u32>,
    /// An explanation of the state, if there is one, such as why the run failed or was cancelled.
    pub reason: Option<String>,
}

/// One release of an app.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct ReleaseSummary {
    /// The release's number within its app, which [`Client::roll_back`] accepts.
    pub version: u32,
    /// The commit that the release was built from. A release of a prebuilt image has none.
    pub commit_sha: Option<String>,
    /// The name of the image, as it was built or as `deploy --image` gave it.
    pub image: String,
}

impl Client {
    /// Creates a client for the Cutover at `url`, such as `http://127.0.0.1:8700`.
    ///
    /// `token` is an API token. Deploys and rollbacks need the role `deployer` or `admin`. No
    /// request is sent yet, so a wrong URL or token is reported by the first call.
    pub fn new(url: &str, token: &str) -> Result<Self> {
        cli::client::Client::new(url, token).map(Self)
    }

    /// Deploys the branch, tag or commit `git_ref`, or the app's own branch if it is `None`.
    ///
    /// This waits until the run ends, with no time limit, and so also waits for any approval.
    /// Dropping the future does not cancel the run.
    pub async fn deploy(&self, app: &str, git_ref: Option<&str>) -> Result<RunSummary> {
        let request = Deploy { git_ref: git_ref.map(String::from), ..Deploy::default() };
        self.queue_and_wait(app, "deploy", &request).await
    }

    /// Rolls back to the release with the version `to`, or if it is `None`, to the release that the
    /// live one replaced.
    ///
    /// This waits until the run ends, with no time limit. Dropping the future does not cancel the
    /// run.
    pub async fn roll_back(&self, app: &str, to: Option<u32>) -> Result<RunSummary> {
        self.queue_and_wait(app, "rollback", &Rollback { to }).await
    }

    /// Returns all of the app's stored releases, newest first.
    pub async fn releases(&self, app: &str) -> Result<Vec<ReleaseSummary>> {
        let mut releases = Vec::new();
        let mut cursor = None;
        loop {
            let page: Page<_> =
                self.0.get(&["apps", app, "releases"]).query(&[("cursor", cursor)]).read().await?;
            releases.extend(page.items);
            cursor = page.next_cursor;
            if cursor.is_none() {
                return Ok(releases);
            }
        }
    }

    /// Sends `POST apps/{app}/{action}`, and waits for the run that it queues to end.
    async fn queue_and_wait(
        &self,
        app: &str,
        action: &str,
        request: &impl Serialize,
    ) -> Result<RunSummary> {
        let RunSummary { id, .. } = self.0.post(&["apps", app, action], request).read().await?;
        let mut after = 0;
        loop {
            let log = runs::read_log(&self.0, &id, LogOptions { after, wait: true }).await?;
            if log.run.run.is_finished() {
                return self.0.get(&["runs", &id]).read().await;
            }
            after = log.lines.last().map_or(after, |last| last.number);
        }
    }
}
