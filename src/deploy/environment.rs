//! The environment variables of the processes and tasks that run an app's code.

use anyhow::Result;

use crate::model::{App, Platform, Release, Seat, SecretKind, Service, Timestamp, Variables};
use crate::store::{Store, Vault};

const SECRET_KEY_BASE: &str = "SECRET_KEY_BASE";

/// The variables of anything that runs `release`, with the secrets of the rollout that began at
/// `since`. Each of the sources below overrides those before it.
pub async fn of_release(
    store: &Store,
    app: &App,
    release: &Release,
    since: Timestamp,
) -> Result<Variables> {
    let mut env = defaults(app, &release.service);
    env.extend(release.env.clone());
    env.extend(store.read().deployed_secrets(app.entity.id, since).await?);
    env.extend(release_identity(app, release));
    Ok(env)
}

/// The variables that the app's platform needs. The user's variables and secrets override them.
pub fn defaults(app: &App, service: &Service) -> Variables {
    let Some(Platform::Elixir) = service.platform else { return Variables::new() };
    let domain = app.domains.iter().find(|domain| !domain.starts_with('*'));
    let defaults = [
        ("PHX_HOST", domain.map_or("localhost", String::as_str)),
        ("PHX_SERVER", "true"),
        ("LANG", "C.UTF-8"),
        ("RELEASE_DISTRIBUTION", "name"),
        // The release's own folder is read-only.
        ("RELEASE_TMP", "/tmp"),
        ("ERL_AFLAGS", "-kernel inet_dist_use_interface {127,0,0,1}"),
    ];
    defaults.map(|(name, value)| (name.into(), value.into())).into()
}

/// The variables that tell a process which app and release it runs. Nothing overrides them.
fn release_identity(app: &App, release: &Release) -> Variables {
    let mut env = Variables::new();
    env.insert("CUTOVER_APP".into(), app.name.clone());
    env.insert("CUTOVER_RELEASE".into(), format!("v{}", release.version));
    if let Some(commit) = &release.commit_sha {
        env.insert("CUTOVER_COMMIT".into(), commit.to_string());
    }
    env
}

/// The variables that tell a replica what it runs and which one it is. Nothing overrides them.
pub fn identity(app: &App, release: &Release, seat: &Seat) -> Variables {
    let mut env = release_identity(app, release);
    env.insert("CUTOVER_SLOT".into(), seat.slot.to_string());
    env.insert("CUTOVER_INSTANCE".into(), seat.to_string());
    if release.service.platform == Some(Platform::Elixir) {
        let node = format!("{}_{seat}", app.name).replace(['-', '.'], "_");
        env.insert("RELEASE_NODE".into(), format!("{node}@127.0.0.1"));
    }
    env
}

/// Generates the secrets that the platform needs and the user has not set. They are stored,
/// because sessions that are signed with one must outlive a deploy.
pub async fn provide_secrets(store: &Store, app: &App, release: &Release) -> Result<()> {
    if release.service.platform != Some(Platform::Elixir)
        || release.env.contains_key(SECRET_KEY_BASE)
    {
        return Ok(());
    }
    let mut tx = store.begin().await?;
    if tx.secret_row(app.entity.id, SecretKind::Production, SECRET_KEY_BASE).await?.is_none() {
        tx.put_secret(app, SecretKind::Production, SECRET_KEY_BASE, &Vault::random_hex()?).await?;
    }
    tx.commit().await
}
