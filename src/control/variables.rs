//! An app's variables and secrets.
//!
//! A change to either takes effect with the next deploy, or with a restart that applies it.

use anyhow::Context;

use super::requests::VariableChanges;
use super::views::Unapplied;
use super::{Caller, Control, Problem, Result, SecretOptions};
use crate::model::{
    App, Page, Paging, Release, Secret, SecretKind, Timestamp, Variables, differing_names, names,
};
use crate::store::Reader;

impl Control {
    pub async fn variables(&self, caller: Caller, app: &str) -> Result<Variables> {
        Ok(self.find_app(caller, app).await?.state.env)
    }

    /// Makes all of the changes, or none.
    pub async fn change_variables(
        &self,
        caller: Caller,
        app: &str,
        changes: VariableChanges,
    ) -> Result<Variables> {
        let id = self.find_app(caller, app).await?.entity.id;
        let mut tx = self.store.begin().await?;
        let mut app = tx.lock(id).await?;
        for (name, value) in changes {
            names::variable(&name)?;
            if tx.secret_row(id, SecretKind::Production, &name).await?.is_some() {
                let command = if value.is_some() { "set" } else { "unset" };
                return Err(Problem::Conflict(format!(
                    "{name} is a secret: use `cutover secret {command} {} {name}`",
                    app.name
                )));
            }
            let Some(value) = value else {
                app.state.env.remove(&name).ok_or_else(|| {
                    Problem::NotFound(format!("{} has no variable {name}", app.name))
                })?;
                continue;
            };
            names::value(&name, &value)?;
            app.state.env.insert(name, value);
        }
        tx.save(&mut app).await?;
        tx.commit().await?;
        Ok(app.state.env)
    }

    pub async fn secrets(
        &self,
        caller: Caller,
        app: &str,
        paging: Paging<Secret>,
    ) -> Result<Page<Secret>> {
        let app = self.find_app(caller, app).await?;
        Ok(self.store.read().secret_names(app.entity.id, &paging).await?)
    }

    /// Sets one secret. A production secret replaces any variable of the same name.
    pub async fn set_secret(
        &self,
        caller: Caller,
        app: &str,
        name: &str,
        options: SecretOptions,
        value: &str,
    ) -> Result<Secret> {
        let values = Variables::from([(name.into(), value.into())]);
        let secret = self.set_secrets(caller, app, options, values).await?.items.pop();
        Ok(secret.context("the secret was not stored")?)
    }

    /// Sets all of the secrets, or none.
    pub async fn set_secrets(
        &self,
        caller: Caller,
        app: &str,
        options: SecretOptions,
        values: Variables,
    ) -> Result<Page<Secret>> {
        for (name, value) in &values {
            names::variable(name)?;
            names::value(name, value)?;
        }
        let id = self.find_app(caller, app).await?.entity.id;
        let mut tx = self.store.begin().await?;
        let mut app = tx.lock(id).await?;
        let mut items = Vec::new();
        for (name, value) in &values {
            record_secret_change(&mut app, name, options);
            if !options.for_checks {
                tx.retire_secret(&app, name).await?;
            }
            items.push(tx.put_secret(&app, secret_kind(options), name, value).await?);
        }
        tx.save(&mut app).await?;
        tx.commit().await?;
        Ok(Page { total: items.len() as u64, items, next_cursor: None })
    }

    pub async fn remove_secret(
        &self,
        caller: Caller,
        app: &str,
        name: &str,
        options: SecretOptions,
    ) -> Result<Secret> {
        let app = self.find_app(caller, app).await?;
        let mut tx = self.store.begin().await?;
        let secret = tx.secret_row(app.entity.id, secret_kind(options), name).await?;
        let secret = secret.ok_or_else(|| {
            Problem::NotFound(format!("{} has no {} secret {name}", app.name, secret_kind(options)))
        })?;
        let app = tx.update(app.entity.id, |app| record_secret_change(app, name, options)).await?;
        if !options.for_checks {
            tx.retire_secret(&app, name).await?;
        }
        tx.delete(secret.entity.id).await?;
        tx.commit().await?;
        Ok(secret)
    }
}

/// Lists the differences between the app's variables and secrets and its live `release`'s.
pub(super) async fn unapplied(
    db: &mut Reader,
    app: &App,
    release: Option<&Release>,
) -> Result<Unapplied> {
    let Some((live, release)) = app.state.live.zip(release) else {
        return Ok(Unapplied::default());
    };
    let mut secrets = Vec::new();
    // Status is polled, so nothing is decrypted unless a secret has changed.
    if app.state.secrets_changed_at >= Some(live.since) {
        let deployed = db.deployed_secrets(app.entity.id, live.since).await?;
        let current = db.secrets(app.entity.id, SecretKind::Production).await?;
        secrets = differing_names(&deployed, &current);
    }
    Ok(Unapplied { variables: differing_names(&release.env, &app.state.env), secrets })
}

/// Fails if a variable in `env` has the name of a secret, because the secret would override it.
pub(super) async fn require_no_secrets(db: &mut Reader, app: &App, env: &Variables) -> Result<()> {
    for name in env.keys() {
        if db.secret_row(app.entity.id, SecretKind::Production, name).await?.is_some() {
            return Err(Problem::Conflict(format!(
                "{name} is a secret, which --env cannot replace: \
                 use `cutover secret set {} {name}`",
                app.name
            )));
        }
    }
    Ok(())
}

/// Records that a production secret has changed, and removes any variable of the same name.
fn record_secret_change(app: &mut App, secret: &str, options: SecretOptions) {
    if !options.for_checks {
        app.state.env.remove(secret);
        app.state.secrets_changed_at = Some(Timestamp::now());
    }
}

fn secret_kind(options: SecretOptions) -> SecretKind {
    if options.for_checks { SecretKind::Check } else { SecretKind::Production }
}
