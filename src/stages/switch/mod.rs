//! `switch`: moves traffic as the wave says, and has each router confirm it. A canary is then
//! held and judged, and after the last wave the release is recorded.
//!
//! Writing a route and recording a release both come out the same when repeated. Undoing routes
//! back, and waits for the requests that the new instances have already taken.

mod canary;

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::{CancelPolicy, Context, Outcome, Stage};
use crate::deploy::Fault;
use crate::deploy::each;
use crate::deploy::journal::Rollout;
use crate::model::{Live, RunKind, RunState, Seat};
use crate::pipeline::{Kind, Scope, Step};
use crate::router::Route;
use crate::runtime::Autostart;
use crate::store::Topic;

pub const KIND: Kind = Kind {
    follows: Some(("health", "traffic would switch without a health check")),
    leads_to: Some(("drain", "the old instance would never stop")),
    needs_workspace: false,
    ..Kind::new("switch", Scope::Server)
};

pub struct Switch;

#[async_trait]
impl Stage for Switch {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (rollout, wave, targets) = context.wave().await?;
        let live = context.is_last_wave().then(|| rollout.outcome(context.run.entity.id));
        let routed =
            wave.split.iter().map(|(seat, _)| seat).filter(|seat| seat.slot == rollout.slot);
        let new: Vec<Seat> =
            routed.chain(wave.start.iter().filter(|seat| !seat.is_web())).cloned().collect();
        // A stage of the user's, or a restart of Cutover's machine, may lie between the health check and now.
        each(&targets, |target| async {
            let replica_set = target.replica_set(&rollout.release).await?;
            if let Some((seat, how)) = replica_set.down_instances(&new).await?.first() {
                bail!(Fault(format!(
                    "{seat} on {} {how} before it got traffic",
                    target.server.name
                )));
            }
            replica_set.set_autostart(&new, Autostart::Enabled).await
        })
        .await?;
        let observed = wave.hold || live.is_some_and(|live| live.watch.is_some());
        each(&targets, |target| async {
            target
                .switch_and_verify(
                    &Route { sticky: wave.hold, observed, ..target.route(&wave.split) },
                    &*context.out,
                )
                .await?;
            match &rollout.old {
                Some(old) if !wave.retire.is_empty() => {
                    target
                        .replica_set(old)
                        .await?
                        .set_autostart(&wave.retire, Autostart::Disabled)
                        .await
                }
                _ => Ok(()),
            }
        })
        .await?;
        if wave.hold {
            return canary::hold(context, &rollout, &wave, &targets).await;
        }
        let place = targets
            .first()
            .and_then(|target| context.app.url(&target.server))
            .map(|url| format!(" at {url}"));
        context.say(match live {
            Some(live) if live.slot.is_some() && !rollout.release.service.web => {
                format!("v{} is live, with no web process", live.version)
            }
            _ if wave.split.is_empty() => "visitors get a 503".into(),
            Some(live) => format!("v{} is live{}", live.version, place.unwrap_or_default()),
            None => format!(
                "traffic goes to {}",
                wave.split.iter().map(|(seat, _)| seat.to_string()).collect::<Vec<_>>().join(", ")
            ),
        });
        if live.is_some() {
            record(context, &rollout, live, true).await?;
        }
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let (rollout, wave, targets) = context.wave().await?;
        let (before, out) = (rollout.split_before(context.wave_index()), &*context.out);
        each(&targets, |target| async {
            // Where Caddy follows the file, writing it is enough, and needs no answer from a Caddy that is stuck.
            match rollout.reloading.contains(&target.server.entity.id) {
                true => target.switch_and_verify(&target.route(&before), out).await,
                false => target.write_route(&target.route(&before)).await,
            }
        })
        .await?;
        if context.is_last_wave() {
            record(context, &rollout, rollout.before, false).await?;
        }
        context.say("traffic goes where it went before");
        let leaving: Vec<_> = wave
            .split
            .iter()
            .map(|(seat, _)| seat.clone())
            .filter(|seat| before.iter().all(|(kept, _)| kept != seat))
            .collect();
        each(&targets, |target| async {
            if let Some(old) = &rollout.old {
                target
                    .replica_set(old)
                    .await?
                    .set_autostart(&wave.retire, Autostart::Enabled)
                    .await?;
            }
            target
                .replica_set(&rollout.release)
                .await?
                .wait_until_drained(&leaving, rollout.release.service.drain.0, out)
                .await;
            Ok(())
        })
        .await
        .map(drop)
    }

    /// Only its hold gives way to a cancel: a route that is being written must land before it is undone.
    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Uninterruptible
    }
}

/// Records `live`: the rollout's release if it is `made`, and otherwise what that had displaced.
async fn record(
    context: &Context,
    rollout: &Rollout,
    live: Option<Live>,
    made: bool,
) -> Result<()> {
    let release = &rollout.release;
    let mut tx = context.store().begin().await?;
    tx.update(context.app.entity.id, |app| app.state.live = live).await?;
    tx.notify(Topic::Apps);
    // A release that has been live stays on record, even if the switch is taken back.
    if made {
        if tx.find(release.entity.id).await?.is_none() {
            tx.insert(release).await?;
        }
        tx.update(context.run.entity.id, |run| run.release_version = Some(release.version)).await?;
    }
    let (from, to) = if made {
        (RunState::Succeeded, RunState::RolledBack)
    } else {
        (RunState::RolledBack, RunState::Succeeded)
    };
    let displaced = rollout
        .before
        .map(|before| before.run_id)
        .into_iter()
        .chain(rollout.old.as_ref().map(|old| old.run_id));
    for run in displaced.filter(|_| rollout.kind == RunKind::Rollback) {
        if tx.find(run).await?.is_some_and(|run| run.state == from) {
            tx.update(run, |run| run.state = to).await?;
        }
    }
    tx.commit().await
}
