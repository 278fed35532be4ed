//! A release: all that is needed to deploy a version again with no repository.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, CommitSha, Entity, Id, Identified, Run, Service, Tenant, Variables};

/// Recorded when a version first goes live, and never changed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Release {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub run_id: Id<Run>,
    pub version: u32,
    /// The version that this one displaced, which is where a rollback from it goes.
    pub previous_version: Option<u32>,
    pub commit_sha: Option<CommitSha>,
    /// The image as it was built, or as `deploy --image` named it.
    pub image: String,
    pub artifact: Artifact,
    pub env: Variables,
    pub service: Service,
    pub notes: Option<String>,
}

impl Identified for Release {
    const PREFIX: &'static str = "release";
}

/// An image under a tag that only Cutover writes, so that it cannot change under a release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Artifact {
    pub tag: String,
    /// The TCP ports that the image declares with `EXPOSE`.
    pub exposed_ports: Vec<u16>,
    pub architecture: String,
}

impl Artifact {
    /// The tag for the image that `run` builds or adopts.
    pub fn tag_for(app: &App, run: &Run) -> String {
        format!("cutover/{}:{}", app.name, run.entity.id)
    }

    pub fn run_of(tag: &str) -> Option<Id<Run>> {
        tag.rsplit_once(':')?.1.parse().ok()
    }
}

impl Release {
    /// The port that the app listens on inside its container.
    pub fn port(&self) -> Result<u16, String> {
        match (self.service.port, self.artifact.exposed_ports.as_slice()) {
            (Some(port), _) | (None, &[port]) => Ok(port),
            (None, []) => Err("the image has no EXPOSE: add one, or set `service.port` in a deploy from the repository".into()),
            (None, ports) => {
                Err(format!("the image exposes ports {ports:?}: choose one with `service.port`"))
            }
        }
    }
}
