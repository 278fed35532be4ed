//! `cutover serve`: starts the HTTP server, the engine and the background workers, and stops them
//! on a signal.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::BoolishValueParser;
use clap::{Args, Subcommand};
use futures_util::future::select;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::json_log::JsonLog;
use super::loaded::LoadedExtensions;
use super::memory;
use super::node::{NodeTasks, Schedule};
use crate::cli::DEFAULT_ADDRESS;
use crate::control::Control;
use crate::deploy::ListenAddress;
use crate::host::{Host, Local};
use crate::install::{Home, Installation};
use crate::model::{Period, names};
use crate::store::Schema;
use crate::web;
use crate::workers::{Retention, Worker};

pub const DEFAULT_GIT_TIMEOUT: Period = Period::seconds(60);
/// How long open requests get to finish at shutdown. This is enough to answer a webhook, and a
/// client that is following a log just asks again.
const HTTP_SHUTDOWN_TIMEOUT: Duration = Duration::from_millis(500);
const DEFAULT_LOG_FILTER: &str = "warn,cutover=info,sqlx=error,warp=off,russh=error";

#[derive(Subcommand)]
pub enum ServeCommand {
    /// Run Cutover: receive pushes, run their pipelines, and serve the API and the dashboard
    #[command(visible_aliases = ["start", "run"])]
    Serve(ServeOptions),
}

#[derive(Args)]
pub struct ServeOptions {
    /// The address to listen on for webhooks, the API and the dashboard
    #[arg(long, env = "CUTOVER_LISTEN", default_value = DEFAULT_ADDRESS, value_name = "ADDRESS")]
    listen: String,
    /// The URL at which forges and users reach Cutover
    /// [default: Cutover's own domain, or else the listen address]
    #[arg(long, env = "CUTOVER_PUBLIC_URL", value_name = "URL")]
    public_url: Option<String>,
    /// The URL at which other nodes reach this node [default: the listen address]
    #[arg(long, env = "CUTOVER_NODE_URL", value_name = "URL")]
    node_url: Option<String>,
    /// Where to build images: a Docker daemon's address, or a server's name
    /// [default: this machine's Docker]
    #[arg(long, env = "CUTOVER_BUILDER", value_name = "ADDRESS_OR_SERVER")]
    builder: Option<String>,
    /// How long to wait for a git server that sends nothing
    #[arg(
        long,
        env = "CUTOVER_GIT_TIMEOUT",
        default_value_t = DEFAULT_GIT_TIMEOUT,
        value_name = "DURATION"
    )]
    pub git_timeout: Period,
    /// Refuse to start if database migrations are pending, instead of applying them
    #[arg(long, env = "CUTOVER_NO_MIGRATE", value_parser = BoolishValueParser::new())]
    no_migrate: bool,
    /// A background worker's interval, such as health=10s; repeat for several. With 0, the worker
    /// runs only once
    #[arg(
        long = "interval",
        env = "CUTOVER_INTERVALS",
        value_name = "WORKER=DURATION",
        value_delimiter = ',',
        value_parser = parse_interval
    )]
    intervals: Vec<(String, Period)>,
    /// The format of Cutover's own log
    #[arg(
        long,
        env = "CUTOVER_LOG_FORMAT",
        default_value = "text",
        value_parser = ["text", "json"],
        value_name = "FORMAT"
    )]
    log_format: String,
    #[command(flatten)]
    retention: Retention,
}

fn parse_interval(text: &str) -> Result<(String, Period), String> {
    let (worker, period) = text.split_once('=').ok_or("write it as WORKER=DURATION")?;
    Ok((worker.into(), period.parse()?))
}

impl ServeOptions {
    fn init_logging(&self) {
        let filter =
            EnvFilter::try_from_env("CUTOVER_LOG").unwrap_or_else(|_| DEFAULT_LOG_FILTER.into());
        let subscriber = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .with_writer(std::io::stderr);
        // A program that is built on the library may have set its own subscriber already.
        match self.log_format.as_str() {
            "json" => subscriber.json().event_format(JsonLog).try_init().ok(),
            _ => subscriber.with_ansi(std::io::stderr().is_terminal()).try_init().ok(),
        };
    }

    /// Pairs each worker with the last `--interval` that names it, or else with its own interval.
    fn schedule(&self, workers: Vec<Arc<dyn Worker>>) -> Result<Schedule> {
        let known: Vec<_> = workers.iter().map(|worker| worker.name()).collect();
        for (name, _) in &self.intervals {
            ensure!(
                known.contains(&name.as_str()),
                "there is no worker `{name}`: choose from {}",
                known.join(", ")
            );
        }
        let with_interval = |worker: Arc<dyn Worker>| {
            let given = self.intervals.iter().rfind(|(name, _)| name == worker.name());
            let interval = given.map_or(worker.interval(), |(_, period)| period.0);
            (worker, interval)
        };
        Ok(workers.into_iter().map(with_interval).collect())
    }
}

/// Runs Cutover until the process gets SIGTERM or SIGINT.
pub async fn serve(
    home: &Home,
    options: ServeOptions,
    auto_migrate: bool,
    loaded: LoadedExtensions,
) -> Result<()> {
    options.init_logging();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let schedule = options.schedule(loaded.workers)?;
    let public_url = validate_url("--public-url", options.public_url.as_deref())?;
    let node_url = validate_url("--node-url", options.node_url.as_deref())?;

    let installation = home.open().await?;
    if auto_migrate && !options.no_migrate {
        apply_migrations(&installation, &loaded.schema).await?;
    }
    installation.require_migrated(&loaded.schema).await?;
    let (services, operator) = installation.set_up(loaded.plugins, options.builder).await?;

    let listener = bind(&options.listen).await?;
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        if node_url.is_none() && services.store.is_shared() {
            tracing::warn!("other nodes cannot forward requests to this node: give --node-url");
        }
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    write_url_file(home, address).await?;
    services.listen_address.get_or_init(|| ListenAddress { address, public_url });

    let node_url = node_url.unwrap_or(format!("http://{address}"));
    let stop = CancellationToken::new();
    let tasks = NodeTasks {
        services: services.clone(),
        stages: loaded.stages,
        node: installation.node(&services.node.name, node_url)?,
        schedule,
        retention: options.retention,
        stop: stop.clone(),
    };
    let mut stop_signal = select(Box::pin(terminate.recv()), Box::pin(interrupt.recv()));
    let leased_store = tokio::select! {
        store = tasks.join() => store?,
        _ = &mut stop_signal => return Ok(()),
    };
    if leased_store.is_shared() {
        home.mark_shared().await?;
    }
    installation.ensure_admin_token(operator, &services.node.name).await?;

    let control = Arc::new(Control::new(services.clone(), loaded.extension_checks));
    let http_server = tokio::spawn(web::serve(listener, control, stop.clone()));
    tokio::spawn(memory::trim_periodically());
    let node = tokio::spawn(tasks.run(leased_store));
    tracing::info!("listening on http://{address}, with data in {}", services.data.display());

    stop_signal.await;
    tracing::info!("stopping");
    stop.cancel();
    node.await?;
    tokio::time::timeout(HTTP_SHUTDOWN_TIMEOUT, http_server).await.ok();
    Ok(())
}

/// Validates the URL that was given for `flag`, and returns it without a trailing slash.
fn validate_url(flag: &str, url: Option<&str>) -> Result<Option<String>> {
    let Some(url) = url else { return Ok(None) };
    let url = url.trim_end_matches('/');
    names::web_url(url).map_err(|error| anyhow!("{flag}: {error}"))?;
    Ok(Some(url.into()))
}

async fn apply_migrations(installation: &Installation, schema: &Schema) -> Result<()> {
    for applied in installation.store.migrate_up(schema).await? {
        tracing::info!(extension = applied.extension, "applied the migration {}", applied.name);
    }
    Ok(())
}

async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| {
        format!("cannot listen on {address}: choose another address with --listen")
    })
}

/// Records the listen address in the data folder, where commands on this machine look for it.
async fn write_url_file(home: &Home, address: SocketAddr) -> Result<()> {
    let file = home.data.join(Installation::URL_FILE);
    Local.write_file(&file, format!("http://{address}\n").as_bytes(), 0o644).await
}
