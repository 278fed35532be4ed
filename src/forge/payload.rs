//! The parts of webhook payloads that forges share. Only the fields declared here are read,
//! so Cutover never follows a URL from a payload.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::WebhookEvent;
use crate::model::{Commit, CommitSha, RefUpdate, Trigger, names, text};

/// Deserialises a payload. The error is shortened, because it can quote the payload.
pub fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, String> {
    let unreadable = |error| text::shorten(&format!("the payload cannot be read: {error}"), 300);
    serde_json::from_slice(json).map_err(unreadable)
}

/// The result for a kind of event that Cutover does not act on.
pub fn unhandled(event: &str) -> WebhookEvent {
    WebhookEvent::Ignored(format!("{} events start no run", text::shorten(event, 60)))
}

/// Parses a commit id that a forge may leave out, or write as zeros.
pub fn optional_sha(sha: Option<&str>) -> Option<CommitSha> {
    sha?.parse().ok()
}

/// A commit as a payload describes it.
#[derive(Deserialize)]
pub struct CommitInfo {
    pub id: String,
    message: Option<String>,
    author: Option<Author>,
}

#[derive(Deserialize)]
struct Author {
    name: Option<String>,
}

impl CommitInfo {
    pub fn commit(&self) -> Result<Commit, String> {
        let author = self.author.as_ref().and_then(|author| author.name.clone());
        Ok(Commit { sha: self.id.parse()?, message: self.message.clone(), author })
    }
}

#[derive(Deserialize)]
struct Push {
    #[serde(rename = "ref")]
    git_ref: String,
    before: Option<String>,
    after: String,
    deleted: Option<bool>,
    /// GitLab's name for the commit that `after` leads to.
    checkout_sha: Option<String>,
    head_commit: Option<CommitInfo>,
    commits: Option<Vec<CommitInfo>>,
}

/// Parses a push event from any forge.
pub fn push(json: &[u8]) -> Result<WebhookEvent, String> {
    let push: Push = parse(json)?;
    names::git_ref(&push.git_ref)?;
    if push.deleted == Some(true) || CommitSha::is_null(&push.after) {
        return Ok(WebhookEvent::deletion(&push.git_ref));
    }
    let sha = if push.git_ref.starts_with("refs/tags/") {
        // For an annotated tag, `after` is the tag object and not its commit.
        let head = push.head_commit.as_ref().map(|head| &head.id);
        push.checkout_sha.as_ref().or(head).unwrap_or(&push.after)
    } else {
        &push.after
    };
    let mut described = push.head_commit.iter().chain(push.commits.iter().flatten());
    let commit = match described.find(|info| info.id == *sha) {
        Some(info) => info.commit()?,
        None => Commit { sha: sha.parse()?, message: None, author: None },
    };
    Ok(WebhookEvent::Change(RefUpdate::push(
        push.git_ref,
        optional_sha(push.before.as_deref()),
        commit,
    )))
}

#[derive(Deserialize)]
struct PullRequestEvent {
    action: String,
    number: u64,
    before: Option<String>,
    pull_request: PullRequest,
}

#[derive(Deserialize)]
struct PullRequest {
    head: Side,
    base: Side,
}

#[derive(Deserialize)]
struct Side {
    #[serde(rename = "ref")]
    branch: String,
    sha: String,
    repo: Option<Repository>,
}

#[derive(Deserialize, PartialEq)]
struct Repository {
    id: u64,
}

/// Parses a pull request event from GitHub or Gitea.
pub fn pull_request(json: &[u8]) -> Result<WebhookEvent, String> {
    let PullRequestEvent { action, number, before, pull_request } = parse(json)?;
    let git_ref = format!("refs/pull/{number}/head");
    if action == "closed" {
        return Ok(WebhookEvent::Closed(git_ref));
    } else if !matches!(action.as_str(), "opened" | "reopened" | "synchronize" | "synchronized") {
        return Ok(no_new_code(&action));
    }
    let PullRequest { head, base } = pull_request;
    names::git_ref(&base.branch)?;
    Ok(WebhookEvent::Change(RefUpdate {
        event: Trigger::PullRequest,
        git_ref,
        head_branch: Some(text::shorten(&head.branch, 255)),
        commit: Commit { sha: head.sha.parse()?, message: None, author: None },
        before: optional_sha(before.as_deref()),
        base_branch: Some(base.branch),
        // The head's repository is null if the fork has been deleted.
        fork: head.repo.is_none() || head.repo != base.repo,
    }))
}

/// The result for a pull request event, such as an edited title, that changes no code.
pub fn no_new_code(action: &str) -> WebhookEvent {
    WebhookEvent::Ignored(format!(
        "the pull request's action `{}` brings no new code",
        text::shorten(action, 60)
    ))
}
