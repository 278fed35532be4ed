//! `cutover status`, and the tables of apps and servers that it shares with the `list` commands.

use anyhow::Result;

use super::client::Client;
use super::output::{commit, or_dash, run_state, table, version};
use crate::control::views::{AppView, ServerView, Status};
use crate::model::{App, Release, Timestamp, text};

/// A label and a value in the details of one app.
type Row = (&'static str, String);

pub async fn run(client: &Client, app: Option<&str>) -> Result<()> {
    if let Some(app) = app {
        client.get(&["apps", app]).show(app_details).await?;
    } else {
        client.get(&["status"]).show(overview).await?;
    }
    Ok(())
}

fn overview(Status { servers, apps, .. }: &Status) -> String {
    if servers.is_empty() {
        return "No servers yet. Next: cutover server add local".into();
    }
    let servers = server_table(servers);
    if apps.is_empty() {
        return format!("{servers}\n\nNo apps yet. Next: cutover app add NAME --repo URL");
    }
    let mut text = format!("{}\n\n{servers}\n\n", app_table(apps));
    for view in apps {
        for note in notes(view) {
            text += &format!("{}: {note}\n", view.app.name);
        }
    }
    text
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
    let row = |AppView { app, url, live_release, last_run, .. }: &AppView| {
        let suffix = if app.is_stopped() { " (stopped)" } else { "" };
        [
            app.name.clone(),
            version(app.live_version()) + suffix,
            commit(live_release.as_ref().and_then(|release| release.commit_sha.as_ref())),
            or_dash(app.health().map(|health| health.state)),
            or_dash(last_run.as_ref().map(|run| format!("{} {}", run.kind, run_state(run)))),
            or_dash(url.as_ref()),
        ]
    };
    table(["APP", "LIVE", "COMMIT", "HEALTH", "LAST RUN", "URL"], apps.iter().map(row))
}

fn app_details(view: &AppView) -> String {
    let url = if view.has_web_process() {
        or_dash(view.url.as_ref())
    } else {
        "none: the app has no web process".into()
    };
    let describe = |release: &Release| {
        format!("v{} ({})", release.version, commit(release.commit_sha.as_ref()))
    };
    let mut rows = vec![
        ("url", url),
        ("repository", format!("{} ({})", view.app.repo, view.app.branch)),
        ("webhook", view.webhook_url.clone()),
        ("live", or_dash(view.live_release.as_ref().map(describe))),
    ];
    rows.extend(live_rows(&view.app));
    for server in &view.servers {
        let mut value = server.name.clone();
        if view.has_web_process() {
            value +=
                &format!(": blue is on {:?}, green on {:?}", server.blue_ports, server.green_ports);
        }
        rows.push(("server", value));
    }
    if let Some(run) = &view.last_run {
        let age = run.entity.created_at.ago();
        rows.push((
            "last run",
            format!("{} {} {}, {age}", run.entity.id, run.kind, run_state(run)),
        ));
        if let Some(reason) = &run.reason {
            rows.push(("", reason.clone()));
        }
    }
    let rows = rows.into_iter().map(|(label, value)| [label.into(), value]);
    format!("{}\n\n{}", table(["app", &view.app.name], rows), notes(view).join("\n"))
}

/// Returns the rows for the live release: its slot, health, watch period and standby.
fn live_rows(app: &App) -> Vec<Row> {
    let Some(live) = app.state.live else { return Vec::new() };
    let remaining =
        |until: Timestamp| format!("for {}s more", until.since(Timestamp::now()).as_secs());
    let slot = live.slot.map_or("none: the app is stopped".into(), |slot| slot.to_string());
    let mut rows = vec![("slot", slot)];
    if let Some(health) = app.health() {
        rows.push(("health", health.state.to_string()));
    }
    if let Some(watch) = live.watch {
        rows.push(("watched", remaining(watch.until)));
    }
    if let Some(standby) = live.standby {
        let period = standby.until.map_or("until the next deploy".into(), remaining);
        rows.push(("warm", format!("v{}, {period}", standby.version)));
    }
    rows
}

/// Returns the app's problems that need the user's attention. They are printed below the table,
/// which would truncate them.
fn notes(view: &AppView) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(names) = view.unapplied.listed() {
        notes.push(format!("not applied yet: {names}. To apply: {}", view.app.apply_command()));
    }
    if let Some(error) = &view.branch_error {
        notes.push(error.clone());
    }
    if let Some(error) = &view.forge_error {
        notes.push(format!("commit statuses are not getting through to the forge: {error}"));
    }
    notes.iter().map(|note| text::first_line(note)).collect()
}
