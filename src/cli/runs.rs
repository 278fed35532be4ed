//! The commands that queue, approve, promote and cancel runs, and that print their logs.

use std::num::ParseIntError;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use super::client::{Call, Client, Unreachable};
use super::output::{print, print_json, print_warnings};
use super::{follow, input};
use crate::control::LogOptions;
use crate::control::requests::{Deploy, Rollback};
use crate::control::views::{LogView, RunView};
use crate::host::retry::Retry;
use crate::model::{LogLine, Run};

/// How long Cutover may be unreachable while a run is followed. This allows for a restart.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(500);

/// The options of every command that queues a run.
#[derive(Args)]
pub struct QueueOptions {
    /// The app's name
    app: String,
    /// Print the run's id and exit, without waiting for the run to end
    #[arg(long)]
    detach: bool,
}

#[derive(Args)]
pub struct DeployOptions {
    #[command(flatten)]
    queue: QueueOptions,
    /// The branch, tag or commit to deploy [default: the app's branch]
    #[arg(long = "ref", value_name = "REF", conflicts_with = "image")]
    git_ref: Option<String>,
    /// Deploy this prebuilt image, with the service settings of the live release
    #[arg(long)]
    image: Option<String>,
    /// The rollout strategy, for this deploy only
    #[arg(long)]
    strategy: Option<String>,
    /// Set a variable for this release only; repeat for several
    #[arg(long, value_name = "NAME=VALUE", value_parser = input::parse_assignment)]
    env: Vec<(String, String)>,
    /// Notes to store with the release
    #[arg(long, value_name = "TEXT")]
    notes: Option<String>,
}

#[derive(Args)]
pub struct RollbackOptions {
    #[command(flatten)]
    queue: QueueOptions,
    /// The release to roll back to, such as 3 or v3
    /// [default: the release that the live one replaced]
    #[arg(long, value_name = "VERSION", value_parser = parse_version)]
    to: Option<u32>,
}

#[derive(Args)]
pub struct RestartOptions {
    #[command(flatten)]
    queue: QueueOptions,
    /// Apply the current variables and secrets, as a new release of the live artifact
    #[arg(long)]
    apply: bool,
}

#[derive(Args)]
pub struct RunArgument {
    /// A run's id, or an app's name for that app's latest run
    run: String,
}

#[derive(Args)]
pub struct LogsOptions {
    /// A run's id, or an app's name for that app's latest run
    run: String,
    /// Keep printing new lines until the run ends
    #[arg(short, long)]
    follow: bool,
}

fn parse_version(text: &str) -> Result<u32, ParseIntError> {
    text.trim_start_matches('v').parse()
}

pub async fn deploy(client: &Client, options: DeployOptions) -> Result<ExitCode> {
    let DeployOptions { queue, git_ref, image, strategy, env, notes } = options;
    let request = Deploy { git_ref, image, strategy, env: env.into_iter().collect(), notes };
    let call = client.post(&["apps", &queue.app, "deploy"], &request);
    queue_and_follow(client, call, &queue).await
}

pub async fn roll_back(client: &Client, options: RollbackOptions) -> Result<ExitCode> {
    let RollbackOptions { queue, to } = options;
    let call = client.post(&["apps", &queue.app, "rollback"], &Rollback { to });
    queue_and_follow(client, call, &queue).await
}

/// Restarts or starts an app. `action` is `restart` or `start`.
pub async fn restart(client: &Client, action: &str, options: RestartOptions) -> Result<ExitCode> {
    let RestartOptions { queue, apply } = options;
    let mut call = client.post(&["apps", &queue.app, action], &json!({}));
    if apply {
        call = call.query(&[("apply", true)]);
    }
    queue_and_follow(client, call, &queue).await
}

pub async fn stop(client: &Client, queue: QueueOptions) -> Result<ExitCode> {
    let call = client.post(&["apps", &queue.app, "stop"], &json!({}));
    queue_and_follow(client, call, &queue).await
}

/// Sends a request that queues a run, and follows the run unless `--detach` was given.
async fn queue_and_follow(
    client: &Client,
    call: Call<'_>,
    options: &QueueOptions,
) -> Result<ExitCode> {
    if options.detach {
        let view = call.show(|view: &RunView| view.run.entity.id.to_string()).await?;
        print_warnings(&view.warnings);
        return Ok(ExitCode::SUCCESS);
    }
    let RunView { run, warnings, .. } = call.read().await?;
    print_warnings(&warnings);
    let id = run.entity.id.to_string();
    if !client.json {
        let reason = run.reason.map(|reason| format!(", {reason}")).unwrap_or_default();
        print(&format!("{id} is queued{reason}"));
    }
    let lines_after = async |after| read_log(client, &id, LogOptions { after, wait: true }).await;
    tokio::select! {
        code = follow::until_finished(client.json, lines_after) => code,
        _ = tokio::signal::ctrl_c() => {
            bail!("stopped following, but the run continues. To cancel it: cutover cancel {id}")
        }
    }
}

pub async fn approve(client: &Client, run: &RunArgument) -> Result<()> {
    send_action(client, run, "approve", |run| with_follow_command("Approved", run)).await
}

pub async fn promote(client: &Client, run: &RunArgument) -> Result<()> {
    send_action(client, run, "promote", |run| with_follow_command("Promoted", run)).await
}

pub async fn cancel(client: &Client, run: &RunArgument) -> Result<()> {
    let render = |run: &Run| {
        if run.is_finished() {
            format!("Cancelled {}.", run.entity.id)
        } else {
            with_follow_command("Stopping", run)
        }
    };
    send_action(client, run, "cancel", render).await
}

/// Sends `POST runs/RUN/{action}`, and prints the result.
async fn send_action(
    client: &Client,
    RunArgument { run }: &RunArgument,
    action: &str,
    render: impl FnOnce(&Run) -> String,
) -> Result<()> {
    let call = client.post(&["runs", run, action], &json!({}));
    call.show(|view: &RunView| render(&view.run)).await?;
    Ok(())
}

fn with_follow_command(message: &str, run: &Run) -> String {
    format!("{message}. To watch: cutover logs -f {}", run.entity.id)
}

pub async fn logs(client: &Client, options: LogsOptions) -> Result<()> {
    let mut run = options.run;
    let mut after = 0;
    loop {
        let log = read_log(client, &run, LogOptions { after, wait: options.follow }).await?;
        // An app's name could stand for a newer run in the next request.
        run = log.run.run.entity.id.to_string();
        print_lines(client, &log.lines);
        if let Some(last) = log.lines.last() {
            after = last.number;
        } else if log.complete || !options.follow {
            if !client.json {
                print(&follow::summary(&log.run));
            }
            return Ok(());
        }
    }
}

fn print_lines(client: &Client, lines: &[LogLine]) {
    if client.json {
        let lines: Vec<_> = lines.iter().map(|line| json!(line).to_string()).collect();
        print_json(&lines.join("\n"));
    } else {
        let lines: Vec<_> = lines.iter().map(LogLine::to_string).collect();
        print(&lines.join("\n"));
    }
}

/// Fetches the next lines of a run's log. A caller that waits for lines, and has already received
/// some, keeps retrying while Cutover restarts.
pub async fn read_log(client: &Client, run: &str, options: LogOptions) -> Result<LogView> {
    let LogOptions { after, wait } = options;
    let query = json!({"after": after, "wait": wait});
    let read = || client.get(&["runs", run, "logs"]).query(&query).read();
    let is_restarting = |error: &anyhow::Error| wait && after > 0 && error.is::<Unreachable>();
    Retry::every(RECONNECT_INTERVAL).timeout(RECONNECT_TIMEOUT).run(read, is_restarting).await
}
