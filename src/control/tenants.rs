//! Tenants, and the servers that they are granted.

use super::requests::{NewTenant, TenantChanges};
use super::views::TenantView;
use super::{Caller, Control, Problem, Result};
use crate::model::{App, Entity, Grant, Page, Paging, Tenant, names};
use crate::store::{Lock, Topic};

impl Control {
    async fn tenant_view(&self, tenant: Tenant) -> Result<TenantView> {
        let servers = self.store.read().usable_servers(tenant.entity.id).await?;
        Ok(TenantView { tenant, servers: servers.into_iter().map(|server| server.name).collect() })
    }

    pub async fn tenants(&self, paging: Paging<Tenant>) -> Result<Page<TenantView>> {
        let page = self.store.read().tenant_page(&paging).await?;
        let mut views = Vec::new();
        for tenant in &page.items {
            views.push(self.tenant_view(tenant.clone()).await?);
        }
        Ok(page.with_items(views))
    }

    pub async fn add_tenant(&self, request: NewTenant) -> Result<TenantView> {
        names::name(&request.name)?;
        let tenant = Tenant::new(&request.name, request.allow_private);
        let mut tx = self.store.begin().await?;
        if tx.named::<Tenant>(&tenant.name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a tenant `{}`", tenant.name)));
        }
        tx.insert(&tenant).await?;
        tx.commit().await?;
        self.tenant_view(tenant).await
    }

    pub async fn change_tenant(
        &self,
        caller: Caller,
        name: &str,
        changes: TenantChanges,
    ) -> Result<TenantView> {
        let id = self.find_tenant(caller, Some(name)).await?.entity.id;
        let change = |tenant: &mut Tenant| {
            tenant.allow_private = changes.allow_private.unwrap_or(tenant.allow_private)
        };
        self.tenant_view(self.store.update(id, change).await?).await
    }

    /// Lets the tenant put apps on the server.
    pub async fn grant_server(
        &self,
        caller: Caller,
        tenant: &str,
        server: &str,
    ) -> Result<TenantView> {
        let tenant = self.find_tenant(caller, Some(tenant)).await?;
        let tenant_id = tenant.entity.id;
        let server_id = self.find_server(caller, server).await?.entity.id;
        let mut tx = self.store.begin().await?;
        if tx.grant(tenant_id, server_id).await?.is_none() {
            tx.insert(&Grant { entity: Entity::new(), tenant_id, server_id }).await?;
        }
        tx.commit().await?;
        self.tenant_view(tenant).await
    }

    /// Revokes a server's grant. This fails while the tenant has apps on the server.
    pub async fn revoke_server(
        &self,
        caller: Caller,
        tenant: &str,
        server: &str,
    ) -> Result<TenantView> {
        let tenant = self.find_tenant(caller, Some(tenant)).await?;
        let server = self.find_server(caller, server).await?;
        let mut tx = self.store.begin().await?;
        if let Some(grant) = tx.grant(tenant.entity.id, server.entity.id).await? {
            let apps = tx.apps_on(server.entity.id).await?;
            if apps.iter().any(|app| app.tenant_id == tenant.entity.id) {
                return Err(Problem::Conflict(format!(
                    "{} still has apps on {}",
                    tenant.name, server.name
                )));
            }
            tx.delete(grant.entity.id).await?;
        }
        tx.commit().await?;
        self.tenant_view(tenant).await
    }

    /// Removes a tenant that has no apps, with its tokens, grants, webhooks, events and audit log.
    pub async fn remove_tenant(&self, caller: Caller, name: &str) -> Result<TenantView> {
        let view = self.tenant_view(self.find_tenant(caller, Some(name)).await?).await?;
        if view.tenant.is_operator() {
            return Err(Problem::Conflict(format!(
                "{name} is the operator, and cannot be removed"
            )));
        }
        // No app may be added to the tenant between the check and the removal.
        let _ports_lock = self.store.lock(Lock::Ports).await?;
        let id = view.tenant.entity.id;
        let mut tx = self.store.begin().await?;
        let apps = tx.owned::<App, _>(id).await?.len();
        if apps > 0 {
            return Err(Problem::Conflict(format!(
                "{name} still has {apps} app(s): first run `cutover app remove APP --purge` \
                 with one of its admin tokens"
            )));
        }
        tx.delete_tenant(id).await?;
        tx.notify(Topic::Webhooks);
        tx.commit().await?;
        Ok(view)
    }
}
