//! An app's readings over time, with its deploys marked.

use maud::{Markup, html};

use super::widgets::subject;
use crate::model::{MetricSample, Run, Timestamp};

const WIDTH: f64 = 300.0;
const HEIGHT: f64 = 64.0;

type Measure = (&'static str, &'static str, fn(&MetricSample) -> f64);

const MEASURES: [Measure; 5] = [
    ("Requests", "/s", |reading| reading.requests as f64 * 1000.0 / reading.millis as f64),
    ("Errors", "/s", |reading| reading.errors as f64 * 1000.0 / reading.millis as f64),
    ("Latency, p95", " ms", |reading| reading.p95_ms as f64),
    ("CPU", "%", |reading| reading.cpu as f64 / 10.0),
    ("Memory", " MB", |reading| reading.memory_bytes as f64 / 1e6),
];

/// `readings` are newest first.
pub fn all(readings: &[MetricSample], runs: &[Run]) -> Markup {
    let [last, .., first] = readings else {
        return html! { p.empty { "Readings begin once the app is live." } };
    };
    let (from, until) = (first.entity.created_at, last.entity.created_at);
    let x = |at: Timestamp| {
        at.since(from).as_secs_f64() / until.since(from).as_secs_f64().max(0.001) * WIDTH
    };
    let deployments = runs.iter().filter(|run| run.is_deployment());
    let deploys: Vec<_> = deployments
        .filter_map(|run| Some((run.started_at?, subject(run))))
        .filter(|(at, _)| (from..=until).contains(at))
        .collect();
    let chart = |(name, unit, value): &Measure| {
        let peak = readings.iter().map(value).fold(0.0, f64::max);
        let point = |reading: &MetricSample| {
            format!(
                "{:.1},{:.1} ",
                x(reading.entity.created_at),
                HEIGHT - 1.0 - value(reading) / peak.max(1e-9) * (HEIGHT - 8.0)
            )
        };
        let line: String = readings.iter().map(point).collect();
        html! {
            figure {
                figcaption { span.dim { (name) } strong { (format!("{:.1}{unit}", value(last))) } }
                svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img" aria-label={ (name) " over time" } {
                    polygon points={ (line) "0," (HEIGHT) " " (WIDTH) "," (HEIGHT) } {}
                    polyline points=(line) {}
                    @for (at, subject) in &deploys { line x1=(x(*at)) x2=(x(*at)) y1="0" y2=(HEIGHT) { title { (subject) } } }
                }
                small.dim { (format!("peak {peak:.1}{unit} in {} min", until.since(from).as_secs().div_ceil(60))) }
            }
        }
    };
    html! { div.charts { @for measure in &MEASURES { (chart(measure)) } } }
}
