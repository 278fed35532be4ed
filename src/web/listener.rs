//! Accepts HTTP connections, and closes those that are idle or evicted.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use warp::Filter;

use super::preauth::{Permit, PreAuthLimiter};
use super::request;
use crate::control::Control;

const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The idle timeout is longer than Caddy's, so that Cutover never closes a connection just as Caddy
/// sends a webhook on it.
const IDLE_TIMEOUT: Duration = Duration::from_secs(150);
const MAX_HEADER_BYTES: usize = 64 << 10;
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Serves HTTP until `stop` is cancelled, and then finishes the requests that are in progress.
pub async fn serve(listener: TcpListener, control: Arc<Control>, stop: CancellationToken) {
    let limiter = Arc::<PreAuthLimiter>::default();
    let connections = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) => {
                let permit = Permit::new(limiter.clone());
                connections.spawn(serve_connection(stream, permit, control.clone(), stop.clone()));
                // Yielding lets a connection that was just evicted close before the next accept.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn serve_connection(
    stream: TcpStream,
    permit: Arc<Permit>,
    control: Arc<Control>,
    stop: CancellationToken,
) {
    stream.set_nodelay(true).ok();
    let evicted = permit.evicted.clone();
    let has_request = Arc::new(AtomicBool::new(false));
    let routes = request::filter(permit).then({
        let has_request = has_request.clone();
        move |request| {
            has_request.store(true, Relaxed);
            super::handle(control.clone(), request)
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(warp::service(routes)));
    let mut connection = std::pin::pin!(connection);
    let first_request_timeout = async {
        tokio::time::sleep(FIRST_REQUEST_TIMEOUT).await;
        if has_request.load(Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        biased;
        () = evicted.cancelled() => {}
        _ = &mut connection => {}
        () = first_request_timeout => {}
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await.ok();
        }
    }
}
