//! Locks an app between deployments, so that a background worker can change its servers.

use anyhow::Result;

use super::app_server::AppServer;
use super::services::Services;
use super::workloads::DesiredState;
use crate::model::{App, Id, RunState, Seat};
use crate::router::Route;
use crate::store::{Lock, LockGuard};
use crate::strategy::evenly;

/// An app that no deployment is changing. Until this is dropped, no run can touch its slots.
pub struct LockedApp {
    pub desired: DesiredState,
    _lock: LockGuard,
}

impl LockedApp {
    /// Takes [`Lock::App`]. Returns `None` if a deployment of the app is running, if the app has
    /// been removed, or if it has neither a release nor any other process.
    pub async fn lock(services: &Services, app: Id<App>) -> Result<Option<LockedApp>> {
        let lock = services.store.lock(Lock::App(app)).await?;
        let mut db = services.store.read();
        if !db.deployments_in(app, RunState::Running).await?.is_empty() {
            return Ok(None);
        }
        let Some(app) = db.find(app).await? else { return Ok(None) };
        let desired = DesiredState::load(&services.store, app).await?;
        if desired.snapshot.release.is_none() && desired.processes.is_empty() {
            return Ok(None);
        }
        Ok(Some(LockedApp { desired, _lock: lock }))
    }

    pub fn app(&self) -> &App {
        &self.desired.snapshot.app
    }

    /// Whether the router sends the app's visitors to ports that are not the live instances'. That
    /// happens after a restore, or after a rollout that could not be undone.
    pub async fn is_routed_elsewhere(&self, app_server: &AppServer<'_>) -> Result<bool> {
        let expected = app_server.route(&evenly(&self.desired.seats_on(&app_server.server)));
        let current = app_server.router.current_route(&self.app().name).await?;
        Ok(current.ports().any(|port| expected.ports().all(|expected| expected != port)))
    }

    /// The route that the app should have on a server. It leaves out the replicas that are `down`,
    /// and then those that fail their health check. It never leaves out all that remain, because
    /// any answer is better than none.
    pub fn route(&self, app_server: &AppServer, down: &[Seat]) -> Route {
        let server = app_server.server.entity.id;
        let failing = self.app().health().map_or(&[][..], |health| &health.failing);
        let mut serving = self.desired.seats_on(&app_server.server);
        serving.retain(Seat::is_web);
        remove_unless_all(&mut serving, |seat| down.contains(seat));
        remove_unless_all(&mut serving, |seat| failing.contains(&(server, seat.clone())));
        let observed = self.app().state.live.is_some_and(|live| live.watch.is_some());
        Route { observed, ..app_server.route(&evenly(&serving)) }
    }
}

/// Removes the seats that match, unless all of them do.
fn remove_unless_all(seats: &mut Vec<Seat>, matches: impl Fn(&Seat) -> bool) {
    if !seats.iter().all(&matches) {
        seats.retain(|seat| !matches(seat));
    }
}
