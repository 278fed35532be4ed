//! The commands that start, steer and follow runs.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::client::{Call, Client, Unreachable};
use super::output::{print, print_json, warn_of};
use super::{follow, input};
use crate::control::requests::{Deploy, Rollback};
use crate::control::views::{LogView, RunView};
use crate::host::retry::Retry;

/// How long a followed run's server may be away, as it is while it restarts.
const RESTART_TIME: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Following {
    app: String,
    /// Print the run's id, and do not wait for it
    #[arg(long)]
    detach: bool,
}

#[derive(Args)]
pub struct RestartOptions {
    #[command(flatten)]
    app: Following,
    /// Make a new release of the live artifact, with the variables and secrets as they are now
    #[arg(long)]
    apply: bool,
}

#[derive(Args)]
pub struct DeployOptions {
    #[command(flatten)]
    app: Following,
    /// A branch, tag or commit [default: the app's branch]
    #[arg(long = "ref", value_name = "REF", conflicts_with = "image")]
    git_ref: Option<String>,
    /// An image that is already built. It runs with the live release's service settings
    #[arg(long)]
    image: Option<String>,
    /// How traffic moves, for this deploy only
    #[arg(long)]
    strategy: Option<String>,
    /// A variable for this release only; repeat for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = input::assignment)]
    env: Vec<(String, String)>,
    /// Text to keep with the release
    #[arg(long, value_name = "TEXT")]
    notes: Option<String>,
}

#[derive(Args)]
pub struct RollbackOptions {
    #[command(flatten)]
    app: Following,
    /// The release, such as 3 or v3 [default: the one that the live release displaced]
    #[arg(long, value_name = "VERSION", value_parser = |text: &str| text.trim_start_matches('v').parse::<u32>())]
    to: Option<u32>,
}

pub async fn deploy(client: &Client, options: DeployOptions) -> Result<ExitCode> {
    let DeployOptions { app, git_ref, image, strategy, env, notes } = options;
    app.start(
        client,
        "deploy",
        &Deploy { git_ref, image, strategy, env: env.into_iter().collect(), notes },
    )
    .await
}

pub async fn roll_back(client: &Client, options: RollbackOptions) -> Result<ExitCode> {
    options.app.start(client, "rollback", &Rollback { to: options.to }).await
}

/// `action` is `restart` or `start`.
pub async fn restart(client: &Client, action: &str, options: RestartOptions) -> Result<ExitCode> {
    let mut call = client.post(&["apps", &options.app.app, action], &json!({}));
    if options.apply {
        call = call.query(&[("apply", true)]);
    }
    options.app.follow(client, call).await
}

impl Following {
    pub async fn start(
        &self,
        client: &Client,
        action: &str,
        request: &impl Serialize,
    ) -> Result<ExitCode> {
        self.follow(client, client.post(&["apps", &self.app, action], request)).await
    }

    /// Makes a call that queues a run.
    async fn follow(&self, client: &Client, call: Call<'_>) -> Result<ExitCode> {
        if self.detach {
            warn_of(&call.show(|view: &RunView| view.run.entity.id.to_string()).await?.warnings);
            return Ok(ExitCode::SUCCESS);
        }
        let RunView { run, warnings, .. } = call.read().await?;
        warn_of(&warnings);
        let (id, why) = (run.entity.id.to_string(), run.reason.map(|reason| format!(", {reason}")));
        if !client.json {
            print(&format!("{id} is queued{}", why.unwrap_or_default()));
        }
        tokio::select! {
            code = follow::to_the_end(client.json, async |after| next_lines(client, &id, after, true).await) => code,
            _ = tokio::signal::ctrl_c() => bail!("the run goes on. To stop it: cutover cancel {id}"),
        }
    }
}

pub async fn next_lines(client: &Client, run: &str, after: u64, wait: bool) -> Result<LogView> {
    let query = json!({"after": after, "wait": wait});
    let read = || client.get(&["runs", run, "logs"]).query(&query).read();
    let is_restarting = |error: &anyhow::Error| wait && after > 0 && error.is::<Unreachable>();
    Retry::every(Duration::from_millis(500)).timeout(RESTART_TIME).run(read, is_restarting).await
}

pub async fn switch_and_verify(client: &Client, run: &str, action: &str) -> Result<()> {
    let present = |RunView { run, .. }: &RunView| {
        let done = match action {
            "cancel" if run.is_finished() => return format!("Cancelled {}.", run.entity.id),
            "cancel" => "Stopping",
            "promote" => "Promoted",
            _ => "Approved",
        };
        format!("{done}. To watch: cutover logs -f {}", run.entity.id)
    };
    client.post(&["runs", run, action], &json!({})).show(present).await.map(drop)
}

pub async fn logs(client: &Client, run: &str, follow: bool) -> Result<()> {
    let (mut run, mut after) = (run.to_owned(), 0);
    loop {
        let LogView { lines, complete, run: view } =
            next_lines(client, &run, after, follow).await?;
        run = view.run.entity.id.to_string();
        let each = lines
            .iter()
            .map(|line| if client.json { json!(line).to_string() } else { line.to_string() });
        let text = each.collect::<Vec<_>>().join("\n");
        if client.json {
            print_json(&text)
        } else {
            print(&text)
        }
        match lines.last() {
            Some(last) => after = last.number,
            None if complete || !follow => {
                print(&if client.json { String::new() } else { follow::summary(&view) });
                return Ok(());
            }
            None => {}
        }
    }
}
