//! `cutover serve`: puts the rows together, and takes them apart again on a signal.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::cli::ServeOptions;
use crate::control::{Control, Installation};
use crate::engine::Engine;
use crate::host::{Host, Local};
use crate::model::names;
use crate::{stages, web, workers};

/// How long runs get to end after a signal. Those that do not are taken up at the next start.
const GRACE: Duration = Duration::from_secs(10);

pub async fn serve(data: &std::path::Path, options: ServeOptions) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let secret_key = std::env::var("CUTOVER_SECRET_KEY").ok().filter(|key| !key.is_empty());
    let installation = Installation::open(
        data,
        options.database_url.as_deref(),
        secret_key.as_deref(),
        options.builder,
    )
    .await?;
    let listener = TcpListener::bind(&options.listen).await;
    let listener = listener.with_context(|| {
        format!("cannot listen on {}: choose another address with --listen", options.listen)
    })?;
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    let url = format!("http://{address}");
    let public_url = options.public_url.as_deref().unwrap_or(&url).trim_end_matches('/');
    names::web_url(public_url).map_err(|mistake| anyhow!("--public-url: {mistake}"))?;
    Local
        .write_file(&data.join(Installation::URL_FILE), format!("{url}\n").as_bytes(), 0o644)
        .await?;

    let adapters = &installation.adapters;
    let engine = Engine::new(adapters.clone(), stages::built_in());
    let control = Arc::new(Control::new(adapters.clone(), engine.clone(), public_url));
    let stop = CancellationToken::new();
    let _workers =
        AbortOnDropHandle::new(tokio::spawn(workers::work(adapters.clone(), public_url.into())));
    let answering = tokio::spawn(web::serve(listener, control, stop.clone()));
    let running = tokio::spawn(engine.work(stop.clone()));
    tracing::info!("listening on {url}, with data in {}", adapters.data.display());

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    stop.cancel();
    if tokio::time::timeout(GRACE, running).await.is_err() {
        tracing::warn!("some runs have not ended: the next start takes them up");
    }
    // Long enough for a webhook to be answered. Someone following a log simply asks again.
    tokio::time::timeout(Duration::from_millis(500), answering).await.ok();
    Ok(())
}
