//! Reads the certificate that each domain really presents, and sees to it that it is renewed.
//!
//! Caddy renews a certificate by itself when a third of its life is left. One with less than a
//! quarter left is overdue: Caddy is reloaded, which has it try again at once.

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
const PATIENCE: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(500);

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

async fn check_app(services: &Services, app: App) -> Result<()> {
    let (mut certificates, mut events) = (Vec::new(), Vec::new());
    for target in AppServer::all(services, &app).await?.iter().filter(|_| app.tls != Tls::Off) {
        for domain in &app.domains {
            let before = app
                .state
                .certificates
                .iter()
                .find(|known| known.domain == *domain && known.server == target.server.name);
            let now = check(target, domain, before).await;
            let place = format!("{domain} on {}", now.server);
            let until = now.expires_at.map(String::from).unwrap_or_default();
            events.extend(match (&now.problem, before) {
                (Some(_), Some(before))
                    if before.problem.is_some() && before.expires_at == now.expires_at =>
                {
                    None
                }
                (Some(problem), _) => Some(("certificate.failed", format!("{place}: {problem}"))),
                (None, Some(before)) if before.expires_at == now.expires_at => None,
                (None, Some(before)) if before.expires_at.is_some() => {
                    Some(("certificate.renewed", format!("{place}, until {until}")))
                }
                (None, _) => Some(("certificate.obtained", format!("{place}, until {until}"))),
            });
            certificates.push(now);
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

async fn check(target: &AppServer<'_>, domain: &str, before: Option<&Certificate>) -> Certificate {
    let is_overdue = |&(from, until): &(Timestamp, Timestamp)| {
        until.since(Timestamp::now()) < until.since(from) / 4
    };
    let read = async || tokio::time::timeout(PATIENCE, validity(target, domain)).await?;
    let mut seen = read().await;
    // A reload can cost requests, so there is one for each certificate, and not one at each look.
    if seen.as_ref().is_ok_and(is_overdue) && before.is_none_or(|before| before.problem.is_none()) {
        let reload = async {
            let _held = target.services.store.lock(Lock::Server(target.server.entity.id)).await?;
            target.router.reload().await
        };
        if let Err(error) = reload.await {
            tracing::warn!("cannot have Caddy on {} renew {domain}: {error:#}", target.server.name);
        }
    }
    let mut retry = Retry::every(POLL).timeout(PATIENCE);
    while seen.as_ref().ok().is_none_or(is_overdue) && !retry.is_expired() {
        retry.wait().await;
        seen = read().await;
    }
    let advice =
        "check that its DNS leads to the server, that ports 80 and 443 are open, and Caddy's log";
    let problem = match &seen {
        Ok(valid) => is_overdue(valid).then(|| {
            format!(
                "its certificate ends at {}, and is not being renewed: {advice}",
                String::from(valid.1)
            )
        }),
        Err(error) => Some(format!("it has no certificate ({}): {advice}", error.root_cause())),
    };
    Certificate {
        domain: domain.into(),
        server: target.server.name.clone(),
        expires_at: seen.ok().map(|(_, until)| until),
        problem,
    }
}

/// From when and until when. The certificate is only read, and not trusted with anything.
async fn validity(target: &AppServer<'_>, domain: &str) -> Result<(Timestamp, Timestamp)> {
    let connector = native_tls::TlsConnector::builder()
        .danger_accept_invalid_certs(true)
        .disable_built_in_roots(true)
        .build()?;
    let connection = target.host.connect(&Address::loopback(target.server.https_port)).await?;
    let stream =
        TlsConnector::from(connector).connect(&domain.replace('*', "any"), connection).await?;
    let presented = stream.get_ref().peer_certificate()?.context("none was presented")?;
    let certificate = openssl::x509::X509::from_der(&presented.to_der()?)?;
    let time = |time: &Asn1TimeRef| {
        let since_epoch = Asn1Time::from_unix(0)?.diff(time)?;
        anyhow::Ok(Timestamp(
            (i64::from(since_epoch.days) * 86_400 + i64::from(since_epoch.secs)) * 1000,
        ))
    };
    Ok((time(certificate.not_before())?, time(certificate.not_after())?))
}
