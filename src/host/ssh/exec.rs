//! Running a command on a host.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use russh::client::Msg;
use russh::{Channel, ChannelMsg};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::sync::Notify;

use super::Ssh;
use super::link::Link;
use super::shell::{self, Preamble};
use crate::host::retry::Retry;
use crate::host::{Chunk, Host, Input, Sink};

/// How long a command waits for a session on the shared connection, before it gets one of its own.
const SESSION_WAIT: Duration = Duration::from_secs(1);
const SESSION_POLL: Duration = Duration::from_millis(25);
/// How long the login shell and sudo may take to start a command.
const START_TIMEOUT: Duration = Duration::from_secs(120);

impl Ssh {
    pub(super) async fn run(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32> {
        let login = &self.link.login.address;
        let line = shell::command_line(command, !self.is_root())?;
        let _permit = self.commands.acquire().await?;
        let spare = self.link.another();
        let (mut reader, writer) = self.session_channel(&spare).await?.split();
        writer.exec(false, line).await?;
        let started = Notify::new();
        let feed = async {
            let mut input = BufReader::new(input);
            // Whatever ran in the command's place, such as a shell, must not be given its input.
            if input.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
                started.notified().await;
                // The command need not read it all, and its exit code tells if something went wrong.
                writer.data(input).await.ok();
            }
            writer.eof().await.ok();
            std::future::pending().await
        };
        let drain = async {
            let deadline = tokio::time::Instant::now() + START_TIMEOUT;
            let mut out = Preamble::default();
            let mut err = Preamble::default();
            let mut code = None;
            loop {
                let message = tokio::select! {
                    message = reader.wait() => message,
                    () = tokio::time::sleep_until(deadline), if !out.is_over => {
                        bail!(shell::explain(&login.user, &out, &err))
                    }
                };
                let piece = match message {
                    None => break,
                    Some(ChannelMsg::Data { data }) => out.strip(data).map(Chunk::Out),
                    Some(ChannelMsg::ExtendedData { data, .. }) => err.strip(data).map(Chunk::Err),
                    Some(other) => {
                        code = exit_code(&other).or(code);
                        None
                    }
                };
                if out.is_over {
                    started.notify_one();
                }
                if let Some(piece) = piece {
                    sink.send(piece).await?;
                }
            }
            let code = code.with_context(|| format!("the connection to {login} broke"))?;
            if !out.is_over {
                bail!(shell::explain(&login.user, &out, &err));
            }
            Ok(code)
        };
        tokio::select! {
            code = drain => code,
            never = feed => never,
        }
    }

    /// sshd's MaxSessions may be lower than usual, and a command that lasts must not hold up the others.
    async fn session_channel(&self, spare: &Link) -> Result<Channel<Msg>> {
        let open = || async { Ok(self.link.open(None).await?.channel.ok()) };
        if let Some(channel) = Retry::every(SESSION_POLL).timeout(SESSION_WAIT).poll(open).await? {
            return Ok(channel);
        }
        spare.open(None).await?.channel.ok().with_context(|| {
            let login = &self.link.login.address;
            format!("the sshd of {login} allows no commands: raise MaxSessions in its sshd_config")
        })
    }
}

fn exit_code(message: &ChannelMsg) -> Option<i32> {
    match message {
        ChannelMsg::ExitStatus { exit_status } => (*exit_status).try_into().ok(),
        ChannelMsg::ExitSignal { .. } => Some(128),
        _ => None,
    }
}
