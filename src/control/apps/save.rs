//! Adds an app or changes its settings, and brings its servers' Caddy configuration up to date.

use super::{repository, settings};
use crate::control::requests::AppSettings;
use crate::control::views::SavedApp;
use crate::control::{Caller, Control, Problem, Result, domains};
use crate::deploy::{PortAllocator, repos, routing};
use crate::host::ProcessLog;
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::{Alert, App, Placement, SecretKind, Server, Variables, credential, names};
use crate::router::Route;
use crate::store::{Lock, Topic, Tx, Vault};

impl Control {
    /// Adds an app. If Caddy rejects the new configuration, the app is deleted again.
    pub async fn add_app(&self, caller: Caller, request: AppSettings) -> Result<SavedApp> {
        let (Some(name), Some(repo)) = (&request.name, &request.repo) else {
            return Err(Problem::Invalid("an app needs a `name` and a `repo`".into()));
        };
        names::name(name)?;
        let mut app = App::new(caller.tenant, name, repo.trim(), "");
        let generated_secret = Vault::random_hex()?;
        let mut credentials =
            Variables::from([(credential::WEBHOOK_SECRET.into(), generated_secret.clone())]);
        settings::apply(&request, &mut app, &mut credentials)?;
        self.check_allowed(caller, &request, &app).await?;

        let servers = self.choose_servers(caller, &request.servers).await?;
        app.node = servers.iter().find_map(|server| server.node.clone());
        // While the app's node was down, the app's run would block the other servers' queues.
        if self.store.is_shared() && servers.iter().any(|server| server.node != app.node) {
            return Err(Problem::Invalid(
                "on PostgreSQL, an app on a node's local server cannot also be on other servers: \
                 add each machine as a server over SSH"
                    .into(),
            ));
        }
        self.require_node("its server", &app.node).await?;
        let warnings = repository::inspect(&mut app, &credentials, caller.egress, &request).await?;
        self.create_app(&app, &credentials, &servers).await?;

        let mut saved = self.finish_saving(app, &credentials, &request, warnings).await?;
        if request.webhook_secret.is_none() {
            saved.webhook_secret = Some(generated_secret);
        }
        Ok(saved)
    }

    /// Changes an app's settings. If Caddy rejects the change, the old settings are restored.
    pub async fn change_app(
        &self,
        caller: Caller,
        name: &str,
        request: AppSettings,
    ) -> Result<SavedApp> {
        if request.name.is_some() || !request.servers.is_empty() {
            return Err(Problem::Invalid("an app's name and servers cannot be changed".into()));
        }
        self.require_node(name, &self.find_app(caller, name).await?.node).await?;
        let ports_lock = self.store.lock(Lock::Ports).await?;
        let old = self.find_app(caller, name).await?;
        let old_credentials = repos::credentials(&self.services.store, &old).await?;

        let mut app = old.clone();
        let mut credentials = old_credentials.clone();
        let mut warnings = settings::apply(&request, &mut app, &mut credentials)?;
        self.check_allowed(caller, &request, &app).await?;
        if request.accept_host_key {
            app.repo_host_key = None;
        }
        if app.repo != old.repo || app.branch != old.branch || request.accept_host_key {
            let inspected = repository::inspect(&mut app, &credentials, caller.egress, &request);
            warnings.extend(inspected.await?);
        }

        let app = self.store_settings(&app, &credentials).await?;
        if app.domains != old.domains || app.tls != old.tls {
            let placed = self.store.read().servers_of(app.entity.id).await?;
            let servers: Vec<_> = placed.into_iter().map(|(server, _)| server).collect();
            if let Err(problem) = self.sync_configs(&servers).await {
                self.store_settings(&old, &old_credentials).await?;
                self.sync_configs(&servers).await.ok();
                return Err(problem);
            }
        }
        drop(ports_lock);
        self.finish_saving(app, &credentials, &request, warnings).await
    }

    /// Checks the settings that depend on this program's plugins or the tenant's egress policy.
    async fn check_allowed(&self, caller: Caller, request: &AppSettings, app: &App) -> Result<()> {
        if let Some(strategy) = request.strategy.as_ref().filter(|name| !name.is_empty()) {
            self.services.plugins.strategy(strategy)?;
        }
        let sets_network = request.network.as_ref().is_some_and(|name| !name.is_empty());
        if sets_network && caller.egress == EgressPolicy::PublicOnly {
            return Err(Problem::Forbidden(
                "--network is only for a tenant that the operator allows private addresses".into(),
            ));
        }
        let api = app.forge.as_ref().and_then(|link| link.api.as_ref()?.parse().ok());
        // Other errors pass: a name that does not resolve now is checked again at each use.
        if let Some(api) = api
            && let Err(error) = caller.egress.check(&api).await
            && let Some(denied) = error.downcast_ref::<EgressDenied>()
        {
            return Err(Problem::Invalid(denied.to_string()));
        }
        Ok(())
    }

    /// Returns the named servers, or the tenant's only server if there are no names.
    async fn choose_servers(&self, caller: Caller, names: &[String]) -> Result<Vec<Server>> {
        if names.is_empty() {
            return self.default_servers(caller).await;
        }
        let mut servers = Vec::new();
        for name in names {
            servers.push(self.find_server(caller, name).await?);
        }
        servers.sort_by_key(|server| server.entity.id);
        servers.dedup();
        Ok(servers)
    }

    async fn default_servers(&self, caller: Caller) -> Result<Vec<Server>> {
        let servers = self.store.read().usable_servers(caller.tenant).await?;
        match servers.len() {
            0 if caller.is_operator => Err(Problem::Conflict(
                "there is no server yet: run `cutover server add local`".into(),
            )),
            0 => Err(Problem::Conflict(
                "there is no server yet: the operator grants one with `cutover tenant grant`"
                    .into(),
            )),
            1 => Ok(servers),
            _ => Err(Problem::Invalid("there are several servers: choose with --server".into())),
        }
    }

    /// Stores a new app with its ports, and adds it to Caddy, all under the port allocation lock.
    async fn create_app(
        &self,
        app: &App,
        credentials: &Variables,
        servers: &[Server],
    ) -> Result<()> {
        let ports = PortAllocator::lock(&self.services).await?;
        if self.store.read().named::<App>(&app.name).await?.is_some() {
            return Err(Problem::Conflict(format!(
                "there is already an app `{}`: if it is yours, change it with `cutover app set`",
                app.name
            )));
        }
        let placements =
            self.allocate_ports(&ports, app, servers).await.map_err(Problem::Upstream)?;

        let mut tx = self.store.begin().await?;
        ports.lock.confirm(&mut tx).await?;
        tx.insert(app).await?;
        for placement in &placements {
            tx.insert(placement).await?;
        }
        store_domains_and_credentials(&mut tx, app, credentials).await?;
        tx.commit().await?;

        if let Err(problem) = self.sync_configs(servers).await {
            let mut tx = self.store.begin().await?;
            tx.delete(app.entity.id).await?;
            tx.commit().await?;
            self.sync_configs(servers).await.ok();
            return Err(problem);
        }
        Ok(())
    }

    /// Gives a new app an empty route file and one pair of ports on each server.
    async fn allocate_ports(
        &self,
        ports: &PortAllocator<'_>,
        app: &App,
        servers: &[Server],
    ) -> anyhow::Result<Vec<Placement>> {
        let mut placements = Vec::new();
        for server in servers {
            // An earlier app of this name may have left a route file that leads to its own ports.
            let router = self.services.connections.router(server)?;
            routing::write_route(&self.store, &*router, &app.name, &Route::default()).await?;
            let pair = ports.free_pairs(server, 1, &placements).await?;
            placements.push(Placement::new(app, server, pair));
        }
        Ok(placements)
    }

    /// Stores the settings of `app`, and keeps the state that runs and other requests have written
    /// since it was read.
    async fn store_settings(&self, app: &App, credentials: &Variables) -> Result<App> {
        let mut tx = self.store.begin().await?;
        let stored = tx.lock(app.entity.id).await?;
        // The new settings may have fixed these. If not, the next attempt raises them again.
        tx.clear_alerts(app.entity.id, &[Alert::BranchUnreachable, Alert::StatusRefused]).await?;
        if stored.repo != app.repo || stored.branch != app.branch {
            tx.clear_alerts(app.entity.id, &[Alert::BranchMissing]).await?;
        }
        let mut app = App { state: stored.state, ..app.clone() };
        tx.save(&mut app).await?;
        tx.retry_reports_now(app.entity.id).await?;
        store_domains_and_credentials(&mut tx, &app, credentials).await?;
        tx.commit().await?;
        Ok(app)
    }

    async fn sync_configs(&self, servers: &[Server]) -> Result<()> {
        for server in servers {
            routing::sync_config(&self.services, server, &ProcessLog)
                .await
                .map_err(Problem::Upstream)?;
        }
        Ok(())
    }
}

async fn store_domains_and_credentials(
    tx: &mut Tx,
    app: &App,
    credentials: &Variables,
) -> Result<()> {
    domains::require_available(tx, app).await?;
    tx.claim_domains(app).await?;
    tx.replace_secrets(app, SecretKind::Credential, credentials).await?;
    tx.notify(Topic::Apps);
    Ok(())
}
