//! Adding, changing and listing apps.

use std::time::Duration;

use anyhow::anyhow;

use super::requests::AppSettings;
use super::views::{AppView, PlacementView, SavedApp};
use super::{Caller, Control, Problem, Result, app_settings, variables};
use crate::deploy::PortAllocator;
use crate::deploy::{public_url, repos, routing};
use crate::forge::{self, Account};
use crate::host::ProcessLog;
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::{
    Alert, App, Page, Paging, Placement, SecretKind, Server, Slot, Variables, credential, names,
};
use crate::router::Route;
use crate::source::{Heads, UnknownHostKey};
use crate::store::Lock;
use crate::store::{Topic, Tx, Vault};

/// How long a repository gets to answer: when its default branch is needed, and when it is not.
const PATIENCE: Duration = Duration::from_secs(20);
const GLANCE: Duration = Duration::from_secs(3);

impl Control {
    pub async fn add_app(&self, caller: Caller, settings: AppSettings) -> Result<SavedApp> {
        let (Some(name), Some(repo)) = (&settings.name, &settings.repo) else {
            return Err(Problem::Invalid("an app needs a `name` and a `repo`".into()));
        };
        names::name(name)?;
        let taken = || {
            Problem::Conflict(format!(
                "there is already an app `{name}`: if it is yours, change it with `cutover app set`"
            ))
        };
        let (mut app, generated) =
            (App::new(caller.tenant, name, repo.trim(), ""), Vault::random_hex()?);
        let mut credentials =
            Variables::from([(credential::WEBHOOK_SECRET.into(), generated.clone())]);
        app_settings::apply(&settings, &mut app, &mut credentials)?;
        self.permit(caller, &settings, &app).await?;
        let servers = self.chosen_servers(caller, &settings.servers).await?;
        app.node = servers.iter().find_map(|server| server.node.clone());
        // While its node was down, its run would stand at the head of the other servers' queues.
        if self.store.is_shared() && servers.iter().any(|server| server.node != app.node) {
            return Err(Problem::Invalid(
                "on PostgreSQL, an app on one node's own machine can be on no other: add each as a server over SSH".into(),
            ));
        }
        self.require_node("its server", &app.node).await?;
        let warnings =
            survey(&mut app, &credentials, caller.reach, settings.accept_host_key).await?;

        let ports = PortAllocator::lock(&self.services).await?;
        if self.store.read().named::<App>(name).await?.is_some() {
            return Err(taken());
        }
        let placements = self.place(&ports, &app, &servers).await?;
        let mut tx = self.store.begin().await?;
        ports.lock.confirm(&mut tx).await?;
        tx.insert(&app).await?;
        for placement in &placements {
            tx.insert(placement).await?;
        }
        store_with(tx, &app, &credentials).await?;
        if let Err(problem) = self.publish_all(&servers).await {
            let mut tx = self.store.begin().await?;
            tx.delete(app.entity.id).await?;
            tx.commit().await?;
            self.publish_all(&servers).await.ok();
            return Err(problem);
        }
        drop(ports);
        let mut saved = self.saved(app, &credentials, &settings, warnings).await?;
        saved.webhook_secret = settings.webhook_secret.is_none().then_some(generated);
        Ok(saved)
    }

    pub async fn change_app(
        &self,
        caller: Caller,
        name: &str,
        settings: AppSettings,
    ) -> Result<SavedApp> {
        if settings.name.is_some() || !settings.servers.is_empty() {
            return Err(Problem::Invalid("an app's name and servers cannot be changed".into()));
        }
        self.require_node(name, &self.find_app(caller, name).await?.node).await?;
        let alone = self.store.lock(Lock::Ports).await?;
        let before = self.find_app(caller, name).await?;
        let old_credentials = repos::credentials(&self.services.store, &before).await?;
        let (mut app, mut credentials) = (before.clone(), old_credentials.clone());
        let mut warnings = app_settings::apply(&settings, &mut app, &mut credentials)?;
        self.permit(caller, &settings, &app).await?;
        let moved = app.repo != before.repo || app.branch != before.branch;
        app.repo_host_key.take_if(|_| settings.accept_host_key);
        if moved || settings.accept_host_key {
            let accept = settings.accept_host_key;
            warnings.extend(survey(&mut app, &credentials, caller.reach, accept).await?);
        }
        let app = self.store_settings(&app, &credentials).await?;
        if (&app.domains, app.tls) != (&before.domains, before.tls) {
            let servers: Vec<_> = self
                .store
                .read()
                .servers_of(app.entity.id)
                .await?
                .into_iter()
                .map(|(server, _)| server)
                .collect();
            if let Err(problem) = self.publish_all(&servers).await {
                self.store_settings(&before, &old_credentials).await?;
                self.publish_all(&servers).await.ok();
                return Err(problem);
            }
        }
        drop(alone);
        self.saved(app, &credentials, &settings, warnings).await
    }

    /// Refuses the settings that only the program's parts, or the tenant's reach, rule out.
    async fn permit(&self, caller: Caller, settings: &AppSettings, app: &App) -> Result<()> {
        if let Some(strategy) = settings.strategy.as_ref().filter(|name| !name.is_empty()) {
            self.services.plugins.strategy(strategy)?;
        }
        if caller.reach == EgressPolicy::PublicOnly
            && settings.network.as_ref().is_some_and(|name| !name.is_empty())
        {
            return Err(Problem::Forbidden(
                "--network is only for a tenant that the operator allows private addresses".into(),
            ));
        }
        let api = app.forge.as_ref().and_then(|link| link.api.as_ref()?.parse().ok());
        let checked = match api {
            Some(api) => caller.reach.check(&api).await,
            None => Ok(()),
        };
        // A name that cannot be looked up for now is checked again at each use.
        match checked.map_err(anyhow::Error::downcast::<EgressDenied>) {
            Err(Ok(refusal)) => Err(refusal.to_string().into()),
            _ => Ok(()),
        }
    }

    /// Stores the settings of `app`, and keeps what runs and other requests have written meanwhile.
    async fn store_settings(&self, app: &App, credentials: &Variables) -> Result<App> {
        let mut tx = self.store.begin().await?;
        let stored = tx.lock(app.entity.id).await?;
        // The new settings may have mended these. If not, the next try raises them again.
        tx.clear_alerts(app.entity.id, &[Alert::BranchUnreachable, Alert::StatusRefused]).await?;
        if stored.repo != app.repo || stored.branch != app.branch {
            tx.clear_alerts(app.entity.id, &[Alert::BranchMissing]).await?;
        }
        let mut app = App { state: stored.state, ..app.clone() };
        tx.save(&mut app).await?;
        tx.retry_reports_now(app.entity.id).await?;
        store_with(tx, &app, credentials).await.map(|()| app)
    }

    async fn chosen_servers(&self, caller: Caller, names: &[String]) -> Result<Vec<Server>> {
        let mut servers = Vec::new();
        for name in names {
            servers.push(self.find_server(caller, name).await?);
        }
        servers.sort_by_key(|server| server.entity.id);
        servers.dedup();
        if servers.is_empty() {
            servers = self.store.read().usable_servers(caller.tenant).await?;
            match servers.len() {
                0 if !caller.is_operator => {
                    return Err(Problem::Conflict(
                        "there is no server yet: the operator grants one with `cutover tenant grant`".into(),
                    ));
                }
                0 => {
                    return Err(Problem::Conflict(
                        "there is no server yet: run `cutover server add local`".into(),
                    ));
                }
                1 => {}
                _ => {
                    return Err(Problem::Invalid(
                        "there are several servers: choose with --server".into(),
                    ));
                }
            }
        }
        Ok(servers)
    }

    async fn place(
        &self,
        ports: &PortAllocator<'_>,
        app: &App,
        servers: &[Server],
    ) -> Result<Vec<Placement>> {
        let mut placements = Vec::new();
        for server in servers {
            // The file of an app that once had this name must not lead to that app's ports.
            let pair = async {
                routing::write_route(
                    &self.store,
                    &*self.services.connections.router(server)?,
                    &app.name,
                    &Route::default(),
                )
                .await?;
                ports.free_pairs(server, 1, &placements).await
            };
            let pair = pair.await.map_err(Problem::Upstream)?;
            placements.push(Placement::new(app, server, pair));
        }
        Ok(placements)
    }

    async fn publish_all(&self, servers: &[Server]) -> Result<()> {
        for server in servers {
            routing::sync_config(&self.services, server, &ProcessLog)
                .await
                .map_err(Problem::Upstream)?;
        }
        Ok(())
    }

    /// Registers the webhook if asked to. The app is stored by now, so a failure is only a warning.
    async fn saved(
        &self,
        app: App,
        credentials: &Variables,
        settings: &AppSettings,
        mut warnings: Vec<String>,
    ) -> Result<SavedApp> {
        let view = self.app_view(app).await?;
        let account = Account::of(
            &view.app,
            credentials,
            repos::egress_policy(&self.services.store, view.app.tenant_id).await?,
        );
        let is_addressed =
            view.app.forge.as_ref().is_some_and(|link| link.repo.is_some() && link.api.is_some());
        if settings.forge_token.as_ref().is_some_and(|token| !token.is_empty()) && !is_addressed {
            warnings.push("no commit statuses will be posted: name the forge with --forge, --forge-repo and --forge-api".into());
        }
        let mut webhook_registered = false;
        if let Some(secret) =
            credentials.get(credential::WEBHOOK_SECRET).filter(|_| settings.register_webhook)
        {
            let registered = match account {
                Some(account) => account
                    .register_webhook(&view.webhook_url, secret)
                    .await
                    .map_err(|refusal| refusal.to_string()),
                None => Err("it needs a forge and --forge-token-file".into()),
            };
            webhook_registered = registered.is_ok();
            warnings.extend(
                registered.err().map(|why| format!("the webhook is not registered: {why}")),
            );
        }
        if settings.name.is_some() || settings.forge.is_some() || settings.register_webhook {
            warnings.extend(private_webhook_warning(&view).await);
        }
        Ok(SavedApp { view, webhook_secret: None, webhook_registered, warnings })
    }

    async fn app_view(&self, app: App) -> Result<AppView> {
        let servers = self.store.read().servers_of(app.entity.id).await?;
        let placed = |(server, placement): &(Server, Placement)| {
            let [blue_ports, green_ports] =
                [Slot::Blue, Slot::Green].map(|slot| placement.ports_of(slot));
            PlacementView { name: server.name.clone(), blue_ports, green_ports }
        };
        let mut db = self.store.read();
        let live_release = db.live_release(&app).await?;
        let forge_error = match db.last_report_error(app.entity.id).await? {
            None if app.forge.is_some() => db.alert(app.entity.id, Alert::StatusRefused).await?,
            trouble => trouble,
        };
        Ok(AppView {
            url: servers
                .first()
                .and_then(|(server, _)| app.live_url(server, live_release.as_ref())),
            webhook_url: format!("{}/hooks/{}", public_url(&self.services,).await?, app.name),
            servers: servers.iter().map(placed).collect(),
            unapplied: variables::unapplied(&mut db, &app, live_release.as_ref()).await?,
            live_release,
            last_run: db.last_run(app.entity.id).await?,
            forge_error,
            branch_error: db.any_alert(app.entity.id, &Alert::BRANCH_ALERTS).await?,
            app,
        })
    }

    pub(super) async fn app_views(&self, apps: Vec<App>) -> Result<Vec<AppView>> {
        let mut views = Vec::new();
        for app in apps {
            views.push(self.app_view(app).await?);
        }
        Ok(views)
    }

    pub async fn app(&self, caller: Caller, name: &str) -> Result<AppView> {
        self.app_view(self.find_app(caller, name).await?).await
    }

    pub async fn apps(&self, caller: Caller, paging: Paging<App>) -> Result<Page<AppView>> {
        let page = self.store.read().page(caller.tenant, &paging).await?;
        Ok(page.with_items(self.app_views(page.items.clone()).await?))
    }
}

/// Gitea takes a webhook to a private address, and then sends nothing to it.
async fn private_webhook_warning(AppView { app, webhook_url, .. }: &AppView) -> Option<String> {
    let link = app.forge.as_ref().filter(|_| app.poll.is_none())?;
    let advice = forge::forge(link.kind).private_webhook_advice()?;
    let url = webhook_url.parse().ok()?;
    let checked = tokio::time::timeout(GLANCE, EgressPolicy::PublicOnly.check(&url)).await.ok()?;
    checked.is_err_and(|error| error.is::<EgressDenied>()).then(|| {
        format!(
            "{webhook_url} is a private address, to which the forge sends no webhook by default: {advice}, or use --poll 1m"
        )
    })
}

/// Stores the app's domains and credentials, and commits.
async fn store_with(mut tx: Tx, app: &App, credentials: &Variables) -> Result<()> {
    super::domains::require_free(&mut tx, app).await?;
    tx.claim_domains(app).await?;
    tx.replace_secrets(app, SecretKind::Credential, credentials).await?;
    tx.notify(Topic::Apps);
    Ok(tx.commit().await?)
}

/// Looks at the repository for its default branch and where that stands. Returns warnings: once
/// the branch is known, a repository that is away for now is no reason to refuse the app.
async fn survey(
    app: &mut App,
    credentials: &Variables,
    reach: EgressPolicy,
    accept_host_key: bool,
) -> Result<Vec<String>> {
    let patience = if app.branch.is_empty() || accept_host_key { PATIENCE } else { GLANCE };
    let mut heads = look(app, credentials, reach, patience).await;
    if let Some(UnknownHostKey(shown)) =
        heads.as_ref().err().and_then(|error| error.downcast_ref()).filter(|_| accept_host_key)
    {
        app.repo_host_key = Some(shown.clone());
        heads = look(app, credentials, reach, patience).await;
    }
    let Heads { default_branch, mut branches } = match heads {
        Ok(heads) => heads,
        Err(error)
            if app.branch.is_empty()
                || app.repo.starts_with('/')
                || error.is::<UnknownHostKey>()
                || error.is::<EgressDenied>() =>
        {
            return Err(Problem::Invalid(format!("{error:#}")));
        }
        Err(error) => return Ok(vec![format!("{error:#}")]),
    };
    if app.branch.is_empty() {
        app.branch = default_branch.ok_or(Problem::Invalid(
            "the repository has no default branch: name one with --branch".into(),
        ))?;
    }
    app.first_tip = branches.remove(&app.branch);
    let is_absent = app.first_tip.is_none() && !branches.is_empty();
    Ok(is_absent
        .then(|| format!("the repository has no branch {} yet", app.branch))
        .into_iter()
        .collect())
}

async fn look(
    app: &App,
    credentials: &Variables,
    reach: EgressPolicy,
    patience: Duration,
) -> anyhow::Result<Heads> {
    let heads = async { repos::remote(app, credentials, reach).await?.heads().await };
    let silent = |_| {
        anyhow!(
            "the repository {} did not answer within {}s: check the URL",
            app.repo,
            patience.as_secs()
        )
    };
    tokio::time::timeout(patience, heads).await.map_err(silent)?
}
