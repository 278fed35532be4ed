//! `/apps/APP/logs`: the last log lines of an app's instances.

use maud::{Markup, html};

use super::ansi;
use super::context::{PageContent, PageContext};
use super::widgets::{breadcrumbs, card_with_aside};
use crate::control::views::Frame;
use crate::control::{LogRequest, Problem, Result};

const LINES_PER_INSTANCE: u32 = 200;

pub async fn page(context: &PageContext<'_>, name: &str) -> Result<PageContent> {
    let request = LogRequest { lines: LINES_PER_INSTANCE, follow: false };
    let mut frames = Vec::new();
    match context.control.app_logs(context.caller, name, request).await {
        Ok(mut receiver) => while receiver.recv_many(&mut frames, 64).await > 0 {},
        Err(Problem::Conflict(reason)) => frames.push(Frame::Error(reason)),
        Err(other) => return Err(other),
    }
    let aside = html! { span.dim { "The last " (LINES_PER_INSTANCE) " lines of each instance" } };
    let body = html! {
        (breadcrumbs(name))
        h1 { "Logs" }
        (card_with_aside("Output", aside, lines(&frames)))
    };
    Ok(PageContent { title: format!("Logs of {name}"), body })
}

fn lines(frames: &[Frame]) -> Markup {
    html! {
        div.log {
            @for frame in frames {
                @match frame {
                    Frame::Line { instance, text } => div {
                        span.from { (instance) }
                        span { (ansi::to_html(text)) }
                    },
                    Frame::Error(error) => div {
                        span.from { "error" }
                        span { (error) }
                    },
                    _ => {},
                }
            }
            @if frames.is_empty() {
                div { span.from { "No log lines yet." } }
            }
        }
    }
}
