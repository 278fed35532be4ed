//! The state of an app on its servers: the live release, its standby and its watch period.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Id, Run, Slot, Timestamp};

/// An app's live release.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Live {
    pub version: u32,
    /// The run that made the release live.
    pub run_id: Id<Run>,
    /// The slot that the release runs in, or null while the app is stopped.
    pub slot: Option<Slot>,
    /// When the release's instances were given their secrets.
    pub since: Timestamp,
    pub standby: Option<Standby>,
    pub watch: Option<Watch>,
}

impl Live {
    /// Returns the start times of the rollouts whose secrets may still be needed to restart the
    /// app's instances.
    pub fn secret_copies(&self) -> Vec<Timestamp> {
        let standby = self.standby.map(|standby| standby.since);
        let watched = self.watch.and_then(|watch| watch.rollback_since);
        [Some(self.since), standby, watched].into_iter().flatten().collect()
    }
}

/// The previous release's web instances, which still run in the idle slot with no traffic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Standby {
    pub version: u32,
    pub since: Timestamp,
    /// When the instances are stopped. Null means at the next deploy.
    pub until: Option<Timestamp>,
}

/// The watch period, in which Cutover rolls back automatically if the new release does badly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Watch {
    /// The version to roll back to.
    #[serde(rename = "back_to")]
    pub rollback_version: u32,
    /// When the instances of the version to roll back to were given their secrets.
    #[serde(default, rename = "back_since")]
    pub rollback_since: Option<Timestamp>,
    pub until: Timestamp,
}
