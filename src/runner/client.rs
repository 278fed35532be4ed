//! Driving a running Cutover from Rust.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::cli::{self, runs};
use crate::control::requests::{Deploy, Rollback};
use crate::model::Page;

/// The most common calls to Cutover's API.
pub struct Client(cli::client::Client);

/// A run that has ended.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct RunSummary {
    pub id: String,
    /// `succeeded`, `failed`, `cancelled` or `rolled_back`.
    pub state: String,
    pub release_version: Option<u32>,
    pub reason: Option<String>,
}

#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct ReleaseSummary {
    pub version: u32,
    pub commit_sha: Option<String>,
    pub image: String,
}

impl Client {
    pub fn new(url: &str, token: &str) -> Result<Self> {
        cli::client::Client::at(url, token, false).map(Self)
    }

    /// Deploys a branch, tag or commit, or else the app's own branch, and waits for the run to end.
    pub async fn deploy(&self, app: &str, git_ref: Option<&str>) -> Result<RunSummary> {
        self.see_through(
            app,
            "deploy",
            &Deploy { git_ref: git_ref.map(String::from), ..Deploy::default() },
        )
        .await
    }

    /// Goes to a version, or else to the one that the live release displaced, and waits for the run to end.
    pub async fn roll_back(&self, app: &str, to: Option<u32>) -> Result<RunSummary> {
        self.see_through(app, "rollback", &Rollback { to }).await
    }

    /// Newest first.
    pub async fn releases(&self, app: &str) -> Result<Vec<ReleaseSummary>> {
        let (mut releases, mut cursor) = (Vec::new(), None);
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

    async fn see_through(
        &self,
        app: &str,
        action: &str,
        request: &impl Serialize,
    ) -> Result<RunSummary> {
        let RunSummary { id, .. } = self.0.post(&["apps", app, action], request).read().await?;
        let mut after = 0;
        loop {
            let log = runs::next_lines(&self.0, &id, after, true).await?;
            if log.run.run.is_finished() {
                return self.0.get(&["runs", &id]).read().await;
            }
            after = log.lines.last().map_or(after, |last| last.number);
        }
    }
}
