//! Installs and removes the post-receive hook that runs `cutover notify` in a local repository.
//!
//! The apps to notify are registered in the repository's `cutover` folder, one file for each.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::input;
use super::output::print_warning;
use crate::source::local::HookedRepository;

const REGISTRATIONS_DIR: &str = "cutover";
const HOOK_FILE: &str = "hooks/post-receive";

/// An app that the hook notifies of each push.
#[derive(Serialize, Deserialize)]
pub struct Registration {
    pub app: String,
    /// The base URL of the Cutover that has the app.
    pub url: String,
    /// The app's webhook secret.
    pub secret: String,
}

impl Registration {
    fn file(git_dir: &Path, app: &str) -> PathBuf {
        git_dir.join(format!("{REGISTRATIONS_DIR}/{app}.json"))
    }

    fn read(file: &Path) -> Result<Self> {
        serde_json::from_slice(&input::read_bytes(file)?)
            .with_context(|| format!("cannot read {}", file.display()))
    }
}

/// Returns a repository's registrations, or only the one for `only_app`. Fails if there are none.
pub fn registrations(git_dir: &Path, only_app: Option<&str>) -> Result<Vec<Registration>> {
    let mut registrations = Vec::new();
    if let Ok(entries) = fs::read_dir(git_dir.join(REGISTRATIONS_DIR)) {
        for entry in entries {
            let registration = Registration::read(&entry?.path())?;
            if only_app.is_none_or(|app| app == registration.app) {
                registrations.push(registration);
            }
        }
    }
    ensure!(
        !registrations.is_empty(),
        "no such app is registered in this repository: \
         run `cutover app set APP --register-webhook`, or give APP and --webhook-secret-file"
    );
    Ok(registrations)
}

/// Makes the repository at `path` notify `app` of its pushes. An existing hook is not overwritten.
pub fn install(path: &Path, app: &str, url: &str, secret: &str) -> Result<()> {
    let git_dir = HookedRepository::open(Some(path))?.git_dir().to_owned();
    let owner = git_dir.metadata()?;
    // The hook runs as whoever pushes, so its files get the repository's owner and group.
    let write = |file: &Path, mode, content: &str| -> Result<()> {
        fs::create_dir_all(file.parent().unwrap_or(&git_dir))?;
        OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(file)?
            .write_all(content.as_bytes())?;
        chown(file, Some(owner.uid()), Some(owner.gid())).ok();
        Ok(())
    };
    let registration = Registration { app: app.into(), url: url.into(), secret: secret.into() };
    let json = serde_json::to_string_pretty(&registration)?;
    write(&Registration::file(&git_dir, app), 0o640, &json)?;

    let command = notify_command()?;
    let hook = git_dir.join(HOOK_FILE);
    match fs::read(&hook) {
        Err(_) => write(&hook, 0o755, &hook_script(&command))?,
        Ok(existing) if String::from_utf8_lossy(&existing).contains(&command) => {}
        Ok(_) => print_warning(&format!(
            "{} already exists: edit it to pass its standard input to `{command}`",
            hook.display()
        )),
    }
    Ok(())
}

/// Undoes [`install`], if it was done on this machine for the Cutover at `url`. The hook is removed
/// together with the last app's registration.
pub fn uninstall(path: &Path, app: &str, url: &str) -> Result<()> {
    let Ok(repository) = HookedRepository::open(Some(path)) else { return Ok(()) };
    let git_dir = repository.git_dir();
    let file = Registration::file(git_dir, app);
    if !file.exists() || Registration::read(&file)?.url != url {
        return Ok(());
    }
    fs::remove_file(file)?;
    let was_last_app = fs::remove_dir(git_dir.join(REGISTRATIONS_DIR)).is_ok();
    let hook = git_dir.join(HOOK_FILE);
    if was_last_app && hook.exists() {
        let is_unmodified = fs::read(&hook)? == hook_script(&notify_command()?).as_bytes();
        ensure!(is_unmodified, "remove `cutover notify` from {} by hand", hook.display());
        fs::remove_file(hook)?;
    }
    Ok(())
}

/// Returns the shell command that runs `notify` with this executable.
fn notify_command() -> Result<String> {
    let program = std::env::current_exe()?;
    Ok(format!("{} notify", shlex::try_quote(&program.to_string_lossy())?))
}

fn hook_script(command: &str) -> String {
    format!("#!/bin/sh\nexec {command}\n")
}
