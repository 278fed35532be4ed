//! Adding and listing servers.

use super::requests::NewServer;
use super::views::{ServerView, Status};
use super::{Caller, Control, Problem, Result};
use crate::host::{Address, ProcessLog};
use crate::model::{self, Entity, Page, Paging, Server, names};
use crate::router::{Caddy, Switching};

const CADDY_IMAGE: &str = "caddy:2";

impl Control {
    /// Checks that the machine has Docker, and starts or joins Caddy on it.
    pub async fn add_server(&self, caller: Caller, request: NewServer) -> Result<ServerView> {
        let _alone = self.arranging.lock().await;
        let server = self.new_server(caller, request)?;
        if self.store.read().named::<Server>(&server.name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a server `{}`", server.name)));
        }
        self.adapters.runtime(&server).await.map_err(Problem::Outside)?;
        let set_up = async {
            let switching =
                self.adapters.publish(&server, &ProcessLog).await.map_err(Problem::Outside)?;
            let mut tx = self.store.begin().await?;
            tx.insert(&server).await?;
            Ok(tx.commit().await.map(|()| switching)?)
        };
        match set_up.await {
            Ok(Switching::ByFile) => self.server_view(server).await,
            Ok(Switching::ByReload) => Ok(ServerView {
                warnings: vec![Caddy::reload_warning(&server)],
                ..self.server_view(server).await?
            }),
            Err(problem) => {
                // If Caddy was never reached, there is nothing to take back either.
                self.adapters.router(&server)?.withdraw().await.ok();
                Err(problem)
            }
        }
    }

    fn new_server(&self, caller: Caller, request: NewServer) -> Result<Server> {
        let NewServer {
            name,
            http_port,
            https_port,
            first_port,
            caddy_image,
            caddy_admin,
            route_dir,
        } = request;
        names::name(&name)?;
        let entity = Entity::new();
        let folder = |parent: &str| {
            format!("{}/{parent}/{name}-{}", self.adapters.data.display(), entity.id.short())
        };
        let (caddy, route_dir) = match (caddy_image, caddy_admin, route_dir) {
            (image, None, None) => {
                let (image, dir) = (image.unwrap_or(CADDY_IMAGE.into()), folder("private/caddy"));
                names::image(&image)?;
                (model::Caddy::Own { image, dir: dir.clone() }, format!("{dir}/routes"))
            }
            (None, Some(admin), route_dir) => {
                admin.parse::<Address>()?;
                let route_dir = route_dir.unwrap_or_else(|| folder("routes"));
                if !route_dir.starts_with('/') || route_dir.contains(['{', '}', '\\']) {
                    return Err(format!(
                        "--route-dir must be an absolute path with no braces, not `{route_dir}`"
                    )
                    .into());
                }
                (model::Caddy::Joined { admin }, route_dir)
            }
            _ => {
                return Err(Problem::Invalid(
                    "give either --caddy-image, or --caddy-admin and perhaps --route-dir".into(),
                ));
            }
        };
        let (http_port, https_port) = (http_port.unwrap_or(80), https_port.unwrap_or(443));
        let first_port = first_port.unwrap_or(4000);
        if [http_port, https_port, first_port].contains(&0) || http_port == https_port {
            return Err(Problem::Invalid(
                "ports are from 1 to 65535, and HTTP and HTTPS need one each".into(),
            ));
        }
        Ok(Server {
            entity,
            tenant_id: caller.tenant,
            name,
            http_port,
            https_port,
            first_port,
            caddy,
            route_dir,
        })
    }

    async fn server_view(&self, server: Server) -> Result<ServerView> {
        let (running, queued) = self.store.read().queue_of(server.entity.id).await?;
        Ok(ServerView { server, running, queued, warnings: Vec::new() })
    }

    pub async fn server(&self, caller: Caller, name: &str) -> Result<ServerView> {
        self.server_view(self.own_server(caller, name).await?).await
    }

    pub async fn servers(
        &self,
        caller: Caller,
        paging: Paging<Server>,
    ) -> Result<Page<ServerView>> {
        let page = self.store.read().page(caller.tenant, &paging).await?;
        Ok(page.with_items(self.server_views(page.items.clone()).await?))
    }

    async fn server_views(&self, servers: Vec<Server>) -> Result<Vec<ServerView>> {
        let mut views = Vec::new();
        for server in servers {
            views.push(self.server_view(server).await?);
        }
        Ok(views)
    }

    pub async fn status(&self, caller: Caller) -> Result<Status> {
        let servers = self.store.read().owned(caller.tenant).await?;
        let apps = self.store.read().owned(caller.tenant).await?;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            installation: self.adapters.installation.clone(),
            servers: self.server_views(servers).await?,
            apps: self.app_views(apps).await?,
        })
    }
}
