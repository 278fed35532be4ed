//! How a server's router finds an app's instances.

use super::{Seat, Server};

/// How a server's router finds an app's instances. Code outside the runtimes asks this, and not
/// whether the server is a Swarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    /// Each web instance listens on a loopback port of its own, which the app's route names.
    PortPerInstance,
    /// All web instances of a slot share one DNS name on an overlay network. A port in the app's
    /// route only identifies a slot, and nothing listens on it.
    NamePerSlot,
}

impl Topology {
    /// How many pairs of ports an app with this many replicas needs.
    pub fn port_pairs(self, replicas: usize) -> usize {
        match self {
            Self::PortPerInstance => replicas,
            Self::NamePerSlot => 1,
        }
    }

    /// Returns the instance whose port represents `seat` in the app's route.
    pub fn routed_seat(self, seat: &Seat) -> Seat {
        match self {
            Self::PortPerInstance => seat.clone(),
            Self::NamePerSlot => Seat { replica: 0, ..seat.clone() },
        }
    }
}

impl Server {
    /// How this server's router finds an app's instances.
    pub fn topology(&self) -> Topology {
        match self.swarm {
            Some(_) => Topology::NamePerSlot,
            None => Topology::PortPerInstance,
        }
    }
}
