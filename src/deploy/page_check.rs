//! Requests a page from an instance as a visitor would: on Caddy's upstream port, by the app's
//! domain.
//!
//! A health check can pass while no visitor can be served. But one page says little about an app,
//! so a bad response fails a rollout only if the live release gives a better one.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::host_names::{domains, host_advice, is_bad_host};
use super::journal::Rollout;
use super::probe;
use super::replica_set::ReplicaSet;
use super::{Fault, listening};
use crate::host::Output;
use crate::host::retry::Retry;
use crate::model::{Health, RunKind, Seat};
use crate::store::JournalEntry;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const OTHER_PAGE_ADVICE: &str = "If that answer is intended, name another page in `health.visit`";

/// The status that the live release gave on each domain, before a strategy stopped it.
#[derive(Default, Serialize, Deserialize)]
pub struct LiveAnswers(BTreeMap<String, u16>);

impl JournalEntry for LiveAnswers {
    const NAME: &'static str = "live_answers";
}

/// What a status means for a visitor, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Grade {
    Broken,
    Refused,
    Served,
}

impl Grade {
    fn of(status: u16) -> Self {
        match status {
            400 | 421 | 500.. => Self::Broken,
            // A login prompt or a rate limit shows that the app works.
            401 | 429 => Self::Served,
            402..500 => Self::Refused,
            _ => Self::Served,
        }
    }
}

fn page(health: &Health) -> &str {
    health.visit.as_deref().unwrap_or("/")
}

/// Sends one request. Returns the status of the response, or why there was none.
async fn request(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    domain: &str,
    page: &str,
) -> Result<u16, String> {
    let probe = replica_set.probe(seat);
    let response = async {
        match probe.get(domain, page).await {
            Ok(response) => Ok(response.status().as_u16()),
            // A gRPC server speaks only HTTP/2.
            Err(_) if probe.grpc().await.is_ok() => Ok(StatusCode::OK.as_u16()),
            Err(error) => Err(format!("{error:#}")),
        }
    };
    tokio::time::timeout(REQUEST_TIMEOUT, response).await.unwrap_or(Err(probe::TIMED_OUT.into()))
}

/// Repeats the request until its status passes `accept`, or the time is up.
async fn request_until(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    domain: &str,
    timeout: Duration,
    accept: impl Fn(u16) -> bool,
) -> Result<u16, String> {
    let mut retry = Retry::every(RETRY_INTERVAL).timeout(timeout);
    loop {
        let response =
            request(replica_set, seat, domain, page(&replica_set.release.service.health)).await;
        if response.as_ref().is_ok_and(|status| accept(*status)) || retry.is_expired() {
            return response;
        }
        retry.wait().await;
    }
}

fn any_status(_status: u16) -> bool {
    true
}

/// Whether each web instance among `seats` gives a visitor a response of any kind.
pub async fn all_answer(replica_set: &ReplicaSet<'_>, seats: &[Seat]) -> bool {
    let domain = domains(replica_set.app_server.app).swap_remove(0);
    let web = seats.iter().filter(|seat| seat.is_web());
    let page = page(&replica_set.release.service.health);
    let responses = join_all(web.map(|seat| request(replica_set, seat, &domain, page))).await;
    responses.iter().all(Result::is_ok)
}

/// Checks the page on a live instance that has passed its health check. Returns why a visitor
/// cannot be served, if that is so.
pub async fn check_live_instance(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    timeout: Duration,
) -> Option<String> {
    let health = &replica_set.release.service.health;
    // These health checks already use the visitor's port, with the request that the user chose.
    if health.path.is_some() || health.kind() == "grpc" {
        return None;
    }
    let domain = domains(replica_set.app_server.app).swap_remove(0);
    match request_until(replica_set, seat, &domain, timeout, any_status).await {
        Ok(status) if is_bad_host(status) => {
            Some(format!("{}. {OTHER_PAGE_ADVICE}", describe(status, &domain, page(health))))
        }
        Ok(_) => None,
        Err(error) => Some(format!("a visitor gets no answer: {error}")),
    }
}

fn describe(status: u16, domain: &str, page: &str) -> String {
    let advice = host_advice(status, domain).map(|advice| format!(": {advice}"));
    format!(
        "a visitor's GET {page} on {domain} is answered with {status}{}",
        advice.unwrap_or_default()
    )
}

impl LiveAnswers {
    /// Requests the `new` release's page from the old release's instances on one server. A domain
    /// that gets no response is left out.
    pub async fn ask(old: &ReplicaSet<'_>, seats: &[Seat], new: &Health) -> Self {
        let mut answers = BTreeMap::new();
        for seat in seats.iter().filter(|seat| seat.is_web()).take(2) {
            let domains = domains(old.app_server.app);
            let requests = domains.iter().map(|domain| request(old, seat, domain, page(new)));
            for (domain, response) in domains.iter().zip(join_all(requests).await) {
                answers.extend(response.map(|status| (domain.clone(), status)));
            }
            if !answers.is_empty() {
                break;
            }
        }
        Self(answers)
    }
}

/// Checks the page on a new web instance that has passed its health check. `live` is awaited only
/// if a response is bad enough to need comparing.
pub async fn check_new_instance(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    rollout: &Rollout,
    live: impl Future<Output = Result<LiveAnswers>>,
    out: &dyn Output,
) -> Result<()> {
    let health = &replica_set.release.service.health;
    if health.kind() == "grpc" {
        return Ok(());
    }
    // An HTTP check has shown that the instance responds. After others, it may not listen yet.
    let has_responded = health.kind() == "http";
    let timeout = if has_responded { Duration::ZERO } else { health.timeout.0 };
    let mut domains = domains(replica_set.app_server.app);
    // The first replica is checked on behalf of the release. The others only have to respond.
    let is_first = seat.replica == 0;
    if !is_first {
        domains.truncate(if has_responded { 0 } else { 1 });
    }
    let requests =
        domains.iter().map(|domain| request_until(replica_set, seat, domain, timeout, any_status));
    let responses = join_all(requests).await;
    let is_fine = |status: &u16| !is_first || Grade::of(*status) == Grade::Served;
    if responses.iter().all(|response| response.as_ref().is_ok_and(is_fine)) {
        return Ok(());
    }

    let LiveAnswers(live) = live.await?;
    for (domain, response) in domains.iter().zip(responses) {
        let live_status = live.get(domain).copied();
        let comparison = Comparison { replica_set, seat, rollout, domain, live_status, out };
        match response {
            Ok(status) => comparison.check_status(status).await?,
            Err(error) if has_responded => comparison.check_failed_request(&error).await?,
            Err(error) => comparison.check_never_responded(&error).await?,
        }
    }
    Ok(())
}

/// Compares a new instance with the live release, on one domain. Each check passes, warns or fails
/// the rollout.
struct Comparison<'a> {
    replica_set: &'a ReplicaSet<'a>,
    seat: &'a Seat,
    rollout: &'a Rollout,
    domain: &'a str,
    /// The status of the live release's response, if it gave one.
    live_status: Option<u16>,
    out: &'a dyn Output,
}

impl Comparison<'_> {
    /// Handles a response from the new instance.
    async fn check_status(&self, mut status: u16) -> Result<()> {
        let better = self.live_status.filter(|live| Grade::of(*live) > Grade::of(status));
        let Some(live) = better else {
            // Other 4xx statuses get no warning, because many APIs have nothing at `/`.
            if Grade::of(status) == Grade::Broken || status == 403 {
                self.warn(&format!("{}. {OTHER_PAGE_ADVICE}", self.describe(status)));
            }
            return Ok(());
        };
        let is_fatal = self.is_enforced() || (is_bad_host(status) && !self.is_rollback());
        if is_fatal && status >= 500 {
            // The instance may still be warming up.
            status = self.retry_until(|status| status < 500).await.unwrap_or(status);
            if Grade::of(status) >= Grade::of(live) {
                return Ok(());
            }
        }
        let problem = format!("{}. The live release answers {live}", self.describe(status));
        if is_fatal {
            bail!(Fault(format!("{problem}. {OTHER_PAGE_ADVICE}")));
        }
        self.warn(&problem);
        Ok(())
    }

    /// Handles a failed request to an instance that has responded to its HTTP health check.
    async fn check_failed_request(&self, error: &str) -> Result<()> {
        let problem = format!("a visitor's GET {} gets no answer: {error}", page(self.health()));
        if self.live_status.is_none() || !self.is_enforced() {
            self.warn(&problem);
            return Ok(());
        }
        match self.retry_until(any_status).await {
            Ok(status) => self.check_status(status).await,
            Err(_) => bail!(Fault(format!("{problem}, and the live release gives one"))),
        }
    }

    /// Handles an instance that has not responded to any HTTP request.
    async fn check_never_responded(&self, error: &str) -> Result<()> {
        let problem = format!(
            "the health check passes, but a visitor gets no answer: {}. \
             An app that serves no visitors needs `service.web: false`",
            listening::diagnose(self.replica_set, self.seat, error).await
        );
        // Without an HTTP health check, the old release may also have gone live without responding.
        let old = self.rollout.old.as_ref().map(|old| &old.service);
        let is_no_worse = self.live_status.is_none()
            && old.is_some_and(|old| old.web && old.health.kind() != "http");
        if !self.is_rollback() && !is_no_worse {
            bail!(Fault(problem));
        }
        self.warn(&problem);
        Ok(())
    }

    /// Whether a worse response than the live release's fails the rollout. It does not if the user
    /// has chosen a health path to check instead, or has chosen the release by rolling back.
    fn is_enforced(&self) -> bool {
        let health = &self.rollout.release.service.health;
        !self.is_rollback() && (health.path.is_none() || health.visit.is_some())
    }

    fn is_rollback(&self) -> bool {
        self.rollout.kind == RunKind::Rollback
    }

    fn health(&self) -> &Health {
        &self.replica_set.release.service.health
    }

    async fn retry_until(&self, accept: impl Fn(u16) -> bool) -> Result<u16, String> {
        let timeout = self.health().timeout.0;
        request_until(self.replica_set, self.seat, self.domain, timeout, accept).await
    }

    fn describe(&self, status: u16) -> String {
        describe(status, self.domain, page(self.health()))
    }

    fn warn(&self, problem: &str) {
        self.out.say(&format!("warning: {problem}"));
    }
}
