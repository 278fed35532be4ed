//! Opens an app's git repository with the app's credentials and its tenant's egress policy.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;

use super::Services;
use crate::forge::Account;
use crate::host::egress::EgressPolicy;
use crate::model::{App, Id, Run, SecretKind, Tenant, Variables, credential};
use crate::source::{Remote, Repository, Tokens};
use crate::store::Store;

/// The folder that holds a run's checkout.
pub fn checkout_dir(services: &Services, run: Id<Run>) -> PathBuf {
    services.data.join("private/checkouts").join(run.to_string())
}

/// The app's forge token, deploy key, webhook secret and registry passwords.
pub async fn credentials(store: &Store, app: &App) -> Result<Variables> {
    store.read().secrets(app.entity.id, SecretKind::Credential).await
}

/// The addresses that Cutover may connect to on the tenant's behalf.
pub async fn egress_policy(store: &Store, tenant: Id<Tenant>) -> Result<EgressPolicy> {
    Ok(EgressPolicy::of(&store.read().get(tenant).await?))
}

/// The app's remote repository, with what is needed to authenticate to it.
pub async fn remote(app: &App, credentials: &Variables, policy: EgressPolicy) -> Result<Remote> {
    let location = app.repo.parse().map_err(|error: String| anyhow!(error))?;
    let mut login = credentials
        .get(credential::FORGE_TOKEN)
        .map(|token| ("x-access-token".into(), token.clone()));
    let is_local = app.repo.starts_with('/');
    if !is_local && let Some(account) = Account::of(app, credentials, policy) {
        match account.git_token().await {
            Ok(token) => login = Some((account.forge().git_user().into(), token)),
            Err(error) if app.repo.starts_with("http") => {
                return Err(error).context("cannot sign in to the forge");
            }
            // Over SSH, the token is needed only for LFS.
            Err(_) => {}
        }
    }
    Ok(Remote {
        egress: policy,
        location,
        http_credentials: login,
        deploy_key: credentials.get(credential::DEPLOY_KEY).cloned(),
        host_key: app.repo_host_key.clone(),
    })
}

/// The app's repository, backed by this node's mirror of it.
pub async fn open<'a>(services: &'a Services, app: &App) -> Result<Repository<'a>> {
    let credentials = credentials(&services.store, app).await?;
    let policy = egress_policy(&services.store, app.tenant_id).await?;
    let remote = remote(app, &credentials, policy).await?;
    let repository = services.mirrors.repository(app.tenant_id, remote);
    Ok(match Account::of(app, &credentials, policy) {
        Some(account) => repository.with_tokens(Arc::new(account)),
        None => repository,
    })
}

#[async_trait]
impl Tokens for Account {
    async fn for_repository(&self, slug: &str) -> Result<Option<String>> {
        self.submodule_token(slug).await.context("cannot sign in to the forge")
    }
}
