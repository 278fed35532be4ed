//! Validates an app's settings, and derives those that a request leaves out. This does no I/O.

use std::time::Duration;

use super::credential_scope::{self, DEPLOY_KEY, FORGE_TOKEN, GITHUB_APP_KEY, HostCredential};
use super::{credentials, forge_link};
use crate::control::requests::{AppSettings, set_optional};
use crate::model::{App, Tls, Variables, names};
use crate::source::Location;

const MIN_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Applies `settings` to `app` and its `credentials`. Returns warnings.
pub(super) fn apply(
    settings: &AppSettings,
    app: &mut App,
    credentials: &mut Variables,
) -> Result<Vec<String>, String> {
    let old = app.clone();
    let mut removed = Vec::new();
    if let Some(repo) = &settings.repo
        && repo.trim() != app.repo
    {
        removed = change_repository(app, repo.trim(), credentials)?;
    }
    let location: Location = app.repo.parse()?;
    apply_independent(settings, app)?;
    credentials::apply_registry(settings, credentials)?;
    apply_domains(settings, app)?;
    credentials::apply(settings, credentials)?;
    app.forge = forge_link::derive(settings, app.forge.take(), &location, credentials)?;
    if !credential_scope::covers_api(&old, app) {
        // The forge's API has moved, so keep only the forge credentials that this request gives.
        removed.extend(credential_scope::remove(credentials, &[FORGE_TOKEN, GITHUB_APP_KEY]));
        credentials::apply(settings, credentials)?;
        app.forge = forge_link::derive(settings, app.forge.take(), &location, credentials)?;
    }
    removed.retain(|credential| !credentials.contains_key(credential.name));
    Ok(removed.iter().map(HostCredential::removal_warning).collect())
}

/// Points the app at another repository. Returns the credentials that this removed.
fn change_repository(
    app: &mut App,
    repo: &str,
    credentials: &mut Variables,
) -> Result<Vec<HostCredential>, String> {
    let location: Location = repo.parse()?;
    let mut removed = Vec::new();
    // The forge's settings and the credentials stay valid for any repository on the same host.
    if !credential_scope::covers_repository(app, &location) {
        removed = credential_scope::remove(credentials, &[FORGE_TOKEN, GITHUB_APP_KEY, DEPLOY_KEY]);
        app.repo_host_key = None;
        app.forge = None;
    }
    if location.host().is_none() {
        app.forge = None;
    }
    if let Some(link) = &mut app.forge {
        link.repo = forge_link::repo_slug(&location);
    }
    app.repo = repo.into();
    Ok(removed)
}

/// Applies the settings that affect no other setting.
fn apply_independent(settings: &AppSettings, app: &mut App) -> Result<(), String> {
    if let Some(branch) = &settings.branch {
        names::git_ref(branch)?;
        app.branch = branch.trim_start_matches("refs/heads/").into();
    }
    set_optional(&mut app.dir, &settings.dir, names::inner_path)?;
    set_optional(&mut app.pipeline_file, &settings.pipeline_file, names::inner_path)?;
    set_optional(&mut app.network, &settings.network, names::network)?;
    set_optional(&mut app.repo_host_key, &settings.repo_host_key, names::fingerprint)?;
    match settings.poll {
        None => {}
        Some(period) if period.0.is_zero() => app.poll = None,
        Some(period) if period.0 < MIN_POLL_INTERVAL => {
            return Err("--poll must be 1s or more, or 0 for never".into());
        }
        Some(period) => app.poll = Some(period),
    }
    if let Some(strategy) = &settings.strategy {
        app.strategy = (!strategy.is_empty()).then(|| strategy.clone());
    }
    app.public_badge = settings.public_badge.unwrap_or(app.public_badge);
    Ok(())
}

fn apply_domains(settings: &AppSettings, app: &mut App) -> Result<(), String> {
    let was_local = has_only_local_domains(app);
    if let Some(domains) = &settings.domains {
        app.domains.clear();
        for domain in domains {
            let domain = names::canonical_domain(domain)?;
            if !app.domains.contains(&domain) {
                app.domains.push(domain);
            }
        }
    }
    if app.domains.is_empty() {
        app.domains.push(format!("{}.localhost", app.name));
    }

    // An app's first public domain turns automatic HTTPS on, and removing its last turns it off.
    let is_local = has_only_local_domains(app);
    let derived = match app.tls {
        Tls::Off if was_local && !is_local => Tls::Auto,
        Tls::Auto if !was_local && is_local => Tls::Off,
        tls => tls,
    };
    app.tls = settings.tls.unwrap_or(derived);

    // For a wildcard, Caddy would also stop serving the certificates of all the domains under it.
    let cannot_be_certified =
        |domain: &&String| domain.contains(['*', '_']) && !domain.ends_with(".localhost");
    if app.tls == Tls::Auto
        && let Some(domain) = app.domains.iter().find(cannot_be_certified)
    {
        return Err(format!(
            "Caddy cannot get a public certificate for {domain}, because it has a `*` or a `_`: \
             set the domains with --domain, and --tls internal or off"
        ));
    }
    Ok(())
}

fn has_only_local_domains(app: &App) -> bool {
    app.domains.iter().all(|domain| domain == "localhost" || domain.ends_with(".localhost"))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::model::{ForgeKind, Id, credential};

    fn app_with(settings: Value) -> Result<App, String> {
        let mut app = App::new(Id::generate(), "shop", "/repo", "main");
        apply(&serde_json::from_value(settings).unwrap(), &mut app, &mut Variables::new())?;
        Ok(app)
    }

    #[test]
    fn the_forge_is_derived_from_the_repository() {
        let settings = json!({"repo": "git@gitlab.com:acme/web/shop.git", "forge_token": "t\n"});
        let link = app_with(settings).unwrap().forge.unwrap();
        assert_eq!(link.kind, ForgeKind::GitLab);
        assert!(link.has_credentials);
        assert_eq!(link.repo.unwrap(), "acme/web/shop");
        assert_eq!(link.api.unwrap(), "https://gitlab.com/api/v4");
        assert_eq!(app_with(json!({})).unwrap().forge, None);
    }

    #[test]
    fn a_renamed_repository_keeps_its_forge() {
        let settings = json!({"repo": "https://git.example.com/acme/shop", "forge": "gitlab"});
        let mut app = app_with(settings).unwrap();
        let moved = AppSettings {
            repo: Some("git@git.example.com:acme/store.git".into()),
            ..AppSettings::default()
        };
        apply(&moved, &mut app, &mut Variables::new()).unwrap();
        let link = app.forge.unwrap();
        assert_eq!(link.kind, ForgeKind::GitLab);
        assert_eq!(link.repo.unwrap(), "acme/store");
    }

    /// Adds an app with a forge token and a deploy key, and applies `change`. Returns the values of
    /// the remaining credentials, concatenated, and the warnings.
    fn credentials_after(initial: Value, change: Value) -> (String, Vec<String>) {
        let mut app = App::new(Id::generate(), "shop", "/repo", "main");
        let mut credentials = Variables::new();
        let mut initial: AppSettings = serde_json::from_value(initial).unwrap();
        initial.forge_token = Some("old".into());
        initial.deploy_key = Some("PRIVATE KEY-----".into());
        apply(&initial, &mut app, &mut credentials).unwrap();
        let warnings = apply(&serde_json::from_value(change).unwrap(), &mut app, &mut credentials);
        let has_token = credentials.contains_key(credential::FORGE_TOKEN);
        assert!(app.forge.is_none_or(|link| link.has_credentials == has_token));
        (credentials.into_values().collect(), warnings.unwrap())
    }

    #[test]
    fn credentials_stay_with_the_host_that_they_were_given_for() {
        const KEY_ONLY: &str = "PRIVATE KEY-----\n";
        const BOTH: &str = "PRIVATE KEY-----\nold";
        let hosted = json!({"repo": "https://git.example.com/acme/shop", "forge": "gitea"});
        for (change, expected, warning_count) in [
            (json!({"repo": "https://git.example.com/acme/store"}), BOTH, 0),
            (json!({"repo": "git@git.example.com:acme/shop"}), BOTH, 0),
            (json!({"forge": "gitlab"}), BOTH, 0),
            (json!({"repo": "https://github.com/acme/shop"}), "", 2),
            (json!({"repo": "git@example.com:acme/shop"}), "", 2),
            (json!({"repo": "https://git.example.com:8443/acme/shop"}), "", 2),
            (json!({"repo": "http://git.example.com/acme/shop"}), "", 2),
            (json!({"repo": "/srv/shop.git"}), "", 2),
            (json!({"repo": "https://github.com/acme/shop", "forge_token": "new"}), "new", 1),
            (json!({"forge_api": "https://example.org/api/v1"}), KEY_ONLY, 1),
        ] {
            let (kept, warnings) = credentials_after(hosted.clone(), change.clone());
            assert_eq!(kept, expected, "{change}");
            assert_eq!(warnings.len(), warning_count, "{change}");
        }

        let mirror = json!({"forge": "github", "forge_repo": "acme/shop"});
        let upstream = json!({"repo": "https://github.com/acme/shop"});
        assert_eq!(credentials_after(mirror.clone(), upstream).0, BOTH);
        assert_eq!(credentials_after(mirror, json!({"forge": "gitlab"})).0, KEY_ONLY);

        let unnamed = json!({"repo": "git@git.example.com:acme/shop"});
        let named = json!({"forge": "gitea", "forge_api": "http://git.example.com:3000/api/v1"});
        assert_eq!(credentials_after(unnamed, named).0, BOTH);
    }

    #[test]
    fn a_domain_with_an_underscore_cannot_have_a_public_certificate() {
        let with = |tls: &str| app_with(json!({"domains": ["my_shop.example.com"], "tls": tls}));
        assert!(with("auto").unwrap_err().contains("--tls internal or off"));
        assert_eq!(with("off").unwrap().domains, ["my_shop.example.com"]);
    }

    #[test]
    fn a_wildcard_cannot_have_a_public_certificate() {
        let with = |tls: Option<&str>| app_with(json!({"domains": ["*.example.com"], "tls": tls}));
        assert!(with(None).unwrap_err().contains("--tls internal or off"));
        assert!(with(Some("auto")).is_err());
        assert_eq!(with(Some("internal")).unwrap().tls, Tls::Internal);
    }

    #[test]
    fn a_public_domain_gets_https_and_the_default_one_does_not() {
        let local = app_with(json!({})).unwrap();
        assert_eq!(local.domains, ["shop.localhost"]);
        assert_eq!(local.tls, Tls::Off);

        let domains = json!({"domains": ["Shop.Example.com.", "shop.example.com"]});
        let mut public = app_with(domains).unwrap();
        assert_eq!(public.domains, ["shop.example.com"]);
        assert_eq!(public.tls, Tls::Auto);

        let none = AppSettings { domains: Some(Vec::new()), ..AppSettings::default() };
        apply_domains(&none, &mut public).unwrap();
        assert_eq!(public.domains, ["shop.localhost"]);
        assert_eq!(public.tls, Tls::Off);
    }
}
