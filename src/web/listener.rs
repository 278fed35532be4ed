//! Accepts connections, and sees that none of them stays for nothing.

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

use super::lobby::{Lobby, Pass};
use super::request;
use crate::control::Control;

const FIRST_REQUEST_TIME: Duration = Duration::from_secs(10);
/// Longer than Caddy keeps a connection, so that this end never closes one that a push is being sent on.
const IDLE_TIME: Duration = Duration::from_secs(150);
const LARGEST_HEAD: usize = 64 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers requests until `stop`, and then finishes those that it has begun.
pub async fn serve(listener: TcpListener, control: Arc<Control>, stop: CancellationToken) {
    let (lobby, connections) = (Arc::<Lobby>::default(), TaskTracker::new());
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) => {
                connections.spawn(converse(
                    stream,
                    Pass::new(lobby.clone()),
                    control.clone(),
                    stop.clone(),
                ));
                // A connection that has just been displaced gets its turn to close.
                tokio::task::yield_now().await;
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(
    stream: TcpStream,
    pass: Arc<Pass>,
    control: Arc<Control>,
    stop: CancellationToken,
) {
    stream.set_nodelay(true).ok();
    let (closed, has_asked) = (pass.closed.clone(), Arc::new(AtomicBool::new(false)));
    let asked = has_asked.clone();
    let routes = request::filter(pass).then(move |request| {
        asked.store(true, Relaxed);
        super::answer(control.clone(), request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIME)
        .max_buf_size(LARGEST_HEAD)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(warp::service(routes)));
    let mut connection = std::pin::pin!(connection);
    let silence = async {
        tokio::time::sleep(FIRST_REQUEST_TIME).await;
        if has_asked.load(Relaxed) {
            std::future::pending::<()>().await;
        }
    };
    tokio::select! {
        biased;
        () = closed.cancelled() => {}
        _ = &mut connection => {}
        () = silence => {}
        () = stop.cancelled() => {
            connection.as_mut().graceful_shutdown();
            connection.await.ok();
        }
    }
}
