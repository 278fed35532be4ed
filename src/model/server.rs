//! A server, and an app's place on it.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Swarm, Tenant};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Server {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    /// The node whose own machine it is. `None` if every node reaches it, over SSH.
    pub node: Option<String>,
    /// Set if the machine is a manager of a Swarm, on which the apps run.
    pub swarm: Option<Swarm>,
    /// `None` for the machine that Cutover runs on.
    pub ssh: Option<SshLogin>,
    /// The pinned `SHA256:…` fingerprint.
    pub host_key: Option<String>,
    /// The private key, encrypted.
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
    /// The root certificate, in PEM, of a directory that the system does not trust.
    pub acme_root: Option<String>,
    /// Only on the machine that Cutover runs on.
    pub cutover_domain: Option<String>,
}

impl Identified for Server {
    const PREFIX: &'static str = "server";
}

impl Server {
    pub fn has_external_caddy(&self) -> bool {
        matches!(self.caddy, Caddy::External { .. })
    }

    /// Where it is, in words.
    pub fn host(&self) -> String {
        let local = || format!("local to {}", self.node.as_deref().unwrap_or_default());
        self.ssh.as_ref().map_or_else(local, ToString::to_string)
            + if self.swarm.is_some() { " (Swarm)" } else { "" }
    }

    /// Servers with the same machine share its ports.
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

/// `USER@HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
pub struct SshLogin {
    pub user: String,
    pub host: String,
    pub port: u16,
}

impl FromStr for SshLogin {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |url: url::Url| {
            let is_user = |user: &&str| {
                user.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
                    && user.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            };
            let user = Some(url.username())
                .filter(is_user)
                .filter(|_| url.path().is_empty() && url.password().is_none())?;
            Some(Self {
                user: user.into(),
                host: url.host_str()?.trim_matches(['[', ']']).into(),
                port: url.port().unwrap_or(22),
            })
        };
        let url = url::Url::parse(&format!("ssh://{}", text.trim_start_matches("ssh://")));
        url.ok()
            .and_then(read)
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

/// `dir` is the private folder that holds an own Caddy's admin socket, certificates and route files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Caddy {
    /// Started by Cutover, in Docker.
    Container { image: String, dir: String },
    /// Started by Cutover on a host with no Docker. Its binary is taken out of `image`.
    Unit { image: String, dir: String },
    /// Already there, with sites of its own.
    #[serde(rename = "joined")]
    External { admin: String },
}

string_enum! {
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

/// One instance's place in a slot, written as `blue`, `blue.2`, `blue.jobs` or `blue.jobs.2`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub struct Seat {
    pub(crate) slot: Slot,
    /// `None` for the web process.
    pub(crate) worker: Option<String>,
    /// From 0.
    pub(crate) replica: u16,
}

impl Seat {
    /// Whether it takes requests, and is not a worker.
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
    /// One for each replica that the app has ever had. Green's is the next port up.
    pub blue_ports: Vec<u16>,
    /// The app has had a canary or a watch, so that even a joined Caddy records its requests.
    pub logs_requests: bool,
}

impl Identified for Placement {
    const PREFIX: &'static str = "placement";
}

impl Placement {
    pub fn new(app: &App, server: &Server, blue_ports: Vec<u16>) -> Self {
        let (entity, tenant_id) = (Entity::new(), app.tenant_id);
        Self {
            entity,
            tenant_id,
            app_id: app.entity.id,
            server_id: server.entity.id,
            blue_ports,
            logs_requests: false,
        }
    }

    pub fn port(&self, seat: &Seat) -> Option<u16> {
        let blue = self.blue_ports.get(usize::from(seat.replica)).filter(|_| seat.is_web())?;
        Some(blue + u16::from(seat.slot == Slot::Green))
    }

    pub fn ports(&self) -> Vec<u16> {
        self.blue_ports.iter().flat_map(|&blue| [blue, blue + 1]).collect()
    }

    pub fn ports_of(&self, slot: Slot) -> Vec<u16> {
        self.blue_ports.iter().map(|blue| blue + u16::from(slot == Slot::Green)).collect()
    }
}
