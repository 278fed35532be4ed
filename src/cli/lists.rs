//! The commands that print tables.

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::client::{Call, Client};
use super::output::{commit, or_dash, state, table, took, version};
use crate::control::views::{AppView, NodeView, ServerView, Status};
use crate::model::{Delivery, Page, Release, Run, Timestamp, WorkerStatus, text};

#[derive(Args, Serialize)]
pub struct PageOptions {
    /// How many to list, newest first [default: 50]
    #[arg(long)]
    limit: Option<u32>,
    /// Go on from where an earlier list ended
    #[arg(long)]
    cursor: Option<String>,
}

impl PageOptions {
    pub async fn show<T: DeserializeOwned>(
        &self,
        client: &Client,
        path: &[&str],
        table: impl FnOnce(&[T]) -> String,
    ) -> Result<()> {
        self.show_call(client.get(path), path[path.len() - 1], table).await
    }

    pub async fn show_call<T: DeserializeOwned>(
        &self,
        call: Call<'_>,
        what: &str,
        table: impl FnOnce(&[T]) -> String,
    ) -> Result<()> {
        let present = |page: &Page<T>| match (&page.items[..], &page.next_cursor) {
            ([], _) => format!("No {what} yet."),
            (items, None) => table(items),
            (items, Some(cursor)) => format!(
                "{}\n{} of {}. For more: --cursor {cursor}",
                table(items),
                items.len(),
                page.total
            ),
        };
        call.query(self).show(present).await.map(drop)
    }
}

#[derive(Args)]
pub struct History {
    app: String,
    #[command(flatten)]
    page: PageOptions,
}

impl History {
    pub async fn show<T: DeserializeOwned>(
        &self,
        client: &Client,
        what: &str,
        table: impl FnOnce(&[T]) -> String,
    ) -> Result<()> {
        self.page.show(client, &["apps", &self.app, what], table).await
    }
}

fn short_ref(name: Option<&String>) -> String {
    or_dash(name.map(|name| name.trim_start_matches("refs/heads/").trim_start_matches("refs/")))
}

pub async fn runs(client: &Client, list: &History) -> Result<()> {
    let row = |run: &Run| {
        [
            run.entity.id.to_string(),
            run.kind.to_string(),
            state(run),
            short_ref(run.git_ref.as_ref()),
            commit(run.commit_sha.as_ref()),
            version(run.release_version),
            run.entity.created_at.ago(),
            took(run.started_at, run.finished_at),
            run.reason
                .clone()
                .or(run.request.notes.clone())
                .or(run.commit_message.clone())
                .or(run.request.image.clone())
                .unwrap_or_default(),
        ]
    };
    let header = ["RUN", "KIND", "STATE", "REF", "COMMIT", "RELEASE", "QUEUED", "TOOK", "ABOUT"];
    list.show(client, "runs", |runs| table(header, runs.iter().map(row))).await
}

pub async fn releases(client: &Client, list: &History) -> Result<()> {
    let live = client.get(&["apps", &list.app]).read::<AppView>().await?.app.live_version();
    let row = |release: &Release| {
        [
            format!(
                "v{}{}",
                release.version,
                if live == Some(release.version) { " (live)" } else { "" }
            ),
            commit(release.commit_sha.as_ref()),
            release.entity.created_at.ago(),
            release.image.clone(),
            release.notes.clone().unwrap_or_default(),
        ]
    };
    list.show(client, "releases", |all| {
        table(["RELEASE", "COMMIT", "MADE", "IMAGE", "NOTES"], all.iter().map(row))
    })
    .await
}

pub async fn deliveries(client: &Client, list: &History) -> Result<()> {
    let row = |delivery: &Delivery| {
        [
            delivery.entity.created_at.ago(),
            delivery.event.clone(),
            short_ref(delivery.git_ref.as_ref()),
            commit(delivery.commit_sha.as_ref()),
            delivery.outcome.to_string(),
            delivery.reason.clone().unwrap_or_else(|| or_dash(delivery.run_id)),
        ]
    };
    let header = ["RECEIVED", "EVENT", "REF", "COMMIT", "OUTCOME", "ABOUT"];
    list.show(client, "deliveries", |all| table(header, all.iter().map(row))).await
}

pub async fn nodes(client: &Client) -> Result<()> {
    let row = |NodeView { node, leads }: &NodeView| {
        [
            node.name.clone(),
            node.url.clone(),
            node.entity.created_at.ago(),
            if *leads { "leader" } else { "" }.into(),
        ]
    };
    let present = |page: &Page<NodeView>| {
        table(["NODE", "URL", "JOINED", "ROLE"], page.items.iter().map(row))
    };
    client.get(&["nodes"]).show(present).await.map(drop)
}

pub async fn workers(client: &Client) -> Result<()> {
    let row = |worker: &WorkerStatus| {
        let every =
            humantime::format_duration(std::time::Duration::from_millis(worker.interval_ms));
        let last = if worker.running {
            "running".into()
        } else {
            or_dash(worker.last_run_at.map(crate::model::Timestamp::ago))
        };
        [
            worker.name.clone(),
            every.to_string(),
            last,
            worker.last_error.clone().unwrap_or_default(),
        ]
    };
    let present = |page: &Page<WorkerStatus>| {
        table(["WORKER", "EVERY", "LAST RUN", "ERROR"], page.items.iter().map(row))
    };
    client.get(&["workers"]).show(present).await.map(drop)
}

pub fn server_table(servers: &[ServerView]) -> String {
    let row = |ServerView { server, running, queued, .. }: &ServerView| {
        [
            server.name.clone(),
            server.host(),
            format!("{}, {}", server.http_port, server.https_port),
            or_dash(*running),
            queued.to_string(),
        ]
    };
    table(["SERVER", "HOST", "PORTS", "RUNNING", "QUEUED"], servers.iter().map(row))
}

pub fn app_table(apps: &[AppView]) -> String {
    let row = |view: &AppView| {
        [
            view.app.name.clone(),
            version(view.app.live_version())
                + if view.app.is_stopped() { " (stopped)" } else { "" },
            commit(view.live_release.as_ref().and_then(|release| release.commit_sha.as_ref())),
            or_dash(view.app.health().map(|health| health.state)),
            or_dash(view.last_run.as_ref().map(|run| format!("{} {}", run.kind, state(run)))),
            or_dash(view.url.as_ref()),
        ]
    };
    table(["APP", "LIVE", "COMMIT", "HEALTH", "LAST RUN", "URL"], apps.iter().map(row))
}

pub async fn status(client: &Client, app: Option<&str>) -> Result<()> {
    let overview = |status: &Status| match (&status.servers[..], &status.apps[..]) {
        ([], _) => "No servers yet. Next: cutover server add local".into(),
        (servers, []) => format!(
            "{}\n\nNo apps yet. Next: cutover app add NAME --repo URL",
            server_table(servers)
        ),
        (servers, apps) => {
            let named = |view: &AppView| {
                let notes = notes(view).into_iter();
                notes.map(|note| format!("{}: {note}\n", view.app.name)).collect::<String>()
            };
            let notes: String = apps.iter().map(named).collect();
            format!("{}\n\n{}\n\n{notes}", app_table(apps), server_table(servers))
        }
    };
    match app {
        Some(app) => client.get(&["apps", app]).show(app_details).await.map(drop),
        None => client.get(&["status"]).show(overview).await.map(drop),
    }
}

fn app_details(view: &AppView) -> String {
    let live = view
        .live_release
        .as_ref()
        .map(|release| format!("v{} ({})", release.version, commit(release.commit_sha.as_ref())));
    let mut rows = vec![
        (
            "url",
            if view.has_web_process() {
                or_dash(view.url.as_ref())
            } else {
                "none: it has no web process".into()
            },
        ),
        ("repository", format!("{} ({})", view.app.repo, view.app.branch)),
        ("webhook", view.webhook_url.clone()),
        ("live", or_dash(live)),
    ];
    if let Some(live) = view.app.state.live {
        let left =
            |until: Timestamp| format!("for {}s more", until.since(Timestamp::now()).as_secs());
        rows.push((
            "slot",
            live.slot.map_or("none: the app is stopped".into(), |slot| slot.to_string()),
        ));
        rows.extend(view.app.health().map(|health| ("health", health.state.to_string())));
        rows.extend(live.watch.map(|watch| ("watched", left(watch.until))));
        rows.extend(live.standby.map(|warm| {
            (
                "warm",
                format!(
                    "v{}, {}",
                    warm.version,
                    warm.until.map_or("until the next deploy".into(), left)
                ),
            )
        }));
    }
    for server in &view.servers {
        let mut about = server.name.clone();
        if view.has_web_process() {
            about +=
                &format!(": blue is on {:?}, green on {:?}", server.blue_ports, server.green_ports);
        }
        rows.push(("server", about));
    }
    if let Some(run) = &view.last_run {
        rows.push((
            "last run",
            format!(
                "{} {} {}, {}",
                run.entity.id,
                run.kind,
                state(run),
                run.entity.created_at.ago()
            ),
        ));
        rows.extend(run.reason.clone().map(|reason| ("", reason)));
    }
    let rows = rows.into_iter().map(|(label, value)| [label.into(), value]);
    format!("{}\n\n{}", table(["app", &view.app.name], rows), notes(view).join("\n"))
}

/// What the app needs someone to do. A table would cut these short.
fn notes(view: &AppView) -> Vec<String> {
    let apply = view.app.apply_command();
    let notes = [
        view.unapplied.listed().map(|names| format!("not applied yet: {names}. To apply: {apply}")),
        view.branch_error.clone(),
        view.forge_error.as_ref().map(|error| format!("statuses are not getting through: {error}")),
    ];
    notes.iter().flatten().map(|note| text::first_line(note)).collect()
}
