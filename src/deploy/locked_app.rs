//! An app between deployments: what should be on its servers, and a way to work on that undisturbed.

use anyhow::Result;

use super::{AppServer, Services};
use crate::model::{App, Id, Release, RunState, Seat};
use crate::router::Route;
use crate::store::Lock;
use crate::store::LockGuard;
use crate::strategy::evenly;

/// While this lives, no run gets as far as the app's slots.
pub struct LockedApp {
    pub app: App,
    pub release: Release,
    _held: LockGuard,
}

impl LockedApp {
    /// `None` if a deployment of the app is running, if it has never had one, or if it is gone.
    pub async fn lock(services: &Services, app: Id<App>) -> Result<Option<LockedApp>> {
        let (held, mut db) = (services.store.lock(Lock::App(app)).await?, services.store.read());
        if !db.deployments_in(app, RunState::Running).await?.is_empty() {
            return Ok(None);
        }
        let Some(app) = db.find(app).await? else { return Ok(None) };
        Ok(db.live_release(&app).await?.map(|release| LockedApp { app, release, _held: held }))
    }

    /// None while the app is stopped.
    pub fn seats(&self) -> Vec<Seat> {
        self.app.live_slot().map(|slot| self.release.service.seats(slot)).unwrap_or_default()
    }

    /// Whether the router sends the app's visitors to ports that are not the live instances'. That
    /// is so after a restore, or after a rollout that could not be undone.
    pub async fn is_routed_elsewhere(&self, target: &AppServer<'_>) -> Result<bool> {
        let own = target.route(&evenly(&self.seats()));
        let route = target.router.current_route(&self.app.name).await?;
        Ok(route.ports().any(|port| own.ports().all(|own| own != port)))
    }

    /// Replicas that are `down` get no traffic. Nor do those that fail their check, unless all
    /// that are up do: then an answer is still better than none.
    pub fn route(&self, target: &AppServer, down: &[Seat]) -> Route {
        let is_failing = |seat: &Seat| {
            self.app.health().is_some_and(|health| {
                health.failing.contains(&(target.server.entity.id, seat.clone()))
            })
        };
        let mut serving = self.seats();
        serving.retain(Seat::is_web);
        let is_down = |seat: &Seat| down.contains(seat);
        for is_left_out in [&is_down as &dyn Fn(&Seat) -> bool, &is_failing] {
            if !serving.iter().all(is_left_out) {
                serving.retain(|seat| !is_left_out(seat));
            }
        }
        let observed = self.app.state.live.is_some_and(|live| live.watch.is_some());
        Route { observed, ..target.route(&evenly(&serving)) }
    }
}
