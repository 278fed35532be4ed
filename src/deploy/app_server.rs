//! An app on one of its servers: its ports there, and its route.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;

use super::routing;
use super::services::Services;
use crate::host::{Host, Output};
use crate::model::{App, Placement, RuntimeKind, Seat, Server};
use crate::router::{Route, Router};
use crate::runtime::{Instance, ProcessName, Runtime};
use crate::strategy::Split;

/// An app on one of its servers, with the connections to that server.
pub struct AppServer<'a> {
    pub services: &'a Services,
    pub app: &'a App,
    pub server: Server,
    pub placement: Placement,
    pub host: Arc<dyn Host>,
    pub router: Box<dyn Router>,
}

impl<'a> AppServer<'a> {
    pub fn new(
        services: &'a Services,
        app: &'a App,
        server: Server,
        placement: Placement,
    ) -> Result<Self> {
        let host = services.connections.host(&server)?;
        let router = services.connections.router(&server)?;
        Ok(Self { services, app, server, placement, host, router })
    }

    /// Returns the app on each of its servers.
    pub async fn all(services: &'a Services, app: &'a App) -> Result<Vec<Self>> {
        let servers = services.store.read().servers_of(app.entity.id).await?;
        let connect = |(server, placement)| Self::new(services, app, server, placement);
        servers.into_iter().map(connect).collect()
    }

    /// Connects to one of the server's runtimes.
    pub async fn runtime(&self, kind: RuntimeKind) -> Result<Box<dyn Runtime>> {
        self.services.connections.runtime(&self.server, kind).await
    }

    /// Addresses one of the app's processes on this server.
    pub fn instance(&self, name: impl Into<ProcessName>) -> Instance<'a> {
        let name = name.into();
        let port = name.seat().and_then(|seat| self.port(seat));
        Instance { app: self.app, name, port }
    }

    /// The port that stands for a replica in the app's route. A worker has none.
    pub fn port(&self, seat: &Seat) -> Option<u16> {
        self.placement.port(&self.server.topology().routed_seat(seat))
    }

    /// The route that divides the app's traffic as `split` says.
    pub fn route(&self, split: &Split) -> Route {
        let mut shares = IndexMap::<u16, u16>::new();
        for (seat, buckets) in split {
            if let Some(port) = self.port(seat) {
                *shares.entry(port).or_default() += buckets;
            }
        }
        Route { shares: shares.into_iter().collect(), ..Route::default() }
    }

    /// Writes the app's route file, without contacting Caddy.
    pub async fn write_route(&self, route: &Route) -> Result<()> {
        routing::write_route(&self.services.store, &*self.router, &self.app.name, route).await
    }

    /// Moves the app's traffic, and checks that the router has followed.
    pub async fn switch_and_verify(&self, route: &Route, out: &dyn Output) -> Result<()> {
        self.write_route(route).await?;
        let verified = self.verify_route(route, out).await;
        verified.with_context(|| format!("the switch on {} cannot be confirmed", self.server.name))
    }

    async fn verify_route(&self, route: &Route, out: &dyn Output) -> Result<()> {
        let app = &self.app.name;
        // A Caddy that cannot read route files, or has lost its routes, has to be configured.
        if self.router.current_route(app).await? != *route {
            routing::sync_config(self.services, &self.server, out).await?;
            let current = self.router.current_route(app).await?;
            ensure!(current == *route, "Caddy routes {app} elsewhere");
        }
        Ok(())
    }
}
