//! The use cases: everything that a user can ask for, each with its tenant check and transaction.

mod access;
mod apps;
mod audit;
mod dashboard;
mod deliveries;
mod domains;
mod events;
mod hooks;
mod inbox;
mod instance_log;
mod instances;
mod live_instance;
mod log_overlap;
mod lookup;
mod metrics;
mod nodes;
mod options;
mod problem;
mod removal;
pub mod requests;
mod runs;
mod servers;
mod sessions;
mod status;
mod tenants;
mod tokens;
mod variables;
pub mod views;
mod webhooks;

use std::sync::Arc;

pub use access::{Access, Caller};
use futures_util::future::BoxFuture;
pub use options::{RemovalOptions, RestartOptions, SecretOptions};
pub use problem::{Problem, Result};
pub use sessions::SESSION_LIFETIME;

use crate::deploy::Services;
pub use crate::engine::progress::LogOptions;
pub use crate::runtime::LogRequest;
use crate::store::{Database, Store};

/// An extension's check of its own health, which `cutover health` runs.
pub type ExtensionCheck =
    Box<dyn Fn(Database) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>;

/// The entry point to the use cases. Each file of this module adds the methods for one subject.
pub struct Control {
    services: Arc<Services>,
    store: Store,
    inbox: Arc<inbox::Inbox>,
    recipients: hooks::RecipientCache,
    /// Each extension's name, with its check.
    extension_checks: Vec<(&'static str, ExtensionCheck)>,
}

impl Control {
    pub fn new(
        services: Arc<Services>,
        extension_checks: Vec<(&'static str, ExtensionCheck)>,
    ) -> Self {
        let store = services.store.clone();
        let inbox = inbox::Inbox::new(store.clone());
        let recipients = hooks::RecipientCache::new(&store);
        Self { services, store, inbox, recipients, extension_checks }
    }
}
