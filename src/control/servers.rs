//! Adding, changing, listing and removing servers.

use super::diagnosis::{check_tunnels, port_warning};
use super::requests::{NewServer, ServerChanges};
use super::views::{ServerView, Status};
use super::{Caller, Control, Problem, RemovalOptions, Result, swarm};
use crate::deploy::routing;
use crate::host::facts::HostFacts;
use crate::host::{self, Address, ProcessLog, UnpinnedKey};
use crate::model::{self, DiskSample, Entity, Https, Page, Paging, Server, names};
use crate::router::{Caddy, Certificates, Switching};
use crate::store::Lock;

const CADDY_IMAGE: &str = "caddy:2";
/// Cutover's folder on a host that it reaches over SSH.
const REMOTE_DIR: &str = "/var/lib/cutover-server";

impl Control {
    /// Checks what the machine has, and starts or joins Caddy on it.
    pub async fn add_server(&self, caller: Caller, request: NewServer) -> Result<ServerView> {
        let mut server = self.new_server(caller, &request)?;
        if self.store.read().named::<Server>(&server.name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a server `{}`", server.name)));
        }
        self.apply_https(&mut server, &request.https).await?;
        let mut warnings = Vec::new();
        let set_up = async {
            self.equip(&mut server, request.accept_host_key, &mut warnings).await?;
            warnings
                .extend(port_warning(&*self.services.connections.host(&server)?, &server).await);
            if server.swarm.is_some() {
                warnings.extend(self.accept_nodes(&mut server).await?);
            }
            let stored = async {
                let published =
                    routing::sync_config_unlocked(&self.services, &server, &ProcessLog).await;
                let switching = published.map_err(Problem::Upstream)?;
                warnings.extend(
                    (switching == Switching::ByReload).then(|| Caddy::reload_warning(&server)),
                );
                let mut tx = self.store.begin().await?;
                tx.insert(&server).await?;
                Ok(tx.commit().await?)
            };
            let stored: Result<()> = stored.await;
            if stored.is_err() {
                // If Caddy was never reached, there is nothing to take back either.
                self.services
                    .connections
                    .router(&server)?
                    .uninstall(Certificates::Delete)
                    .await
                    .ok();
            }
            stored
        };
        if let Err(problem) = set_up.await {
            self.services.connections.forget(server.entity.id);
            return Err(problem);
        }
        Ok(ServerView { warnings, ..self.server_view(caller, server).await? })
    }

    fn new_server(&self, caller: Caller, request: &NewServer) -> Result<Server> {
        let NewServer { name, ssh, identity, host_key, .. } = request;
        names::name(name)?;
        host_key.as_deref().map(names::fingerprint).transpose()?;
        let entity = Entity::new();
        let root = if ssh.is_some() {
            REMOTE_DIR.into()
        } else {
            self.services.data.display().to_string()
        };
        let folder = |parent: &str| format!("{root}/{parent}/{name}-{}", entity.id.short());
        let (caddy, route_dir) = match (
            request.caddy_image.clone(),
            request.caddy_admin.clone(),
            request.route_dir.clone(),
        ) {
            (image, None, None) => {
                let (image, dir) = (image.unwrap_or(CADDY_IMAGE.into()), folder("private/caddy"));
                names::image(&image)?;
                (model::Caddy::Container { image, dir: dir.clone() }, format!("{dir}/routes"))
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
                (model::Caddy::External { admin }, route_dir)
            }
            _ => {
                return Err(Problem::Invalid(
                    "give either --caddy-image, or --caddy-admin and perhaps --route-dir".into(),
                ));
            }
        };
        let (http_port, https_port) =
            (request.http_port.unwrap_or(80), request.https_port.unwrap_or(443));
        let first_port = request.first_port.unwrap_or(4000);
        if [http_port, https_port, first_port].contains(&0) || http_port == https_port {
            return Err(Problem::Invalid(
                "ports are from 1 to 65535, and HTTP and HTTPS need one each".into(),
            ));
        }
        let mut server = Server {
            entity,
            tenant_id: caller.tenant,
            name: name.clone(),
            node: ssh.is_none().then(|| self.services.node.name.clone()),
            swarm: swarm::settings(request)?,
            ssh: ssh.clone(),
            host_key: host_key.clone(),
            identity: None,
            http_port,
            https_port,
            first_port,
            caddy,
            route_dir,
            https: Https::default(),
        };
        match (ssh, identity) {
            (Some(_), Some(identity)) => self.store.encrypt_identity(&mut server, identity)?,
            // For the Swarm's other machines.
            (None, Some(identity)) if request.swarm => {
                self.store.encrypt_identity(&mut server, identity)?
            }
            (None, None) => {}
            _ => return Err(Problem::Invalid("--ssh and --identity go together".into())),
        }
        Ok(server)
    }

    /// Signs in with the server's present login, and pins its key if it has none and that is allowed.
    async fn sign_in(&self, server: &mut Server, accept_host_key: bool) -> Result<HostFacts> {
        loop {
            self.services.connections.forget(server.entity.id);
            let host =
                self.services.connections.host(server).map_err(|error| format!("{error:#}"))?;
            let error = match HostFacts::of(&*host).await {
                Ok(survey) => {
                    check_tunnels(&*host, server, &survey).await.map_err(Problem::Upstream)?;
                    return Ok(survey);
                }
                Err(error) => error,
            };
            match error.downcast_ref() {
                Some(UnpinnedKey(shown)) if accept_host_key => {
                    server.host_key = Some(shown.clone())
                }
                Some(UnpinnedKey(shown)) => {
                    return Err(Problem::UnpinnedKey {
                        shown: shown.clone(),
                        detail: format!("{error:#}"),
                    });
                }
                None => return Err(Problem::Upstream(error)),
            }
        }
    }

    /// Makes sure that apps can run on the server, and chooses how its own Caddy does.
    async fn equip(
        &self,
        server: &mut Server,
        accept_host_key: bool,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let connections = &self.services.connections;
        if let Some(login) = server.ssh.clone() {
            let survey = self.sign_in(server, accept_host_key).await?;
            if !survey.has_docker && server.swarm.is_some() {
                return Err(format!("{login} has no Docker, so it is no Swarm manager").into());
            } else if !survey.has_docker && !survey.has_systemd {
                return Err(format!(
                    "{login} runs neither Docker nor systemd: install Docker there"
                )
                .into());
            } else if !survey.has_docker {
                if let model::Caddy::Container { image, dir } = server.caddy.clone() {
                    server.caddy = model::Caddy::Unit { image, dir };
                }
                warnings.push(format!(
                    "{} has no Docker, so only the systemd and elixir pipelines can deploy to it",
                    server.name
                ));
                return Ok(());
            }
            // sudo cannot open a tunnel. The group gives nothing that sudo has not given already.
            if login.user != "root" && connections.docker(server).await.is_err() {
                let joined = host::script(
                    &*connections.host(server)?,
                    r#"usermod -aG docker "$1""#,
                    &[&login.user],
                    &[][..],
                )
                .await;
                joined.map_err(Problem::Upstream)?;
                warnings.push(format!("{} was added to the docker group", login.user));
                connections.forget(server.entity.id);
            }
        }
        connections.docker(server).await.map(drop).map_err(Problem::Upstream)
    }

    /// The new login is stored only if it works.
    pub async fn change_server(
        &self,
        caller: Caller,
        name: &str,
        changes: ServerChanges,
    ) -> Result<ServerView> {
        let mut server = self.find_server(caller, name).await?;
        self.require_node(name, &server.node).await?;
        let has_login = changes.ssh.is_some()
            || changes.identity.is_some()
            || changes.host_key.is_some()
            || changes.accept_host_key;
        if changes.https != Https::default() {
            server = self.change_https(server, &changes.https).await?;
        }
        let mut warnings = Vec::new();
        if changes.accept_nodes {
            warnings = self.accept_nodes(&mut server).await?;
            server =
                self.store.update(server.entity.id, |stored| stored.swarm = server.swarm).await?;
        }
        if !has_login {
            return Ok(ServerView { warnings, ..self.server_view(caller, server).await? });
        } else if server.ssh.is_none() {
            return Err(format!("{name} is this machine, and has no login to change").into());
        }
        changes.host_key.as_deref().map(names::fingerprint).transpose()?;
        server.ssh = changes.ssh.or(server.ssh);
        server.host_key = changes.host_key.or(server.host_key).filter(|_| !changes.accept_host_key);
        if let Some(identity) = &changes.identity {
            self.store.encrypt_identity(&mut server, identity)?;
        }
        let stored = async {
            self.sign_in(&mut server, changes.accept_host_key).await?;
            Ok::<_, Problem>(
                self.store.update(server.entity.id, |stored| *stored = server.clone()).await?,
            )
        };
        let stored = stored.await;
        self.services.connections.forget(server.entity.id);
        Ok(ServerView { warnings, ..self.server_view(caller, stored?).await? })
    }

    /// With `force`, a server that cannot be reached is forgotten all the same.
    pub async fn remove_server(
        &self,
        caller: Caller,
        name: &str,
        options: RemovalOptions,
    ) -> Result<ServerView> {
        let RemovalOptions { purge, force } = options;
        let server = self.find_server(caller, name).await?;
        self.require_node_unless_forced(name, &server.node, options).await?;
        let _alone = self.store.lock(Lock::Ports).await?;
        let apps = self.store.read().apps_on(server.entity.id).await?;
        if let Some(app) = apps.first() {
            return Err(Problem::Conflict(format!(
                "{name} still has {} app(s), such as {}: remove them first",
                apps.len(),
                app.name
            )));
        }
        let _held = self.store.lock(Lock::Server(server.entity.id)).await?;
        let certificates = if purge { Certificates::Delete } else { Certificates::Keep };
        let withdrawn =
            async { self.services.connections.router(&server)?.uninstall(certificates).await };
        let warnings = match withdrawn.await {
            Ok(()) => Vec::new(),
            Err(error) if force => vec![format!("Caddy is left as it is: {error:#}")],
            Err(error) => {
                return Err(Problem::Upstream(
                    error.context("cannot remove Caddy (--force forgets the server anyway)"),
                ));
            }
        };
        let mut tx = self.store.begin().await?;
        tx.delete(server.entity.id).await?;
        tx.commit().await?;
        self.services.connections.forget(server.entity.id);
        Ok(ServerView { server, running: None, queued: 0, warnings })
    }

    async fn server_view(&self, caller: Caller, server: Server) -> Result<ServerView> {
        let (mut running, mut queued) = self.store.read().queue_of(server.entity.id).await?;
        // Another tenant's run is only one more to wait for.
        if let Some(run) = running
            && self.store.read().get(run).await?.tenant_id != caller.tenant
        {
            (running, queued) = (None, queued + 1);
        }
        Ok(ServerView { server, running, queued, warnings: Vec::new() })
    }

    pub async fn server(&self, caller: Caller, name: &str) -> Result<ServerView> {
        self.server_view(caller, self.find_server(caller, name).await?).await
    }

    pub async fn servers(
        &self,
        caller: Caller,
        paging: Paging<Server>,
    ) -> Result<Page<ServerView>> {
        let page = self.store.read().usable_server_page(caller.tenant, &paging).await?;
        Ok(page.with_items(self.server_views(caller, page.items.clone()).await?))
    }

    pub async fn disk_samples(
        &self,
        caller: Caller,
        name: &str,
        paging: Paging<DiskSample>,
    ) -> Result<Page<DiskSample>> {
        Ok(self.store.read().page(self.find_server(caller, name).await?.entity.id, &paging).await?)
    }

    async fn server_views(&self, caller: Caller, servers: Vec<Server>) -> Result<Vec<ServerView>> {
        let mut views = Vec::new();
        for server in servers {
            views.push(self.server_view(caller, server).await?);
        }
        Ok(views)
    }

    pub async fn status(&self, caller: Caller) -> Result<Status> {
        let servers = self.store.read().usable_servers(caller.tenant).await?;
        let apps = self.store.read().owned(caller.tenant).await?;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            installation: self.services.installation.clone(),
            servers: self.server_views(caller, servers).await?,
            apps: self.app_views(apps).await?,
        })
    }
}
