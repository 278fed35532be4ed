//! Contacts an app's repository when the app is added, or is given another repository or branch.

use std::time::Duration;

use anyhow::anyhow;

use crate::control::requests::AppSettings;
use crate::control::{Problem, Result};
use crate::deploy::repos;
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::{App, Variables};
use crate::source::{Heads, UnknownHostKey};

/// The time limit when the request needs the repository's default branch or its host key.
const REQUIRED_TIMEOUT: Duration = Duration::from_secs(20);
/// The time limit when the request can succeed without a response from the repository.
const OPTIONAL_TIMEOUT: Duration = Duration::from_secs(3);

/// Fills in the app's default branch and the branch's current commit. Also pins the repository's
/// host key if the request allows that.
///
/// Returns warnings. If the branch is known, a repository that is down for now is not an error.
pub(super) async fn inspect(
    app: &mut App,
    credentials: &Variables,
    egress: EgressPolicy,
    request: &AppSettings,
) -> Result<Vec<String>> {
    let needs_response = app.branch.is_empty() || request.accept_host_key;
    let timeout = if needs_response { REQUIRED_TIMEOUT } else { OPTIONAL_TIMEOUT };
    let mut heads = list_heads(app, credentials, egress, timeout).await;
    if request.accept_host_key
        && let Err(error) = &heads
        && let Some(UnknownHostKey(key)) = error.downcast_ref()
    {
        app.repo_host_key = Some(key.clone());
        heads = list_heads(app, credentials, egress, timeout).await;
    }
    let Heads { default_branch, mut branches } = match heads {
        Ok(heads) => heads,
        Err(error) if is_fatal(app, &error) => return Err(Problem::Invalid(format!("{error:#}"))),
        Err(error) => return Ok(vec![format!("{error:#}")]),
    };
    if app.branch.is_empty() {
        app.branch = default_branch.ok_or(Problem::Invalid(
            "the repository has no default branch: name one with --branch".into(),
        ))?;
    }
    app.first_tip = branches.remove(&app.branch);
    if app.first_tip.is_none() && !branches.is_empty() {
        return Ok(vec![format!("the repository has no branch {} yet", app.branch)]);
    }
    Ok(Vec::new())
}

/// Whether a failure to list the branches must fail the request.
fn is_fatal(app: &App, error: &anyhow::Error) -> bool {
    app.branch.is_empty()
        || app.repo.starts_with('/')
        || error.is::<UnknownHostKey>()
        || error.is::<EgressDenied>()
}

async fn list_heads(
    app: &App,
    credentials: &Variables,
    egress: EgressPolicy,
    timeout: Duration,
) -> anyhow::Result<Heads> {
    let heads = async { repos::remote(app, credentials, egress).await?.heads().await };
    tokio::time::timeout(timeout, heads).await.map_err(|_| {
        let seconds = timeout.as_secs();
        anyhow!("the repository {} did not answer within {seconds}s: check the URL", app.repo)
    })?
}
