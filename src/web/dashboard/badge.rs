//! `/apps/APP/badge.svg`: a status badge with the result of the app's last deployment.

use maud::{Markup, html};
use warp::reply::{Reply, Response, with_header};

use super::widgets::StateStyle;
use crate::control::{Control, Result};
use crate::web::request::Request;
use crate::web::session;

const LABEL_WIDTH: usize = 52;

pub async fn response(control: &Control, app: &str, request: &Request) -> Result<Response> {
    let caller = session::authenticate(control, request).await.ok();
    let state = control.badge(caller, app).await?;
    let status = state.map_or("none".into(), |state| state.to_string().replace('_', " "));
    Ok(with_header(svg(&status).0, "content-type", "image/svg+xml").into_response())
}

fn svg(status: &str) -> Markup {
    let fill = match StateStyle::of(status).class {
        "good" => "#15803d",
        "bad" => "#c62828",
        "busy" => "#1d63d8",
        "warn" => "#a15c07",
        _ => "#6b7280",
    };
    let status_width = 12 + 7 * status.len();
    let width = LABEL_WIDTH + status_width;
    html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(width) height="20"
            role="img" aria-label={ "deploy: " (status) }
        {
            rect width=(width) height="20" rx="3" fill=(fill) {}
            path d={ "M3 0H" (LABEL_WIDTH) "V20H3a3 3 0 0 1-3-3V3a3 3 0 0 1 3-3" } fill="#444" {}
            g fill="#fff" font-family="Verdana,sans-serif" font-size="11" text-anchor="middle" {
                text x=(LABEL_WIDTH / 2) y="14" { "deploy" }
                text x=(LABEL_WIDTH + status_width / 2) y="14" { (status) }
            }
        }
    }
}
