//! Adds and removes an app's domains, and checks that no two apps' domains conflict.

use super::requests::AppSettings;
use super::views::AppView;
use super::{Caller, Control, Problem, Result};
use crate::model::{App, Server, Tls, names};
use crate::store::{Lock, Tx};

impl Control {
    /// Adds a domain to the app. A public domain replaces the app's initial `.localhost` name,
    /// which can have no public certificate.
    pub async fn add_domain(&self, caller: Caller, app: &str, domain: &str) -> Result<AppView> {
        let add = |domains: &mut Vec<String>, domain: String| {
            let is_local = domain.rsplit('.').next() == Some("localhost");
            if !is_local {
                domains.retain(|known| *known != format!("{app}.localhost"));
            }
            domains.push(domain);
            Ok(())
        };
        self.edit_domains(caller, app, domain, add).await
    }

    pub async fn remove_domain(&self, caller: Caller, app: &str, domain: &str) -> Result<AppView> {
        let remove = |domains: &mut Vec<String>, domain: String| {
            let Some(index) = domains.iter().position(|known| *known == domain) else {
                return Err(Problem::NotFound(format!("{app} has no domain {domain}")));
            };
            domains.remove(index);
            Ok(())
        };
        self.edit_domains(caller, app, domain, remove).await
    }

    /// Calls `edit` with the app's domains and the canonical form of `domain`, and saves the list.
    async fn edit_domains(
        &self,
        caller: Caller,
        name: &str,
        domain: &str,
        edit: impl FnOnce(&mut Vec<String>, String) -> Result<()>,
    ) -> Result<AppView> {
        let app = self.find_app(caller, name).await?;
        let domain = names::canonical_domain(domain)?;
        self.require_node(name, &app.node).await?;
        // Two edits at once would each drop the other's domain.
        let _tenant_lock = self.store.lock(Lock::Tenant(app.tenant_id)).await?;
        let mut domains = self.find_app(caller, name).await?.domains;
        edit(&mut domains, domain)?;
        let settings = AppSettings { domains: Some(domains), ..AppSettings::default() };
        Ok(self.change_app(caller, name, settings).await?.view)
    }
}

/// A domain that an app, or Cutover itself, already uses.
struct UsedDomain<'a> {
    name: &'a str,
    tls: Tls,
    /// The app that uses the domain, or `None` if it is Cutover's own.
    owner: Option<&'a App>,
}

/// Fails if one of the app's domains is in use, or would change another domain's certificate.
pub(super) async fn require_available(tx: &mut Tx, app: &App) -> Result<()> {
    let servers = tx.all::<Server>().await?;
    let apps = tx.all::<App>().await?;
    let mut used = Vec::new();
    for name in servers.iter().filter_map(|server| server.https.cutover_domain.as_ref()) {
        used.push(UsedDomain { name, tls: Tls::Auto, owner: None });
    }
    for other in apps.iter().filter(|other| other.entity.id != app.entity.id) {
        for name in &other.domains {
            used.push(UsedDomain { name, tls: other.tls, owner: Some(other) });
        }
    }
    for used in &used {
        if let Some(message) = app.domains.iter().find_map(|domain| conflict(app, domain, used)) {
            return Err(Problem::Conflict(message));
        }
    }
    Ok(())
}

/// Says why `app` cannot have `domain` next to the `used` one, if it cannot.
fn conflict(app: &App, domain: &str, used: &UsedDomain) -> Option<String> {
    if !names::overlap(used.name, domain) {
        return None;
    }
    // If a wildcard has a certificate, Caddy serves that certificate for every name under it.
    let wildcard_hides_certificate = if domain.starts_with('*') {
        app.tls == Tls::Internal && used.tls == Tls::Auto
    } else {
        used.tls == Tls::Internal && app.tls == Tls::Auto
    };
    match used.owner {
        Some(owner) if owner.tenant_id != app.tenant_id => {
            Some(format!("the domain {domain} belongs to another app"))
        }
        Some(owner) if used.name == domain => {
            Some(format!("the domain {domain} belongs to {}", owner.name))
        }
        None if used.name == domain => Some(format!("the domain {domain} is Cutover's own")),
        _ if wildcard_hides_certificate => Some(format!(
            "{domain} and {} would both be served with the wildcard's internal certificate: \
             give them the same --tls, or other names",
            used.name
        )),
        _ => None,
    }
}
