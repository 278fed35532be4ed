//! Ids, entities and their state changes. This module does no I/O.

/// Declares an enum that is stored, serialized and displayed as one fixed string per variant.
macro_rules! string_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        $(#[$meta])*
        pub enum $name { $($(#[$doc])* #[serde(rename = $word)] $variant,)+ }

        impl $name {
            /// Every variant, in the order of declaration.
            #[allow(dead_code, reason = "only some of these enums are iterated over")]
            pub(crate) const VARIANTS: &[Self] = &[$(Self::$variant),+];
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self { $(Self::$variant => $word,)+ })
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                match word {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(format!("`{word}` is not one of {}", [$($word),+].join(", "))),
                }
            }
        }
    };
}
pub(crate) use string_enum;

mod access;
mod app;
mod app_json;
mod command;
mod commit;
mod delivery;
mod entity;
mod event;
mod id;
mod live;
mod metrics;
pub mod names;
mod node;
mod release;
mod report;
mod run;
mod server;
mod service;
mod swarm;
pub mod terminal;
pub mod text;
mod time;
mod topology;
mod triggers;

pub use self::time::{Period, Timestamp};
pub use access::{AuditEntry, Grant, Role, Secret, SecretKind, Session, Tenant, Token, credential};
pub use app::{App, AppState, ForgeKind, ForgeLink, Tls, Variables, differing_names};
pub use command::{Command, Script, StopSignal};
pub use commit::{Commit, CommitSha};
pub use delivery::{Delivery, DeliveryOutcome, RefUpdate};
pub use entity::{Entity, Page, Paging};
pub use event::{Alert, Event, Webhook, WebhookFormat};
pub use id::{Id, Identified};
pub use live::{Live, Standby, Watch};
pub use metrics::{
    AppHealth, Certificate, DiskSample, HealthResult, HealthState, MetricSample, WorkerStatus,
};
pub use node::Node;
pub use release::{Artifact, ImageHealthCheck, Release};
pub use report::{Report, ReportState, ReportTarget};
pub use run::{
    FinalResult, LogLine, Queue, Run, RunKind, RunRequest, RunState, StageRecord, StageState,
    Trigger,
};
pub use server::{Caddy, Https, Placement, Seat, Server, Slot, SshLogin};
pub use service::{Canary, Health, KeepWarm, Platform, RuntimeKind, Service, Size};
pub use swarm::{Peer, Swarm};
pub use topology::Topology;
pub use triggers::{Checks, Patterns, Triggers};
