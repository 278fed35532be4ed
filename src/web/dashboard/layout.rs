//! What is around every page.

use maud::{DOCTYPE, Markup, html};

use super::Visit;
use crate::model::Role;
use crate::web::session;

fn head(title: &str) -> Markup {
    html! {
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) " · Cutover" }
        link rel="icon" href="/icon.svg";
        link rel="stylesheet" href="/dashboard.css";
    }
}

pub fn page(visit: &Visit, title: &str, content: Markup) -> Markup {
    let here = visit.request.path.first().map_or("", String::as_str);
    let tabs = [
        ("", "Overview", true),
        ("events", "Events", true),
        ("audit", "Audit", visit.may(Role::Admin)),
        ("workers", "Workers", visit.is_operator()),
    ];
    html! {
        (DOCTYPE)
        html lang="en" {
            head { (head(title)) script type="module" src="/dashboard.js" {} }
            body data-csrf=(session::csrf_token(visit.request)) {
                a.skip href="#main" { "Skip to the content" }
                header.top {
                    a.brand href="/" { img src="/icon.svg" alt=""; span { "Cutover" } }
                    nav aria-label="Main" {
                        @for (path, label, _) in tabs.iter().filter(|(.., shown)| *shown) {
                            a href={ "/" (path) } aria-current=[(here == *path).then_some("page")] { (label) }
                        }
                    }
                    form method="post" action="/logout" { button.quiet { "Log out" } }
                }
                p #notice role="alert" {}
                main #main { (content) }
                dialog aria-labelledby="question" {
                    form method="dialog" {
                        p #question {}
                        div.actions { button value="no" autofocus { "Go back" } button.danger value="yes" { "Confirm" } }
                    }
                }
            }
        }
    }
}

/// For someone who may not be signed in.
pub fn bare(title: &str, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head { (head(title)) }
            body { main.alone { img src="/icon.svg" alt=""; h1 { (title) } (content) } }
        }
    }
}

pub fn login(next: &str, refusal: Option<&str>) -> Markup {
    let form = html! {
        form method="post" action="/login" {
            input type="hidden" name="next" value=(next);
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            @if let Some(refusal) = refusal { p.bad role="alert" { "✗ Sorry: " (refusal) "." } }
            button.primary { "Log in" }
        }
        p.dim { "Use " code { "admin.token" } " from the data folder, or make one with " code { "cutover token add NAME" } "." }
    };
    bare("Log in", form)
}
