//! Queries on apps, their domains and their releases.

use anyhow::{Context, Result};

use super::columns::{Column, text};
use super::{Reader, Tx};
use crate::model::{App, Id, Placement, Release, Server};

impl Reader {
    /// Returns the app's servers, each with the app's placement on it.
    pub async fn servers_of(&mut self, app: Id<App>) -> Result<Vec<(Server, Placement)>> {
        let mut servers = Vec::new();
        for placement in self.owned::<Placement, _>(app).await? {
            servers.push((self.get(placement.server_id).await?, placement));
        }
        Ok(servers)
    }

    pub async fn apps_on(&mut self, server: Id<Server>) -> Result<Vec<App>> {
        self.select("id IN (SELECT app_id FROM placements WHERE server_id = $1)", &[server.value()])
            .await
    }

    pub async fn domain_owner(&mut self, domain: &str) -> Result<Option<App>> {
        self.first("id = (SELECT app_id FROM domains WHERE name = $1)", &[text(domain)]).await
    }

    pub async fn release(&mut self, app: Id<App>, version: u32) -> Result<Option<Release>> {
        self.first("app_id = $1 AND version = $2", &[app.value(), version.value()]).await
    }

    pub async fn live_release(&mut self, app: &App) -> Result<Option<Release>> {
        let Some(version) = app.live_version() else { return Ok(None) };
        let release = self.release(app.entity.id, version).await?;
        release
            .map(Some)
            .with_context(|| format!("v{version} of {} is gone from the database", app.name))
    }

    pub async fn next_version(&mut self, app: Id<App>) -> Result<u32> {
        let sql = "SELECT MAX(version) AS value FROM releases WHERE app_id = $1";
        Ok(self.value::<u32>(sql, &[app.value()]).await?.unwrap_or(0) + 1)
    }
}

impl Tx {
    /// Reserves the app's domains for it, and frees those that it no longer has.
    pub async fn claim_domains(&mut self, app: &App) -> Result<()> {
        self.execute("DELETE FROM domains WHERE app_id = $1", &[app.entity.id.value()]).await?;
        for domain in &app.domains {
            let sql = "INSERT INTO domains (name, tenant_id, app_id) VALUES ($1, $2, $3)";
            self.execute(sql, &[text(domain), app.tenant_id.value(), app.entity.id.value()])
                .await?;
        }
        Ok(())
    }
}
