//! What the API answers with, where that is more than one entity.

use serde::{Deserialize, Serialize};

use crate::model::{App, Id, LogLine, Release, Run, Server, Slot, StageRecord};

#[derive(Serialize, Deserialize)]
pub struct ServerView {
    #[serde(flatten)]
    pub server: Server,
    pub running: Option<Id<Run>>,
    pub queued: u64,
    /// From the request that added it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct AppView {
    #[serde(flatten)]
    pub app: App,
    pub url: Option<String>,
    pub webhook_url: String,
    pub servers: Vec<PlacementView>,
    pub live_release: Option<Release>,
    pub last_run: Option<Run>,
    /// Why the forge is not taking commit statuses, while it is not.
    pub forge_error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PlacementView {
    pub name: String,
    pub blue_port: u16,
    pub green_port: u16,
    pub live_slot: Option<Slot>,
}

/// An app that has just been added or changed.
#[derive(Serialize, Deserialize)]
pub struct SavedApp {
    #[serde(flatten)]
    pub view: AppView,
    /// Only when Cutover has just made it up. It is never sent again.
    pub webhook_secret: Option<String>,
    pub webhook_registered: bool,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct RunView {
    #[serde(flatten)]
    pub run: Run,
    pub app: String,
    pub stages: Vec<StageRecord>,
}

#[derive(Serialize, Deserialize)]
pub struct LogView {
    pub lines: Vec<LogLine>,
    /// The run has ended, and no line follows those already sent.
    pub complete: bool,
    pub run: RunView,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// The value of the label `cutover.installation` on all that this Cutover makes in Docker.
    pub installation: String,
    pub servers: Vec<ServerView>,
    pub apps: Vec<AppView>,
}
