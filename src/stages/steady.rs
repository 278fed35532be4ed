//! An app between deployments: what should be on its servers, and a way to work on that undisturbed.

use anyhow::Result;

use super::{Adapters, Target};
use crate::model::{App, Id, Release, RunState, Seat};
use crate::router::Route;
use crate::store::Hold;
use crate::strategy::evenly;

/// While this lives, no run gets as far as the app's slots.
pub struct Steady {
    pub app: App,
    pub release: Release,
    _held: Hold,
}

impl Adapters {
    /// `None` if a deployment of the app is running, if it has never had one, or if it is gone.
    pub async fn steady(&self, app: Id<App>) -> Result<Option<Steady>> {
        let (held, mut db) = (self.store.hold(app).await?, self.store.read());
        if !db.deployments_in(app, RunState::Running).await?.is_empty() {
            return Ok(None);
        }
        let Some(app) = db.find(app).await? else { return Ok(None) };
        Ok(db.live_release(&app).await?.map(|release| Steady { app, release, _held: held }))
    }
}

impl Steady {
    /// None while the app is stopped.
    pub fn seats(&self) -> Vec<Seat> {
        self.app.live_slot().map(|slot| self.release.service.seats(slot)).unwrap_or_default()
    }

    /// Replicas that are `down` or fail their check get no traffic, unless all do: then an answer is still better than none.
    pub fn route(&self, target: &Target, down: &[Seat]) -> Route {
        let is_failing = |seat: &Seat| {
            self.app.health().is_some_and(|health| {
                health.failing.contains(&(target.server.entity.id, seat.clone()))
            })
        };
        let well: Vec<_> = self
            .seats()
            .into_iter()
            .filter(|seat| seat.is_web() && !is_failing(seat) && !down.contains(seat))
            .collect();
        let observed = self.app.live.is_some_and(|live| live.watch.is_some());
        Route {
            observed,
            ..target.route(&evenly(&if well.is_empty() { self.seats() } else { well }))
        }
    }
}
