//! The settings that both `cutover app add` and `cutover app set` accept.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use crate::cli::input::read_credential;
use crate::control::requests::AppSettings;
use crate::model::{ForgeKind, Period, Tls};

#[derive(Args)]
pub struct SettingsOptions {
    /// The branch to deploy on each push [default: the repository's default branch]
    #[arg(long)]
    branch: Option<String>,
    /// A domain to serve the app on; repeat for several. With `app set`, these replace the app's
    /// current domains [default: NAME.localhost]
    #[arg(long = "domain", value_name = "HOST")]
    domains: Option<Vec<String>>,
    /// How the app gets certificates: auto, internal or off [default: auto, but off for .localhost]
    #[arg(long)]
    tls: Option<Tls>,
    /// The app's folder, in a repository that contains several apps
    #[arg(long)]
    dir: Option<String>,
    /// The path of the pipeline file, relative to the app's folder [default: .cutover.yml]
    #[arg(long, value_name = "FILE")]
    pipeline_file: Option<String>,
    /// A Docker network for the app to join, such as the network of its database
    #[arg(long, value_name = "NAME")]
    network: Option<String>,
    /// The rollout strategy: blue-green, rolling, canary or recreate
    /// [default: from the pipeline file]
    #[arg(long)]
    strategy: Option<String>,
    /// Whether /apps/NAME/badge.svg can be fetched without a token [default: false]
    #[arg(long, value_name = "true|false")]
    public_badge: Option<bool>,
    /// The user and host of a private image registry. Run the command once for each registry
    #[arg(long, value_name = "USER@HOST", requires = "registry_password_file")]
    registry: Option<String>,
    /// A file with the password or token for --registry. An empty file deletes those credentials
    #[arg(long, value_name = "FILE", requires = "registry")]
    registry_password_file: Option<PathBuf>,
    /// Poll the branch at this interval, for when webhooks cannot reach Cutover. 0 turns it off
    #[arg(long, value_name = "DURATION")]
    poll: Option<Period>,

    /// The kind of forge: github, gitlab or gitea (also for Forgejo)
    /// [default: from the repository's URL]
    #[arg(long, help_heading = "Forge")]
    forge: Option<ForgeKind>,
    /// The repository's name on the forge [default: from the repository's URL]
    #[arg(long, value_name = "OWNER/NAME", help_heading = "Forge")]
    forge_repo: Option<String>,
    /// The base URL of the forge's API [default: from the repository's URL]
    #[arg(long, value_name = "URL", help_heading = "Forge")]
    forge_api: Option<String>,
    /// A file with a token for cloning over HTTPS and for posting commit statuses
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    forge_token_file: Option<PathBuf>,
    /// Authenticate as this GitHub App, instead of with a token
    #[arg(long, value_name = "ID", help_heading = "Forge")]
    github_app_id: Option<u64>,
    /// A file with the GitHub App's private key
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    github_app_key_file: Option<PathBuf>,
    /// Whether to also record deploys with GitHub's Deployments API [default: true]
    #[arg(long, value_name = "true|false", help_heading = "Forge")]
    github_deployments: Option<bool>,
    /// A file with the webhook secret [default: a generated secret, printed once]
    #[arg(long, value_name = "FILE", help_heading = "Forge")]
    webhook_secret_file: Option<PathBuf>,
    /// Register the webhook on the forge, or install the post-receive hook in a local repository
    #[arg(long, help_heading = "Forge")]
    register_webhook: bool,

    /// A file with a private key for cloning over SSH
    #[arg(long, value_name = "FILE", help_heading = "SSH")]
    deploy_key_file: Option<PathBuf>,
    /// The expected SHA256:… fingerprint of the git server's host key [default: from known_hosts]
    #[arg(long, value_name = "FINGERPRINT", help_heading = "SSH")]
    repo_host_key: Option<String>,
    /// Trust and pin the host key that the git server presents now
    #[arg(long, help_heading = "SSH", conflicts_with = "repo_host_key")]
    accept_host_key: bool,
}

impl SettingsOptions {
    /// Builds the API request, reading each file that an option names.
    pub fn into_settings(self, repo: Option<String>) -> Result<AppSettings> {
        Ok(AppSettings {
            repo: repo.map(absolute_if_path),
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
            registry_password: read_credential(self.registry_password_file.as_deref())?,
            forge: self.forge,
            forge_repo: self.forge_repo,
            forge_api: self.forge_api,
            forge_token: read_credential(self.forge_token_file.as_deref())?,
            github_app_id: self.github_app_id,
            github_app_key: read_credential(self.github_app_key_file.as_deref())?,
            github_deployments: self.github_deployments,
            deploy_key: read_credential(self.deploy_key_file.as_deref())?,
            repo_host_key: self.repo_host_key,
            accept_host_key: self.accept_host_key,
            webhook_secret: read_credential(self.webhook_secret_file.as_deref())?,
            register_webhook: self.register_webhook,
            ..AppSettings::default()
        })
    }
}

/// Makes `repo` absolute if it is an existing path. `serve` has a different working directory, so
/// it could not resolve a relative path.
fn absolute_if_path(repo: String) -> String {
    match Path::new(&repo).canonicalize() {
        Ok(path) => path.to_string_lossy().into(),
        Err(_) => repo,
    }
}
