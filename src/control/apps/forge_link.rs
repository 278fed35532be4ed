//! Works out an app's forge, and its API address, from the settings and the repository's URL.

use crate::control::requests::{AppSettings, set_optional};
use crate::forge;
use crate::model::{ForgeKind, ForgeLink, Variables, credential, names};
use crate::source::Location;

/// Returns the app's link to its forge once `settings` are applied to the `current` link.
pub(super) fn derive(
    settings: &AppSettings,
    current: Option<ForgeLink>,
    location: &Location,
    credentials: &Variables,
) -> Result<Option<ForgeLink>, String> {
    let has_forge_settings = settings.forge_api.is_some()
        || settings.forge_repo.is_some()
        || settings.github_app_id.is_some();
    let kind = settings
        .forge
        .or(current.as_ref().map(|link| link.kind))
        .or(location.host().and_then(forge::guess))
        .or(has_forge_settings.then_some(ForgeKind::GitHub));
    let Some(kind) = kind else { return Ok(None) };

    let mut link =
        current.filter(|link| link.kind == kind).unwrap_or_else(|| default_link(kind, location));
    set_optional(&mut link.repo, &settings.forge_repo, names::forge_repo)?;
    set_optional(&mut link.api, &settings.forge_api, names::web_url)?;
    link.deployments = settings.github_deployments.unwrap_or(link.deployments);

    let has_app_key = credentials.contains_key(credential::GITHUB_APP_KEY);
    if !has_app_key {
        link.github_app_id = None;
    }
    link.github_app_id = settings.github_app_id.or(link.github_app_id);
    let is_unsupported = has_app_key && !forge::forge(kind).supports_github_apps();
    if is_unsupported || link.github_app_id.is_some() != has_app_key {
        return Err(
            "a GitHub App needs GitHub, --github-app-id and --github-app-key-file together".into(),
        );
    }
    link.has_credentials = has_app_key || credentials.contains_key(credential::FORGE_TOKEN);
    Ok(Some(link))
}

fn default_link(kind: ForgeKind, location: &Location) -> ForgeLink {
    let forge = forge::forge(kind);
    let origin = location.origin().or(forge.public_origin().map(String::from));
    ForgeLink {
        kind,
        repo: repo_slug(location),
        api: origin.map(|origin| forge.api_url(&origin)),
        github_app_id: None,
        has_credentials: false,
        deployments: forge.supports_deployments(),
    }
}

/// Returns the repository's name on its forge, such as `acme/shop`, if the URL has a valid one.
pub(super) fn repo_slug(location: &Location) -> Option<String> {
    location.slug().map(String::from).filter(|slug| names::forge_repo(slug).is_ok())
}
