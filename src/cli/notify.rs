//! `cutover notify`: runs as a repository's post-receive hook, and sends each push to Cutover as a
//! webhook that is signed the way GitHub signs one.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;

use super::client::{self, Unreachable};
use super::git_hook::{self, Registration};
use super::global::GlobalOptions;
use super::input;
use super::output::{print, print_error};
use crate::forge;
use crate::model::Delivery;
use crate::source::local::HookedRepository;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Args)]
pub struct Options {
    /// The app to notify [default: every app that `--register-webhook` added to this repository]
    app: Option<String>,
    /// A file with the app's webhook secret, for a hook that you wrote yourself
    #[arg(long, value_name = "FILE", requires = "app")]
    webhook_secret_file: Option<PathBuf>,
}

pub async fn run(global: &GlobalOptions, options: Options) -> Result<ExitCode> {
    let repository = HookedRepository::open(None)?;
    let secret = input::read_credential(options.webhook_secret_file.as_deref())?;
    let registrations = match (options.app, secret) {
        (Some(app), Some(secret)) => vec![Registration { app, url: global.url(), secret }],
        (app, _) => git_hook::registrations(repository.git_dir(), app.as_deref())?,
    };
    let mut code = ExitCode::SUCCESS;
    for line in std::io::stdin().lines() {
        let line = line?;
        let [before, after, git_ref] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("expected `OLD NEW REF` on standard input, as git gives a post-receive hook");
        };
        for registration in &registrations {
            let (headers, body) = forge::push_request(
                [before, after, git_ref],
                repository.commit(after).as_ref(),
                &registration.secret,
            );
            match send(registration, headers, body).await {
                Ok(outcome) => print(&format!("cutover: {}: {outcome}", registration.app)),
                Err(error) => {
                    print_error(&failure_message(&registration.app, git_ref, &error));
                    code = ExitCode::FAILURE;
                }
            }
        }
    }
    Ok(code)
}

/// Sends one webhook, and returns a description of its outcome.
async fn send(
    Registration { app, url, .. }: &Registration,
    headers: Vec<(&str, String)>,
    body: String,
) -> Result<String> {
    let mut request = client::http_client(url)?
        .post(format!("{url}/hooks/{app}"))
        .timeout(REQUEST_TIMEOUT)
        .body(body);
    for (name, value) in headers {
        request = request.header(name, value);
    }
    let delivery: Delivery = serde_json::from_value(client::fetch_json(url, request).await?)?;
    Ok(match (delivery.reason, delivery.run_id) {
        (None, Some(run)) => format!("queued. To watch: cutover logs -f {run}"),
        (reason, _) => format!("no run: {}", reason.unwrap_or_default()),
    })
}

fn failure_message(app: &str, git_ref: &str, error: &anyhow::Error) -> String {
    let mut message = format!("cannot notify {app} of the push to {git_ref}: {error:#}");
    if error.is::<Unreachable>() {
        message += ". Cutover catches up with the app's branch when it starts";
    }
    message
}
