//! An app: a repository and branch, and how it is served.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    AppHealth, Certificate, CommitSha, Entity, Id, Identified, Live, Period, Release, Server, Slot,
    Tenant, Timestamp, Triggers,
};

/// Environment variables, or secrets, by name.
pub type Variables = BTreeMap<String, String>;

/// Returns the sorted names that are in only one of the two sets, or whose values differ.
pub fn differing_names(one: &Variables, other: &Variables) -> Vec<String> {
    let names: BTreeSet<_> = one.keys().chain(other.keys()).collect();
    names.into_iter().filter(|name| one.get(*name) != other.get(*name)).cloned().collect()
}

/// One thing that is deployed: a repository and a branch, with its domains and settings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(transform = super::app_json::order_schema_keys)]
pub struct App {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    /// The node that does all of the app's work. It is set if one of the app's servers is that
    /// node's own machine.
    pub node: Option<String>,
    /// The repository's URL, or its absolute path on Cutover's machine.
    pub repo: String,
    pub branch: String,
    /// The pinned `SHA256:…` fingerprint of the repository's SSH host.
    pub repo_host_key: Option<String>,
    /// The app's folder in a repository that holds several.
    pub dir: Option<String>,
    /// The path of the pipeline file relative to the app's folder, if it is not `.cutover.yml`.
    pub pipeline_file: Option<String>,
    pub domains: Vec<String>,
    pub tls: Tls,
    /// A Docker network that instances and migrations join.
    pub network: Option<String>,
    pub forge: Option<ForgeLink>,
    /// How often Cutover polls the branch, for repositories whose webhooks cannot reach it.
    pub poll: Option<Period>,
    /// Overrides the strategy that the pipeline file names.
    pub strategy: Option<String>,
    /// Whether anyone may see the app's status badge.
    pub public_badge: bool,
    /// The branch's tip when the repository or branch was last set. It is not a missed push.
    #[serde(skip)]
    pub first_tip: Option<CommitSha>,
    #[serde(flatten)]
    pub state: AppState,
}

/// The part of an app that changes independently of its settings.
///
/// Saving an app's settings replaces every other field of [`App`] and keeps this one as it is
/// stored. So a field belongs here if anything but `app add` and `app set` writes it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[schemars(description = "")]
pub struct AppState {
    /// The app's environment variables, without its secrets.
    pub env: Variables,
    /// The triggers that the pipeline file on the app's branch has opted in to.
    pub triggers: Triggers,
    pub live: Option<Live>,
    /// The result of the last health check, which may be about an earlier release.
    pub last_health: Option<AppHealth>,
    pub certificates: Vec<Certificate>,
    #[serde(skip)]
    pub secrets_changed_at: Option<Timestamp>,
}

impl Identified for App {
    const PREFIX: &'static str = "app";
}

impl App {
    pub fn new(tenant_id: Id<Tenant>, name: &str, repo: &str, branch: &str) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id,
            name: name.into(),
            node: None,
            repo: repo.into(),
            branch: branch.into(),
            repo_host_key: None,
            dir: None,
            pipeline_file: None,
            domains: Vec::new(),
            tls: Tls::Off,
            network: None,
            forge: None,
            poll: None,
            strategy: None,
            public_badge: false,
            first_tip: None,
            state: AppState::default(),
        }
    }

    /// The domain's certificate when it was last checked. If the servers differ, this is one that
    /// has a problem.
    pub fn certificate(&self, domain: &str) -> Option<&Certificate> {
        let of_domain = self.state.certificates.iter().filter(|one| one.domain == domain);
        of_domain.max_by_key(|certificate| certificate.problem.is_some())
    }

    pub fn branch_ref(&self) -> String {
        format!("refs/heads/{}", self.branch)
    }

    pub fn live_version(&self) -> Option<u32> {
        self.state.live.map(|live| live.version)
    }

    pub fn live_slot(&self) -> Option<Slot> {
        self.state.live?.slot
    }

    pub fn is_stopped(&self) -> bool {
        self.state.live.is_some_and(|live| live.slot.is_none())
    }

    /// Returns the CLI command that applies the current variables and secrets to the live artifact.
    pub fn apply_command(&self) -> String {
        let action = if self.is_stopped() { "start" } else { "restart" };
        format!("cutover app {action} {} --apply", self.name)
    }

    /// Returns the message for an app whose branch is gone. `default` is the repository's default
    /// branch.
    pub fn missing_branch_message(&self, default: Option<&str>) -> String {
        format!(
            "the repository has no branch {}, so no push is deployed. \
             If it was renamed: cutover app set {} --branch {}",
            self.branch,
            self.name,
            // A branch name can contain shell syntax.
            default.and_then(|name| shlex::try_quote(name).ok()).unwrap_or("NAME".into())
        )
    }

    /// Returns the health of the instances that are live now, if they have been checked.
    pub fn health(&self) -> Option<&AppHealth> {
        let live = self.state.live.filter(|live| live.slot.is_some())?;
        self.state.last_health.as_ref().filter(|health| health.live_since == live.since)
    }

    /// Whether `version` is on standby in the idle slot, and has the current secrets.
    pub fn has_standby(&self, version: u32) -> bool {
        let standby = self.state.live.and_then(|live| live.standby);
        standby.is_some_and(|standby| {
            standby.version == version && Some(standby.since) > self.state.secrets_changed_at
        })
    }

    /// Returns the app's public URL on `server`, if it has a domain that is not a wildcard.
    pub fn url(&self, server: &Server) -> Option<String> {
        let exact = self.domains.iter().filter(|domain| !domain.starts_with('*'));
        let domain = exact.min_by_key(|domain| domain.ends_with(".localhost"))?;
        Some(match (self.tls, server.http_port, server.https_port) {
            (Tls::Off, 80, _) => format!("http://{domain}"),
            (Tls::Off, port, _) => format!("http://{domain}:{port}"),
            (_, _, 443) => format!("https://{domain}"),
            (_, _, port) => format!("https://{domain}:{port}"),
        })
    }

    /// Returns the app's public URL on `server`, unless the `live` release has no web process.
    pub fn live_url(&self, server: &Server, live: Option<&Release>) -> Option<String> {
        if live.is_some_and(|release| !release.service.web) {
            return None;
        }
        self.url(server)
    }

    /// Returns a name that is unique even on a machine that other installations share.
    pub fn unique_name(&self) -> String {
        format!("{}-{}", self.name, self.entity.id.short())
    }
}

string_enum! {
    /// Where the certificates for an app's domains come from.
    Tls {
        Auto = "auto",
        Internal = "internal",
        Off = "off",
    }
}

string_enum! {
    /// The service that hosts a repository. `gitea` also covers Forgejo.
    ForgeKind {
        GitHub = "github",
        GitLab = "gitlab",
        Gitea = "gitea",
    }
}

/// An app's forge, to which Cutover sends commit statuses.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ForgeLink {
    pub kind: ForgeKind,
    /// The repository as `OWNER/NAME`. Without it, Cutover accepts webhooks but sends nothing.
    pub repo: Option<String>,
    /// The base URL of the forge's API. Without it, Cutover accepts webhooks but sends nothing.
    pub api: Option<String>,
    pub github_app_id: Option<u64>,
    /// Whether a token or a GitHub App's key is stored. Without one, Cutover sends nothing.
    #[serde(rename = "has_login")]
    pub has_credentials: bool,
    /// Whether deployments are also recorded with GitHub's Deployments API.
    pub deployments: bool,
}
