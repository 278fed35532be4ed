//! A server, and an app's place on it.

use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Tenant};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Server {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    pub http_port: u16,
    pub https_port: u16,
    pub first_port: u16,
    pub caddy: Caddy,
    /// The folder on the server from which Caddy reads each app's route file.
    pub route_dir: String,
}

impl Identified for Server {
    const PREFIX: &'static str = "server";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Caddy {
    /// Started by Cutover. `dir` is the private folder that holds its admin socket.
    Own { image: String, dir: String },
    /// Already there, with sites of its own.
    Joined { admin: String },
}

words! {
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

/// An app's pair of ports on one server, and which of the two is live.
#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub server_id: Id<Server>,
    pub blue_port: u16,
    pub live_slot: Option<Slot>,
}

impl Identified for Placement {
    const PREFIX: &'static str = "placement";
}

impl Placement {
    pub fn new(app: &App, server: &Server, blue_port: u16) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            server_id: server.entity.id,
            blue_port,
            live_slot: None,
        }
    }

    pub fn port(&self, slot: Slot) -> u16 {
        self.blue_port + u16::from(slot == Slot::Green)
    }

    pub fn ports(&self) -> [u16; 2] {
        [Slot::Blue, Slot::Green].map(|slot| self.port(slot))
    }

    pub fn live_port(&self) -> Option<u16> {
        self.live_slot.map(|slot| self.port(slot))
    }
}
