//! HTTP/1.1 to a socket on a host. Each request has its own connection, because Caddy resets its
//! admin connections on every change and a health probe must not be answered by an old one.

use std::error::Error;
use std::io;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper_util::rt::TokioIo;

use super::{Address, Connection, Host};

const LARGEST_ANSWER: usize = 64 << 20;

/// Sends `request` as it is, so it needs its own `Host` header. The connection can be upgraded.
pub async fn send<B>(
    host: &dyn Host,
    to: &Address,
    request: Request<B>,
) -> io::Result<Response<Incoming>>
where
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<Box<dyn Error + Send + Sync>>,
{
    send_on(host.connect(to).await?, request).await
}

pub async fn send_on<B>(
    connection: Box<dyn Connection>,
    request: Request<B>,
) -> io::Result<Response<Incoming>>
where
    B: Body<Data = Bytes> + Send + 'static,
    B::Error: Into<Box<dyn Error + Send + Sync>>,
{
    let stream = TokioIo::new(connection);
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(stream).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    sender.send_request(request).await.map_err(io::Error::other)
}

/// Sends `request` and reads the whole answer. Trailers join its headers.
pub async fn fetch(
    host: &dyn Host,
    to: &Address,
    request: Request<Vec<u8>>,
) -> io::Result<Response<Bytes>> {
    let (mut head, body) = send(host, to, request.map(Full::<Bytes>::from)).await?.into_parts();
    let body = Limited::new(body, LARGEST_ANSWER).collect().await.map_err(io::Error::other)?;
    head.headers.extend(body.trailers().cloned().unwrap_or_else(HeaderMap::new));
    Ok(Response::from_parts(head, body.to_bytes()))
}
