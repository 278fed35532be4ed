//! Runs a command over SSH.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use russh::client::Msg;
use russh::{Channel, ChannelMsg, ChannelReadHalf};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::Notify;

use super::client::Client;
use super::shell::{self, Preamble};
use crate::host::retry::Retry;
use crate::host::stdio::{Chunk, Input, Sink};
use crate::model::SshLogin;

/// How long a command waits for a channel on the shared connection before it opens its own.
const CHANNEL_TIMEOUT: Duration = Duration::from_secs(1);
const CHANNEL_RETRY_INTERVAL: Duration = Duration::from_millis(25);
/// How long the login shell and sudo may take to start a command.
const START_TIMEOUT: Duration = Duration::from_secs(120);

/// Runs a `line` from [`shell::command_line`], and returns its exit code.
pub async fn run(client: &Client, line: String, input: Input<'_>, sink: &Sink) -> Result<i32> {
    // If this client connects, it has to live until the command has ended.
    let fallback = client.dedicated();
    let (mut reader, writer) = open_channel(client, &fallback).await?.split();
    let want_reply = false;
    writer.exec(want_reply, line).await?;

    let started = Notify::new();
    let send_input = async {
        let mut input = BufReader::new(input);
        if input.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
            // The input must not reach a program that runs instead of the command, such as a shell.
            started.notified().await;
            // The command need not read all of its input. Its exit code reports any failure.
            writer.data(input).await.ok();
        }
        writer.eof().await.ok();
        std::future::pending().await
    };
    tokio::select! {
        code = read_output(&mut reader, &client.login.address, &started, sink) => code,
        never = send_input => never,
    }
}

/// Opens a channel on the `shared` connection, or on `fallback` if the shared one has none free.
/// sshd's MaxSessions may be lower than usual, and a long command must not block the others.
async fn open_channel(shared: &Client, fallback: &Client) -> Result<Channel<Msg>> {
    let open = || async { Ok(shared.open(None).await?.channel.ok()) };
    let retry = Retry::every(CHANNEL_RETRY_INTERVAL).timeout(CHANNEL_TIMEOUT);
    if let Some(channel) = retry.poll(open).await? {
        return Ok(channel);
    }
    fallback.open(None).await?.channel.ok().with_context(|| {
        let login = &shared.login.address;
        format!("the sshd of {login} allows no commands: raise MaxSessions in its sshd_config")
    })
}

/// Forwards the command's output to `sink` until the channel closes, and returns the exit code.
/// It notifies `started` once the command is running.
async fn read_output(
    reader: &mut ChannelReadHalf,
    login: &SshLogin,
    started: &Notify,
    sink: &Sink,
) -> Result<i32> {
    let deadline = tokio::time::Instant::now() + START_TIMEOUT;
    let mut out = Preamble::default();
    let mut err = Preamble::default();
    let mut code = None;
    loop {
        let message = tokio::select! {
            message = reader.wait() => message,
            () = tokio::time::sleep_until(deadline), if !out.is_complete => {
                bail!(shell::explain_failure(&login.user, &out, &err))
            }
        };
        let chunk = match message {
            None => break,
            Some(ChannelMsg::Data { data }) => out.strip(data).map(Chunk::Out),
            Some(ChannelMsg::ExtendedData { data, .. }) => err.strip(data).map(Chunk::Err),
            Some(other) => {
                code = exit_code(&other).or(code);
                None
            }
        };
        if out.is_complete {
            started.notify_one();
        }
        if let Some(chunk) = chunk {
            sink.send(chunk).await?;
        }
    }
    let code = code.with_context(|| format!("the connection to {login} broke"))?;
    if !out.is_complete {
        bail!(shell::explain_failure(&login.user, &out, &err));
    }
    Ok(code)
}

fn exit_code(message: &ChannelMsg) -> Option<i32> {
    match message {
        ChannelMsg::ExitStatus { exit_status } => (*exit_status).try_into().ok(),
        ChannelMsg::ExitSignal { .. } => Some(128),
        _ => None,
    }
}
