//! `/apps/APP/badge.svg`: how the app's last deployment went.

use maud::html;
use warp::reply::{Reply, Response, with_header};

use super::widgets::tone;
use crate::control::{Control, Result};
use crate::web::request::Request;
use crate::web::session;

const LABEL_WIDTH: usize = 52;

pub async fn answer(control: &Control, app: &str, request: &Request) -> Result<Response> {
    let state = control.badge(session::authenticate(control, request).await.ok(), app).await?;
    let words = state.map_or("none".into(), |state| state.to_string().replace('_', " "));
    let fill = match tone(&words).0 {
        "good" => "#15803d",
        "bad" => "#c62828",
        "busy" => "#1d63d8",
        "warn" => "#a15c07",
        _ => "#6b7280",
    };
    let width = 12 + 7 * words.len();
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(LABEL_WIDTH + width) height="20" role="img" aria-label={ "deploy: " (words) } {
            rect width=(LABEL_WIDTH + width) height="20" rx="3" fill=(fill) {}
            path d={ "M3 0H" (LABEL_WIDTH) "V20H3a3 3 0 0 1-3-3V3a3 3 0 0 1 3-3" } fill="#444" {}
            g fill="#fff" font-family="Verdana,sans-serif" font-size="11" text-anchor="middle" {
                text x=(LABEL_WIDTH / 2) y="14" { "deploy" }
                text x=(LABEL_WIDTH + width / 2) y="14" { (words) }
            }
        }
    };
    Ok(with_header(svg.0, "content-type", "image/svg+xml").into_response())
}
