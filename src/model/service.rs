//! The `service:` settings: how a release runs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Period;

/// How the app runs. Recorded in each release.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Service {
    /// The port that the app listens on, which it also gets as PORT. Default: the image's one EXPOSE.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    pub health: Health,
    /// A command to run once in the new image, while the old version still serves.
    pub migrate: Option<Script>,
    pub strategy: StrategyName,
    /// Instances on each server.
    #[schemars(range(min = 1, max = 1))]
    pub replicas: u16,
    /// How long the old version's requests get to end, and then how long it gets after SIGTERM.
    pub drain: Period,
    /// Run the app under Docker's init, which passes signals on. Turn off if the app must be PID 1.
    pub init: bool,
}

impl Default for Service {
    fn default() -> Self {
        Self {
            port: None,
            health: Health::default(),
            migrate: None,
            strategy: StrategyName::BlueGreen,
            replicas: 1,
            drain: Period::seconds(15),
            init: true,
        }
    }
}

/// How a new instance shows that it is ready.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Health {
    /// Must answer 2xx. With no path, any answer to `/` below 500 passes.
    #[schemars(extend("format" = "url-path"))]
    pub path: Option<String>,
    pub timeout: Period,
}

impl Default for Health {
    fn default() -> Self {
        Self { path: None, timeout: Period::seconds(30) }
    }
}

words! {
    /// How traffic moves to a new release.
    StrategyName {
        BlueGreen = "blue-green",
    }
}

/// Shell commands, run in order until one fails.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Script(#[schemars(length(min = 1))] pub Vec<String>);

impl Script {
    pub fn text(&self) -> String {
        self.0.join("\n")
    }
}
