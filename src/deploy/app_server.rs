//! An app on one of its servers: its ports there, and its route.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use indexmap::IndexMap;

use super::Services;
use super::replica_set::ReplicaSet;
use super::routing;
use crate::host::{Host, Output, ProcessLog};
use crate::model::{App, Placement, Release, Seat, Server, Slot};
use crate::router::{Route, Router};
use crate::runtime::Instance;
use crate::strategy::Split;

pub struct AppServer<'a> {
    pub services: &'a Services,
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

impl<'a> AppServer<'a> {
    /// The app on each of its servers.
    pub async fn all(services: &'a Services, app: &'a App) -> Result<Vec<Self>> {
        let connect = |(server, placement)| {
            Ok(Self {
                services,
                app,
                host: services.connections.host(&server)?,
                router: services.connections.router(&server)?,
                server,
                placement,
            })
        };
        services.store.read().servers_of(app.entity.id).await?.into_iter().map(connect).collect()
    }

    pub fn instance<'s>(&'s self, seat: &'s Seat) -> Instance<'s> {
        Instance { app: self.app, seat, port: self.port(seat) }
    }

    /// On a Swarm, all replicas of a slot are reached as one.
    fn port(&self, seat: &Seat) -> Option<u16> {
        self.placement.port(&self.server.topology().routed_seat(seat))
    }

    pub async fn replica_set(&'a self, release: &'a Release) -> Result<ReplicaSet<'a>> {
        Ok(ReplicaSet {
            target: self,
            release,
            runtime: self
                .services
                .connections
                .runtime(&self.server, release.service.runtime)
                .await?,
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
    pub async fn stop_standby(&self, version: u32, slot: Slot) -> Result<()> {
        let Some(release) = self.services.store.read().release(self.app.entity.id, version).await?
        else {
            return Ok(());
        };
        let (replica_set, seats, grace) = (
            self.replica_set(&release).await?,
            release.service.seats(slot),
            release.service.drain.0,
        );
        replica_set.await_quiet(&seats, grace, &ProcessLog).await;
        replica_set.stop(&seats, grace, &ProcessLog).await
    }

    /// Writes the app's route file, and asks nothing of the router.
    pub async fn point(&self, route: &Route) -> Result<()> {
        routing::write_route(&self.services.store, &*self.router, &self.app.name, route).await
    }

    /// Moves the app's traffic, and has the router confirm it.
    pub async fn switch_and_verify(&self, route: &Route, out: &dyn Output) -> Result<()> {
        self.point(route).await?;
        let confirm = async {
            // A Caddy that cannot read route files, or has lost its routes, has to be told.
            if self.router.current_route(&self.app.name).await? != *route {
                routing::sync_config(&self.services, &self.server, out).await?;
                ensure!(
                    self.router.current_route(&self.app.name).await? == *route,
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
