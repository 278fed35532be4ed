//! An app as its server's router sees it.

use serde::{Deserialize, Serialize};

use crate::model::Tls;

/// An app as its server's router sees it. The serialized form is stored in Caddy's configuration.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    /// The app's name, which is also the name of its route file.
    pub app: String,
    pub domains: Vec<String>,
    pub tls: Tls,
    /// The app's ports, alternating between the blue and the green slot.
    pub ports: Vec<u16>,
    /// Whether the app's routes may ask for every request to be logged. A managed Caddy logs a
    /// sample of requests even without this.
    #[serde(skip)]
    pub observed: bool,
    /// Whether the app can have visitors, whom a reload would disturb.
    #[serde(skip)]
    pub is_live: bool,
}

impl Site {
    /// The key by which a dynamic route refers to this site: its first port.
    pub(super) fn route_key(&self) -> String {
        self.ports.first().map(u16::to_string).unwrap_or_default()
    }

    pub(super) fn has_tls(&self) -> bool {
        self.tls != Tls::Off
    }
}

#[cfg(test)]
impl Site {
    /// Parses a live site that is written as `APP BLUE_PORT TLS DOMAIN…`.
    pub(super) fn for_tests(line: &str) -> Self {
        let words: Vec<_> = line.split(' ').map(String::from).collect();
        let blue = words[1].parse().unwrap();
        Self {
            app: words[0].clone(),
            domains: words[3..].into(),
            tls: words[2].parse().unwrap(),
            ports: vec![blue, blue + 1],
            observed: false,
            is_live: true,
        }
    }
}
