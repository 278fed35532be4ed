//! `cutover app logs` and `cutover app exec`.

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
    #[serde(skip)]
    app: String,
    /// Keep printing, across deploys too
    #[arg(short, long)]
    follow: bool,
    /// How many lines of each instance to start with
    #[arg(short = 'n', long, default_value_t = 100)]
    lines: u32,
}

#[derive(Args)]
pub struct ExecOptions {
    app: String,
    /// [default: the app's first]
    #[arg(long, value_name = "NAME")]
    server: Option<String>,
    /// Give the command standard input, up to 1 MB of it
    #[arg(short = 'i', long)]
    stdin: bool,
    /// The program and its arguments. No shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
}

pub async fn logs(client: &Client, options: LogsOptions) -> Result<()> {
    let show = |frame| {
        match frame {
            Frame::Line { .. } if client.json => print_json(&serde_json::to_string(&frame)?),
            Frame::Line { instance, text } => print(&format!("{instance} | {text}")),
            _ => {}
        }
        Ok(())
    };
    client.get(&["apps", &options.app, "logs"]).query(&options).frames(show).await
}

pub async fn exec(client: &Client, options: ExecOptions) -> Result<ExitCode> {
    let input = if options.stdin { input::bytes(Path::new("-"))? } else { Vec::new() };
    let request = Exec {
        command: options.command,
        server: options.server,
        input: BASE64_STANDARD.encode(input),
    };
    let mut code = None;
    let show = |frame| {
        match frame {
            Frame::Out(data) => std::io::stdout()
                .write_all(&BASE64_STANDARD.decode(data)?)
                .and_then(|()| std::io::stdout().flush())?,
            Frame::Err(data) => std::io::stderr().write_all(&BASE64_STANDARD.decode(data)?)?,
            Frame::Exit(exit) => code = Some(u8::try_from(exit).unwrap_or(1)),
            _ => {}
        }
        Ok(())
    };
    client.post(&["apps", &options.app, "exec"], &request).frames(show).await?;
    let Some(code) = code else { bail!("the connection ended before the command did") };
    Ok(code.into())
}
