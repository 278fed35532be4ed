//! Caddy's record of requests: their status, duration and port, and nothing about the visitor. No I/O.
//!
//! To record a request costs a quarter as much as to proxy it. So under load the usual log keeps only
//! a sample, and a second log, to the same file, keeps all those that a canary or a watch is judged by.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use super::own;
use super::routes::mark;
use crate::model::Server;

/// It is beside the route files.
pub const FILE: &str = ".requests";
const WHOLE_SUFFIX: &str = "-whole";
/// In each second the sampled log keeps this many of each level, and then one in `THINNING`.
const UNTHINNED: u64 = 300;
const THINNING: u64 = 50;

/// One request that Caddy recorded.
pub struct LoggedRequest {
    pub port: u16,
    pub status: u16,
    pub duration: Duration,
    /// How many requests it stands for.
    pub weight: u64,
}

pub fn whole_log(server: &Server) -> String {
    mark(server) + WHOLE_SUFFIX
}

/// A joined Caddy records nothing but what is judged.
pub fn usual_log(server: &Server) -> String {
    if server.has_external_caddy() { whole_log(server) } else { mark(server) }
}

pub fn settings(server: &Server, log: &str) -> Value {
    let filename = format!("{}/{FILE}", own::route_dir(server));
    // A joined Caddy may have no right to make files there.
    let writer = match server.has_external_caddy() {
        true => json!({"output": "file", "filename": filename, "roll": false}),
        false => {
            json!({"output": "file", "filename": filename, "roll_size_mb": 32, "roll_keep": 1, "roll_gzip": false})
        }
    };
    let mut settings = json!({
        "writer": writer,
        "encoder": {
            "format": "filter",
            "wrap": {"format": "json"},
            "fields": {"request": {"filter": "delete"}, "resp_headers": {"filter": "delete"}},
        },
        "include": [format!("http.log.access.{log}")],
    });
    if !log.ends_with(WHOLE_SUFFIX) {
        settings["sampling"] =
            json!({"interval": 1_000_000_000, "first": UNTHINNED, "thereafter": THINNING});
    }
    settings
}

#[derive(Deserialize)]
struct Entry<'a> {
    level: &'a str,
    ts: f64,
    logger: &'a str,
    /// Missing where Caddy has answered by itself.
    #[serde(default)]
    cutover_port: &'a str,
    status: u16,
    duration: f64,
}

pub fn read(lines: &[u8]) -> Vec<LoggedRequest> {
    // For each level: when its present second began, and how many entries that has had.
    let mut seconds = HashMap::new();
    let sample = |line| {
        let entry: Entry = serde_json::from_slice(line).ok()?;
        let mut weight = 1;
        if !entry.logger.ends_with(WHOLE_SUFFIX) {
            let (began, count) = seconds.entry(entry.level).or_insert((entry.ts, 0));
            if entry.ts >= *began + 1.0 {
                (*began, *count) = (entry.ts, 0);
            }
            *count += 1;
            weight = if *count > UNTHINNED { THINNING } else { 1 };
        }
        // A WebSocket's duration is its whole life, and says nothing of speed.
        let took =
            Duration::try_from_secs_f64(entry.duration).ok().filter(|_| entry.status != 101)?;
        Some(LoggedRequest {
            port: entry.cutover_port.parse().ok()?,
            status: entry.status,
            duration: took,
            weight,
        })
    };
    lines.split(|&byte| byte == b'\n').filter_map(sample).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thinned_second_is_counted_as_it_was_and_a_judged_request_only_once() {
        let entries = |count: usize, ts: f64, level: &str, logger: &str| {
            let entry = json!({"level": level, "ts": ts, "logger": logger, "cutover_port": "4000", "status": 200, "duration": 0.1});
            format!("{entry}\n").repeat(count)
        };
        let lines = [
            entries(302, 5.0, "info", "a"),
            entries(3, 5.1, "error", "a"),
            entries(400, 5.2, "info", "a-whole"),
            entries(7, 6.0, "info", "a"),
        ];
        assert_eq!(
            read(lines.concat().as_bytes()).iter().map(|sample| sample.weight).sum::<u64>(),
            400 + 3 + 400 + 7
        );
    }
}
