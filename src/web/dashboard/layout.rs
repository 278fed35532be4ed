//! The HTML that surrounds every page.

use http::StatusCode;
use maud::{DOCTYPE, Markup, html};
use warp::reply::{Reply, Response, with_status};

use super::context::{PageContent, PageContext};
use crate::model::Role;
use crate::web::session;

pub fn response(status: StatusCode, page: Markup) -> Response {
    with_status(warp::reply::html(page.0), status).into_response()
}

/// Renders a whole page for a user who is logged in, with the navigation and the script.
pub fn page(context: &PageContext, PageContent { title, body }: PageContent) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                (head(&title))
                script type="module" src="/dashboard.js" {}
            }
            body data-csrf=(session::csrf_token(context.request)) {
                a.skip href="#main" { "Skip to the content" }
                header.top {
                    a.brand href="/" {
                        img src="/icon.svg" alt="";
                        span { "Cutover" }
                    }
                    (navigation(context))
                    form method="post" action="/logout" {
                        button.quiet { "Log out" }
                    }
                }
                p #notice role="alert" {}
                main #main { (body) }
                (confirmation_dialog())
            }
        }
    }
}

/// Renders a whole page with no navigation and no script, for a user who may not be logged in.
pub fn standalone_page(title: &str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head { (head(title)) }
            body {
                main.alone {
                    img src="/icon.svg" alt="";
                    h1 { (title) }
                    (body)
                }
            }
        }
    }
}

fn head(title: &str) -> Markup {
    html! {
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) " · Cutover" }
        link rel="icon" href="/icon.svg";
        link rel="stylesheet" href="/dashboard.css";
    }
}

fn navigation(context: &PageContext) -> Markup {
    let current = context.request.path.first().map_or("", String::as_str);
    let mut tabs = vec![("", "Overview"), ("events", "Events")];
    if context.has_role(Role::Admin) {
        tabs.push(("audit", "Audit"));
    }
    if context.is_operator() {
        tabs.push(("workers", "Workers"));
    }
    html! {
        nav aria-label="Main" {
            @for (path, label) in tabs {
                a href={ "/" (path) } aria-current=[(path == current).then_some("page")] { (label) }
            }
        }
    }
}

/// The script fills in the question and opens this dialog for a form that has `data-ask`.
fn confirmation_dialog() -> Markup {
    html! {
        dialog aria-labelledby="question" {
            form method="dialog" {
                p #question {}
                div.actions {
                    button value="no" autofocus { "Go back" }
                    button.danger value="yes" { "Confirm" }
                }
            }
        }
    }
}
