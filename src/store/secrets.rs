//! Everything that is stored encrypted: apps' secrets, servers' SSH keys, and webhooks' URLs and
//! signing secrets.

use anyhow::{Context, Result, ensure};

use super::columns::{Column, text};
use super::{Reader, Store, Tx, Vault};
use crate::model::{
    App, Entity, Id, Live, Page, Paging, Secret, SecretKind, Server, Session, Timestamp, Variables,
    Webhook,
};

/// The row of `settings` whose value decrypts only with the database's secret key.
const KEY_CHECK: &str = "key_check";

/// Returns the label that a secret is encrypted under. Stored secrets depend on its form.
fn secret_label(app: Id<App>, kind: SecretKind, name: &str) -> String {
    format!("{app}/{kind}/{name}")
}

/// Returns the label that a server's SSH key is encrypted under.
fn identity_label(server: Id<Server>) -> String {
    format!("{server}/identity")
}

impl Store {
    fn decrypt_secret(&self, secret: &Secret) -> Result<String> {
        let label = secret_label(secret.app_id, secret.kind, &secret.name);
        self.vault.decrypt(&label, &secret.ciphertext)
    }

    pub fn encrypt_identity(&self, server: &mut Server, identity: &str) -> Result<()> {
        server.identity = Some(self.vault.encrypt(&identity_label(server.entity.id), identity)?);
        Ok(())
    }

    pub fn identity(&self, server: &Server) -> Result<String> {
        let ciphertext = server.identity.as_ref().context("the server has no identity")?;
        self.vault.decrypt(&identity_label(server.entity.id), ciphertext)
    }

    pub fn encrypt_webhook(&self, webhook: &mut Webhook, url: &str, secret: &str) -> Result<()> {
        webhook.ciphertext = self
            .vault
            .encrypt(&webhook.entity.id.to_string(), &serde_json::to_string(&(url, secret))?)?;
        Ok(())
    }

    /// Returns the webhook's URL and signing secret, decrypted.
    pub fn webhook_url_and_secret(&self, webhook: &Webhook) -> Result<(String, String)> {
        Ok(serde_json::from_str(
            &self.vault.decrypt(&webhook.entity.id.to_string(), &webhook.ciphertext)?,
        )?)
    }

    pub fn encrypt_session(&self, session: Id<Session>) -> Result<String> {
        self.vault.encrypt("session", &session.to_string())
    }

    pub fn decrypt_session(&self, ciphertext: &str) -> Option<Id<Session>> {
        self.vault.decrypt("session", ciphertext).ok()?.parse().ok()
    }

    /// Re-encrypts everything with `next`, in one transaction. Returns the number of values.
    pub async fn reencrypt(&self, next: &Vault) -> Result<u64> {
        let mut tx = self.begin().await?;
        let mut count = 0;
        tx.check_key().await?;
        let mut reencrypt = |label: String, ciphertext: &mut String| {
            *ciphertext = next.encrypt(&label, &self.vault.decrypt(&label, ciphertext)?)?;
            count += 1;
            anyhow::Ok(())
        };
        for mut secret in tx.all::<Secret>().await? {
            reencrypt(
                secret_label(secret.app_id, secret.kind, &secret.name),
                &mut secret.ciphertext,
            )?;
            let sql = "UPDATE secrets SET sealed = $2 WHERE id = $1";
            tx.execute(sql, &[secret.entity.id.value(), secret.ciphertext.value()]).await?;
        }
        for mut server in tx.all::<Server>().await? {
            if let Some(identity) = &mut server.identity {
                reencrypt(identity_label(server.entity.id), identity)?;
                tx.save(&mut server).await?;
            }
        }
        for mut webhook in tx.all::<Webhook>().await? {
            reencrypt(webhook.entity.id.to_string(), &mut webhook.ciphertext)?;
            tx.save(&mut webhook).await?;
        }
        let sql = "UPDATE settings SET value = $2 WHERE name = $1";
        tx.execute(sql, &[text(KEY_CHECK), text(&next.encrypt(KEY_CHECK, "")?)]).await?;
        tx.commit().await?;
        Ok(count)
    }
}

impl Reader {
    pub async fn secret_row(
        &mut self,
        app: Id<App>,
        kind: SecretKind,
        name: &str,
    ) -> Result<Option<Secret>> {
        self.first(
            "app_id = $1 AND kind = $2 AND name = $3",
            &[app.value(), kind.value(), text(name)],
        )
        .await
    }

    /// Returns the app's secrets of one kind, decrypted.
    pub async fn secrets(&mut self, app: Id<App>, kind: SecretKind) -> Result<Variables> {
        let rows: Vec<Secret> =
            self.select("app_id = $1 AND kind = $2", &[app.value(), kind.value()]).await?;
        let decrypt = |row: Secret| {
            let value = self.store.decrypt_secret(&row)?;
            Ok((row.name, value))
        };
        rows.into_iter().map(decrypt).collect()
    }

    /// Returns the values of the app's secrets of every kind, decrypted.
    pub async fn all_secret_values(&mut self, app: Id<App>) -> Result<Vec<String>> {
        let rows: Vec<Secret> = self.select("app_id = $1", &[app.value()]).await?;
        let mut values = Vec::new();
        for row in rows {
            let value = self.store.decrypt_secret(&row)?;
            if row.kind == SecretKind::Deployed {
                values.extend(serde_json::from_str::<Variables>(&value)?.into_values());
            } else {
                values.push(value);
            }
        }
        Ok(values)
    }

    /// Returns the production secrets as the rollout that began at `since` had them.
    pub async fn deployed_secrets(&mut self, app: Id<App>, since: Timestamp) -> Result<Variables> {
        let name = since.0.to_string();
        match self.secret_row(app, SecretKind::Deployed, &name).await? {
            Some(row) => {
                let copy = self.store.decrypt_secret(&row)?;
                Ok(serde_json::from_str(&copy)?)
            }
            // If there is no copy, no secret has changed since that rollout.
            None => self.secrets(app, SecretKind::Production).await,
        }
    }

    /// Returns a page of the secrets that a user set, without Cutover's own credentials.
    pub async fn secret_names(
        &mut self,
        app: Id<App>,
        paging: &Paging<Secret>,
    ) -> Result<Page<Secret>> {
        self.page_where("app_id = $1 AND kind IN ('production', 'check')", app.value(), paging)
            .await
    }
}

impl Tx {
    /// Binds the database to the secret key on first use, and rejects any other key from then on.
    pub async fn check_key(&mut self) -> Result<()> {
        let ciphertext = self.store.vault.encrypt(KEY_CHECK, "")?;
        let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
                   ON CONFLICT (name) DO UPDATE SET name = excluded.name RETURNING value";
        let stored =
            self.value(sql, &[text(KEY_CHECK), text(&ciphertext)]).await?.unwrap_or(ciphertext);
        ensure!(
            self.store.vault.decrypt(KEY_CHECK, &stored).is_ok(),
            "this database was made with another secret key: \
             restore its secret.key to the data folder, or set CUTOVER_SECRET_KEY"
        );
        Ok(())
    }

    pub async fn put_secret(
        &mut self,
        app: &App,
        kind: SecretKind,
        name: &str,
        value: &str,
    ) -> Result<Secret> {
        let app_id = app.entity.id;
        let ciphertext = self.store.vault.encrypt(&secret_label(app_id, kind, name), value)?;
        if let Some(old) = self.secret_row(app_id, kind, name).await? {
            return self.update(old.entity.id, |secret| secret.ciphertext = ciphertext).await;
        }
        let secret = Secret {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id,
            kind,
            name: name.into(),
            ciphertext,
        };
        self.insert(&secret).await?;
        Ok(secret)
    }

    /// Saves a production secret's current value, so that logs still mask it and restarted live
    /// instances still get it. Call this before the secret is set or removed.
    pub async fn retire_secret(&mut self, app: &App, name: &str) -> Result<()> {
        // An app that an earlier version of Cutover deployed has no copy of its secrets yet.
        for since in app.state.live.iter().flat_map(Live::secret_copies) {
            self.copy_secrets(app, since).await?;
        }
        if let Some(row) = self.secret_row(app.entity.id, SecretKind::Production, name).await? {
            let value = self.store.decrypt_secret(&row)?;
            self.put_secret(
                app,
                SecretKind::Retired,
                &Id::<Secret>::generate().to_string(),
                &value,
            )
            .await?;
        }
        Ok(())
    }

    pub async fn delete_retired_secrets(&mut self, app: Id<App>, before: Timestamp) -> Result<()> {
        let sql = "DELETE FROM secrets WHERE app_id = $1 AND kind = 'retired' AND created_at < $2";
        self.execute(sql, &[app.value(), before.value()]).await
    }

    /// Makes `values` the app's only secrets of this kind.
    pub async fn replace_secrets(
        &mut self,
        app: &App,
        kind: SecretKind,
        values: &Variables,
    ) -> Result<()> {
        self.execute(
            "DELETE FROM secrets WHERE app_id = $1 AND kind = $2",
            &[app.entity.id.value(), kind.value()],
        )
        .await?;
        for (name, value) in values {
            self.put_secret(app, kind, name, value).await?;
        }
        Ok(())
    }

    /// Copies the production secrets for the rollout that begins at `since`, unless it has a copy.
    pub async fn copy_secrets(&mut self, app: &App, since: Timestamp) -> Result<()> {
        let name = since.0.to_string();
        if self.secret_row(app.entity.id, SecretKind::Deployed, &name).await?.is_none() {
            let secrets = self.secrets(app.entity.id, SecretKind::Production).await?;
            let copy = serde_json::to_string(&secrets)?;
            self.put_secret(app, SecretKind::Deployed, &name, &copy).await?;
        }
        Ok(())
    }

    /// Deletes the app's copies of its secrets, except those of the rollouts in `kept`.
    pub async fn delete_secret_copies(&mut self, app: Id<App>, kept: &[Timestamp]) -> Result<()> {
        let arguments = [app.value(), SecretKind::Deployed.value()];
        for copy in self.select::<Secret>("app_id = $1 AND kind = $2", &arguments).await? {
            if kept.iter().all(|since| since.0.to_string() != copy.name) {
                self.delete(copy.entity.id).await?;
            }
        }
        Ok(())
    }
}
