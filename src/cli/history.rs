//! `cutover runs`, `releases` and `deliveries`: the tables of an app's history.

use anyhow::Result;

use super::client::Client;
use super::output::{commit, duration, or_dash, run_state, table, version};
use super::paging::AppListOptions;
use crate::control::views::AppView;
use crate::model::{Delivery, Release, Run};

pub async fn runs(client: &Client, options: &AppListOptions) -> Result<()> {
    let row = |run: &Run| {
        let details = run
            .reason
            .as_ref()
            .or(run.request.notes.as_ref())
            .or(run.commit_message.as_ref())
            .or(run.request.image.as_ref());
        [
            run.entity.id.to_string(),
            run.kind.to_string(),
            run_state(run),
            short_ref(run.git_ref.as_deref()),
            commit(run.commit_sha.as_ref()),
            version(run.release_version),
            run.entity.created_at.ago(),
            duration(run.started_at, run.finished_at),
            details.cloned().unwrap_or_default(),
        ]
    };
    let header = ["RUN", "KIND", "STATE", "REF", "COMMIT", "RELEASE", "QUEUED", "TOOK", "ABOUT"];
    options.show(client, "runs", |runs| table(header, runs.iter().map(row))).await
}

pub async fn releases(client: &Client, options: &AppListOptions) -> Result<()> {
    let AppView { app, .. } = client.get(&["apps", &options.app]).read().await?;
    let row = |release: &Release| {
        let suffix = if app.live_version() == Some(release.version) { " (live)" } else { "" };
        [
            format!("v{}{suffix}", release.version),
            commit(release.commit_sha.as_ref()),
            release.entity.created_at.ago(),
            release.image.clone(),
            release.notes.clone().unwrap_or_default(),
        ]
    };
    let header = ["RELEASE", "COMMIT", "MADE", "IMAGE", "NOTES"];
    options.show(client, "releases", |releases| table(header, releases.iter().map(row))).await
}

pub async fn deliveries(client: &Client, options: &AppListOptions) -> Result<()> {
    let row = |delivery: &Delivery| {
        [
            delivery.entity.created_at.ago(),
            delivery.event.clone(),
            short_ref(delivery.git_ref.as_deref()),
            commit(delivery.commit_sha.as_ref()),
            delivery.outcome.to_string(),
            delivery.reason.clone().unwrap_or_else(|| or_dash(delivery.run_id)),
        ]
    };
    let header = ["RECEIVED", "EVENT", "REF", "COMMIT", "OUTCOME", "ABOUT"];
    options.show(client, "deliveries", |deliveries| table(header, deliveries.iter().map(row))).await
}

fn short_ref(name: Option<&str>) -> String {
    or_dash(name.map(|name| name.trim_start_matches("refs/heads/").trim_start_matches("refs/")))
}
