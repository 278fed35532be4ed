//! What a user can ask for, each with its tenant check and its transaction.

mod access;
mod app_settings;
mod apps;
mod diagnosis;
mod domains;
mod events;
mod hooks;
mod inbox;
mod insight;
mod instance_log;
mod instances;
mod log_overlap;
mod logins;
mod nodes;
mod operations;
mod options;
mod problem;
mod removal;
pub mod requests;
mod runs;
mod servers;
mod sessions;
mod swarm;
mod tenants;
mod variables;
pub mod views;

use std::sync::Arc;

pub use access::{Access, Caller};
use futures_util::future::BoxFuture;
pub use options::{RemovalOptions, RestartOptions, SecretOptions};
pub use problem::{Problem, Result};
pub use sessions::SESSION_LIFETIME;

use crate::deploy::Services;
pub use crate::engine::progress::LogOptions;
use crate::model::{App, Run, Server};
use crate::store::{Database, Store};

/// An extension's check of itself.
pub type ExtensionCheck =
    Box<dyn Fn(Database) -> BoxFuture<'static, anyhow::Result<()>> + Send + Sync>;

pub struct Control {
    services: Arc<Services>,
    store: Store,
    inbox: Arc<inbox::Inbox>,
    recipients: hooks::Recipients,
    extension_checks: Vec<(&'static str, ExtensionCheck)>,
}

impl Control {
    pub fn new(
        services: Arc<Services>,
        extension_checks: Vec<(&'static str, ExtensionCheck)>,
    ) -> Self {
        let store = services.store.clone();
        let (inbox, recipients) =
            (inbox::Inbox::new(store.clone()), hooks::Recipients::new(&store));
        Self { store, inbox, recipients, services, extension_checks }
    }

    async fn find_app(&self, caller: Caller, name: &str) -> Result<App> {
        let app = self
            .store
            .read()
            .named::<App>(name)
            .await?
            .filter(|app| app.tenant_id == caller.tenant);
        app.ok_or_else(|| {
            Problem::NotFound(format!("there is no app `{name}`: see `cutover app list`"))
        })
    }

    /// One that the tenant owns, or is granted.
    async fn find_server(&self, caller: Caller, name: &str) -> Result<Server> {
        let server = self
            .store
            .read()
            .usable_servers(caller.tenant)
            .await?
            .into_iter()
            .find(|server| server.name == name);
        server.ok_or_else(|| {
            Problem::NotFound(format!("there is no server `{name}`: see `cutover server list`"))
        })
    }

    /// An app's name stands for its latest run.
    async fn find_run(&self, caller: Caller, id: &str) -> Result<Run> {
        let run = match id.parse() {
            Ok(id) => self.store.read().find::<Run>(id).await?,
            Err(_) => match self.find_app(caller, id).await {
                Ok(app) => self.store.read().last_run(app.entity.id).await?,
                Err(_) => None,
            },
        };
        let missing = || {
            Problem::NotFound(format!(
                "there is no run `{id}`: give an id from `cutover runs APP`, or an app that has a run"
            ))
        };
        run.filter(|run| run.tenant_id == caller.tenant).ok_or_else(missing)
    }
}
