//! What stages leave in the journal for one another, and for themselves after a restart.

use serde::{Deserialize, Serialize};

use crate::model::{Artifact, CommitSha, Id, Release, Run, Server};
use crate::pipeline::Pipeline;
use crate::router::Switching;
use crate::store::Fact;
use crate::strategy::Wave;

impl Fact for Pipeline {
    const NAME: &'static str = "plan";
}

impl Fact for Artifact {
    const NAME: &'static str = "artifact";
}

/// Where the app's branch was when the run fetched, if that was not at the run's own commit.
#[derive(Serialize, Deserialize)]
pub struct BranchTip(pub CommitSha);

impl Fact for BranchTip {
    const NAME: &'static str = "branch_tip";
}

/// What is to go live, and how.
#[derive(Serialize, Deserialize)]
pub struct Rollout {
    /// A deploy's release is not in the table of releases until the switch.
    pub release: Release,
    pub servers: Vec<ServerRollout>,
    /// What was live before, and the run that had made it so.
    pub displaced_version: Option<u32>,
    pub displaced_run: Option<Id<Run>>,
}

#[derive(Serialize, Deserialize)]
pub struct ServerRollout {
    pub server_id: Id<Server>,
    pub wave: Wave,
    pub switching: Switching,
}

impl Fact for Rollout {
    const NAME: &'static str = "rollout";
}
