//! `serve`: starts the web server, the engine and the workers, and stops them on a signal.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use futures_util::future::select;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use super::extension::Loaded;
use super::json_log::JsonLog;
use super::node::NodeTasks;
use crate::cli::DEFAULT_ADDRESS;
use crate::control::Control;
use crate::install::{Home, Installation};

use crate::deploy::ListenAddress;
use crate::host::{Host, Local};
use crate::model::{Period, names};
use crate::web;
use crate::workers::{Retention, Worker};

pub const GIT_TIMEOUT: Period = Period::seconds(60);

#[derive(Subcommand)]
pub enum ServeCommand {
    /// Receive pushes and run their pipelines
    #[command(visible_aliases = ["start", "run"])]
    Serve(ServeOptions),
}

#[derive(Args)]
pub struct ServeOptions {
    /// The address for webhooks and the API
    #[arg(long, env = "CUTOVER_LISTEN", default_value = DEFAULT_ADDRESS, value_name = "ADDRESS")]
    listen: String,
    /// Where forges and people reach Cutover [default: its own domain, or the address that it listens on]
    #[arg(long, env = "CUTOVER_PUBLIC_URL", value_name = "URL")]
    public_url: Option<String>,
    /// Where other nodes reach this one [default: the address that it listens on]
    #[arg(long, env = "CUTOVER_NODE_URL", value_name = "URL")]
    node_url: Option<String>,
    /// Where to build: a Docker address, or a server's name [default: this machine's Docker]
    #[arg(long, env = "CUTOVER_BUILDER", value_name = "ADDRESS_OR_SERVER")]
    builder: Option<String>,
    /// How long a git server may stay silent
    #[arg(long, env = "CUTOVER_GIT_TIMEOUT", default_value_t = GIT_TIMEOUT, value_name = "DURATION")]
    pub git_timeout: Period,
    /// Refuse to start if migrations are pending, instead of applying them
    #[arg(long, env = "CUTOVER_NO_MIGRATE", value_parser = clap::builder::BoolishValueParser::new())]
    no_migrate: bool,
    /// A worker's interval, such as health=10s; repeat for several. 0 runs it once
    #[arg(long = "interval", env = "CUTOVER_INTERVALS", value_name = "WORKER=DURATION", value_delimiter = ',', value_parser = interval)]
    intervals: Vec<(String, Period)>,
    /// The form of Cutover's own log
    #[arg(long, env = "CUTOVER_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"], value_name = "FORMAT")]
    log_format: String,
    #[command(flatten)]
    retention: Retention,
}

fn interval(text: &str) -> Result<(String, Period), String> {
    let (worker, period) = text.split_once('=').ok_or("write it as WORKER=DURATION")?;
    Ok((worker.into(), period.parse()?))
}

impl ServeOptions {
    fn start_log(&self) {
        let filter = EnvFilter::try_from_env("CUTOVER_LOG")
            .unwrap_or_else(|_| "warn,cutover=info,sqlx=error,warp=off,russh=error".into());
        let log = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_target(false)
            .with_writer(std::io::stderr);
        // A program that is built on the library may have set up a log of its own.
        match self.log_format.as_str() {
            "json" => log.json().event_format(JsonLog).try_init().ok(),
            _ => log.with_ansi(std::io::stderr().is_terminal()).try_init().ok(),
        };
    }

    fn schedule(&self, workers: Vec<Arc<dyn Worker>>) -> Result<Vec<(Arc<dyn Worker>, Duration)>> {
        let known: Vec<_> = workers.iter().map(|worker| worker.name()).collect();
        for (name, _) in &self.intervals {
            ensure!(
                known.contains(&name.as_str()),
                "there is no worker `{name}`: choose from {}",
                known.join(", ")
            );
        }
        let set = |worker: &dyn Worker| {
            self.intervals
                .iter()
                .rfind(|(name, _)| name == worker.name())
                .map(|(_, period)| period.0)
        };
        Ok(workers
            .into_iter()
            .map(|worker| (worker.clone(), set(&*worker).unwrap_or(worker.interval())))
            .collect())
    }
}

pub async fn serve(
    home: &Home,
    options: ServeOptions,
    auto_migrate: bool,
    loaded: Loaded,
) -> Result<()> {
    options.start_log();
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let schedule = options.schedule(loaded.workers)?;
    let checked = |option: &str, url: &Option<String>| {
        let url = url.as_ref().map(|url| url.trim_end_matches('/').to_owned());
        let mistake = url.as_deref().and_then(|url| names::web_url(url).err());
        mistake.map_or(Ok(url), |mistake| Err(anyhow!("{option}: {mistake}")))
    };
    let public_url = checked("--public-url", &options.public_url)?;
    let node_url = checked("--node-url", &options.node_url)?;
    let installation = home.open().await?;
    if auto_migrate && !options.no_migrate {
        for applied in installation.store.migrate_up(&loaded.schema).await? {
            tracing::info!(extension = applied.extension, "applied the migration {}", applied.name);
        }
    }
    installation.require_migrated(&loaded.schema).await?;
    let (services, operator) = installation.set_up(loaded.plugins, options.builder).await?;

    let listener = TcpListener::bind(&options.listen).await;
    let listener = listener.with_context(|| {
        format!("cannot listen on {}: choose another address with --listen", options.listen)
    })?;
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        if node_url.is_none() && services.store.is_shared() {
            tracing::warn!("other nodes cannot pass requests on to this one: give --node-url");
        }
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    Local
        .write_file(
            &home.data.join(Installation::URL_FILE),
            format!("http://{address}\n").as_bytes(),
            0o644,
        )
        .await?;
    services.listen_address.get_or_init(|| ListenAddress { address, public_url });

    let node =
        installation.node(&services.node.name, node_url.unwrap_or(format!("http://{address}")))?;
    let stop = CancellationToken::new();
    let duties = NodeTasks {
        services: services.clone(),
        stages: loaded.stages,
        node,
        schedule,
        retention: options.retention,
        stop: stop.clone(),
    };
    let mut signalled = select(Box::pin(terminate.recv()), Box::pin(interrupt.recv()));
    let leased = tokio::select! {
        leased = duties.join() => leased?,
        _ = &mut signalled => return Ok(()),
    };
    if leased.is_shared() {
        home.mark_shared().await?;
    }
    installation.ensure_admin_token(operator, &services.node.name).await?;
    let control = Arc::new(Control::new(services.clone(), loaded.extension_checks));
    let answering = tokio::spawn(web::serve(listener, control, stop.clone()));
    tokio::spawn(super::memory::keep_trimming());
    let working = tokio::spawn(duties.carry_out(leased));
    tracing::info!("listening on http://{address}, with data in {}", services.data.display());

    signalled.await;
    tracing::info!("stopping");
    stop.cancel();
    working.await?;
    // Long enough for a webhook to be answered. Someone following a log simply asks again.
    tokio::time::timeout(Duration::from_millis(500), answering).await.ok();
    Ok(())
}
