//! A run's stages, drawn as their graph and along its time.

use maud::{Markup, html};

use super::widgets::{tone, took};
use crate::model::{Run, StageRecord, Timestamp, text};

const WIDTH: usize = 92;
const HEIGHT: usize = 48;
const GAP: usize = 16;

/// Each stage's column and row: one column past all that it needs. `stages` come after their needs.
fn places(stages: &[StageRecord]) -> Vec<(usize, usize)> {
    let mut places: Vec<(usize, usize)> = Vec::new();
    for stage in stages {
        let needed =
            stages.iter().zip(&places).filter(|(other, _)| stage.needs.contains(&other.name));
        let column = needed.map(|(_, (column, _))| column + 1).max().unwrap_or(0);
        places.push((column, places.iter().filter(|(other, _)| *other == column).count()));
    }
    places
}

pub fn stages(stages: &[StageRecord]) -> Markup {
    let corners: Vec<_> = places(stages)
        .iter()
        .map(|(column, row)| (1 + column * (WIDTH + GAP), 1 + row * (HEIGHT + GAP)))
        .collect();
    let Some((right, bottom)) = corners
        .iter()
        .map(|(x, _)| x + WIDTH + 1)
        .max()
        .zip(corners.iter().map(|(_, y)| y + HEIGHT + 1).max())
    else {
        return html! { p.empty { "The run has not started." } };
    };
    let edge = |(from_x, from_y): (usize, usize), (x, y): (usize, usize)| {
        let (from_y, y, bend) = (from_y + HEIGHT / 2, y + HEIGHT / 2, x.saturating_sub(GAP));
        format!("M{} {from_y}H{bend}C{x} {from_y} {bend} {y} {x} {y}", from_x + WIDTH)
    };
    let placed = || stages.iter().zip(corners.iter().copied());
    html! {
        div.scroll.graph {
            svg width=(right) height=(bottom) role="group" aria-label="The stages, each after those that it needs" {
                @for (stage, corner) in placed() {
                    @for (_, from) in placed().filter(|(other, _)| stage.needs.contains(&other.name)) { path d=(edge(from, corner)) {} }
                }
                @for (stage, (x, y)) in placed() {
                    @let (class, sign) = tone(&stage.state.to_string());
                    a.(class) href={ "#stage-" (stage.name) } aria-label={ (stage.name) ": " (stage.state) } {
                        title { (stage.name) }
                        rect x=(x) y=(y) width=(WIDTH) height=(HEIGHT) rx="8" {}
                        text.name x=(x + 10) y=(y + 20) { (text::shorten(&stage.name, 10)) }
                        text x=(x + 10) y=(y + 37) { (sign) " " (stage.state) }
                    }
                }
            }
        }
    }
}

pub fn timeline(run: &Run, stages: &[StageRecord]) -> Markup {
    let (from, until) = (run.entity.created_at, run.finished_at.unwrap_or(Timestamp::now()));
    let percent = |at: Timestamp| {
        at.since(from).as_secs_f64() / until.since(from).as_secs_f64().max(0.001) * 99.5
    };
    let begun = stages.iter().filter_map(|stage| {
        Some((
            stage.name.as_str(),
            stage.state.to_string(),
            stage.started_at?,
            stage.finished_at.unwrap_or(until),
        ))
    });
    let queued = ("in the queue", "queued".into(), from, run.started_at.unwrap_or(until));
    html! {
        div.timeline {
            @for (name, state, start, end) in [queued].into_iter().chain(begun) {
                span.cut { (name) }
                svg.(tone(&state).0) aria-hidden="true" {
                    rect x={ (percent(start)) "%" } width={ ((percent(end) - percent(start)).max(0.5)) "%" } height="100%" rx="3" {}
                }
                span.dim { (took(Some(start), Some(end))) " " span title=(state) { (tone(&state).1) } }
            }
        }
    }
}
