//! The last step of saving an app: registers its webhook, and warns of forge settings that will not
//! work.

use std::time::Duration;

use crate::control::requests::AppSettings;
use crate::control::views::{AppView, SavedApp};
use crate::control::{Control, Result};
use crate::deploy::repos;
use crate::forge::{self, Account};
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::{App, Variables, credential};

/// The time limit for resolving the webhook's host name, which is needed only for a warning.
const DNS_TIMEOUT: Duration = Duration::from_secs(3);

impl Control {
    /// Registers the webhook if the request asks for that, and builds the response. The app is
    /// already stored, so a failure to register is only a warning.
    pub(super) async fn finish_saving(
        &self,
        app: App,
        credentials: &Variables,
        request: &AppSettings,
        mut warnings: Vec<String>,
    ) -> Result<SavedApp> {
        let view = self.app_view(app).await?;
        let egress = repos::egress_policy(&self.services.store, view.app.tenant_id).await?;
        let account = Account::of(&view.app, credentials, egress);
        warnings.extend(unusable_token_warning(&view.app, request));

        let mut webhook_registered = false;
        if request.register_webhook
            && let Some(secret) = credentials.get(credential::WEBHOOK_SECRET)
        {
            match register_webhook(account, &view.webhook_url, secret).await {
                Ok(()) => webhook_registered = true,
                Err(reason) => warnings.push(format!("the webhook is not registered: {reason}")),
            }
        }
        if request.name.is_some() || request.forge.is_some() || request.register_webhook {
            warnings.extend(private_webhook_warning(&view).await);
        }
        Ok(SavedApp { view, webhook_secret: None, webhook_registered, warnings })
    }
}

async fn register_webhook(account: Option<Account>, url: &str, secret: &str) -> Result<(), String> {
    let account = account.ok_or("it needs a forge and --forge-token-file")?;
    account.register_webhook(url, secret).await.map_err(|error| error.to_string())?;
    Ok(())
}

/// Warns if the request gives a forge token, and Cutover does not know where to send it.
fn unusable_token_warning(app: &App, request: &AppSettings) -> Option<String> {
    let gives_token = request.forge_token.as_ref().is_some_and(|token| !token.is_empty());
    let knows_api =
        app.forge.as_ref().is_some_and(|link| link.repo.is_some() && link.api.is_some());
    (gives_token && !knows_api).then(|| {
        "no commit statuses will be posted: name the forge with --forge, --forge-repo and \
         --forge-api"
            .into()
    })
}

/// Warns if the forge will not call the webhook's address. Gitea accepts a webhook with a private
/// address, and then sends nothing to it.
async fn private_webhook_warning(view: &AppView) -> Option<String> {
    let AppView { app, webhook_url, .. } = view;
    if app.poll.is_some() {
        return None;
    }
    let advice = forge::forge(app.forge.as_ref()?.kind).private_webhook_advice()?;
    let url = webhook_url.parse().ok()?;
    let check = EgressPolicy::PublicOnly.check(&url);
    let checked = tokio::time::timeout(DNS_TIMEOUT, check).await.ok()?;
    checked.is_err_and(|error| error.is::<EgressDenied>()).then(|| {
        format!(
            "{webhook_url} is a private address, to which the forge sends no webhook by default: \
             {advice}, or use --poll 1m"
        )
    })
}
