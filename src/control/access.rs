//! Authenticates a caller, and checks what the caller may do.

use super::{Control, Problem, Result};
use crate::host::egress::EgressPolicy;
use crate::model::{Id, Page, Paging, Role, Session, Tenant, Timestamp, Token};
use crate::store::Record;

/// The authenticated sender of a request. A caller cannot see what belongs to other tenants.
#[derive(Clone, Copy)]
pub struct Caller {
    pub(super) tenant: Id<Tenant>,
    pub(super) token: Id<Token>,
    /// The dashboard session, if the request came with one in place of the token.
    pub(super) session: Option<Id<Session>>,
    pub(super) role: Role,
    pub(super) is_operator: bool,
    pub(super) egress: EgressPolicy,
}

/// The permission that a request needs.
#[derive(Clone, Copy)]
pub enum Access {
    /// At least this role, in any tenant.
    Tenant(Role),
    /// At least this role, in the operator's tenant.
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
        self.check(access, || Problem::NotFound("not found for this tenant".into()))
    }

    fn check(self, access: Access, not_operator: fn() -> Problem) -> Result<()> {
        let (Access::Tenant(role) | Access::Operator(role)) = access;
        if self.role < role {
            return Err(Problem::Forbidden(format!(
                "this needs the role {role}, and the token has {}",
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
        self.caller_for_token(self.store.read().token(token).await?).await
    }

    /// Fails once the caller's token or session has ended. Streamed responses call this as they go.
    pub(super) async fn reauthenticate(&self, caller: Caller) -> Result<Caller> {
        match caller.session {
            Some(session) => self.caller_for_session(Some(session)).await,
            None => self.caller_for_token(self.store.read().find(caller.token).await?).await,
        }
    }

    /// Turns the result of a token look-up into a caller. Fails if the token is missing or expired.
    pub(super) async fn caller_for_token(&self, token: Option<Token>) -> Result<Caller> {
        let token = token.filter(|token| token.expires_at.is_none_or(|end| end > Timestamp::now()));
        let token = token.ok_or(Problem::Unauthorized(
            "this token is not known here, has expired or was revoked".into(),
        ))?;
        let tenant = self.store.read().get(token.tenant_id).await?;
        Ok(Caller {
            tenant: token.tenant_id,
            token: token.entity.id,
            session: None,
            role: token.role,
            is_operator: tenant.is_operator(),
            egress: EgressPolicy::of(&tenant),
        })
    }

    /// Lists the webhooks, events or audit entries of the caller's tenant.
    pub async fn tenant_list<R: Record>(
        &self,
        caller: Caller,
        paging: Paging<R>,
    ) -> Result<Page<R>> {
        Ok(self.store.read().page(caller.tenant, &paging).await?)
    }
}
