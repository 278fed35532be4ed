//! `health`: waits until the wave's new instances pass their check and can serve a visitor, on
//! every server.
//!
//! It changes nothing, so it can be repeated and needs no undo.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::{Context, CurrentWave, Outcome, Stage};
use crate::deploy::journal::Rollout;
use crate::deploy::page_check::{self, LiveAnswers};
use crate::deploy::probe::Answer;
use crate::deploy::{AppServer, ReplicaSet, readiness};
use crate::host::test_timeouts;
use crate::model::Seat;
use crate::pipeline::{Kind, Scope};

/// This is short, because the check leads only to a warning, and it adds to the gap of `recreate`.
const IMAGE_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

pub const KIND: Kind = Kind {
    follows: Some(("start", "there would be nothing to check")),
    wrong_keys: &[("timeout", "set `service.health.timeout`")],
    needs_workspace: false,
    ..Kind::new("health", Scope::Server)
};

pub struct Health;

#[async_trait]
impl Stage for Health {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        let on_server = async |app_server: &AppServer<'_>| {
            let replica_set = &app_server.replica_set(&rollout.release).await?;
            let watch = |seat| {
                readiness::watch(
                    replica_set,
                    seat,
                    &*context.out,
                    check(context, &rollout, replica_set, seat),
                )
            };
            try_join_all(wave.start.iter().map(watch)).await
        };
        try_join_all(app_servers.iter().map(on_server)).await?;
        Ok(Outcome::Done)
    }
}

/// Runs the health check, and then requests a page as a visitor would. Returns the check's message.
async fn check(
    context: &Context,
    rollout: &Rollout,
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
) -> Result<String> {
    let answer = readiness::check(replica_set, seat).await?;
    // A standby release served visitors recently, so it needs no page check.
    if seat.is_web() && !rollout.is_warm {
        let live = live_answers(context, rollout, replica_set.app_server);
        page_check::check_new_instance(replica_set, seat, rollout, live, &*context.out).await?;
        if seat.replica == 0 {
            warn_if_image_check_fails(context, replica_set, seat).await;
        }
    }
    Ok(answer)
}

/// How the live instances answer a visitor, or answered before the strategy stopped them.
async fn live_answers(
    context: &Context,
    rollout: &Rollout,
    app_server: &AppServer<'_>,
) -> Result<LiveAnswers> {
    if let Some(recorded) = context.read_entry().await? {
        return Ok(recorded);
    }
    let Some(old) = &rollout.old else { return Ok(LiveAnswers::default()) };
    let replica_set = app_server.replica_set(old).await?;
    Ok(LiveAnswers::ask(&replica_set, &rollout.old_seats(), &rollout.release.service.health).await)
}

/// Warns if the image has a `HEALTHCHECK` that Cutover does not wait for, and that would fail.
async fn warn_if_image_check_fails(context: &Context, replica_set: &ReplicaSet<'_>, seat: &Seat) {
    let release = replica_set.release;
    let is_unused = release.service.health.kind() != "image" && release.service.artifact.is_none();
    if release.artifact.health_check.is_none() || !is_unused {
        return;
    }
    let probe = replica_set.probe(seat);
    let timeout = test_timeouts::get("image-check", IMAGE_CHECK_TIMEOUT);
    let problem = match tokio::time::timeout(timeout, probe.image_check()).await {
        Ok(Ok(Answer::Passed(_))) => return,
        Ok(Ok(Answer::Failed(answer))) => answer,
        Ok(Err(error)) => format!("the image's HEALTHCHECK cannot be run: {error:#}"),
        Err(_) => "the image's HEALTHCHECK did not finish in time".into(),
    };
    context.say(format!("warning: {problem}. To wait for it, set `health: {{kind: image}}`"));
}
