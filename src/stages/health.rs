//! `health`: waits until each new instance answers over HTTP, asked directly and not through Caddy.
//!
//! It only looks, except that after a failure it restarts a live instance that is itself unwell.

use std::time::{Duration, Instant};

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use http_body_util::Empty;

use super::context::Target;
use super::facts::Rollout;
use super::{Context, Fault, Outcome, Stage};
use crate::host::{Address, http};
use crate::model::Health as Check;
use crate::runtime::Instance;

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const PROBE_TIME: Duration = Duration::from_secs(10);
const EXIT_POLL: Duration = Duration::from_millis(100);
/// How long the live instance gets to show that it is well.
const LIVE_PATIENCE: Duration = Duration::from_secs(5);
const LAST_LINES: usize = 40;

pub struct Health;

#[async_trait]
impl Stage for Health {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.need().await?;
        let targets = context.targets(&rollout).await?;
        let checked =
            try_join_all(targets.iter().map(|target| check_new(context, target, &rollout))).await;
        if checked.is_err() {
            for target in &targets {
                if let Err(error) = check_live(context, target).await {
                    context.say(format!("warning: cannot restart the live instance: {error:#}"));
                }
            }
        }
        checked.map(|_| Outcome::Done)
    }
}

async fn check_new(context: &Context, target: &Target<'_>, rollout: &Rollout) -> Result<()> {
    let (instance, check) = (target.new_instance(), &rollout.release.service.health);
    let exit = async {
        loop {
            tokio::time::sleep(EXIT_POLL).await;
            if let Some(how) = target.runtime.exit(instance).await? {
                return anyhow::Ok(how);
            }
        }
    };
    let problem = tokio::select! {
        how = exit => format!("the new instance {}", how?),
        answer = await_answer(target, instance, check, check.timeout.0) => match answer {
            Ok(answer) => {
                context.say(answer);
                return Ok(());
            }
            Err(None) => {
                let port = rollout.release.port().map_err(Fault)?;
                format!("no answer within {}: the app must listen on 0.0.0.0, port {port}", check.timeout)
            }
            Err(Some(answer)) => format!("not healthy within {}: {answer}", check.timeout),
        },
    };
    let output = target.runtime.last_output(instance, LAST_LINES).await;
    if !output.is_empty() {
        context.say(format!("its last output:\n{output}"));
    }
    Err(Fault(problem).into())
}

async fn check_live(context: &Context, target: &Target<'_>) -> Result<()> {
    let live = context.store().read().live_release(&context.app).await?;
    if let (Some(live), Some(instance)) = (live, target.old_instance())
        && await_answer(target, instance, &live.service.health, LIVE_PATIENCE).await.is_err()
    {
        context
            .say(format!("v{}, which is live, is not healthy either: restarting it", live.version));
        target.runtime.restart(instance).await?;
    }
    Ok(())
}

/// Probes until an answer passes. If none does, the error is the last answer, if there was any.
async fn await_answer(
    target: &Target<'_>,
    instance: Instance<'_>,
    check: &Check,
    patience: Duration,
) -> Result<String, Option<String>> {
    let began = Instant::now();
    let mut last = None;
    while let Some(left) = patience.checked_sub(began.elapsed()) {
        match tokio::time::timeout(left.min(PROBE_TIME), probe(target, instance, check)).await {
            Ok(Ok((true, answer))) => return Ok(answer),
            Ok(Ok((false, answer))) => last = Some(answer),
            _ => {}
        }
        // A tenth of the time so far: a quick app is seen at once, and a slow one is not pestered.
        tokio::time::sleep((began.elapsed() / 10).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
    }
    Err(last)
}

/// Whether the answer passes, and the answer in words.
async fn probe(
    target: &Target<'_>,
    instance: Instance<'_>,
    check: &Check,
) -> Result<(bool, String)> {
    let path = check.path.as_deref().unwrap_or("/");
    // As a visitor's request would look: apps refuse unknown hosts, and redirect plain HTTP.
    let domain = instance
        .app
        .domains
        .first()
        .map_or("localhost".into(), |domain| domain.replace('*', "health"));
    let request = ::http::Request::get(path)
        .header("host", &domain)
        .header("x-forwarded-host", &domain)
        .header("x-forwarded-proto", "https")
        .header("accept", "*/*")
        .header("user-agent", "cutover-health")
        .body(Empty::<Bytes>::new())?;
    let answer = http::send(&*target.host, &Address::loopback(instance.port), request).await?;
    let status = answer.status();
    let passes = if check.path.is_some() { status.is_success() } else { status.as_u16() < 500 };
    let location = answer.headers().get("location").and_then(|location| location.to_str().ok());
    let location = location.map(|location| format!(", Location: {location}")).unwrap_or_default();
    Ok((passes, format!("GET {path} answered {status}{location}")))
}
