//! Draws a run's stages as a dependency graph and as a timeline.

use maud::{Markup, html};

use super::widgets::{StateStyle, duration};
use crate::model::{Run, StageRecord, Timestamp, text};

const BOX_WIDTH: usize = 92;
const BOX_HEIGHT: usize = 48;
const GAP: usize = 16;

/// The top left corner of a stage's box, in pixels.
#[derive(Clone, Copy)]
struct Point {
    x: usize,
    y: usize,
}

pub fn stages(stages: &[StageRecord]) -> Markup {
    if stages.is_empty() {
        return html! { p.empty { "The run has not started." } };
    }
    let corners = layout(stages);
    let width = corners.iter().map(|corner| corner.x).max().unwrap_or(0) + BOX_WIDTH + 1;
    let height = corners.iter().map(|corner| corner.y).max().unwrap_or(0) + BOX_HEIGHT + 1;
    let boxes = || stages.iter().zip(corners.iter().copied());
    html! {
        div.scroll.graph {
            svg width=(width) height=(height) role="group"
                aria-label="The stages, each after the stages that it depends on"
            {
                @for (stage, to) in boxes() {
                    @for (other, from) in boxes() {
                        @if stage.needs.contains(&other.name) {
                            path d=(edge_path(from, to)) {}
                        }
                    }
                }
                @for (stage, corner) in boxes() { (stage_box(stage, corner)) }
            }
        }
    }
}

/// Puts each stage one column to the right of all the stages that it needs, in the first free row.
/// In `stages`, each stage must come after those that it needs.
fn layout(stages: &[StageRecord]) -> Vec<Point> {
    let mut columns: Vec<usize> = Vec::new();
    let mut corners = Vec::new();
    for stage in stages {
        let needed =
            stages.iter().zip(&columns).filter(|(other, _)| stage.needs.contains(&other.name));
        let column = needed.map(|(_, column)| column + 1).max().unwrap_or(0);
        let row = columns.iter().filter(|other| **other == column).count();
        columns.push(column);
        corners.push(Point { x: 1 + column * (BOX_WIDTH + GAP), y: 1 + row * (BOX_HEIGHT + GAP) });
    }
    corners
}

/// Returns the SVG path from the right side of one box to the left side of another.
fn edge_path(from: Point, to: Point) -> String {
    let from_x = from.x + BOX_WIDTH;
    let from_y = from.y + BOX_HEIGHT / 2;
    let to_x = to.x;
    let to_y = to.y + BOX_HEIGHT / 2;
    let bend_x = to_x.saturating_sub(GAP);
    format!("M{from_x} {from_y}H{bend_x}C{to_x} {from_y} {bend_x} {to_y} {to_x} {to_y}")
}

fn stage_box(stage: &StageRecord, Point { x, y }: Point) -> Markup {
    let StateStyle { class, icon } = StateStyle::of(&stage.state.to_string());
    html! {
        a.(class) href={ "#stage-" (stage.name) } aria-label={ (stage.name) ": " (stage.state) } {
            title { (stage.name) }
            rect x=(x) y=(y) width=(BOX_WIDTH) height=(BOX_HEIGHT) rx="8" {}
            text.name x=(x + 10) y=(y + 20) { (text::shorten(&stage.name, 10)) }
            text x=(x + 10) y=(y + 37) { (icon) " " (stage.state) }
        }
    }
}

/// Draws one bar for the run's time in the queue, and one for each stage that has started.
pub fn timeline(run: &Run, stages: &[StageRecord]) -> Markup {
    let from = run.entity.created_at;
    let until = run.finished_at.unwrap_or(Timestamp::now());
    let total_seconds = until.since(from).as_secs_f64().max(0.001);
    let percent = |at: Timestamp| at.since(from).as_secs_f64() / total_seconds * 99.5;
    let bar = |name: &str, state: &str, start: Timestamp, end: Timestamp| {
        let StateStyle { class, icon } = StateStyle::of(state);
        let width = (percent(end) - percent(start)).max(0.5);
        html! {
            span.cut { (name) }
            svg.(class) aria-hidden="true" {
                rect x={ (percent(start)) "%" } width={ (width) "%" } height="100%" rx="3" {}
            }
            span.dim { (duration(Some(start), Some(end))) " " span title=(state) { (icon) } }
        }
    };
    html! {
        div.timeline {
            (bar("in the queue", "queued", from, run.started_at.unwrap_or(until)))
            @for stage in stages {
                @if let Some(start) = stage.started_at {
                    @let end = stage.finished_at.unwrap_or(until);
                    (bar(&stage.name, &stage.state.to_string(), start, end))
                }
            }
        }
    }
}
