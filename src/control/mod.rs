//! What a user can ask for, each with its tenant check and its transaction.

mod app_settings;
mod apps;
mod diagnosis;
mod hooks;
mod installation;
mod instances;
mod problem;
mod removal;
pub mod requests;
mod runs;
mod servers;
pub mod trial;
mod variables;
pub mod views;

use std::sync::Arc;

pub use installation::Installation;
pub use problem::{Problem, Result};

use crate::engine::Engine;
use crate::model::{App, Id, Run, Server, Tenant};
use crate::stages::Adapters;
use crate::store::Store;

pub struct Control {
    adapters: Arc<Adapters>,
    store: Store,
    engine: Arc<Engine>,
    /// Where forges and people reach this Cutover, with no slash at the end.
    public_url: String,
}

/// Who is asking. Another tenant's things do not exist for them.
#[derive(Clone, Copy)]
pub struct Caller {
    tenant: Id<Tenant>,
}

impl Control {
    pub fn new(adapters: Arc<Adapters>, engine: Arc<Engine>, public_url: &str) -> Self {
        let (store, public_url) = (adapters.store.clone(), public_url.trim_end_matches('/').into());
        Self { adapters, store, engine, public_url }
    }

    pub async fn authenticate(&self, token: Option<&str>) -> Result<Caller> {
        let token = token.ok_or(Problem::Unauthorized(
            "send a token, as `Authorization: Bearer TOKEN`".into(),
        ))?;
        let known = self.store.read().token(token).await?;
        let known = known.ok_or(Problem::Unauthorized("this token is not known here".into()))?;
        Ok(Caller { tenant: known.tenant_id })
    }

    async fn own_app(&self, caller: Caller, name: &str) -> Result<App> {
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

    async fn own_server(&self, caller: Caller, name: &str) -> Result<Server> {
        let server = self
            .store
            .read()
            .named::<Server>(name)
            .await?
            .filter(|server| server.tenant_id == caller.tenant);
        server.ok_or_else(|| {
            Problem::NotFound(format!("there is no server `{name}`: see `cutover server list`"))
        })
    }

    /// An app's name stands for its latest run.
    async fn own_run(&self, caller: Caller, id: &str) -> Result<Run> {
        let run = match id.parse() {
            Ok(id) => self.store.read().find::<Run>(id).await?,
            Err(_) => match self.own_app(caller, id).await {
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
