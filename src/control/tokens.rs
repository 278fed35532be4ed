//! Lists, issues and revokes API tokens.

use super::requests::NewToken;
use super::views::IssuedToken;
use super::{Caller, Control, Problem, Result};
use crate::deploy::admin_token;
use crate::model::{Page, Paging, Role, Timestamp, Token, names};
use crate::store::Vault;

impl Control {
    pub async fn tokens(
        &self,
        caller: Caller,
        tenant: Option<&str>,
        paging: Paging<Token>,
    ) -> Result<Page<Token>> {
        let tenant = self.find_tenant(caller, tenant).await?;
        Ok(self.store.read().page(tenant.entity.id, &paging).await?)
    }

    pub async fn add_token(&self, caller: Caller, request: NewToken) -> Result<IssuedToken> {
        let name = &request.name;
        names::stage(name)?;
        if request.expires.is_some_and(|period| period.0.is_zero()) {
            return Err(Problem::Invalid(
                "for a token that does not expire, leave --expires out".into(),
            ));
        }
        let tenant = self.find_tenant(caller, request.tenant.as_deref()).await?.entity.id;
        let secret = format!("cutover_{}", Vault::random_hex()?);
        let mut tx = self.store.begin().await?;
        if tx.named_in::<Token>(tenant, name).await?.is_some() {
            return Err(Problem::Conflict(format!(
                "there is already a token `{name}`: revoke it first"
            )));
        }
        let role = request.role.unwrap_or(Role::Deployer);
        let expires_at = request.expires.map(|period| Timestamp::now() + period.0);
        let details = tx.add_token(tenant, name, role, expires_at, &secret).await?;
        tx.commit().await?;
        Ok(IssuedToken { details, token: secret })
    }

    pub async fn revoke_token(
        &self,
        caller: Caller,
        tenant: Option<&str>,
        name: &str,
    ) -> Result<Token> {
        let tenant = self.find_tenant(caller, tenant).await?;
        let mut tx = self.store.begin().await?;
        let token = tx.named_in::<Token>(tenant.entity.id, name).await?;
        let token = token
            .ok_or_else(|| Problem::NotFound(format!("{} has no token `{name}`", tenant.name)))?;
        let admin_name = admin_token::name(&self.store, &self.services.node.name);
        if tenant.is_operator() && name == admin_name {
            return Err(Problem::Conflict(format!(
                "the admin token cannot be revoked: to replace it, delete {} and restart Cutover",
                admin_token::FILE
            )));
        }
        tx.delete(token.entity.id).await?;
        tx.commit().await?;
        Ok(token)
    }
}
