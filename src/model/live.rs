//! What an app has on its servers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Id, Run, Slot, Timestamp};

/// The release that an app is at.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Live {
    pub version: u32,
    /// The run that made the release live.
    pub run_id: Id<Run>,
    /// `None` while the app is stopped.
    pub slot: Option<Slot>,
    /// When its instances were given their secrets.
    pub since: Timestamp,
    pub standby: Option<Standby>,
    pub watch: Option<Watch>,
}

impl Live {
    /// The rollouts whose secrets instances of the app may be started with again.
    pub fn secret_copies(&self) -> Vec<Timestamp> {
        let standby = self.standby.map(|standby| standby.since);
        let watched = self.watch.and_then(|watch| watch.rollback_since);
        [Some(self.since), standby, watched].into_iter().flatten().collect()
    }
}

/// The displaced release's web instances, still running in the idle slot with no traffic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Standby {
    pub version: u32,
    pub since: Timestamp,
    /// `None` for until the next deploy.
    pub until: Option<Timestamp>,
}

/// The time in which the app goes back by itself if the new release does badly.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Watch {
    #[serde(rename = "back_to")]
    pub rollback_version: u32,
    /// When the instances of that release were given their secrets.
    #[serde(default, rename = "back_since")]
    pub rollback_since: Option<Timestamp>,
    pub until: Timestamp,
}
