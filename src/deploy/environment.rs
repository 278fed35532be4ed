//! The variables that Cutover itself gives an instance.

use anyhow::Result;

use crate::model::{App, Platform, Release, Seat, SecretKind, Service, Variables};
use crate::store::{Store, Vault};

const SECRET_KEY_BASE: &str = "SECRET_KEY_BASE";

/// Those that a user's own variables and secrets replace.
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

/// Those that say which instance it is, and that nothing replaces.
pub fn identity(app: &App, release: &Release, seat: &Seat) -> Variables {
    let node = format!("{}_{seat}", app.name).replace(['-', '.'], "_") + "@127.0.0.1";
    let known = [
        ("CUTOVER_APP", Some(app.name.clone())),
        ("CUTOVER_RELEASE", Some(format!("v{}", release.version))),
        ("CUTOVER_COMMIT", release.commit_sha.as_ref().map(ToString::to_string)),
        ("CUTOVER_SLOT", Some(seat.slot.to_string())),
        ("CUTOVER_INSTANCE", Some(seat.to_string())),
        ("RELEASE_NODE", release.service.platform.map(|Platform::Elixir| node)),
    ];
    known.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
}

/// Makes up the secrets that the platform needs and the user has not set. They are kept, as
/// sessions signed with one must outlive a deploy.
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
