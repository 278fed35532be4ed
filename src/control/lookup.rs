//! Finds the app, server, run or tenant that a request names.
//!
//! Whatever belongs to another tenant is reported as not found.

use super::{Caller, Control, Problem, Result};
use crate::model::{App, Run, Server, Tenant};

impl Control {
    pub(super) async fn find_app(&self, caller: Caller, name: &str) -> Result<App> {
        let app = self.store.read().named::<App>(name).await?;
        app.filter(|app| app.tenant_id == caller.tenant).ok_or_else(|| {
            Problem::NotFound(format!("there is no app `{name}`: see `cutover app list`"))
        })
    }

    /// Finds a server that the caller's tenant owns or has been granted.
    pub(super) async fn find_server(&self, caller: Caller, name: &str) -> Result<Server> {
        let servers = self.store.read().usable_servers(caller.tenant).await?;
        servers.into_iter().find(|server| server.name == name).ok_or_else(|| {
            Problem::NotFound(format!("there is no server `{name}`: see `cutover server list`"))
        })
    }

    /// Finds a run by its id. If `id` is the name of an app, this finds the app's latest run.
    pub(super) async fn find_run(&self, caller: Caller, id: &str) -> Result<Run> {
        let run = match id.parse() {
            Ok(id) => self.store.read().find::<Run>(id).await?,
            Err(_) => match self.find_app(caller, id).await {
                Ok(app) => self.store.read().last_run(app.entity.id).await?,
                Err(_) => None,
            },
        };
        run.filter(|run| run.tenant_id == caller.tenant).ok_or_else(|| {
            Problem::NotFound(format!(
                "there is no run `{id}`: give an id from `cutover runs APP`, or an app that has \
                 a run"
            ))
        })
    }

    /// Finds the named tenant, or the caller's own if there is no name. Only the operator can find
    /// other tenants.
    pub(super) async fn find_tenant(&self, caller: Caller, name: Option<&str>) -> Result<Tenant> {
        let Some(name) = name else { return Ok(self.store.read().get(caller.tenant).await?) };
        let tenant = self.store.read().named::<Tenant>(name).await?;
        tenant
            .filter(|tenant| caller.is_operator || tenant.entity.id == caller.tenant)
            .ok_or_else(|| Problem::NotFound(format!("there is no tenant `{name}`")))
    }
}
