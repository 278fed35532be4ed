//! An HTTP/1.1 client for sockets on a host.
//!
//! Each request has its own connection. Caddy resets its admin connections on every change, and a
//! health check must not be answered over an old connection.

use std::error::Error;
use std::io;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Incoming};
use hyper_util::rt::TokioIo;

use super::address::Address;
use super::interface::{Connection, Host};

const MAX_RESPONSE_BYTES: usize = 64 << 20;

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

/// Sends `request` on a connection that is already open.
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

/// Sends `request` and reads the whole response. Its trailers are added to its headers.
pub async fn fetch(
    host: &dyn Host,
    to: &Address,
    request: Request<Vec<u8>>,
) -> io::Result<Response<Bytes>> {
    let (mut head, body) = send(host, to, request.map(Full::<Bytes>::from)).await?.into_parts();
    let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await.map_err(io::Error::other)?;
    head.headers.extend(body.trailers().cloned().unwrap_or_else(HeaderMap::new));
    Ok(Response::from_parts(head, body.to_bytes()))
}
