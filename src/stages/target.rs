//! An app on one of its servers: its ports there, and its route.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::Adapters;
use super::crew::Crew;
use crate::host::{Host, Output, ProcessLog};
use crate::model::{App, Placement, Release, Seat, Server, Slot};
use crate::router::{Route, Router};
use crate::runtime::Instance;
use crate::strategy::Split;

pub struct Target<'a> {
    pub adapters: &'a Adapters,
    pub app: &'a App,
    pub server: Server,
    pub placement: Placement,
    pub host: Arc<dyn Host>,
    pub router: Box<dyn Router>,
}

/// Does `work` for each item side by side. All are seen to their end, so that none lands after an undo.
pub async fn each<'a, I, T, F: Future<Output = Result<T>>>(
    items: &'a [I],
    work: impl Fn(&'a I) -> F,
) -> Result<Vec<T>> {
    join_all(items.iter().map(work)).await.into_iter().collect()
}

impl Adapters {
    pub async fn targets<'a>(&'a self, app: &'a App) -> Result<Vec<Target<'a>>> {
        let target = |(server, placement)| {
            Ok(Target {
                adapters: self,
                app,
                host: self.fleet.host(&server)?,
                router: self.fleet.router(&server)?,
                server,
                placement,
            })
        };
        self.servers_of(app.entity.id).await?.into_iter().map(target).collect()
    }

    /// The first of the next `count` pairs of ports on the server's machine that nothing has or
    /// listens on, and that are not in `taken`. Hold `ARRANGING` until they are stored.
    pub async fn free_pairs(
        &self,
        server: &Server,
        count: usize,
        taken: &[Placement],
    ) -> Result<Vec<u16>> {
        let mut neighbours = self.store.read().all::<Server>().await?;
        neighbours.retain(|other| other.machine() == server.machine());
        let placements = self.store.read().all::<Placement>().await?;
        let here = placements
            .iter()
            .chain(taken)
            .filter(|placed| neighbours.iter().any(|other| other.entity.id == placed.server_id));
        let caddies = neighbours.iter().flat_map(|other| [other.http_port, other.https_port]);
        let taken: HashSet<_> = here.flat_map(Placement::ports).chain(caddies).collect();
        let (host, mut free) = (self.fleet.host(server)?, Vec::new());
        let mut pairs = (server.first_port..u16::MAX)
            .step_by(2)
            .filter(|&blue| !taken.contains(&blue) && !taken.contains(&(blue + 1)));
        while free.len() < count {
            let blue =
                pairs.next().with_context(|| format!("{} has no free ports left", server.name))?;
            if !host.is_listening(blue).await && !host.is_listening(blue + 1).await {
                free.push(blue);
            }
        }
        Ok(free)
    }
}

impl<'a> Target<'a> {
    pub fn instance<'s>(&'s self, seat: &'s Seat) -> Instance<'s> {
        Instance { app: self.app, seat, port: self.port(seat) }
    }

    /// On a Swarm, all replicas of a slot are reached as one.
    fn port(&self, seat: &Seat) -> Option<u16> {
        let replica = if self.server.swarm.is_some() { 0 } else { seat.replica };
        self.placement.port(&Seat { replica, ..seat.clone() })
    }

    pub async fn crew(&'a self, release: &'a Release) -> Result<Crew<'a>> {
        Ok(Crew {
            target: self,
            release,
            runtime: self.adapters.fleet.runtime(&self.server, release.service.runtime).await?,
        })
    }

    pub fn route(&self, split: &Split) -> Route {
        let mut shares = IndexMap::<u16, u16>::new();
        for (port, buckets) in
            split.iter().filter_map(|(seat, buckets)| Some((self.port(seat)?, buckets)))
        {
            *shares.entry(port).or_default() += buckets;
        }
        Route { shares: shares.into_iter().collect(), ..Route::default() }
    }

    /// Stops the instances of a release that was kept warm in `slot`.
    pub async fn dismiss(&self, version: u32, slot: Slot) -> Result<()> {
        let Some(release) = self.adapters.store.read().release(self.app.entity.id, version).await?
        else {
            return Ok(());
        };
        let (crew, seats, grace) =
            (self.crew(&release).await?, release.service.seats(slot), release.service.drain.0);
        crew.await_quiet(&seats, grace, &ProcessLog).await;
        crew.stop(&seats, grace, &ProcessLog).await
    }

    /// Writes the app's route file, and asks nothing of the router.
    pub async fn point(&self, route: &Route) -> Result<()> {
        self.adapters.point(&*self.router, &self.app.name, route).await
    }

    /// Moves the app's traffic, and has the router confirm it.
    pub async fn steer(&self, route: &Route, out: &dyn Output) -> Result<()> {
        self.point(route).await?;
        let confirm = async {
            // A Caddy that cannot read route files, or has lost its routes, has to be told.
            if self.router.route(&self.app.name).await? != *route {
                self.adapters.publish(&self.server, out).await?;
                ensure!(
                    self.router.route(&self.app.name).await? == *route,
                    "Caddy routes {} elsewhere",
                    self.app.name
                );
            }
            Ok(())
        };
        confirm
            .await
            .with_context(|| format!("the switch on {} cannot be confirmed", self.server.name))
    }
}
