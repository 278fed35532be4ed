//! Keeps an app's logins from following it to another host. No I/O.

use url::Url;

use crate::forge;
use crate::model::{App, Variables, credential};
use crate::source::Location;

/// Each login, what users call it, and the option that gives it.
pub type Login = (&'static str, &'static str, &'static str);

pub const FORGE_TOKEN: Login = (credential::FORGE_TOKEN, "forge token", "--forge-token-file");
pub const GITHUB_APP_KEY: Login =
    (credential::GITHUB_APP_KEY, "GitHub App's key", "--github-app-id and --github-app-key-file");
pub const DEPLOY_KEY: Login = (credential::DEPLOY_KEY, "deploy key", "--deploy-key-file");

fn api_of(app: &App) -> Option<Url> {
    app.forge.as_ref()?.api.as_ref()?.parse().ok()
}

/// Whether a login for the server at `known` may be sent to `url`. Another port is another
/// server, and plain HTTP is no place for what went over HTTPS.
fn is_same_server(known: &Url, url: &Url) -> bool {
    let is_upgrade = url.scheme() == "https" && url.port().is_none() && known.port().is_none();
    known.origin() == url.origin() || (is_upgrade && known.host() == url.host())
}

/// Whether `url` is on the forge where the app's logins already go.
fn is_known(app: &App, url: &Url) -> bool {
    let origin = app.repo.parse::<Location>().ok().and_then(|repo| repo.origin());
    let own_api = origin.as_ref().zip(app.forge.as_ref());
    let own_api = own_api.map(|(origin, link)| forge::forge(link.kind).api_url(origin));
    let of_repo = origin.into_iter().chain(own_api).filter_map(|known| known.parse().ok());
    of_repo.chain(api_of(app)).any(|known| is_same_server(&known, url))
}

/// Whether the app's logins hold for the repository at `to`.
pub fn hold_for_repository(app: &App, to: &Location) -> bool {
    let from = app.repo.parse::<Location>().ok();
    let from_host = from.as_ref().and_then(Location::host);
    let Some(origin) = to.origin() else { return from_host.is_none() };
    if matches!(to, Location::Ssh { .. }) && from_host == to.host() {
        return true;
    }
    let api = app.forge.as_ref().map(|link| forge::forge(link.kind).api_url(&origin));
    api.into_iter()
        .chain([origin])
        .filter_map(|url| url.parse().ok())
        .any(|url| is_known(app, &url))
}

/// Whether the logins of the app as it was `before` hold for its forge's API as that is `now`.
pub fn hold_for_api(before: &App, now: &App) -> bool {
    let (Some(old), Some(new)) = (api_of(before), api_of(now)) else { return true };
    let moved = App { repo: now.repo.clone(), forge: None, ..before.clone() };
    is_same_server(&old, &new) || is_known(before, &new) || is_known(&moved, &new)
}

/// Removes those of `logins` that the app has, and returns them.
pub fn remove(credentials: &mut Variables, logins: &[Login]) -> Vec<Login> {
    logins.iter().copied().filter(|(name, ..)| credentials.remove(*name).is_some()).collect()
}

pub fn removal_warning((_, what, option): Login) -> String {
    format!(
        "the {what} was for another host, and has been removed: give the new host's with {option}"
    )
}
