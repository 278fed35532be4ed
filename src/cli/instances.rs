//! `cutover app logs` and `cutover app exec`: work with an app's running instances.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};
use base64::prelude::*;
use clap::Args;
use serde::Serialize;

use super::client::Client;
use super::input;
use super::output::{print, print_json};
use crate::control::requests::Exec;
use crate::control::views::Frame;

#[derive(Args, Serialize)]
pub struct LogsOptions {
    /// The app's name
    #[serde(skip)]
    app: String,
    /// Keep printing new lines, and switch to the new instances after a deploy
    #[arg(short, long)]
    follow: bool,
    /// How many of each instance's most recent lines to print
    #[arg(short = 'n', long, default_value_t = 100)]
    lines: u32,
}

#[derive(Args)]
pub struct ExecOptions {
    /// The app's name
    app: String,
    /// The server to run the command on [default: the app's first server]
    #[arg(long, value_name = "NAME")]
    server: Option<String>,
    /// Pass standard input to the command, up to 1 MB
    #[arg(short = 'i', long)]
    stdin: bool,
    /// The program and its arguments. They are not interpreted by a shell
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
}

pub async fn logs(client: &Client, options: LogsOptions) -> Result<()> {
    let on_frame = |frame| {
        match frame {
            Frame::Line { .. } if client.json => print_json(&serde_json::to_string(&frame)?),
            Frame::Line { instance, text } => print(&format!("{instance} | {text}")),
            _ => {}
        }
        Ok(())
    };
    client.get(&["apps", &options.app, "logs"]).query(&options).frames(on_frame).await
}

/// Runs the command, copies its output unchanged, and returns its exit code.
pub async fn exec(client: &Client, options: ExecOptions) -> Result<ExitCode> {
    let input = if options.stdin { input::read_bytes(Path::new("-"))? } else { Vec::new() };
    let request = Exec {
        command: options.command,
        server: options.server,
        input: BASE64_STANDARD.encode(input),
    };
    let mut code = None;
    let on_frame = |frame| {
        match frame {
            Frame::Out(data) => {
                std::io::stdout().write_all(&BASE64_STANDARD.decode(data)?)?;
                std::io::stdout().flush()?;
            }
            Frame::Err(data) => std::io::stderr().write_all(&BASE64_STANDARD.decode(data)?)?,
            Frame::Exit(exit) => code = Some(u8::try_from(exit).unwrap_or(1)),
            _ => {}
        }
        Ok(())
    };
    client.post(&["apps", &options.app, "exec"], &request).frames(on_frame).await?;
    let Some(code) = code else {
        bail!("lost the connection to Cutover before the command finished")
    };
    Ok(code.into())
}
