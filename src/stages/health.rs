//! `health`: waits until the wave's new instances pass their check and can serve a visitor, on
//! every server. It only looks.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::crew::Crew;
use super::facts::Rollout;
use super::probe::{Answer, Probe};
use super::visit::{self, LiveAnswers};
use super::{Context, Outcome, Stage, Target, readiness};
use crate::model::Seat;

const IMAGE_CHECK_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Health;

#[async_trait]
impl Stage for Health {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (rollout, wave, targets) = context.wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        let on_server = async |target: &Target<'_>| {
            let crew = &target.crew(&rollout.release).await?;
            let watch = |seat| {
                readiness::watch(crew, seat, &*context.out, check(context, &rollout, crew, seat))
            };
            try_join_all(wave.start.iter().map(watch)).await
        };
        try_join_all(targets.iter().map(on_server)).await.map(|_| Outcome::Done)
    }
}

async fn check(
    context: &Context,
    rollout: &Rollout,
    crew: &Crew<'_>,
    seat: &Seat,
) -> Result<String> {
    let answer = readiness::check(crew, seat).await?;
    // A warm release had visitors a moment ago.
    if seat.is_web() && !rollout.is_warm {
        let live = live_answers(context, rollout, crew.target);
        visit::judge(crew, seat, rollout, live, &*context.out).await?;
        if seat.replica == 0 {
            try_image_check(context, crew, seat).await;
        }
    }
    Ok(answer)
}

async fn live_answers(
    context: &Context,
    rollout: &Rollout,
    target: &Target<'_>,
) -> Result<LiveAnswers> {
    if let Some(earlier) = context.recall().await? {
        return Ok(earlier);
    }
    let Some(old) = &rollout.old else { return Ok(LiveAnswers::default()) };
    let crew = target.crew(old).await?;
    Ok(LiveAnswers::ask(&crew, &rollout.old_seats(), &rollout.release.service.health).await)
}

/// Warns if the image has a `HEALTHCHECK` that is not waited for, and that would not pass.
async fn try_image_check(context: &Context, crew: &Crew<'_>, seat: &Seat) {
    let release = crew.release;
    let is_unused = release.service.health.kind() != "image" && release.service.artifact.is_none();
    if release.artifact.health_check.is_none() || !is_unused {
        return;
    }
    let probe = Probe::new(crew, seat);
    let problem = match tokio::time::timeout(IMAGE_CHECK_TIMEOUT, probe.image_check()).await {
        Ok(Ok(Answer::Passed(_))) => return,
        Ok(Ok(Answer::Failed(answer))) => answer,
        Ok(Err(error)) => format!("the image's HEALTHCHECK cannot be run: {error:#}"),
        Err(_) => "the image's HEALTHCHECK is slow to end".into(),
    };
    context.say(format!("warning: {problem}. To wait for it, set `health: {{kind: image}}`"));
}
