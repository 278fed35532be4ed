//! An app's variables, secrets, domains and deliveries.

use maud::{Markup, html};
use serde_json::json;

use super::Visit;
use super::widgets::{action, ago, card, commit, newest, pill, table};
use crate::control::Result;
use crate::control::views::AppView;
use crate::model::{App, Delivery, Role, Secret, SecretKind, Tls, text};

pub async fn cards(visit: &Visit<'_>, view: &AppView) -> Result<Markup> {
    let app = &view.app;
    let (name, is_admin) = (&app.name, visit.may(Role::Admin));
    let secrets = visit.control.secrets(visit.caller, name, newest(1000)).await?.items;
    let received = visit.control.history::<Delivery>(visit.caller, name, newest(10)).await?.items;
    let remove = |what: &str, call: String, body| {
        html! { td { @if is_admin { div.actions { (action("Remove", "quiet", call, body, Some(format!("Remove {what} from {name}?")))) } } } }
    };
    // The script puts the fields where `{name}` and `{value}` stand.
    let add = |call: String, body: serde_json::Value, hint: &str, value: Option<&str>| {
        html! { @if is_admin {
            form.add data-call=(call) data-body=(body) data-ask=[(value == Some("password")).then_some("Save this secret? It replaces any that has its name.")] {
                input name="name" placeholder=(hint) aria-label=(hint) required autocomplete="off" spellcheck="false";
                @if let Some(kind) = value { input name="value" type=(kind) required[kind == "password"] placeholder="Value" aria-label="Value" autocomplete="off"; }
                button { "Save" }
            }
        } }
    };
    let mark = |is_unapplied: bool| html! { @if is_unapplied { " " (pill("not applied")) } };
    let variable = |(key, value): &(&String, &String)| {
        html! { td { code { (key) } (mark(view.unapplied.variables.contains(key))) } td.wide { (text::shorten(value, 200)) } (remove(key, format!("PATCH apps/{name}/env"), json!({*key: null}))) }
    };
    let secret = |Secret { name: key, kind, entity, .. }: &Secret| {
        let call =
            format!("DELETE apps/{name}/secrets/{key}?checks={}", *kind == SecretKind::Check);
        html! { td { code { (key) } (mark(*kind == SecretKind::Production && view.unapplied.secrets.contains(key))) } td.wide.dim { (kind) } td { (ago(entity.updated_at)) } (remove(key, call, json!({}))) }
    };
    let domain = |domain: &String| {
        html! { td { (domain) } td.wide { (certificate(app, domain)) } (remove(domain, format!("DELETE apps/{name}/domains/{domain}"), json!({}))) }
    };
    let domains: &[String] = if view.has_web_process() { &app.domains } else { &[] };
    let variables: Vec<_> = app.state.env.iter().collect();
    Ok(html! {
        (card("Variables", add(format!("PATCH apps/{name}/env"), json!({"{name}": "{value}"}), "Variable", Some("text")),
            table(&["Name", "Value", ""], &variables, "No variables.", variable)))
        (card("Secrets", add(format!("PUT apps/{name}/secrets/{{name}}"), json!({"value": "{value}"}), "Secret", Some("password")),
            table(&["Name", "For", "Set", ""], &secrets, "No secrets. A secret's value is never shown again.", secret)))
        (card("Domains", add(format!("PUT apps/{name}/domains/{{name}}"), json!({}), "Domain", None), table(&["Domain", "Certificate", ""], domains, "With no web process, no domain is served.", domain)))
        (card("Webhook deliveries", html! {}, deliveries(&received, "No webhook has arrived yet.")))
    })
}

/// The changes that the live instances lack, and the button that applies them.
pub fn unapplied(visit: &Visit<'_>, AppView { app, unapplied, .. }: &AppView) -> Markup {
    let Some(names) = unapplied.listed() else { return html! {} };
    let (label, verb) = if app.is_stopped() {
        ("Apply and start", "start")
    } else {
        ("Apply and restart", "restart")
    };
    let call = format!("POST apps/{}/{verb}?apply=true", app.name);
    let question = format!("Apply the changes and {verb} {}? Its code stays as it is.", app.name);
    html! {
        div.reason.heading.warn {
            span { strong { "Not applied yet: " } (names) }
            @if visit.may(Role::Deployer) { (action(label, "", call, json!({}), Some(question))) }
        }
    }
}

fn certificate(app: &App, domain: &str) -> Markup {
    let seen = app
        .state
        .certificates
        .iter()
        .filter(|seen| seen.domain == domain)
        .max_by_key(|seen| seen.problem.is_some());
    match seen.map(|seen| (&seen.problem, seen.expires_at)) {
        _ if app.tls == Tls::Off => pill("plain HTTP"),
        Some((Some(problem), _)) => html! { (pill("failed")) " " (problem) },
        Some((_, Some(end))) => {
            html! { (pill("valid")) span.dim { " until " (String::from(end).split('T').next().unwrap_or_default()) } }
        }
        _ => pill("not looked at yet"),
    }
}

pub fn deliveries(received: &[Delivery], empty: &str) -> Markup {
    let row = |Delivery { outcome, event, git_ref, commit_sha, reason, run_id, entity, .. }: &Delivery| {
        html! {
            td { (pill(&outcome.to_string())) }
            td { (event) " " (commit(commit_sha.as_ref())) " " span.dim { (git_ref.as_deref().unwrap_or_default().trim_start_matches("refs/heads/")) } }
            td.wide { @if let Some(reason) = reason { (reason) } @else if let Some(run) = run_id { a href={ "/runs/" (run) } { "Its run" } } }
            td { (ago(entity.created_at)) }
        }
    };
    table(&["Outcome", "Event", "Reason", "Received"], received, empty, row)
}
