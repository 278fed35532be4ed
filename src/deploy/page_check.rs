//! Asks an instance for a page as a visitor would: at the port that Caddy uses, by the app's domain.
//!
//! A health check can pass while no visitor can be served. One page says little about an app,
//! though, so a bad answer fails a rollout only where the live release gives a better one.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, bail};
use futures_util::future::join_all;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::journal::Rollout;
use super::probe::{self, Probe};
use super::replica_set::ReplicaSet;
use super::{Fault, readiness};
use crate::host::Output;
use crate::host::retry::Retry;
use crate::model::{App, Health, RunKind, Seat};
use crate::store::JournalEntry;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_DOMAINS: usize = 10;
const ANOTHER_PAGE: &str = "If that answer is meant, name another page in `health.visit`";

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
            // A login, or a rate limit.
            401 | 429 => Self::Served,
            402..500 => Self::Refused,
            _ => Self::Served,
        }
    }
}

/// How frameworks answer a request for a host name that they do not know.
fn is_bad_host(status: u16) -> bool {
    matches!(status, 400 | 421)
}

/// Advice for a status that can mean that the app does not accept `domain`.
pub fn host_advice(status: u16, domain: &str) -> Option<String> {
    (is_bad_host(status) || status == 403)
        .then(|| format!("see that {domain} is among the app's allowed hosts"))
}

/// The app's domains as visitors send them.
pub fn domains(app: &App) -> Vec<String> {
    let domains = app.domains.iter().take(MAX_DOMAINS);
    let hosts: Vec<_> = domains.map(|domain| domain.replace('*', "health")).collect();
    if hosts.is_empty() { vec!["localhost".into()] } else { hosts }
}

fn page(health: &Health) -> &str {
    health.visit.as_deref().unwrap_or("/")
}

/// The status of one request, or why there was none.
async fn request(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    domain: &str,
    page: &str,
) -> Result<u16, String> {
    let probe = Probe::new(replica_set, seat);
    let answer = async {
        match probe.get(domain, page).await {
            Ok(answer) => Ok(answer.status().as_u16()),
            // A gRPC server speaks only HTTP/2.
            Err(_) if probe.grpc().await.is_ok() => Ok(StatusCode::OK.as_u16()),
            Err(error) => Err(format!("{error:#}")),
        }
    };
    tokio::time::timeout(REQUEST_TIMEOUT, answer).await.unwrap_or(Err(probe::TIMED_OUT.into()))
}

/// Repeats the request until its answer is `enough`, or the time is up.
async fn request_until(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    domain: &str,
    timeout: Duration,
    enough: impl Fn(u16) -> bool,
) -> Result<u16, String> {
    let mut retry = Retry::every(RETRY_PAUSE).timeout(timeout);
    loop {
        let answer =
            request(replica_set, seat, domain, page(&replica_set.release.service.health)).await;
        if answer.as_ref().is_ok_and(|status| enough(*status)) || retry.is_expired() {
            return answer;
        }
        retry.wait().await;
    }
}

/// Whether each web instance among `seats` gives a visitor an answer of some kind.
pub async fn all_answer(replica_set: &ReplicaSet<'_>, seats: &[Seat]) -> bool {
    let domain = domains(replica_set.target.app).swap_remove(0);
    let web = seats.iter().filter(|seat| seat.is_web());
    let page = page(&replica_set.release.service.health);
    join_all(web.map(|seat| request(replica_set, seat, &domain, page)))
        .await
        .iter()
        .all(Result::is_ok)
}

/// For a live instance that has passed its check: why a visitor cannot be served all the same.
pub async fn check_live_instance(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    timeout: Duration,
) -> Option<String> {
    let health = &replica_set.release.service.health;
    // These checks have already come by the visitor's way, and asked what the user chose.
    if health.path.is_some() || health.kind() == "grpc" {
        return None;
    }
    let domain = domains(replica_set.target.app).swap_remove(0);
    match request_until(replica_set, seat, &domain, timeout, |_| true).await {
        Ok(status) if is_bad_host(status) => {
            Some(format!("{}. {ANOTHER_PAGE}", describe(status, &domain, page(health))))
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
    /// Asks the old release's instances on one server. A domain that gets no answer is left out.
    pub async fn ask(old: &ReplicaSet<'_>, seats: &[Seat], new: &Health) -> Self {
        let mut answers = BTreeMap::new();
        for seat in seats.iter().filter(|seat| seat.is_web()).take(2) {
            let domains = domains(old.target.app);
            let asked = domains.iter().map(|domain| request(old, seat, domain, page(new)));
            for (domain, answer) in domains.iter().zip(join_all(asked).await) {
                answers.extend(answer.map(|status| (domain.clone(), status)));
            }
            if !answers.is_empty() {
                break;
            }
        }
        Self(answers)
    }
}

/// Judges a new web instance that has passed its check. `live` is awaited only if it is needed.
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
    // An HTTP check has shown that it answers. After any other, it may not be listening yet.
    let has_answered = health.kind() == "http";
    let timeout = if has_answered { Duration::ZERO } else { health.timeout.0 };
    let mut domains = domains(replica_set.target.app);
    if seat.replica > 0 {
        // The first replica answers for the release. Of the others it is enough that they answer.
        domains.truncate(usize::from(!has_answered));
    }
    let asked =
        domains.iter().map(|domain| request_until(replica_set, seat, domain, timeout, |_| true));
    let answers = join_all(asked).await;
    let is_fine = |answer: &Result<u16, String>| {
        answer.as_ref().is_ok_and(|status| seat.replica > 0 || Grade::of(*status) == Grade::Served)
    };
    if answers.iter().all(is_fine) {
        return Ok(());
    }

    let LiveAnswers(live) = live.await?;
    for (domain, answer) in domains.iter().zip(answers) {
        let live = live.get(domain).copied();
        match answer {
            Ok(status) => compare(replica_set, seat, rollout, domain, (status, live), out).await?,
            Err(error) if has_answered => {
                let problem = format!("a visitor's GET {} gets no answer: {error}", page(health));
                if live.is_some() && is_decisive(rollout) {
                    let again =
                        request_until(replica_set, seat, domain, health.timeout.0, |_| true);
                    let Ok(status) = again.await else {
                        bail!(Fault(format!("{problem}, and the live release gives one")));
                    };
                    compare(replica_set, seat, rollout, domain, (status, live), out).await?;
                } else {
                    out.say(&format!("warning: {problem}"));
                }
            }
            Err(error) => {
                let problem = format!(
                    "the health check passes, but a visitor gets no answer: {}. \
                     An app that serves no visitors needs `service.web: false`",
                    readiness::why_silent(replica_set, seat, &error).await
                );
                if rollout.kind != RunKind::Rollback && !(live.is_none() && may_be_silent(rollout))
                {
                    bail!(Fault(problem));
                }
                out.say(&format!("warning: {problem}"));
            }
        }
    }
    Ok(())
}

/// Whether a worse answer than the live release's fails the rollout. A health path says what the
/// app is to be judged by instead, and a rollback names its release.
fn is_decisive(rollout: &Rollout) -> bool {
    let health = &rollout.release.service.health;
    rollout.kind != RunKind::Rollback && (health.path.is_none() || health.visit.is_some())
}

/// Whether the live release, too, can have gone live without ever answering a visitor.
fn may_be_silent(rollout: &Rollout) -> bool {
    let old = rollout.old.as_ref().map(|old| &old.service);
    old.is_some_and(|old| old.web && old.health.kind() != "http")
}

/// `statuses` are the new release's and the live one's.
async fn compare(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    rollout: &Rollout,
    domain: &str,
    statuses: (u16, Option<u16>),
    out: &dyn Output,
) -> Result<()> {
    let health = &replica_set.release.service.health;
    let (mut status, live) = statuses;
    let better = live.filter(|live| Grade::of(*live) > Grade::of(status));
    let Some(live) = better else {
        // Many an API has nothing at `/`.
        if Grade::of(status) == Grade::Broken || status == 403 {
            out.say(&format!(
                "warning: {}. {ANOTHER_PAGE}",
                describe(status, domain, page(health))
            ));
        }
        return Ok(());
    };
    let is_decisive =
        is_decisive(rollout) || (is_bad_host(status) && rollout.kind != RunKind::Rollback);
    if is_decisive && status >= 500 {
        // It may still be warming up.
        let again =
            request_until(replica_set, seat, domain, health.timeout.0, |status| status < 500);
        status = again.await.unwrap_or(status);
        if Grade::of(status) >= Grade::of(live) {
            return Ok(());
        }
    }
    let problem =
        format!("{}. The live release answers {live}", describe(status, domain, page(health)));
    if is_decisive {
        bail!(Fault(format!("{problem}. {ANOTHER_PAGE}")));
    }
    out.say(&format!("warning: {problem}"));
    Ok(())
}
