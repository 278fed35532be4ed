//! `health`: waits until the wave's new instances pass their check and can serve a visitor, on
//! every server. It only looks.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::{Context, Outcome, Stage};
use crate::deploy::ReplicaSet;
use crate::deploy::journal::Rollout;
use crate::deploy::page_check::{self, LiveAnswers};
use crate::deploy::probe::Answer;
use crate::deploy::{AppServer, readiness};
use crate::model::Seat;
use crate::pipeline::{Kind, Scope};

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
        let (rollout, wave, targets) = context.wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        let on_server = async |target: &AppServer<'_>| {
            let replica_set = &target.replica_set(&rollout.release).await?;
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
        try_join_all(targets.iter().map(on_server)).await.map(|_| Outcome::Done)
    }
}

async fn check(
    context: &Context,
    rollout: &Rollout,
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
) -> Result<String> {
    let answer = readiness::check(replica_set, seat).await?;
    // A warm release had visitors a moment ago.
    if seat.is_web() && !rollout.is_warm {
        let live = live_answers(context, rollout, replica_set.target);
        page_check::check_new_instance(replica_set, seat, rollout, live, &*context.out).await?;
        if seat.replica == 0 {
            try_image_check(context, replica_set, seat).await;
        }
    }
    Ok(answer)
}

async fn live_answers(
    context: &Context,
    rollout: &Rollout,
    target: &AppServer<'_>,
) -> Result<LiveAnswers> {
    if let Some(earlier) = context.recall().await? {
        return Ok(earlier);
    }
    let Some(old) = &rollout.old else { return Ok(LiveAnswers::default()) };
    let replica_set = target.replica_set(old).await?;
    Ok(LiveAnswers::ask(&replica_set, &rollout.old_seats(), &rollout.release.service.health).await)
}

/// Warns if the image has a `HEALTHCHECK` that is not waited for, and that would not pass.
async fn try_image_check(context: &Context, replica_set: &ReplicaSet<'_>, seat: &Seat) {
    let release = replica_set.release;
    let is_unused = release.service.health.kind() != "image" && release.service.artifact.is_none();
    if release.artifact.health_check.is_none() || !is_unused {
        return;
    }
    let probe = replica_set.probe(seat);
    let problem = match tokio::time::timeout(IMAGE_CHECK_TIMEOUT, probe.image_check()).await {
        Ok(Ok(Answer::Passed(_))) => return,
        Ok(Ok(Answer::Failed(answer))) => answer,
        Ok(Err(error)) => format!("the image's HEALTHCHECK cannot be run: {error:#}"),
        Err(_) => "the image's HEALTHCHECK is slow to end".into(),
    };
    context.say(format!("warning: {problem}. To wait for it, set `health: {{kind: image}}`"));
}
