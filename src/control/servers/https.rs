//! A server's HTTPS settings: its certificate authority, and the domain that serves Cutover itself.

use std::net::Ipv4Addr;

use crate::control::requests::set_optional;
use crate::control::{Control, Problem, Result};
use crate::deploy::routing;
use crate::host::ProcessLog;
use crate::model::{Https, Server, names};
use crate::store::Lock;

impl Control {
    /// Changes the HTTPS settings, and stores them only if Caddy accepts them.
    pub(super) async fn change_https(&self, mut server: Server, changes: &Https) -> Result<Server> {
        // No app may take the domain for Cutover while it is being checked and stored.
        let _ports_lock = self.store.lock(Lock::Ports).await?;
        self.apply_https(&mut server, changes).await?;
        routing::sync_config(&self.services, &server, &ProcessLog)
            .await
            .map_err(Problem::Upstream)?;
        Ok(self.store.update(server.entity.id, |stored| stored.https = server.https).await?)
    }

    /// Validates `changes` and applies them to `server`. An empty string removes a setting.
    pub(super) async fn apply_https(&self, server: &mut Server, changes: &Https) -> Result<()> {
        let https = &mut server.https;
        set_optional(&mut https.acme_directory, &changes.acme_directory, names::web_url)?;
        set_optional(&mut https.acme_email, &changes.acme_email, validate_email)?;
        set_optional(&mut https.acme_root, &changes.acme_root, validate_root_certificate)?;
        match changes.cutover_domain.as_deref() {
            None => {}
            Some("") => https.cutover_domain = None,
            Some(domain) => https.cutover_domain = Some(names::canonical_domain(domain)?),
        }
        if let Some(domain) = &server.https.cutover_domain {
            self.validate_cutover_domain(server, domain).await?;
        }
        Ok(())
    }

    async fn validate_cutover_domain(&self, server: &Server, domain: &str) -> Result<()> {
        if domain.contains('_') && !domain.ends_with(".localhost") {
            return Err(Problem::Invalid(format!(
                "no public authority gives a certificate for {domain}, because it has a `_`"
            )));
        }
        let listener = self.services.listen_address.get();
        let is_on_loopback = listener.is_some_and(|own| own.address.ip() == Ipv4Addr::LOCALHOST);
        let is_local = server.ssh.is_none() && server.swarm.is_none();
        if !is_local || !is_on_loopback || domain.starts_with('*') {
            return Err(Problem::Invalid(
                "--cutover-domain takes one host name, on the machine where Cutover listens on \
                 127.0.0.1"
                    .into(),
            ));
        }
        if let Some(app) = self.store.read().domain_owner(domain).await? {
            return Err(Problem::Conflict(format!("the domain {domain} belongs to {}", app.name)));
        }
        Ok(())
    }
}

fn validate_email(text: &str) -> Result<(), String> {
    let has_domain = text.split_once('@').is_some_and(|(_, host)| names::domain(host).is_ok());
    if !has_domain || text.contains(['{', ' ']) {
        return Err("--acme-email must be an e-mail address".into());
    }
    Ok(())
}

fn validate_root_certificate(text: &str) -> Result<(), String> {
    if openssl::x509::X509::from_pem(text.as_bytes()).is_err() {
        return Err("--acme-root must contain a certificate in PEM form".into());
    }
    Ok(())
}
