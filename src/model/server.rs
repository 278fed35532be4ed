//! Servers, slots, instance ids, and an app's ports on a server.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Swarm, Tenant};

/// A machine, or a whole Docker Swarm, that runs apps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Server {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    /// The node that runs on this machine. It is null if every node reaches the server over SSH.
    pub node: Option<String>,
    /// The Swarm on which the apps run, if the machine is a Swarm manager.
    pub swarm: Option<Swarm>,
    /// The SSH address, or null for the machine that Cutover runs on.
    pub ssh: Option<SshLogin>,
    /// The pinned `SHA256:…` fingerprint of the server's SSH host key.
    pub host_key: Option<String>,
    /// The SSH private key, encrypted.
    #[serde(skip)]
    pub identity: Option<String>,
    pub http_port: u16,
    pub https_port: u16,
    pub first_port: u16,
    pub caddy: Caddy,
    /// The folder on the server from which Caddy reads each app's route file.
    pub route_dir: String,
    pub https: Https,
}

/// How a server's Caddy gets certificates, and whether it serves Cutover itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Https {
    pub acme_directory: Option<String>,
    pub acme_email: Option<String>,
    /// The root certificate, in PEM, of an ACME directory that the system does not trust.
    pub acme_root: Option<String>,
    /// The domain at which Caddy serves Cutover itself. Only the machine that Cutover runs on can
    /// have one.
    pub cutover_domain: Option<String>,
}

impl Identified for Server {
    const PREFIX: &'static str = "server";
}

impl Server {
    pub fn has_external_caddy(&self) -> bool {
        matches!(self.caddy, Caddy::External { .. })
    }

    /// Describes where the server is, for display.
    pub fn host(&self) -> String {
        let local = || format!("local to {}", self.node.as_deref().unwrap_or_default());
        self.ssh.as_ref().map_or_else(local, ToString::to_string)
            + if self.swarm.is_some() { " (Swarm)" } else { "" }
    }

    /// Returns a key that identifies the machine. Servers on the same machine share its ports.
    pub fn machine(&self) -> (Option<&str>, Option<(&str, u16)>) {
        (self.node.as_deref(), self.ssh.as_ref().map(|login| (login.host.as_str(), login.port)))
    }
}

#[cfg(test)]
impl Server {
    pub fn for_tests(tenant_id: Id<Tenant>, name: &str) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id,
            name: name.into(),
            node: None,
            swarm: None,
            ssh: "deploy@[::1]:2222".parse().ok(),
            host_key: None,
            identity: None,
            http_port: 80,
            https_port: 443,
            first_port: 4000,
            caddy: Caddy::External { admin: "localhost:2019".into() },
            route_dir: "/routes".into(),
            https: Https::default(),
        }
    }
}

/// An SSH address, written as `USER@HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct SshLogin {
    pub user: String,
    pub host: String,
    pub port: u16,
}

impl SshLogin {
    fn from_url(url: &url::Url) -> Option<Self> {
        let user = url.username();
        let is_valid_user = user.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && user.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        if !is_valid_user || !url.path().is_empty() || url.password().is_some() {
            return None;
        }
        Some(Self {
            user: user.into(),
            host: url.host_str()?.trim_matches(['[', ']']).into(),
            port: url.port().unwrap_or(22),
        })
    }
}

impl FromStr for SshLogin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = url::Url::parse(&format!("ssh://{}", text.trim_start_matches("ssh://")));
        url.ok()
            .and_then(|url| Self::from_url(&url))
            .ok_or_else(|| "write the SSH address as USER@HOST or USER@HOST:PORT".into())
    }
}

impl fmt::Display for SshLogin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, host, port } = self;
        if host.contains(':') {
            write!(f, "{user}@[{host}]:{port}")
        } else {
            write!(f, "{user}@{host}:{port}")
        }
    }
}

impl From<SshLogin> for String {
    fn from(login: SshLogin) -> Self {
        login.to_string()
    }
}

impl TryFrom<String> for SshLogin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// How a server's Caddy runs. For a managed Caddy, `dir` is the private folder that contains its
/// admin socket, certificates and route files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Caddy {
    /// A managed Caddy, which Cutover runs in Docker.
    Container { image: String, dir: String },
    /// A managed Caddy, which Cutover runs on a host with no Docker. Its binary is extracted from
    /// `image`.
    Unit { image: String, dir: String },
    /// An external Caddy, which you run yourself and which has sites of its own.
    #[serde(rename = "joined")]
    External { admin: String },
}

string_enum! {
    /// One of an app's two places on a server. The live release is in one slot, and the next
    /// release starts in the other.
    Slot {
        Blue = "blue",
        Green = "green",
    }
}

impl Slot {
    pub fn other(self) -> Self {
        match self {
            Self::Blue => Self::Green,
            Self::Green => Self::Blue,
        }
    }
}

/// Identifies one instance of an app on a server, by its slot, its process and its replica number.
/// It is displayed as `blue`, `blue.2`, `blue.jobs` or `blue.jobs.2`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Seat {
    pub(crate) slot: Slot,
    /// The worker's name, or null for the web process.
    pub(crate) worker: Option<String>,
    /// The replica's index, which starts at 0.
    pub(crate) replica: u16,
}

impl Seat {
    /// Whether the instance belongs to the web process, which serves requests, and not to a worker.
    pub fn is_web(&self) -> bool {
        self.worker.is_none()
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = (self.replica > 0).then(|| (self.replica + 1).to_string());
        let parts = [Some(self.slot.to_string()), self.worker.clone(), number];
        f.pad(&parts.into_iter().flatten().collect::<Vec<_>>().join("."))
    }
}

impl FromStr for Seat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbered = text
            .rsplit_once('.')
            .and_then(|(rest, number)| Some((rest, number.parse::<u16>().ok()?.checked_sub(1)?)));
        let (rest, replica) = numbered.unwrap_or((text, 0));
        let (slot, worker) =
            rest.split_once('.').map_or((rest, None), |(slot, worker)| (slot, Some(worker.into())));
        Ok(Self { slot: slot.parse()?, worker, replica })
    }
}

/// An app's ports on one server.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub server_id: Id<Server>,
    /// The blue slot's ports, one for each replica that the app has ever had. The green slot uses
    /// the port above each.
    pub blue_ports: Vec<u16>,
    /// Whether even an external Caddy writes the app's requests to the request log. It is set once
    /// the app has had a canary or a watch period.
    pub logs_requests: bool,
}

impl Identified for Placement {
    const PREFIX: &'static str = "placement";
}

impl Placement {
    pub fn new(app: &App, server: &Server, blue_ports: Vec<u16>) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            server_id: server.entity.id,
            blue_ports,
            logs_requests: false,
        }
    }

    /// Returns the instance's port. A worker has none.
    pub fn port(&self, seat: &Seat) -> Option<u16> {
        if !seat.is_web() {
            return None;
        }
        let blue = self.blue_ports.get(usize::from(seat.replica))?;
        Some(blue + u16::from(seat.slot == Slot::Green))
    }

    pub fn ports(&self) -> Vec<u16> {
        self.blue_ports.iter().flat_map(|&blue| [blue, blue + 1]).collect()
    }

    pub fn ports_of(&self, slot: Slot) -> Vec<u16> {
        self.blue_ports.iter().map(|blue| blue + u16::from(slot == Slot::Green)).collect()
    }
}
