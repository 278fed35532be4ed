//! The request log: how Caddy is configured to write it, and how it is parsed. No I/O.
//!
//! An entry has a request's status, duration and port, and nothing about the visitor.
//!
//! Logging a request costs a quarter as much as proxying it. So two loggers write to the same
//! file. The *sampled* logger keeps only a sample under load. The *full* logger keeps every
//! request of an observed route, by which a canary or a watch period is judged.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::features::Features;
use super::names::{REQUEST_LOG_FILE, id_prefix, path_in_caddy};
use crate::model::Server;
use crate::router::interface::LoggedRequest;

const FULL_LOGGER_SUFFIX: &str = "-whole";
/// How many entries of each level the sampled logger keeps in a second before it starts sampling.
const SAMPLING_THRESHOLD: u64 = 300;
/// Past the threshold, the sampled logger keeps one entry in this many.
const SAMPLING_RATIO: u64 = 50;

/// The name of the logger that keeps every request.
pub fn full_logger(server: &Server) -> String {
    id_prefix(server) + FULL_LOGGER_SUFFIX
}

/// The name of the logger that the listeners use unless a route chooses another. It is the sampled
/// logger, except in a Caddy that logs only observed routes.
pub fn default_logger(server: &Server) -> String {
    if Features::of(server).logs_all_sites { id_prefix(server) } else { full_logger(server) }
}

/// Caddy's settings for one of the two loggers.
pub fn settings(server: &Server, logger: &str) -> Value {
    let filename = path_in_caddy(server, REQUEST_LOG_FILE);
    let writer = if Features::of(server).rotates_request_log {
        json!({
            "output": "file",
            "filename": filename,
            "roll_size_mb": 32,
            "roll_keep": 1,
            "roll_gzip": false,
        })
    } else {
        json!({"output": "file", "filename": filename, "roll": false})
    };
    let mut settings = json!({
        "writer": writer,
        "encoder": {
            "format": "filter",
            "wrap": {"format": "json"},
            "fields": {"request": {"filter": "delete"}, "resp_headers": {"filter": "delete"}},
        },
        "include": [format!("http.log.access.{logger}")],
    });
    if !logger.ends_with(FULL_LOGGER_SUFFIX) {
        settings["sampling"] = json!({
            "interval": 1_000_000_000,
            "first": SAMPLING_THRESHOLD,
            "thereafter": SAMPLING_RATIO,
        });
    }
    settings
}

/// One line of the log.
#[derive(Deserialize)]
struct Entry<'a> {
    level: &'a str,
    ts: f64,
    logger: &'a str,
    /// The port is missing if Caddy answered the request itself.
    #[serde(default)]
    cutover_port: &'a str,
    status: u16,
    duration: f64,
}

/// The current one-second sampling window of one log level.
struct Window {
    start: f64,
    entries: u64,
}

impl Window {
    /// Counts an entry of the sampled logger, and returns how many requests it represents.
    fn count(&mut self, time: f64) -> u64 {
        if time >= self.start + 1.0 {
            *self = Self { start: time, entries: 0 };
        }
        self.entries += 1;
        if self.entries > SAMPLING_THRESHOLD { SAMPLING_RATIO } else { 1 }
    }
}

/// Parses whole lines of the log. Lines that are not about a proxied request are skipped.
pub fn parse(lines: &[u8]) -> Vec<LoggedRequest> {
    let mut windows = HashMap::new();
    let parse_line = |line| {
        let entry: Entry = serde_json::from_slice(line).ok()?;
        let weight = if entry.logger.ends_with(FULL_LOGGER_SUFFIX) {
            1
        } else {
            let first = Window { start: entry.ts, entries: 0 };
            windows.entry(entry.level).or_insert(first).count(entry.ts)
        };
        // A WebSocket's duration is its whole lifetime, which says nothing about latency.
        if entry.status == 101 {
            return None;
        }
        Some(LoggedRequest {
            port: entry.cutover_port.parse().ok()?,
            status: entry.status,
            duration: Duration::try_from_secs_f64(entry.duration).ok()?,
            weight,
        })
    };
    lines.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampled_entries_are_weighted_and_those_of_the_full_logger_count_once() {
        let entries = |count: usize, ts: f64, level: &str, logger: &str| {
            let entry = json!({
                "level": level,
                "ts": ts,
                "logger": logger,
                "cutover_port": "4000",
                "status": 200,
                "duration": 0.1,
            });
            format!("{entry}\n").repeat(count)
        };
        let lines = [
            entries(302, 5.0, "info", "a"),
            entries(3, 5.1, "error", "a"),
            entries(400, 5.2, "info", "a-whole"),
            entries(7, 6.0, "info", "a"),
        ];
        let requests = parse(lines.concat().as_bytes());
        assert_eq!(requests.iter().map(|request| request.weight).sum::<u64>(), 400 + 3 + 400 + 7);
    }
}
