//! Keeps an app's credentials from being sent to another host when the app's repository moves.

use url::Url;

use crate::forge;
use crate::model::{App, Variables, credential};
use crate::source::Location;

/// A kind of credential that is valid for only one host.
#[derive(Clone, Copy)]
pub(super) struct HostCredential {
    /// The name under which the credential is stored.
    pub name: &'static str,
    /// What messages call the credential.
    label: &'static str,
    /// The command-line options that set the credential.
    options: &'static str,
}

pub(super) const FORGE_TOKEN: HostCredential = HostCredential {
    name: credential::FORGE_TOKEN,
    label: "forge token",
    options: "--forge-token-file",
};
pub(super) const GITHUB_APP_KEY: HostCredential = HostCredential {
    name: credential::GITHUB_APP_KEY,
    label: "GitHub App's key",
    options: "--github-app-id and --github-app-key-file",
};
pub(super) const DEPLOY_KEY: HostCredential = HostCredential {
    name: credential::DEPLOY_KEY,
    label: "deploy key",
    options: "--deploy-key-file",
};

impl HostCredential {
    pub fn removal_warning(&self) -> String {
        let Self { label, options, .. } = self;
        format!(
            "the {label} was for another host, and has been removed: give the new host's with \
             {options}"
        )
    }
}

/// Removes the credentials of these `kinds`, and returns the kinds that were present.
pub(super) fn remove(credentials: &mut Variables, kinds: &[HostCredential]) -> Vec<HostCredential> {
    kinds.iter().copied().filter(|kind| credentials.remove(kind.name).is_some()).collect()
}

/// Whether the app's credentials may be sent to the repository at `new`.
pub(super) fn covers_repository(app: &App, new: &Location) -> bool {
    let old = app.repo.parse::<Location>().ok();
    let old_host = old.as_ref().and_then(Location::host);
    let Some(origin) = new.origin() else { return old_host.is_none() };
    if matches!(new, Location::Ssh { .. }) && old_host == new.host() {
        return true;
    }
    origin_and_api(app, origin).any(|url| is_trusted(app, &url))
}

/// Whether the credentials of the `old` app may be sent to the forge API of the `new` one.
pub(super) fn covers_api(old: &App, new: &App) -> bool {
    let Some((old_api, new_api)) = api_url(old).zip(api_url(new)) else { return true };
    let moved = App { repo: new.repo.clone(), forge: None, ..old.clone() };
    is_same_server(&old_api, &new_api) || is_trusted(old, &new_api) || is_trusted(&moved, &new_api)
}

/// Whether `url` is on the forge that already receives the app's credentials.
fn is_trusted(app: &App, url: &Url) -> bool {
    let origin = app.repo.parse::<Location>().ok().and_then(|repo| repo.origin());
    let repo_urls = origin.into_iter().flat_map(|origin| origin_and_api(app, origin));
    repo_urls.chain(api_url(app)).any(|trusted| is_same_server(&trusted, url))
}

/// Returns `origin`, and the address that the API of the app's kind of forge has for that origin.
fn origin_and_api(app: &App, origin: String) -> impl Iterator<Item = Url> {
    let api = app.forge.as_ref().map(|link| forge::forge(link.kind).api_url(&origin));
    api.into_iter().chain([origin]).filter_map(|url| url.parse().ok())
}

fn api_url(app: &App) -> Option<Url> {
    app.forge.as_ref()?.api.as_ref()?.parse().ok()
}

/// Whether a credential for the server at `trusted` may be sent to `url`. Another port counts as
/// another server. Moving from HTTP to HTTPS is allowed, and the reverse is not.
fn is_same_server(trusted: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && url.port().is_none() && trusted.port().is_none();
    trusted.origin() == url.origin() || (is_upgrade && trusted.host() == url.host())
}
