//! Validates and applies the credentials in an app's settings.

use crate::control::requests::AppSettings;
use crate::forge;
use crate::host::docker::RegistryCredentials;
use crate::model::{Variables, credential, names};

/// Applies the forge and repository credentials. An empty value removes a credential.
pub(super) fn apply(settings: &AppSettings, credentials: &mut Variables) -> Result<(), String> {
    for (name, value) in [
        (credential::FORGE_TOKEN, &settings.forge_token),
        (credential::GITHUB_APP_KEY, &settings.github_app_key),
        (credential::DEPLOY_KEY, &settings.deploy_key),
        (credential::WEBHOOK_SECRET, &settings.webhook_secret),
    ] {
        let Some(value) = value.as_deref().map(str::trim) else { continue };
        validate(name, value)?;
        if value.is_empty() {
            credentials.remove(name);
        } else {
            let line_end = if name == credential::DEPLOY_KEY { "\n" } else { "" };
            credentials.insert(name.into(), format!("{value}{line_end}"));
        }
    }
    Ok(())
}

fn validate(name: &str, value: &str) -> Result<(), String> {
    names::value(name, value)?;
    match name {
        credential::WEBHOOK_SECRET if value.is_empty() => {
            Err("the webhook secret cannot be empty".into())
        }
        _ if value.is_empty() => Ok(()),
        credential::FORGE_TOKEN if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err("the forge token must be one word: its file should contain nothing else".into())
        }
        credential::GITHUB_APP_KEY => forge::check_app_key(value),
        credential::DEPLOY_KEY if !value.contains("PRIVATE KEY-----") => {
            Err("the deploy key must be the private half, with no passphrase".into())
        }
        _ => Ok(()),
    }
}

/// Applies the credentials for an image registry. An app has one user for each registry.
pub(super) fn apply_registry(
    settings: &AppSettings,
    credentials: &mut Variables,
) -> Result<(), String> {
    let (registry, password) = match (&settings.registry, &settings.registry_password) {
        (None, None) => return Ok(()),
        (Some(registry), Some(password)) => (registry, password),
        _ => return Err("--registry and --registry-password-file go together".into()),
    };
    let is_valid = |(user, host): &(&str, &str)| {
        !user.is_empty() && !host.contains('/') && names::image(host).is_ok()
    };
    let (user, host) = registry
        .rsplit_once('@')
        .filter(is_valid)
        .ok_or("write the registry as USER@HOST, as in me@registry.example.com")?;
    let prefix = format!("{}{}/", credential::REGISTRY, RegistryCredentials::canonical(host));
    credentials.retain(|name, _| !name.starts_with(&prefix));
    if !password.is_empty() {
        credentials.insert(prefix + user, password.clone());
    }
    Ok(())
}
