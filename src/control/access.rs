//! Who is asking, what they may do, and the record of what they did.

use super::requests::NewToken;
use super::views::IssuedToken;
use super::{Control, Problem, Result};
use crate::deploy::admin_token;
use crate::host::egress::EgressPolicy;
use crate::model::{
    AuditEntry, Entity, Id, Page, Paging, Role, Session, Tenant, Timestamp, Token, names,
};
use crate::store::{Record, Vault};

/// Who is asking. Another tenant's things do not exist for them.
#[derive(Clone, Copy)]
pub struct Caller {
    pub(super) tenant: Id<Tenant>,
    pub(super) token: Id<Token>,
    pub(super) session: Option<Id<Session>>,
    pub(super) role: Role,
    pub(super) is_operator: bool,
    pub(super) reach: EgressPolicy,
}

/// What a request calls for.
#[derive(Clone, Copy)]
pub enum Access {
    Tenant(Role),
    /// That role in the operator's tenant.
    Operator(Role),
}

impl Caller {
    /// Fails unless the caller has `access`.
    pub fn require(self, access: Access) -> Result<()> {
        self.check(access, || Problem::Forbidden("only the operator can do this".into()))
    }

    /// Fails unless the caller has `access`, for a request that names one server or tenant. Other
    /// tenants than the operator get "not found", so that they cannot learn which names exist.
    pub fn require_for_resource(self, access: Access) -> Result<()> {
        self.check(access, || Problem::NotFound("there is no such thing for this tenant".into()))
    }

    fn check(self, access: Access, not_operator: fn() -> Problem) -> Result<()> {
        let (Access::Tenant(role) | Access::Operator(role)) = access;
        if self.role < role {
            return Err(Problem::Forbidden(format!(
                "this takes the role {role}, and the token has {}",
                self.role
            )));
        }
        if matches!(access, Access::Operator(_)) && !self.is_operator {
            return Err(not_operator());
        }
        Ok(())
    }
}

impl Control {
    pub async fn authenticate(&self, token: Option<&str>) -> Result<Caller> {
        let token = token.ok_or(Problem::Unauthorized(
            "send a token, as `Authorization: Bearer TOKEN`".into(),
        ))?;
        self.admit(self.store.read().token(token).await?).await
    }

    pub(super) async fn admit(&self, known: Option<Token>) -> Result<Caller> {
        let known = known.filter(|token| token.expires_at.is_none_or(|end| end > Timestamp::now()));
        let known = known.ok_or(Problem::Unauthorized(
            "this token is not known here, has expired or was revoked".into(),
        ))?;
        let tenant = self.store.read().get(known.tenant_id).await?;
        Ok(Caller {
            tenant: known.tenant_id,
            token: known.entity.id,
            session: None,
            role: known.role,
            is_operator: tenant.is_operator(),
            reach: EgressPolicy::of(&tenant),
        })
    }

    /// For answers that go on for a long time: it fails once the caller's token or login has ended.
    pub(super) async fn reauthenticate(&self, caller: Caller) -> Result<Caller> {
        match caller.session {
            Some(session) => self.caller_of(Some(session)).await,
            None => self.admit(self.store.read().find(caller.token).await?).await,
        }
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
    pub(super) async fn tenant(&self, caller: Caller, name: Option<&str>) -> Result<Tenant> {
        let Some(name) = name else { return Ok(self.store.read().get(caller.tenant).await?) };
        let tenant = self
            .store
            .read()
            .named::<Tenant>(name)
            .await?
            .filter(|tenant| caller.is_operator || tenant.entity.id == caller.tenant);
        tenant.ok_or_else(|| Problem::NotFound(format!("there is no tenant `{name}`")))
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
        if request.expires.is_some_and(|period| period.0.is_zero()) {
            return Err(Problem::Invalid(
                "for a token that does not expire, leave --expires out".into(),
            ));
        }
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
        if tenant.is_operator() && name == admin_token::name(&self.store, &self.services.node.name)
        {
            return Err(Problem::Conflict(format!(
                "to replace this one, delete {} and restart Cutover",
                admin_token::FILE
            )));
        }
        tx.delete(token.entity.id).await?;
        Ok(tx.commit().await.map(|()| token)?)
    }
}
