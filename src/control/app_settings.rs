//! Checks an app's settings, and derives those that were left out. No I/O.

use std::time::Duration;

use super::logins::{self, DEPLOY_KEY, FORGE_TOKEN, GITHUB_APP_KEY};
use super::requests::AppSettings;
use crate::forge;
use crate::host::docker::RegistryCredentials;
use crate::model::{App, ForgeKind, ForgeLink, Tls, Variables, credential, names};
use crate::source::Location;

const SHORTEST_POLL: Duration = Duration::from_secs(1);

/// Sets an optional setting if it was given, and takes it away if it was given empty.
pub fn set(
    field: &mut Option<String>,
    given: &Option<String>,
    check: fn(&str) -> Result<(), String>,
) -> Result<(), String> {
    if let Some(text) = given {
        *field = if text.is_empty() { None } else { Some(check(text).map(|()| text.clone())?) };
    }
    Ok(())
}

/// Changes `app` and its `credentials` as `settings` say. Returns warnings.
pub fn apply(
    settings: &AppSettings,
    app: &mut App,
    credentials: &mut Variables,
) -> Result<Vec<String>, String> {
    let before = app.clone();
    let mut removed = Vec::new();
    if let Some(repo) = settings.repo.as_ref().filter(|repo| repo.trim() != app.repo) {
        let to = repo.trim().parse::<Location>()?;
        // The forge's settings and the logins hold for any repository on its host.
        if !logins::hold_for_repository(app, &to) {
            removed = logins::remove(credentials, &[FORGE_TOKEN, GITHUB_APP_KEY, DEPLOY_KEY]);
            app.repo_host_key = None;
            app.forge = None;
        }
        app.forge.take_if(|_| to.host().is_none());
        app.forge.iter_mut().for_each(|link| link.repo = forge_repo(&to));
        app.repo = repo.trim().into();
    }
    let location: Location = app.repo.parse()?;
    if let Some(branch) = &settings.branch {
        names::git_ref(branch)?;
        app.branch = branch.trim_start_matches("refs/heads/").into();
    }
    set(&mut app.dir, &settings.dir, names::inner_path)?;
    set(&mut app.pipeline_file, &settings.pipeline_file, names::inner_path)?;
    set(&mut app.network, &settings.network, names::network)?;
    set(&mut app.repo_host_key, &settings.repo_host_key, names::fingerprint)?;
    match settings.poll {
        Some(period) if period.0.is_zero() => app.poll = None,
        Some(period) if period.0 < SHORTEST_POLL => {
            return Err("--poll must be 1s or more, or 0 for never".into());
        }
        given => app.poll = given.or(app.poll),
    }
    if let Some(strategy) = &settings.strategy {
        app.strategy = Some(strategy.clone()).filter(|name| !name.is_empty());
    }
    app.public_badge = settings.public_badge.unwrap_or(app.public_badge);
    apply_registry(settings, credentials)?;
    apply_domains(settings, app)?;
    apply_credentials(settings, credentials)?;
    app.forge = forge_link(settings, app.forge.take(), &location, credentials)?;
    if !logins::hold_for_api(&before, app) {
        removed.extend(logins::remove(credentials, &[FORGE_TOKEN, GITHUB_APP_KEY]));
        apply_credentials(settings, credentials)?;
        app.forge = forge_link(settings, app.forge.take(), &location, credentials)?;
    }
    removed.retain(|(name, ..)| !credentials.contains_key(*name));
    Ok(removed.into_iter().map(logins::removal_warning).collect())
}

fn apply_domains(settings: &AppSettings, app: &mut App) -> Result<(), String> {
    let is_local = |app: &App| {
        app.domains.iter().all(|domain| domain == "localhost" || domain.ends_with(".localhost"))
    };
    let was_local = is_local(app);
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
    // Public HTTPS comes with an app's first real domain, and goes with its last.
    let derived = match (was_local, is_local(app), app.tls) {
        (true, false, Tls::Off) => Tls::Auto,
        (false, true, Tls::Auto) => Tls::Off,
        (.., tls) => tls,
    };
    app.tls = settings.tls.unwrap_or(derived);
    // For a wildcard, Caddy would also stop serving the certificates of all the domains under it.
    match app
        .domains
        .iter()
        .find(|domain| domain.contains(['*', '_']) && !domain.ends_with(".localhost"))
    {
        Some(domain) if app.tls == Tls::Auto => Err(format!(
            "no public authority gives Caddy a certificate for {domain}, as it has a `*` or a `_`: set the domains with --domain, and --tls internal or off"
        )),
        _ => Ok(()),
    }
}

fn apply_credentials(settings: &AppSettings, credentials: &mut Variables) -> Result<(), String> {
    for (name, given) in [
        (credential::FORGE_TOKEN, &settings.forge_token),
        (credential::GITHUB_APP_KEY, &settings.github_app_key),
        (credential::DEPLOY_KEY, &settings.deploy_key),
        (credential::WEBHOOK_SECRET, &settings.webhook_secret),
    ] {
        let Some(value) = given.as_deref().map(str::trim) else { continue };
        names::value(name, value)?;
        match (name, value) {
            (credential::WEBHOOK_SECRET, "") => {
                return Err("the webhook secret cannot be empty".into());
            }
            (_, "") => {
                credentials.remove(name);
                continue;
            }
            (credential::FORGE_TOKEN, _) if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                return Err(
                    "the forge token must be one word: its file should hold nothing else".into()
                );
            }
            (credential::GITHUB_APP_KEY, _) => forge::check_app_key(value)?,
            (credential::DEPLOY_KEY, _) if !value.contains("PRIVATE KEY-----") => {
                return Err("the deploy key must be the private half, with no passphrase".into());
            }
            _ => {}
        }
        let line_end = if name == credential::DEPLOY_KEY { "\n" } else { "" };
        credentials.insert(name.into(), format!("{value}{line_end}"));
    }
    Ok(())
}

/// An app has one login for each registry.
fn apply_registry(settings: &AppSettings, credentials: &mut Variables) -> Result<(), String> {
    let (login, password) = match (&settings.registry, &settings.registry_password) {
        (None, None) => return Ok(()),
        (Some(login), Some(password)) => (login, password),
        _ => return Err("--registry and --registry-password-file go together".into()),
    };
    let is_sound = |(user, host): &(&str, &str)| {
        !user.is_empty() && !host.contains('/') && names::image(host).is_ok()
    };
    let (user, host) = login
        .rsplit_once('@')
        .filter(is_sound)
        .ok_or("write the registry as USER@HOST, as in me@registry.example.com")?;
    let prefix = format!("{}{}/", credential::REGISTRY, RegistryCredentials::canonical(host));
    credentials.retain(|name, _| !name.starts_with(&prefix));
    credentials.extend((!password.is_empty()).then(|| (prefix + user, password.clone())));
    Ok(())
}

fn forge_repo(location: &Location) -> Option<String> {
    location.slug().map(String::from).filter(|slug| names::forge_repo(slug).is_ok())
}

fn forge_link(
    settings: &AppSettings,
    known: Option<ForgeLink>,
    location: &Location,
    credentials: &Variables,
) -> Result<Option<ForgeLink>, String> {
    let named = settings.forge_api.is_some()
        || settings.forge_repo.is_some()
        || settings.github_app_id.is_some();
    let kind = settings
        .forge
        .or(known.as_ref().map(|link| link.kind))
        .or(location.host().and_then(forge::guess));
    let Some(kind) = kind.or(named.then_some(ForgeKind::GitHub)) else { return Ok(None) };
    let forge = forge::forge(kind);
    let mut link = known.filter(|link| link.kind == kind).unwrap_or_else(|| {
        let public = forge.public_origin().map(String::from);
        ForgeLink {
            kind,
            repo: forge_repo(location),
            api: location.origin().or(public).map(|origin| forge.api_url(&origin)),
            github_app_id: None,
            has_credentials: false,
            deployments: forge.supports_deployments(),
        }
    });
    set(&mut link.repo, &settings.forge_repo, names::forge_repo)?;
    set(&mut link.api, &settings.forge_api, names::web_url)?;
    link.deployments = settings.github_deployments.unwrap_or(link.deployments);
    let has_app_key = credentials.contains_key(credential::GITHUB_APP_KEY);
    link.github_app_id = settings.github_app_id.or(link.github_app_id.filter(|_| has_app_key));
    if link.github_app_id.is_some() != has_app_key || (has_app_key && !forge.supports_github_apps())
    {
        return Err(
            "a GitHub App needs GitHub, --github-app-id and --github-app-key-file together".into(),
        );
    }
    link.has_credentials = has_app_key || credentials.contains_key(credential::FORGE_TOKEN);
    Ok(Some(link))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    fn app_with(settings: serde_json::Value) -> Result<App, String> {
        let mut app = App::new(Id::generate(), "shop", "/repo", "main");
        apply(&serde_json::from_value(settings).unwrap(), &mut app, &mut Variables::new())
            .map(|_| app)
    }

    #[test]
    fn the_forge_follows_from_the_repository() {
        let app = app_with(
            serde_json::json!({"repo": "git@gitlab.com:acme/web/shop.git", "forge_token": "t\n"}),
        );
        let link = app.unwrap().forge.unwrap();
        assert_eq!((link.kind, link.has_credentials), (ForgeKind::GitLab, true));
        assert_eq!(
            (link.repo.unwrap(), link.api.unwrap()),
            ("acme/web/shop".into(), "https://gitlab.com/api/v4".into())
        );
        assert_eq!(app_with(serde_json::json!({})).unwrap().forge, None);
    }

    #[test]
    fn a_renamed_repository_keeps_its_forge() {
        let mut app = app_with(
            serde_json::json!({"repo": "https://git.example.com/acme/shop", "forge": "gitlab"}),
        )
        .unwrap();
        let moved = AppSettings {
            repo: Some("git@git.example.com:acme/store.git".into()),
            ..AppSettings::default()
        };
        apply(&moved, &mut app, &mut Variables::new()).unwrap();
        assert_eq!(
            app.forge.map(|link| (link.kind, link.repo)),
            Some((ForgeKind::GitLab, Some("acme/store".into())))
        );
    }

    /// The logins that are left, and the warnings, after an app with all of them is changed.
    fn logins_after(first: serde_json::Value, then: serde_json::Value) -> (String, Vec<String>) {
        let mut app = App::new(Id::generate(), "shop", "/repo", "main");
        let mut credentials = Variables::new();
        let mut first: AppSettings = serde_json::from_value(first).unwrap();
        first.forge_token = Some("old".into());
        first.deploy_key = Some("PRIVATE KEY-----".into());
        apply(&first, &mut app, &mut credentials).unwrap();
        let warnings = apply(&serde_json::from_value(then).unwrap(), &mut app, &mut credentials);
        let has_token = credentials.contains_key(credential::FORGE_TOKEN);
        assert!(app.forge.is_none_or(|link| link.has_credentials == has_token));
        (credentials.into_values().collect(), warnings.unwrap())
    }

    #[test]
    fn logins_stay_with_the_host_that_they_were_given_for() {
        use serde_json::json;
        const BOTH: &str = "PRIVATE KEY-----\nold";
        let hosted = json!({"repo": "https://git.example.com/acme/shop", "forge": "gitea"});
        for (then, left, warnings) in [
            (json!({"repo": "https://git.example.com/acme/store"}), BOTH, 0),
            (json!({"repo": "git@git.example.com:acme/shop"}), BOTH, 0),
            (json!({"forge": "gitlab"}), BOTH, 0),
            (json!({"repo": "https://github.com/acme/shop"}), "", 2),
            (json!({"repo": "git@example.com:acme/shop"}), "", 2),
            (json!({"repo": "https://git.example.com:8443/acme/shop"}), "", 2),
            (json!({"repo": "http://git.example.com/acme/shop"}), "", 2),
            (json!({"repo": "/srv/shop.git"}), "", 2),
            (json!({"repo": "https://github.com/acme/shop", "forge_token": "new"}), "new", 1),
            (json!({"forge_api": "https://example.org/api/v1"}), "PRIVATE KEY-----\n", 1),
        ] {
            let (kept, said) = logins_after(hosted.clone(), then.clone());
            assert_eq!((kept.as_str(), said.len()), (left, warnings), "{then}");
        }
        let mirror = json!({"forge": "github", "forge_repo": "acme/shop"});
        assert_eq!(
            logins_after(mirror.clone(), json!({"repo": "https://github.com/acme/shop"})).0,
            BOTH
        );
        assert_eq!(logins_after(mirror, json!({"forge": "gitlab"})).0, "PRIVATE KEY-----\n");
        let unnamed = json!({"repo": "git@git.example.com:acme/shop"});
        let named = json!({"forge": "gitea", "forge_api": "http://git.example.com:3000/api/v1"});
        assert_eq!(logins_after(unnamed, named).0, BOTH);
    }

    #[test]
    fn a_domain_with_an_underscore_cannot_have_a_public_certificate() {
        let with = |tls: &str| {
            app_with(serde_json::json!({"domains": ["my_shop.example.com"], "tls": tls}))
        };
        assert!(with("auto").unwrap_err().contains("--tls internal or off"));
        assert_eq!(with("off").unwrap().domains, ["my_shop.example.com"]);
    }

    #[test]
    fn a_wildcard_cannot_have_a_public_certificate() {
        let with = |tls: Option<&str>| {
            app_with(serde_json::json!({"domains": ["*.example.com"], "tls": tls}))
        };
        assert!(
            with(None).unwrap_err().contains("--tls internal or off")
                && with(Some("auto")).is_err()
        );
        assert_eq!(with(Some("internal")).unwrap().tls, Tls::Internal);
    }

    #[test]
    fn a_real_domain_gets_https_and_the_default_one_does_not() {
        let local = app_with(serde_json::json!({})).unwrap();
        assert_eq!((local.domains, local.tls), (vec!["shop.localhost".into()], Tls::Off));
        let mut real =
            app_with(serde_json::json!({"domains": ["Shop.Example.com.", "shop.example.com"]}))
                .unwrap();
        assert_eq!((&real.domains, real.tls), (&vec!["shop.example.com".into()], Tls::Auto));
        let none = AppSettings { domains: Some(Vec::new()), ..AppSettings::default() };
        apply_domains(&none, &mut real).unwrap();
        assert_eq!((real.domains, real.tls), (vec!["shop.localhost".into()], Tls::Off));
    }
}
