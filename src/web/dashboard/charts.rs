//! Draws an app's metrics over time, with a mark at each deploy.

use maud::{Markup, html};

use super::widgets::run_title;
use crate::model::{MetricSample, Run, Timestamp};

const WIDTH: f64 = 300.0;
const HEIGHT: f64 = 64.0;

/// What one chart shows.
struct Metric {
    name: &'static str,
    unit: &'static str,
    value: fn(&MetricSample) -> f64,
}

const METRICS: [Metric; 5] = [
    Metric {
        name: "Requests",
        unit: "/s",
        value: |sample| sample.requests as f64 * 1000.0 / sample.millis as f64,
    },
    Metric {
        name: "Errors",
        unit: "/s",
        value: |sample| sample.errors as f64 * 1000.0 / sample.millis as f64,
    },
    Metric { name: "Latency, p95", unit: " ms", value: |sample| sample.p95_ms as f64 },
    Metric { name: "CPU", unit: "%", value: |sample| sample.cpu as f64 / 10.0 },
    Metric { name: "Memory", unit: " MB", value: |sample| sample.memory_bytes as f64 / 1e6 },
];

/// Draws a chart for each metric. `samples` must be ordered newest first.
pub fn all(samples: &[MetricSample], runs: &[Run]) -> Markup {
    let [newest, .., oldest] = samples else {
        return html! { p.empty { "Metrics appear here once the app is live." } };
    };
    let from = oldest.entity.created_at;
    let until = newest.entity.created_at;
    let period = until.since(from);
    let x = |at: Timestamp| at.since(from).as_secs_f64() / period.as_secs_f64().max(0.001) * WIDTH;
    let deploy_marks: Vec<_> = runs
        .iter()
        .filter(|run| run.is_deployment())
        .filter_map(|run| Some((run.started_at?, run_title(run))))
        .filter(|(at, _)| (from..=until).contains(at))
        .collect();
    let chart = |Metric { name, unit, value }: &Metric| {
        let peak = samples.iter().map(value).fold(0.0, f64::max);
        let point = |sample: &MetricSample| {
            let y = HEIGHT - 1.0 - value(sample) / peak.max(1e-9) * (HEIGHT - 8.0);
            format!("{:.1},{y:.1} ", x(sample.entity.created_at))
        };
        let points: String = samples.iter().map(point).collect();
        let minutes = period.as_secs().div_ceil(60);
        html! {
            figure {
                figcaption {
                    span.dim { (name) }
                    strong { (format!("{:.1}{unit}", value(newest))) }
                }
                svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } preserveAspectRatio="none"
                    role="img" aria-label={ (name) " over time" }
                {
                    polygon points={ (points) "0," (HEIGHT) " " (WIDTH) "," (HEIGHT) } {}
                    polyline points=(points) {}
                    @for (at, title) in &deploy_marks {
                        line x1=(x(*at)) x2=(x(*at)) y1="0" y2=(HEIGHT) { title { (title) } }
                    }
                }
                small.dim { (format!("peak {peak:.1}{unit} in {minutes} min")) }
            }
        }
    };
    html! {
        div.charts {
            @for metric in &METRICS { (chart(metric)) }
        }
    }
}
