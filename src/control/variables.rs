//! An app's variables and secrets. Both take effect with the next deploy.

use super::requests::VariableChanges;
use super::{Caller, Control, Problem, Result};
use crate::model::{App, Page, Paging, Secret, SecretKind, Timestamp, Variables, names};

impl Control {
    pub async fn variables(&self, caller: Caller, app: &str) -> Result<Variables> {
        Ok(self.own_app(caller, app).await?.env)
    }

    /// Makes all of the changes, or none.
    pub async fn change_variables(
        &self,
        caller: Caller,
        app: &str,
        changes: VariableChanges,
    ) -> Result<Variables> {
        let id = self.own_app(caller, app).await?.entity.id;
        let mut tx = self.store.begin().await?;
        let mut app = tx.lock(id).await?;
        for (name, value) in changes {
            names::variable(&name)?;
            if tx.secret_row(id, SecretKind::Production, &name).await?.is_some() {
                let advice = format!(
                    "use `cutover secret {} {} {name}`",
                    if value.is_some() { "set" } else { "unset" },
                    app.name
                );
                return Err(Problem::Conflict(format!("{name} is a secret: {advice}")));
            }
            let Some(value) = value else {
                app.env.remove(&name).ok_or_else(|| {
                    Problem::NotFound(format!("{} has no variable {name}", app.name))
                })?;
                continue;
            };
            names::value(&name, &value)?;
            app.env.insert(name, value);
        }
        tx.save(&mut app).await?;
        Ok(tx.commit().await.map(|()| app.env)?)
    }

    pub async fn secrets(
        &self,
        caller: Caller,
        app: &str,
        paging: Paging<Secret>,
    ) -> Result<Page<Secret>> {
        let app = self.own_app(caller, app).await?;
        Ok(self.store.read().secret_names(app.entity.id, &paging).await?)
    }

    /// A variable of the same name gives way to the secret.
    pub async fn set_secret(
        &self,
        caller: Caller,
        app: &str,
        name: &str,
        for_checks: bool,
        value: &str,
    ) -> Result<Secret> {
        names::variable(name)?;
        names::value(name, value)?;
        let id = self.own_app(caller, app).await?.entity.id;
        let mut tx = self.store.begin().await?;
        let app = tx.update(id, |app| note_change(app, name, for_checks)).await?;
        if !for_checks {
            tx.retire_secret(&app, name).await?;
        }
        let secret = tx.put_secret(&app, kind(for_checks), name, value).await?;
        Ok(tx.commit().await.map(|()| secret)?)
    }

    pub async fn remove_secret(
        &self,
        caller: Caller,
        app: &str,
        name: &str,
        for_checks: bool,
    ) -> Result<Secret> {
        let app = self.own_app(caller, app).await?;
        let mut tx = self.store.begin().await?;
        let secret = tx.secret_row(app.entity.id, kind(for_checks), name).await?;
        let secret = secret.ok_or_else(|| {
            Problem::NotFound(format!("{} has no {} secret {name}", app.name, kind(for_checks)))
        })?;
        tx.update(app.entity.id, |app| note_change(app, name, for_checks)).await?;
        if !for_checks {
            tx.retire_secret(&app, name).await?;
        }
        tx.delete(secret.entity.id).await?;
        Ok(tx.commit().await.map(|()| secret)?)
    }
}

fn note_change(app: &mut App, secret: &str, for_checks: bool) {
    if !for_checks {
        app.env.remove(secret);
        app.secrets_changed_at = Some(Timestamp::now());
    }
}

fn kind(for_checks: bool) -> SecretKind {
    if for_checks { SecretKind::Check } else { SecretKind::Production }
}
