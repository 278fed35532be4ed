//! `switch`: moves traffic as the wave says, and has each router confirm it. In a canary's wave it
//! then evaluates the canary, and in the last wave it records the release.
//!
//! Writing a route and recording a release can both be repeated. The undo moves traffic back, and
//! waits for the requests that the new instances have already accepted.

mod canary;
mod record;

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::{CancelPolicy, Context, CurrentWave, Outcome, Stage};
use crate::deploy::{Fault, each};
use crate::model::{Live, Seat};
use crate::pipeline::{Kind, Scope, Step};
use crate::router::Route;
use crate::runtime::Autostart;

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
        let current = context.current_wave().await?;
        let CurrentWave { rollout, wave, app_servers } = &current;
        let live = context.is_last_wave().then(|| rollout.live_after_switch(context.run.entity.id));
        confirm_new_instances(&current).await?;
        let observed = wave.hold || live.is_some_and(|live| live.watch.is_some());
        each(app_servers, |app_server| async {
            let route = Route { sticky: wave.hold, observed, ..app_server.route(&wave.split) };
            app_server.switch_and_verify(&route, &*context.out).await?;
            if let Some(old) = rollout.retiring_release(wave) {
                let replica_set = app_server.replica_set(old).await?;
                replica_set.set_autostart(&wave.retire, Autostart::Disabled).await?;
            }
            Ok(())
        })
        .await?;
        if wave.hold {
            return canary::run(context, &current).await;
        }
        context.say(describe_traffic(context, &current, live));
        if let Some(live) = live {
            record::new_release(context, rollout, live).await?;
        }
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        let before = rollout.split_before(context.wave_index());
        let out = &*context.out;
        each(&app_servers, |app_server| async {
            let route = app_server.route(&before);
            if rollout.reloading.contains(&app_server.server.entity.id) {
                app_server.switch_and_verify(&route, out).await
            } else {
                // Writing the route file is enough, and needs no answer from a Caddy that is stuck.
                app_server.write_route(&route).await
            }
        })
        .await?;
        if context.is_last_wave() {
            record::old_release(context, &rollout).await?;
        }
        context.say("traffic goes where it went before");
        let mut unrouted: Vec<_> = wave.split.iter().map(|(seat, _)| seat.clone()).collect();
        unrouted.retain(|seat| before.iter().all(|(routed, _)| routed != seat));
        each(&app_servers, |app_server| async {
            if let Some(old) = &rollout.old {
                let old_set = app_server.replica_set(old).await?;
                old_set.set_autostart(&wave.retire, Autostart::Enabled).await?;
            }
            let new_set = app_server.replica_set(&rollout.release).await?;
            new_set.wait_until_drained(&unrouted, rollout.release.service.drain.0, out).await;
            Ok(())
        })
        .await?;
        Ok(())
    }

    /// A route that is being written must be in place before it is undone. So a cancel interrupts
    /// only a canary's wait.
    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Uninterruptible
    }
}

/// Checks that the new instances are still running, and sets them to start again after a reboot.
///
/// The health check may be long past: an added stage, or a restart of Cutover's machine, can come
/// between it and the switch.
async fn confirm_new_instances(current: &CurrentWave<'_>) -> Result<()> {
    let CurrentWave { rollout, wave, app_servers } = current;
    let web = wave.split.iter().map(|(seat, _)| seat).filter(|seat| seat.slot == rollout.slot);
    let workers = wave.start.iter().filter(|seat| !seat.is_web());
    let seats: Vec<Seat> = web.chain(workers).cloned().collect();
    each(app_servers, |app_server| async {
        let replica_set = app_server.replica_set(&rollout.release).await?;
        if let Some((seat, reason)) = replica_set.down_instances(&seats).await?.first() {
            let server = &app_server.server.name;
            bail!(Fault(format!("{seat} on {server} {reason} before it got traffic")));
        }
        replica_set.set_autostart(&seats, Autostart::Enabled).await
    })
    .await?;
    Ok(())
}

/// The log line that says where traffic goes now. `live` is set in the last wave.
fn describe_traffic(context: &Context, current: &CurrentWave<'_>, live: Option<Live>) -> String {
    let CurrentWave { rollout, wave, app_servers } = current;
    let url = app_servers.first().and_then(|app_server| context.app.url(&app_server.server));
    match (live, url) {
        (Some(live), _) if live.slot.is_some() && !rollout.release.service.web => {
            format!("v{} is live, with no web process", live.version)
        }
        _ if wave.split.is_empty() => "visitors get a 503".into(),
        (Some(live), Some(url)) => format!("v{} is live at {url}", live.version),
        (Some(live), None) => format!("v{} is live", live.version),
        (None, _) => {
            let names: Vec<_> = wave.split.iter().map(|(seat, _)| seat.to_string()).collect();
            format!("traffic goes to {}", names.join(", "))
        }
    }
}
