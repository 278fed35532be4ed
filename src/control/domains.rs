//! Domains, and how a server gets certificates for them.

use super::requests::AppSettings;
use super::views::AppView;
use super::{Caller, Control, Problem, Result};
use crate::deploy::routing;
use crate::host::ProcessLog;
use crate::model::{App, Https, Server, Tls, names};
use crate::store::Lock;
use crate::store::Tx;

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

    /// Empty text takes a setting away.
    pub(super) async fn apply_https(&self, server: &mut Server, given: &Https) -> Result<()> {
        use super::app_settings::set;
        let https = &mut server.https;
        let email = |text: &str| match text
            .split_once('@')
            .is_some_and(|(_, host)| names::domain(host).is_ok())
            && !text.contains(['{', ' '])
        {
            true => Ok(()),
            false => Err("--acme-email must be an e-mail address".into()),
        };
        let root = |text: &str| {
            openssl::x509::X509::from_pem(text.as_bytes())
                .map(drop)
                .map_err(|_| "--acme-root must hold a certificate in PEM form".into())
        };
        set(&mut https.acme_directory, &given.acme_directory, names::web_url)?;
        set(&mut https.acme_email, &given.acme_email, email)?;
        set(&mut https.acme_root, &given.acme_root, root)?;
        match given.cutover_domain.as_deref() {
            None => {}
            Some("") => https.cutover_domain = None,
            Some(domain) => https.cutover_domain = Some(names::canonical_domain(domain)?),
        }
        let Some(domain) = &https.cutover_domain else { return Ok(()) };
        if domain.contains('_') && !domain.ends_with(".localhost") {
            return Err(format!(
                "no public authority gives a certificate for {domain}, as it has a `_`"
            )
            .into());
        }
        let on_loopback = self
            .services
            .listen_address
            .get()
            .is_some_and(|own| own.address.ip() == std::net::Ipv4Addr::LOCALHOST);
        if server.ssh.is_some() || server.swarm.is_some() || domain.starts_with('*') || !on_loopback
        {
            return Err("--cutover-domain takes one host name, on the machine where Cutover listens on 127.0.0.1".to_owned().into());
        }
        match self.store.read().domain_owner(domain).await? {
            Some(owner) => {
                Err(Problem::Conflict(format!("the domain {domain} belongs to {}", owner.name)))
            }
            None => Ok(()),
        }
    }

    /// The settings are stored only if Caddy takes them.
    pub(super) async fn change_https(&self, mut server: Server, given: &Https) -> Result<Server> {
        let _alone = self.store.lock(Lock::Ports).await?;
        self.apply_https(&mut server, given).await?;
        routing::sync_config(&self.services, &server, &ProcessLog)
            .await
            .map_err(Problem::Upstream)?;
        Ok(self.store.update(server.entity.id, |stored| stored.https = server.https).await?)
    }
}

/// Refuses the app's domains if they are another's, or would change the certificate of another's.
pub(super) async fn require_free(tx: &mut Tx, app: &App) -> Result<()> {
    let (servers, mut others) = (tx.all::<Server>().await?, tx.all::<App>().await?);
    others.retain(|other| other.entity.id != app.entity.id);
    let own = servers
        .iter()
        .filter_map(|server| Some((server.https.cutover_domain.as_ref()?, Tls::Auto, None)));
    let of_apps = others
        .iter()
        .flat_map(|other| other.domains.iter().map(move |domain| (domain, other.tls, Some(other))));
    for (taken, tls, owner) in own.chain(of_apps) {
        for domain in app.domains.iter().filter(|domain| names::overlap(taken, domain)) {
            // Where a wildcard has a certificate, Caddy serves that for every name under it.
            let (wildcard, under) =
                if domain.starts_with('*') { (app.tls, tls) } else { (tls, app.tls) };
            return Err(Problem::Conflict(match owner {
                Some(owner) if owner.tenant_id != app.tenant_id => {
                    format!("the domain {domain} belongs to another app")
                }
                Some(owner) if taken == domain => {
                    format!("the domain {domain} belongs to {}", owner.name)
                }
                None if taken == domain => format!("the domain {domain} is Cutover's own"),
                _ if (wildcard, under) == (Tls::Internal, Tls::Auto) => format!(
                    "{domain} and {taken} would both be served with the wildcard's internal certificate: give them the same --tls, or other names"
                ),
                _ => continue,
            }));
        }
    }
    Ok(())
}
