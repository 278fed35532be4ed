//! `cutover notify`: a repository's post-receive hook, which sends pushes signed as GitHub would.
//!
//! The apps to tell are kept in the repository's `cutover` folder, one file for each.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::args::Global;
use super::client::{self, Unreachable};
use super::input;
use super::output::{complain, print};
use crate::forge;
use crate::model::Delivery;
use crate::source::local::HookedRepository;

const FOLDER: &str = "cutover";
const HOOK: &str = "hooks/post-receive";
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Args)]
pub struct Options {
    /// [default: every app that `--register-webhook` has added to this repository]
    app: Option<String>,
    /// The app's webhook secret, for a hook that was written by hand
    #[arg(long, value_name = "FILE", requires = "app")]
    webhook_secret_file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Listener {
    app: String,
    url: String,
    secret: String,
}

impl Listener {
    fn read(path: &Path) -> Result<Self> {
        serde_json::from_slice(&input::bytes(path)?)
            .with_context(|| format!("cannot read {}", path.display()))
    }
}

pub async fn run(global: &Global, options: Options) -> Result<ExitCode> {
    let repository = HookedRepository::open(None)?;
    let listeners = match (options.app, input::credential(options.webhook_secret_file.as_deref())?)
    {
        (Some(app), Some(secret)) => vec![Listener { app, url: global.url(), secret }],
        (app, _) => registered(repository.git_dir(), app.as_deref())?,
    };
    let mut code = ExitCode::SUCCESS;
    for line in std::io::stdin().lines() {
        let line = line?;
        let [before, after, git_ref] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("expected `OLD NEW REF` on standard input, as git gives a post-receive hook");
        };
        for listener in &listeners {
            let (headers, body) = forge::push_request(
                [before, after, git_ref],
                repository.commit(after).as_ref(),
                &listener.secret,
            );
            match send(listener, headers, body).await {
                Ok(said) => print(&format!("cutover: {}: {said}", listener.app)),
                Err(error) => {
                    let solace = if error.is::<Unreachable>() {
                        ". It catches up with the app's branch when it starts"
                    } else {
                        ""
                    };
                    complain(
                        "error",
                        &format!("{} was not told of {git_ref}: {error:#}{solace}", listener.app),
                    );
                    code = ExitCode::FAILURE;
                }
            }
        }
    }
    Ok(code)
}

async fn send(
    Listener { app, url, .. }: &Listener,
    headers: Vec<(&str, String)>,
    body: String,
) -> Result<String> {
    let request =
        client::http_client(url)?.post(format!("{url}/hooks/{app}")).timeout(PATIENCE).body(body);
    let request =
        headers.into_iter().fold(request, |request, (name, value)| request.header(name, value));
    let delivery: Delivery = serde_json::from_value(client::exchange(url, request).await?)?;
    Ok(match (delivery.reason, delivery.run_id) {
        (None, Some(run)) => format!("queued. To watch: cutover logs -f {run}"),
        (reason, _) => format!("no run: {}", reason.unwrap_or_default()),
    })
}

fn registered(git_dir: &Path, only: Option<&str>) -> Result<Vec<Listener>> {
    let mut listeners = Vec::new();
    for entry in fs::read_dir(git_dir.join(FOLDER)).into_iter().flatten() {
        let listener = Listener::read(&entry?.path())?;
        listeners.extend(only.is_none_or(|app| app == listener.app).then_some(listener));
    }
    let advice =
        "run `cutover app set APP --register-webhook`, or give APP and --webhook-secret-file";
    ensure!(!listeners.is_empty(), "no such app is registered in this repository: {advice}");
    Ok(listeners)
}

fn command() -> Result<String> {
    Ok(format!("{} notify", shlex::try_quote(&std::env::current_exe()?.to_string_lossy())?))
}

fn script(command: &str) -> String {
    format!("#!/bin/sh\nexec {command}\n")
}

/// Has the repository at `path` tell `app` of its pushes. A hook that is already there is kept.
pub fn install(path: &Path, app: &str, url: &str, secret: &str) -> Result<()> {
    let git_dir = HookedRepository::open(Some(path))?.git_dir().to_owned();
    let owner = git_dir.metadata()?;
    // The hook runs as whoever pushes, so its files get the repository's owner and group.
    let write = |name: &str, mode, content: &str| -> Result<()> {
        let path = git_dir.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&git_dir))?;
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&path)?
            .write_all(content.as_bytes())?;
        chown(&path, Some(owner.uid()), Some(owner.gid())).ok();
        Ok(())
    };
    let listener = Listener { app: app.into(), url: url.into(), secret: secret.into() };
    write(&format!("{FOLDER}/{app}.json"), 0o640, &serde_json::to_string_pretty(&listener)?)?;

    let (command, hook) = (command()?, git_dir.join(HOOK));
    match fs::read(&hook) {
        Err(_) => write(HOOK, 0o755, &script(&command))?,
        Ok(theirs) if String::from_utf8_lossy(&theirs).contains(&command) => {}
        Ok(_) => complain(
            "warning",
            &format!("{} is already there: have it pass its input to `{command}`", hook.display()),
        ),
    }
    Ok(())
}

/// Undoes [`install`], if that was done on this machine for the Cutover at `url`. The hook goes with the last app.
pub fn uninstall(path: &Path, app: &str, url: &str) -> Result<()> {
    let Ok(repository) = HookedRepository::open(Some(path)) else { return Ok(()) };
    let (folder, hook) = (repository.git_dir().join(FOLDER), repository.git_dir().join(HOOK));
    let file = folder.join(format!("{app}.json"));
    if !file.exists() || Listener::read(&file)?.url != url {
        return Ok(());
    }
    fs::remove_file(file)?;
    if fs::remove_dir(folder).is_ok() && hook.exists() {
        let is_ours = fs::read(&hook)? == script(&command()?).as_bytes();
        ensure!(is_ours, "take `cutover notify` out of {}", hook.display());
        fs::remove_file(hook)?;
    }
    Ok(())
}
