//! The `certificates` worker. It reads the certificate that each domain actually presents, and
//! makes sure that it is renewed.
//!
//! Caddy renews a certificate by itself when a third of its lifetime is left. One with less than a
//! quarter left is overdue, so the worker reloads Caddy, which makes it try again at once.

use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;
use openssl::asn1::{Asn1Time, Asn1TimeRef};
use tokio_native_tls::{TlsConnector, native_tls};

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::{AppServer, Services};
use crate::host::Address;
use crate::host::retry::Retry;
use crate::model::{App, Certificate, Event, Timestamp, Tls};
use crate::store::Lock;

/// How long Caddy gets to obtain a certificate.
const ISSUE_TIMEOUT: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const ADVICE: &str =
    "check that its DNS leads to the server, that ports 80 and 443 are open, and Caddy's log";

pub struct CertificateRenewer;

#[async_trait]
impl Worker for CertificateRenewer {
    fn name(&self) -> &'static str {
        "certificates"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(3600)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        context.for_each_app(|app| check_app(&context.services, app)).await
    }
}

/// The period in which a certificate is valid.
struct Validity {
    from: Timestamp,
    until: Timestamp,
}

impl Validity {
    fn is_overdue(&self) -> bool {
        self.until.since(Timestamp::now()) < self.until.since(self.from) / 4
    }
}

async fn check_app(services: &Services, app: App) -> Result<()> {
    let app_servers = AppServer::all(services, &app).await?;
    let domains: &[String] = if app.tls == Tls::Off { &[] } else { &app.domains };
    let mut certificates = Vec::new();
    let mut events = Vec::new();
    for app_server in &app_servers {
        for domain in domains {
            let is_same =
                |old: &&Certificate| old.domain == *domain && old.server == app_server.server.name;
            let old = app.state.certificates.iter().find(is_same);
            let new = check_domain(app_server, domain, old).await;
            events.extend(describe_change(old, &new));
            certificates.push(new);
        }
    }
    if certificates == app.state.certificates {
        return Ok(());
    }
    let mut tx = services.store.begin().await?;
    tx.update(app.entity.id, |app| app.state.certificates = certificates).await?;
    for (kind, message) in events {
        tx.record_event(Event::new(app.tenant_id, &app.name, kind, message));
    }
    tx.commit().await
}

/// Returns the kind and the message of the event for a change from `old` to `new`, if it has one.
fn describe_change(old: Option<&Certificate>, new: &Certificate) -> Option<(&'static str, String)> {
    let subject = format!("{} on {}", new.domain, new.server);
    let same_expiry = old.is_some_and(|old| old.expires_at == new.expires_at);
    if let Some(problem) = &new.problem {
        let is_reported = same_expiry && old.is_some_and(|old| old.problem.is_some());
        return (!is_reported).then(|| ("certificate.failed", format!("{subject}: {problem}")));
    }
    if same_expiry {
        return None;
    }
    let had_certificate = old.is_some_and(|old| old.expires_at.is_some());
    let kind = if had_certificate { "certificate.renewed" } else { "certificate.obtained" };
    let until = new.expires_at.map(String::from).unwrap_or_default();
    Some((kind, format!("{subject}, until {until}")))
}

/// Reads a domain's certificate. If it is missing or overdue, this gives Caddy time to get one.
async fn check_domain(
    app_server: &AppServer<'_>,
    domain: &str,
    old: Option<&Certificate>,
) -> Certificate {
    let server = &app_server.server.name;
    let read =
        async || tokio::time::timeout(ISSUE_TIMEOUT, read_validity(app_server, domain)).await?;
    let mut validity = read().await;
    // A reload can drop requests, so it is done once for each certificate and not in every pass.
    if validity.as_ref().is_ok_and(Validity::is_overdue)
        && old.is_none_or(|old| old.problem.is_none())
        && let Err(error) = reload_caddy(app_server).await
    {
        tracing::warn!("cannot reload Caddy on {server} to renew {domain}: {error:#}");
    }
    let mut retry = Retry::every(POLL_INTERVAL).timeout(ISSUE_TIMEOUT);
    while validity.as_ref().ok().is_none_or(Validity::is_overdue) && !retry.is_expired() {
        retry.wait().await;
        validity = read().await;
    }
    let problem = match &validity {
        Ok(validity) if validity.is_overdue() => Some(format!(
            "its certificate expires at {}, and is not being renewed: {ADVICE}",
            String::from(validity.until)
        )),
        Ok(_) => None,
        Err(error) => Some(format!("it has no certificate ({}): {ADVICE}", error.root_cause())),
    };
    Certificate {
        domain: domain.into(),
        server: server.clone(),
        expires_at: validity.ok().map(|validity| validity.until),
        problem,
    }
}

async fn reload_caddy(app_server: &AppServer<'_>) -> Result<()> {
    let lock = Lock::Server(app_server.server.entity.id);
    let _server_lock = app_server.services.store.lock(lock).await?;
    app_server.router.reload().await
}

/// Reads the dates of the certificate that Caddy presents for `domain`. The certificate is not
/// verified, because nothing is sent over the connection.
async fn read_validity(app_server: &AppServer<'_>, domain: &str) -> Result<Validity> {
    let connector = native_tls::TlsConnector::builder()
        .danger_accept_invalid_certs(true)
        .disable_built_in_roots(true)
        .build()?;
    let address = Address::loopback(app_server.server.https_port);
    let connection = app_server.host.connect(&address).await?;
    let stream =
        TlsConnector::from(connector).connect(&domain.replace('*', "any"), connection).await?;
    let presented = stream.get_ref().peer_certificate()?.context("none was presented")?;
    let certificate = openssl::x509::X509::from_der(&presented.to_der()?)?;
    Ok(Validity {
        from: to_timestamp(certificate.not_before())?,
        until: to_timestamp(certificate.not_after())?,
    })
}

fn to_timestamp(time: &Asn1TimeRef) -> Result<Timestamp> {
    let since_epoch = Asn1Time::from_unix(0)?.diff(time)?;
    let seconds = i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs);
    Ok(Timestamp(seconds * 1000))
}
