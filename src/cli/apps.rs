//! `cutover app`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use http::Method;
use serde_json::json;

use super::client::Client;
use super::input::{self, RemoveOptions};
use super::lists::{self, PageOptions};
use super::output::{complain, warn_of};
use super::{instances, notify, runs};
use crate::control::requests::AppSettings;
use crate::control::views::{AppView, Removal, SavedApp};
use crate::forge::forge;
use crate::model::{ForgeKind, Period, Tls};
use crate::source::Location;

#[derive(Subcommand)]
pub enum Command {
    /// Add an app, and print how to connect its repository
    Add {
        name: String,
        /// The repository: a URL, USER@HOST:PATH, or a path on Cutover's machine
        #[arg(long, value_name = "URL_OR_PATH")]
        repo: String,
        /// A server to run on; repeat for several [default: the only one]
        #[arg(long = "server", value_name = "NAME")]
        servers: Vec<String>,
        #[command(flatten)]
        options: Box<Options>,
    },
    /// Change some of an app's settings. An empty value takes an optional one away
    Set {
        name: String,
        /// Another repository. On another host, the forge is derived again and the logins are removed
        #[arg(long, value_name = "URL_OR_PATH")]
        repo: Option<String>,
        #[command(flatten)]
        options: Box<Options>,
    },
    /// List the apps
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Print what the live instances have written
    Logs(instances::LogsOptions),
    /// Run a command with a live instance's files and variables
    Exec(instances::ExecOptions),
    /// Replace the live instances with new ones of the same release, with no request lost
    Restart(runs::RestartOptions),
    /// Stop the app, so that visitors get a 503
    Stop(runs::Following),
    /// Start an app that was stopped
    Start(runs::RestartOptions),
    /// Stop the app and forget it, with its releases, runs and secrets
    #[command(visible_alias = "rm")]
    Remove(RemoveOptions),
}

#[derive(Args)]
pub struct Options {
    /// The branch whose pushes are deployed [default: the repository's default branch]
    #[arg(long)]
    branch: Option<String>,
    /// A host name; repeat for several. They replace those that the app has [default: NAME.localhost]
    #[arg(long = "domain", value_name = "HOST")]
    domains: Option<Vec<String>>,
    /// auto, internal or off [default: auto, but off for .localhost]
    #[arg(long)]
    tls: Option<Tls>,
    /// The app's folder, in a repository that holds several
    #[arg(long)]
    dir: Option<String>,
    /// The pipeline file, from the app's folder [default: .cutover.yml]
    #[arg(long, value_name = "FILE")]
    pipeline_file: Option<String>,
    /// A Docker network for the app to join, such as its database's
    #[arg(long, value_name = "NAME")]
    network: Option<String>,
    /// blue-green, rolling, canary or recreate [default: as the pipeline file says]
    #[arg(long)]
    strategy: Option<String>,
    /// Whether anyone may see /apps/NAME/badge.svg [default: false]
    #[arg(long, value_name = "true|false")]
    public_badge: Option<bool>,
    /// A login for private images; set it once for each registry
    #[arg(long, value_name = "USER@HOST", requires = "registry_password_file")]
    registry: Option<String>,
    /// That login's password or token. An empty file removes the login
    #[arg(long, value_name = "FILE", requires = "registry")]
    registry_password_file: Option<PathBuf>,
    /// Look at the branch this often, where no webhook can arrive; 0 for never
    #[arg(long, value_name = "DURATION")]
    poll: Option<Period>,

    /// github, gitlab or gitea (also for Forgejo) [default: from the repository's URL]
    #[arg(long, help_heading = "Forge")]
    forge: Option<ForgeKind>,
    /// The repository's name on the forge [default: from its URL]
    #[arg(long, value_name = "OWNER/NAME", help_heading = "Forge")]
    forge_repo: Option<String>,
    /// The forge's API [default: from the repository's URL]
    #[arg(long, value_name = "URL", help_heading = "Forge")]
    forge_api: Option<String>,
    /// A token for cloning over HTTPS and for commit statuses
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    forge_token_file: Option<PathBuf>,
    /// Sign in as this GitHub App, in place of a token
    #[arg(long, value_name = "ID", help_heading = "Forge")]
    github_app_id: Option<u64>,
    /// The GitHub App's private key
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    github_app_key_file: Option<PathBuf>,
    /// Record deploys with GitHub's Deployments API too [default: true]
    #[arg(long, value_name = "true|false", help_heading = "Forge")]
    github_deployments: Option<bool>,
    /// The webhook's secret [default: a new one, printed once]
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    webhook_secret_file: Option<PathBuf>,
    /// Add the webhook to the forge, or the post-receive hook to a local repository
    #[arg(long, help_heading = "Forge")]
    register_webhook: bool,

    /// A private key for cloning over SSH
    #[arg(long, value_name = "FILE", help_heading = "SSH")]
    deploy_key_file: Option<PathBuf>,
    /// The SHA256:… fingerprint that the repository's host must show [default: by known_hosts]
    #[arg(long, value_name = "FINGERPRINT", help_heading = "SSH")]
    repo_host_key: Option<String>,
    /// Pin whichever host key the repository's host shows now
    #[arg(long, help_heading = "SSH", conflicts_with = "repo_host_key")]
    accept_host_key: bool,
}

impl Options {
    fn settings(self, repo: Option<String>) -> Result<AppSettings> {
        // A relative path means something only here, so it is sent in full.
        let resolve = |repo: String| match Path::new(&repo).canonicalize() {
            Ok(path) => path.to_string_lossy().into(),
            Err(_) => repo,
        };
        Ok(AppSettings {
            repo: repo.map(resolve),
            branch: self.branch,
            dir: self.dir,
            pipeline_file: self.pipeline_file,
            domains: self.domains,
            tls: self.tls,
            network: self.network,
            poll: self.poll,
            strategy: self.strategy,
            public_badge: self.public_badge,
            registry: self.registry,
            registry_password: input::credential(self.registry_password_file.as_deref())?,
            forge: self.forge,
            forge_repo: self.forge_repo,
            forge_api: self.forge_api,
            forge_token: input::credential(self.forge_token_file.as_deref())?,
            github_app_id: self.github_app_id,
            github_app_key: input::credential(self.github_app_key_file.as_deref())?,
            github_deployments: self.github_deployments,
            deploy_key: input::credential(self.deploy_key_file.as_deref())?,
            repo_host_key: self.repo_host_key,
            accept_host_key: self.accept_host_key,
            webhook_secret: input::credential(self.webhook_secret_file.as_deref())?,
            register_webhook: self.register_webhook,
            ..AppSettings::default()
        })
    }
}

pub async fn run(client: &Client, command: Command) -> Result<ExitCode> {
    match command {
        Command::Add { name, repo, servers, options } => {
            save(
                client,
                name.clone(),
                AppSettings { name: Some(name), servers, ..options.settings(Some(repo))? },
            )
            .await?;
        }
        Command::Set { name, repo, options } => {
            let settings = options.settings(repo)?;
            ensure!(
                json!(settings) != json!(AppSettings::default()),
                "give a setting to change: see `cutover app set --help`"
            );
            save(client, name, settings).await?;
        }
        Command::List(page) => page.show(client, &["apps"], lists::app_table).await?,
        Command::Logs(options) => instances::logs(client, options).await?,
        Command::Exec(options) => return instances::exec(client, options).await,
        Command::Restart(options) => return runs::restart(client, "restart", options).await,
        Command::Stop(app) => return app.start(client, "stop", &json!({})).await,
        Command::Start(options) => return runs::restart(client, "start", options).await,
        Command::Remove(options) => {
            options.confirm("app", "its volumes and storage folder")?;
            let AppView { app, .. } = client.get(&["apps", &options.name]).read().await?;
            let removed = |removal: &Removal| format!("Removed {}.", removal.name);
            warn_of(
                &client
                    .call(Method::DELETE, &["apps", &options.name])
                    .query(&options)
                    .show(removed)
                    .await?
                    .warnings,
            );
            if let Ok(Location::Path(path)) = app.repo.parse()
                && let Err(error) = notify::uninstall(&path, &app.name, &client.url)
            {
                complain("warning", &format!("its hook is left in {}: {error:#}", app.repo));
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn save(client: &Client, name: String, mut settings: AppSettings) -> Result<()> {
    let is_new = settings.name.is_some();
    let (repo, has_forge) = match &settings.repo {
        Some(repo) => (repo.clone(), false),
        None => client
            .get(&["apps", &name])
            .read()
            .await
            .map(|AppView { app, .. }| (app.repo, app.forge.is_some()))?,
    };
    // A repository on this machine is hooked from here; a forge is asked by the server.
    let has_forge = has_forge || settings.forge_repo.is_some() || settings.forge_api.is_some();
    let local = match repo.parse() {
        Ok(Location::Path(path))
            if !has_forge && std::mem::take(&mut settings.register_webhook) =>
        {
            Some(path)
        }
        _ => None,
    };
    // The hook must know the secret, and none can be read back.
    let renews_secret = local.is_some() && !is_new && settings.webhook_secret.is_none();
    if renews_secret {
        settings.webhook_secret = Some(crate::store::Vault::random_hex()?);
    }
    let call = if is_new {
        client.post(&["apps"], &settings)
    } else {
        client.call(Method::PATCH, &["apps", &name]).body(&settings)
    };
    let present = |saved: &SavedApp| {
        if is_new { welcome(saved, local.is_some()) } else { format!("Changed {name}.") }
    };
    let saved = call.show(present).await?;
    warn_of(&saved.warnings);
    if let (Some(path), Some(secret)) = (local, saved.webhook_secret.or(settings.webhook_secret)) {
        notify::install(&path, &name, &client.url, &secret)
            .context("the app is saved, but its hook is not installed")?;
    }
    if renews_secret {
        complain(
            "note",
            "the hook is installed with a new webhook secret, and the old one is now refused. To share one with a forge, add --webhook-secret-file",
        );
    }
    Ok(())
}

fn welcome(saved: &SavedApp, hooked_locally: bool) -> String {
    let AppView { app, url, webhook_url, .. } = &saved.view;
    let (name, branch) = (&app.name, &app.branch);
    let secret = saved
        .webhook_secret
        .as_ref()
        .map_or("the one that you gave".into(), |secret| format!("{secret}  (shown only now)"));
    let is_local = app.repo.starts_with('/');
    let opening = match is_local {
        true => format!(
            "To deploy pushes to this repository, run: cutover app set {name} --register-webhook\n\nOr, if it mirrors a forge's, in"
        ),
        false => "In".into(),
    };
    let mut steps = if hooked_locally {
        String::new()
    } else if saved.webhook_registered {
        "The webhook is registered.\n".into()
    } else {
        let kind = app.forge.as_ref().map_or(ForgeKind::GitHub, |link| link.kind);
        let form = forge(kind).webhook_form();
        let fields = [
            (form.url_label, webhook_url.as_str()),
            form.other_field,
            (form.secret_label, secret.as_str()),
            form.events_field,
        ];
        let fields = fields.map(|(label, value)| format!("  {label:<14}{value}\n")).concat();
        format!("{opening} {}, enter:\n{fields}", form.page)
    };
    if !is_local && app.poll.is_none() && webhook_url.contains("//127.0.0.1") {
        steps +=
            "No forge can reach that address: start Cutover with --public-url, or use --poll 1m.\n";
    }
    let place = url.as_ref().map(|url| format!(" at {url}")).unwrap_or_default();
    format!(
        "Added {name}{place}.\n\n{steps}Push to {branch} to deploy, or run: cutover deploy {name}"
    )
}
