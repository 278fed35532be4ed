//! A release: everything that is needed to deploy a version again without the repository.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    App, CommitSha, Entity, Id, Identified, Period, Run, Service, StopSignal, Tenant, Variables,
};

/// The port that is assumed for an image with no `EXPOSE`.
const DEFAULT_PORT: u16 = 8080;
/// The usual HTTP ports. If an image exposes several ports, the first match here is used.
const HTTP_PORTS: [u16; 6] = [80, 8080, 8000, 3000, 5000, 4000];
/// The ports of SSH, HTTPS, debuggers and metrics, which images expose beside their HTTP port.
const OTHER_PORTS: [u16; 8] = [22, 443, 2019, 2222, 5005, 8443, 9090, 9229];

/// A numbered version of an app. It is recorded when the version first goes live, and never
/// changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Release {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub run_id: Id<Run>,
    pub version: u32,
    /// The version that this release replaced. A rollback from this release goes there.
    pub previous_version: Option<u32>,
    pub commit_sha: Option<CommitSha>,
    /// The name of the image that was built, or that was given to `deploy --image`.
    pub image: String,
    pub artifact: Artifact,
    pub env: Variables,
    pub service: Service,
    pub notes: Option<String>,
}

impl Identified for Release {
    const PREFIX: &'static str = "release";
}

/// The image of a release. Only Cutover writes its tag, so the image cannot change later.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Artifact {
    pub tag: String,
    /// The TCP ports that the image declares with `EXPOSE`.
    pub exposed_ports: Vec<u16>,
    pub architecture: String,
    /// The image's `HEALTHCHECK`.
    #[serde(default)]
    pub health_check: Option<ImageHealthCheck>,
    /// The image's `STOPSIGNAL`.
    #[serde(default)]
    pub stop_signal: Option<StopSignal>,
    /// The Dockerfile's `ARG`s that take their value from a variable of the same name.
    #[serde(default)]
    pub build_variables: Vec<String>,
}

/// The `HEALTHCHECK` that an image declares.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ImageHealthCheck {
    /// A program and its arguments.
    pub command: Vec<String>,
    /// How long the image says that it needs to start.
    pub start_period: Period,
}

impl Artifact {
    /// Returns the tag for the image that `run` builds or is given.
    pub fn tag_for(app: &App, run: &Run) -> String {
        format!("cutover/{}:{}", app.name, run.entity.id)
    }

    /// Returns the run that an artifact's tag names.
    pub fn run_of(tag: &str) -> Option<Id<Run>> {
        tag.rsplit_once(':')?.1.parse().ok()
    }

    /// The port that the app listens on inside its container.
    pub fn port(&self, service: &Service) -> Result<u16, String> {
        let exposed = self.exposed_ports.as_slice();
        let usual = HTTP_PORTS.into_iter().find(|port| exposed.contains(port));
        let others: Vec<_> = exposed.iter().filter(|port| !OTHER_PORTS.contains(port)).collect();
        match (service.port.or(usual), exposed, others.as_slice()) {
            (Some(port), ..) | (None, &[port], _) | (None, _, &[&port]) => Ok(port),
            (None, [], _) => Ok(DEFAULT_PORT),
            _ => {
                Err(format!("the image exposes ports {exposed:?}: choose one with `service.port`"))
            }
        }
    }
}

impl Release {
    /// The port that the app listens on inside its container.
    pub fn port(&self) -> Result<u16, String> {
        self.artifact.port(&self.service)
    }

    /// How long a new instance has to pass its health check.
    pub fn health_timeout(&self) -> Period {
        let health = &self.service.health;
        match &self.artifact.health_check {
            Some(check) if health.kind() == "image" => {
                Period(health.timeout.0.saturating_add(check.start_period.0))
            }
            _ => health.timeout,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_is_the_usual_one_for_http() {
        let port = |exposed: &[u16]| {
            Artifact { exposed_ports: exposed.into(), ..Default::default() }
                .port(&Service::default())
        };
        for (exposed, chosen) in [
            (&[][..], 8080),
            (&[443], 443),
            (&[80, 443], 80),
            (&[3000, 9229], 3000),
            (&[7000, 8443], 7000),
        ] {
            assert_eq!(port(exposed), Ok(chosen), "{exposed:?}");
        }
        assert!(port(&[7000, 7001]).unwrap_err().contains("`service.port`"));
    }
}
