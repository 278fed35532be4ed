//! The cards on an app's page for its variables, secrets, domains and webhook deliveries.

use maud::{Markup, html};
use serde_json::{Value, json};

use super::context::PageContext;
use super::widgets::{ago, api_button, card, card_with_aside, commit, newest, pill, table};
use crate::control::Result;
use crate::control::views::AppView;
use crate::model::{App, Certificate, Delivery, Role, Secret, SecretKind, Tls, text};

const MAX_SECRETS: u32 = 1000;
const MAX_DELIVERIES: u32 = 10;
const MAX_VALUE_LENGTH: usize = 200;

pub async fn cards(context: &PageContext<'_>, view: &AppView) -> Result<Markup> {
    let PageContext { control, caller, .. } = *context;
    let name = &view.app.name;
    let secrets = control.secrets(caller, name, newest(MAX_SECRETS)).await?.items;
    let deliveries = control.history::<Delivery>(caller, name, newest(MAX_DELIVERIES)).await?.items;
    let settings = Settings { view, can_edit: context.has_role(Role::Admin) };
    Ok(html! {
        (settings.variables_card())
        (settings.secrets_card(&secrets))
        (settings.domains_card())
        (card("Webhook deliveries", delivery_table(&deliveries, "No webhook has arrived yet.")))
    })
}

/// An app's settings. The forms and buttons that change them are rendered only if `can_edit`.
struct Settings<'a> {
    view: &'a AppView,
    can_edit: bool,
}

/// The value field of a form that adds a setting.
#[derive(PartialEq)]
enum ValueField {
    None,
    Text,
    Secret,
}

impl Settings<'_> {
    fn variables_card(&self) -> Markup {
        let AppView { app, unapplied, .. } = self.view;
        let call = format!("PATCH apps/{}/env", app.name);
        let cells = |(key, value): &(&String, &String)| {
            html! {
                td {
                    code { (key) }
                    @if unapplied.variables.contains(key) { " " (pill("not applied")) }
                }
                td.wide { (text::shorten(value, MAX_VALUE_LENGTH)) }
                (self.remove_cell(key, call.clone(), json!({*key: null})))
            }
        };
        let variables: Vec<_> = app.state.env.iter().collect();
        let content = table(&["Name", "Value", ""], &variables, "No variables.", cells);
        let form = self.add_form(&call, json!({"{name}": "{value}"}), "Variable", ValueField::Text);
        card_with_aside("Variables", form, content)
    }

    fn secrets_card(&self, secrets: &[Secret]) -> Markup {
        let AppView { app, unapplied, .. } = self.view;
        let cells = |Secret { name, kind, entity, .. }: &Secret| {
            let for_checks = *kind == SecretKind::Check;
            let call = format!("DELETE apps/{}/secrets/{name}?checks={for_checks}", app.name);
            let is_unapplied = *kind == SecretKind::Production && unapplied.secrets.contains(name);
            html! {
                td {
                    code { (name) }
                    @if is_unapplied { " " (pill("not applied")) }
                }
                td.wide.dim { (kind) }
                td { (ago(entity.updated_at)) }
                (self.remove_cell(name, call, json!({})))
            }
        };
        let empty_text = "No secrets. Once a secret is saved, its value is never shown.";
        let content = table(&["Name", "Used for", "Updated", ""], secrets, empty_text, cells);
        let call = format!("PUT apps/{}/secrets/{{name}}", app.name);
        let form = self.add_form(&call, json!({"value": "{value}"}), "Secret", ValueField::Secret);
        card_with_aside("Secrets", form, content)
    }

    fn domains_card(&self) -> Markup {
        let app = &self.view.app;
        let cells = |domain: &String| {
            let call = format!("DELETE apps/{}/domains/{domain}", app.name);
            html! {
                td { (domain) }
                td.wide { (certificate_status(app, domain)) }
                (self.remove_cell(domain, call, json!({})))
            }
        };
        let domains: &[String] = if self.view.has_web_process() { &app.domains } else { &[] };
        let empty_text = "No domains are served, because the app has no web process.";
        let content = table(&["Domain", "Certificate", ""], domains, empty_text, cells);
        let call = format!("PUT apps/{}/domains/{{name}}", app.name);
        let form = self.add_form(&call, json!({}), "Domain", ValueField::None);
        card_with_aside("Domains", form, content)
    }

    /// Renders a form that makes one API call. The script replaces `{name}` and `{value}` in `call`
    /// and `body` with what the user has typed.
    fn add_form(&self, call: &str, body: Value, label: &str, value_field: ValueField) -> Markup {
        let is_secret = value_field == ValueField::Secret;
        let input_type = if is_secret { "password" } else { "text" };
        let question =
            is_secret.then_some("Save this secret? It overwrites any secret with the same name.");
        html! {
            @if self.can_edit {
                form.add data-call=(call) data-body=(body) data-ask=[question] {
                    input name="name" placeholder=(label) aria-label=(label) required
                        autocomplete="off" spellcheck="false";
                    @if value_field != ValueField::None {
                        input name="value" type=(input_type) required[is_secret]
                            placeholder="Value" aria-label="Value" autocomplete="off";
                    }
                    button { "Save" }
                }
            }
        }
    }

    /// Renders the table cell with the button that removes `item`.
    fn remove_cell(&self, item: &str, call: String, body: Value) -> Markup {
        let question = format!("Remove {item} from {}?", self.view.app.name);
        html! {
            td {
                @if self.can_edit {
                    div.actions { (api_button("Remove", "quiet", call, body, Some(question))) }
                }
            }
        }
    }
}

/// Describes a domain's certificate.
fn certificate_status(app: &App, domain: &str) -> Markup {
    if app.tls == Tls::Off {
        return pill("plain HTTP");
    }
    match app.certificate(domain) {
        Some(Certificate { problem: Some(problem), .. }) => html! {
            (pill("failed")) " " (problem)
        },
        Some(Certificate { expires_at: Some(end), .. }) => {
            let timestamp = String::from(*end);
            let date = timestamp.split('T').next().unwrap_or_default();
            html! {
                (pill("valid"))
                span.dim { " until " (date) }
            }
        }
        _ => pill("not checked yet"),
    }
}

/// Renders the changes that the live instances do not have yet, with a button that applies them.
pub fn unapplied_changes(
    context: &PageContext,
    AppView { app, unapplied, .. }: &AppView,
) -> Markup {
    let Some(names) = unapplied.listed() else { return html! {} };
    let action = if app.is_stopped() { "start" } else { "restart" };
    let label = if app.is_stopped() { "Apply and start" } else { "Apply and restart" };
    let call = format!("POST apps/{}/{action}?apply=true", app.name);
    let question = format!("Apply the changes and {action} {}? Its code stays the same.", app.name);
    html! {
        div.reason.heading.warn {
            span { strong { "Not applied yet: " } (names) }
            @if context.has_role(Role::Deployer) {
                (api_button(label, "", call, json!({}), Some(question)))
            }
        }
    }
}

pub fn delivery_table(deliveries: &[Delivery], empty_text: &str) -> Markup {
    table(&["Outcome", "Event", "Reason", "Received"], deliveries, empty_text, delivery_cells)
}

fn delivery_cells(delivery: &Delivery) -> Markup {
    let Delivery { outcome, event, git_ref, commit_sha, reason, run_id, entity, .. } = delivery;
    let ref_name = git_ref.as_deref().unwrap_or_default().trim_start_matches("refs/heads/");
    html! {
        td { (pill(&outcome.to_string())) }
        td { (event) " " (commit(commit_sha.as_ref())) " " span.dim { (ref_name) } }
        td.wide {
            @if let Some(reason) = reason {
                (reason)
            } @else if let Some(run) = run_id {
                a href={ "/runs/" (run) } { "View the run" }
            }
        }
        td { (ago(entity.created_at)) }
    }
}
