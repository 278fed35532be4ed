//! Tenants, their tokens, which are stored hashed, and the servers that they are granted.

use anyhow::Result;
use sha2::{Digest, Sha256};

use super::columns::{Column, text};
use super::{Reader, Record, Tx};
use crate::model::{Entity, Grant, Id, Page, Paging, Role, Server, Tenant, Timestamp, Token};

/// The SQL condition for the servers that tenant `$1` owns or has been granted.
const USABLE: &str =
    "(tenant_id = $1 OR id IN (SELECT server_id FROM grants WHERE tenant_id = $1))";

/// Tokens are long and random, so a fast hash is enough.
fn hash(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

impl Reader {
    pub async fn token(&mut self, token: &str) -> Result<Option<Token>> {
        self.first("hash = $1", &[text(&hash(token))]).await
    }

    /// Finds a record by name, for the records whose names are unique within a tenant.
    pub async fn named_in<R: Record>(
        &mut self,
        tenant: Id<Tenant>,
        name: &str,
    ) -> Result<Option<R>> {
        self.first("tenant_id = $1 AND name = $2", &[tenant.value(), text(name)]).await
    }

    pub async fn grant(&mut self, tenant: Id<Tenant>, server: Id<Server>) -> Result<Option<Grant>> {
        self.first("tenant_id = $1 AND server_id = $2", &[tenant.value(), server.value()]).await
    }

    /// Returns the servers that the tenant owns or has been granted.
    pub async fn usable_servers(&mut self, tenant: Id<Tenant>) -> Result<Vec<Server>> {
        self.select(&format!("{USABLE} ORDER BY id"), &[tenant.value()]).await
    }

    pub async fn usable_server_page(
        &mut self,
        tenant: Id<Tenant>,
        paging: &Paging<Server>,
    ) -> Result<Page<Server>> {
        self.page_where(USABLE, tenant.value(), paging).await
    }

    pub async fn tenant_page(&mut self, paging: &Paging<Tenant>) -> Result<Page<Tenant>> {
        self.page_where("name <> $1", text(""), paging).await
    }
}

impl Tx {
    pub async fn add_token(
        &mut self,
        tenant_id: Id<Tenant>,
        name: &str,
        role: Role,
        expires_at: Option<Timestamp>,
        token: &str,
    ) -> Result<Token> {
        let token = Token {
            entity: Entity::new(),
            tenant_id,
            name: name.into(),
            role,
            expires_at,
            hash: hash(token),
        };
        self.insert(&token).await?;
        Ok(token)
    }

    /// Makes `token` the tenant's admin token of this name, and deletes any other of that name.
    pub async fn put_token(&mut self, tenant: Id<Tenant>, name: &str, token: &str) -> Result<()> {
        let row = [tenant.value(), text(name), text(&hash(token))];
        self.execute("DELETE FROM tokens WHERE tenant_id = $1 AND name = $2 AND hash <> $3", &row)
            .await?;
        match self.token(token).await? {
            Some(known) => self.update(known.entity.id, |known| known.name = name.into()).await?,
            None => self.add_token(tenant, name, Role::Admin, None, token).await?,
        };
        Ok(())
    }

    /// Deletes the tenant and everything that it owns. The tenant must have no apps.
    pub async fn delete_tenant(&mut self, tenant: Id<Tenant>) -> Result<()> {
        for table in ["tokens", "grants", "webhooks", "events", "audit"] {
            let sql = format!("DELETE FROM {table} WHERE tenant_id = $1");
            self.execute(&sql, &[tenant.value()]).await?;
        }
        self.delete(tenant).await
    }
}
