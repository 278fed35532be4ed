//! Who is asking, what they may do, and the record of what they did.

use super::requests::{NewTenant, NewToken, TenantChanges};
use super::views::{IssuedToken, TenantView};
use super::{Control, Installation, Problem, Result};
use crate::host::reach::Reach;
use crate::model::{
    AuditEntry, Entity, Grant, Id, Page, Paging, Role, Tenant, Timestamp, Token, names,
};
use crate::store::{Record, Vault};

pub const SESSION_TIME: std::time::Duration = std::time::Duration::from_secs(14 * 24 * 3600);

/// Who is asking. Another tenant's things do not exist for them.
#[derive(Clone, Copy)]
pub struct Caller {
    pub(super) tenant: Id<Tenant>,
    pub(super) token: Id<Token>,
    pub(super) role: Role,
    pub(super) is_operator: bool,
    pub(super) reach: Reach,
}

/// What a request calls for.
#[derive(Clone, Copy)]
pub enum Access {
    Tenant(Role),
    /// That role in the operator's tenant.
    Operator(Role),
}

impl Caller {
    /// `names_a_thing` is whether the request is about one server or tenant, which is not a stranger's to know of.
    pub fn require(self, access: Access, names_a_thing: bool) -> Result<()> {
        let (Access::Tenant(role) | Access::Operator(role)) = access;
        match access {
            _ if self.role < role => Err(Problem::Forbidden(format!(
                "this takes the role {role}, and the token has {}",
                self.role
            ))),
            Access::Operator(_) if !self.is_operator && names_a_thing => {
                Err(Problem::NotFound("there is no such thing for this tenant".into()))
            }
            Access::Operator(_) if !self.is_operator => {
                Err(Problem::Forbidden("only the operator can do this".into()))
            }
            _ => Ok(()),
        }
    }
}

fn is_valid(token: &Token) -> bool {
    token.expires_at.is_none_or(|end| end > Timestamp::now())
}

impl Control {
    pub async fn authenticate(&self, token: Option<&str>) -> Result<Caller> {
        let token = token.ok_or(Problem::Unauthorized(
            "send a token, as `Authorization: Bearer TOKEN`".into(),
        ))?;
        self.admit(self.store.read().token(token).await?).await
    }

    /// Text that stands for the token in a browser, for a while. The token cannot be had from it.
    pub async fn open_session(&self, token: &str) -> Result<String> {
        let caller = self.authenticate(Some(token)).await?;
        Ok(self.store.seal_session(caller.token, Timestamp::now() + SESSION_TIME)?)
    }

    pub async fn resume_session(&self, sealed: &str) -> Result<Caller> {
        let session =
            self.store.open_session(sealed).filter(|(_, until)| *until > Timestamp::now());
        let (token, _) =
            session.ok_or(Problem::Unauthorized("the session has ended: log in again".into()))?;
        self.admit(self.store.read().find(token).await?).await
    }

    async fn admit(&self, known: Option<Token>) -> Result<Caller> {
        let known = known.filter(is_valid);
        let known = known.ok_or(Problem::Unauthorized(
            "this token is not known here, has expired or was revoked".into(),
        ))?;
        let tenant = self.store.read().get(known.tenant_id).await?;
        Ok(Caller {
            tenant: known.tenant_id,
            token: known.entity.id,
            role: known.role,
            is_operator: tenant.is_operator(),
            reach: Reach::of(&tenant),
        })
    }

    /// For answers that go on for a long time.
    pub async fn is_still_valid(&self, caller: Caller) -> bool {
        self.store
            .read()
            .find(caller.token)
            .await
            .is_ok_and(|token| token.as_ref().is_some_and(is_valid))
    }

    /// Does `change`, and notes in the audit log who had it done.
    pub async fn audited<T>(
        &self,
        caller: Caller,
        action: String,
        fields: Vec<String>,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        // Read first, as the change may be to revoke this very token.
        let actor = self.store.read().get(caller.token).await?.name;
        let done = change.await?;
        let mut tx = self.store.begin().await?;
        tx.insert(&AuditEntry {
            entity: Entity::new(),
            tenant_id: caller.tenant,
            actor,
            action,
            fields,
        })
        .await?;
        Ok(tx.commit().await.map(|()| done)?)
    }

    /// The tenant's own tokens, webhooks, events or audit entries.
    pub async fn tenant_list<R: Record>(
        &self,
        caller: Caller,
        paging: Paging<R>,
    ) -> Result<Page<R>> {
        Ok(self.store.read().page(caller.tenant, &paging).await?)
    }

    /// The caller's own tenant, or for the operator, any.
    async fn tenant(&self, caller: Caller, name: Option<&str>) -> Result<Tenant> {
        let Some(name) = name else { return Ok(self.store.read().get(caller.tenant).await?) };
        let tenant = self
            .store
            .read()
            .named::<Tenant>(name)
            .await?
            .filter(|tenant| caller.is_operator || tenant.entity.id == caller.tenant);
        tenant.ok_or_else(|| Problem::NotFound(format!("there is no tenant `{name}`")))
    }

    async fn tenant_view(&self, tenant: Tenant) -> Result<TenantView> {
        let servers = self.store.read().usable_servers(tenant.entity.id).await?;
        Ok(TenantView { tenant, servers: servers.into_iter().map(|server| server.name).collect() })
    }

    pub async fn tenants(&self, paging: Paging<Tenant>) -> Result<Page<TenantView>> {
        let (page, mut views) = (self.store.read().tenant_page(&paging).await?, Vec::new());
        for tenant in &page.items {
            views.push(self.tenant_view(tenant.clone()).await?);
        }
        Ok(page.with_items(views))
    }

    pub async fn add_tenant(&self, request: NewTenant) -> Result<TenantView> {
        names::name(&request.name)?;
        let (tenant, mut tx) =
            (Tenant::new(&request.name, request.allow_private), self.store.begin().await?);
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
        let id = self.tenant(caller, Some(name)).await?.entity.id;
        let change = |tenant: &mut Tenant| {
            tenant.allow_private = changes.allow_private.unwrap_or(tenant.allow_private)
        };
        self.tenant_view(self.store.update(id, change).await?).await
    }

    pub async fn set_grant(
        &self,
        caller: Caller,
        tenant: &str,
        server: &str,
        granted: bool,
    ) -> Result<TenantView> {
        let (tenant, server) =
            (self.tenant(caller, Some(tenant)).await?, self.own_server(caller, server).await?);
        let (tenant_id, server_id, mut tx) =
            (tenant.entity.id, server.entity.id, self.store.begin().await?);
        match (tx.grant(tenant_id, server_id).await?, granted) {
            (None, true) => {
                tx.insert(&Grant { entity: Entity::new(), tenant_id, server_id }).await?
            }
            (Some(_), false)
                if tx.apps_on(server_id).await?.iter().any(|app| app.tenant_id == tenant_id) =>
            {
                return Err(Problem::Conflict(format!(
                    "{} still has apps on {}",
                    tenant.name, server.name
                )));
            }
            (Some(grant), false) => tx.delete(grant.entity.id).await?,
            _ => {}
        }
        tx.commit().await?;
        self.tenant_view(tenant).await
    }

    pub async fn tokens(
        &self,
        caller: Caller,
        tenant: Option<&str>,
        paging: Paging<Token>,
    ) -> Result<Page<Token>> {
        Ok(self.store.read().page(self.tenant(caller, tenant).await?.entity.id, &paging).await?)
    }

    pub async fn add_token(&self, caller: Caller, request: NewToken) -> Result<IssuedToken> {
        names::stage(&request.name)?;
        let tenant = self.tenant(caller, request.tenant.as_deref()).await?.entity.id;
        let (secret, mut tx) =
            (format!("cutover_{}", Vault::random_hex()?), self.store.begin().await?);
        if tx.named_in::<Token>(tenant, &request.name).await?.is_some() {
            return Err(Problem::Conflict(format!(
                "there is already a token `{}`: revoke it first",
                request.name
            )));
        }
        let expires_at = request.expires.map(|period| Timestamp::now() + period.0);
        let details = tx
            .add_token(
                tenant,
                &request.name,
                request.role.unwrap_or(Role::Deployer),
                expires_at,
                &secret,
            )
            .await?;
        Ok(tx.commit().await.map(|()| IssuedToken { details, token: secret })?)
    }

    pub async fn revoke_token(
        &self,
        caller: Caller,
        tenant: Option<&str>,
        name: &str,
    ) -> Result<Token> {
        let (tenant, mut tx) = (self.tenant(caller, tenant).await?, self.store.begin().await?);
        let token = tx.named_in::<Token>(tenant.entity.id, name).await?;
        let token = token
            .ok_or_else(|| Problem::NotFound(format!("{} has no token `{name}`", tenant.name)))?;
        if tenant.is_operator()
            && name == Installation::token_name(&self.store, &self.adapters.node)
        {
            return Err(Problem::Conflict(format!(
                "to replace this one, delete {} and restart Cutover",
                Installation::TOKEN_FILE
            )));
        }
        tx.delete(token.entity.id).await?;
        Ok(tx.commit().await.map(|()| token)?)
    }
}
