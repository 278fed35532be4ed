//! Saves a new or changed app, installs its git hook, and prints how to connect its repository.

use std::path::PathBuf;

use anyhow::{Context, Result};
use http::Method;

use crate::cli::client::Client;
use crate::cli::git_hook;
use crate::cli::output::{print_note, print_warnings};
use crate::control::requests::AppSettings;
use crate::control::views::{AppView, SavedApp};
use crate::forge::forge;
use crate::model::ForgeKind;
use crate::source::Location;
use crate::store::Vault;

/// Creates the app if `settings` has a name, and otherwise changes it.
pub async fn save(client: &Client, name: &str, mut settings: AppSettings) -> Result<()> {
    let is_new = settings.name.is_some();
    // This command installs a local repository's hook itself. `serve` registers a forge's webhook.
    let mut hook_repo = None;
    if let Some(path) = local_repository(client, name, &settings).await?
        && settings.register_webhook
    {
        settings.register_webhook = false;
        hook_repo = Some(path);
    }
    // The hook needs the webhook secret, and the API never returns a stored secret.
    let replaces_secret = hook_repo.is_some() && !is_new && settings.webhook_secret.is_none();
    if replaces_secret {
        settings.webhook_secret = Some(Vault::random_hex()?);
    }

    let saved = if is_new {
        let render = |saved: &SavedApp| {
            let setup = if hook_repo.is_some() { String::new() } else { webhook_setup(saved) };
            added_message(&saved.view, &setup)
        };
        client.post(&["apps"], &settings).show(render).await?
    } else {
        let call = client.call(Method::PATCH, &["apps", name]).body(&settings);
        call.show(|_: &SavedApp| format!("Changed {name}.")).await?
    };
    print_warnings(&saved.warnings);

    if let Some(path) = hook_repo
        && let Some(secret) = saved.webhook_secret.or(settings.webhook_secret)
    {
        git_hook::install(&path, name, &client.url, &secret)
            .context("the app was saved, but its post-receive hook could not be installed")?;
    }
    if replaces_secret {
        print_note(
            "the hook is installed with a new webhook secret, and the old secret no longer works. \
             To use the same secret on a forge, add --webhook-secret-file",
        );
    }
    Ok(())
}

/// Returns the path of the app's repository, if that is a local path and the app has no forge.
async fn local_repository(
    client: &Client,
    name: &str,
    settings: &AppSettings,
) -> Result<Option<PathBuf>> {
    let mut has_forge = settings.forge_repo.is_some() || settings.forge_api.is_some();
    let repo = match &settings.repo {
        Some(repo) => repo.clone(),
        None => {
            let AppView { app, .. } = client.get(&["apps", name]).read().await?;
            has_forge |= app.forge.is_some();
            app.repo
        }
    };
    match repo.parse() {
        Ok(Location::Path(path)) if !has_forge => Ok(Some(path)),
        _ => Ok(None),
    }
}

/// Returns what `app add` prints. `setup` has the instructions for the webhook, if any.
fn added_message(AppView { app, url, webhook_url, .. }: &AppView, setup: &str) -> String {
    let name = &app.name;
    let address = url.as_ref().map(|url| format!(" at {url}")).unwrap_or_default();
    let mut message = format!("Added {name}{address}.\n\n{setup}");
    if !is_local_path(&app.repo) && app.poll.is_none() && webhook_url.contains("//127.0.0.1") {
        message += "A forge cannot reach that address: \
                    start Cutover with --public-url, or use --poll 1m.\n";
    }
    message += &format!("Push to {} to deploy, or run: cutover deploy {name}", app.branch);
    message
}

/// Returns the instructions for adding the app's webhook on its forge.
fn webhook_setup(saved: &SavedApp) -> String {
    if saved.webhook_registered {
        return "The webhook is registered.\n".into();
    }
    let AppView { app, webhook_url, .. } = &saved.view;
    let kind = app.forge.as_ref().map_or(ForgeKind::GitHub, |link| link.kind);
    let form = forge(kind).webhook_form();
    let secret = match &saved.webhook_secret {
        Some(secret) => format!("{secret}  (shown only now)"),
        None => "the secret from --webhook-secret-file".into(),
    };
    let fields = [
        (form.url_label, webhook_url.as_str()),
        form.other_field,
        (form.secret_label, secret.as_str()),
        form.events_field,
    ];
    let fields = fields.map(|(label, value)| format!("  {label:<14}{value}\n")).concat();
    if is_local_path(&app.repo) {
        format!(
            "To deploy pushes to this repository, run: cutover app set {} --register-webhook\n\n\
             Or, if it mirrors a repository on a forge, in {}, enter:\n{fields}",
            app.name, form.page
        )
    } else {
        format!("In {}, enter:\n{fields}", form.page)
    }
}

fn is_local_path(repo: &str) -> bool {
    repo.starts_with('/')
}
