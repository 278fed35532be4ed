//! The format of a route file. No I/O.
//!
//! A route file contains one of:
//!
//! - `none`, if the app is not available;
//! - a single port;
//! - a port for each of 256 buckets, as in `00=4001 01=4000 …`, optionally preceded by the flags
//!   `sticky` and `observed`.
//!
//! It has no trailing newline, because Caddy 2.8 would treat that as part of the value.

use std::fmt;

pub const NO_UPSTREAM: &str = "none";
pub const STICKY: &str = "sticky";
pub const OBSERVED: &str = "observed";

/// Where an app's requests go.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    /// Each port, with the number of buckets that it gets.
    pub shares: Vec<(u16, u16)>,
    /// Whether a cookie keeps each visitor in the same bucket.
    pub sticky: bool,
    /// Whether Caddy logs every request, with no sampling.
    pub observed: bool,
}

impl Route {
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.shares.iter().map(|(port, _)| *port)
    }

    /// Parses a route file. Invalid text gives a route with no upstream, as it does in Caddy.
    pub fn parse(text: &str) -> Self {
        if let Ok(port) = text.parse() {
            return Self { shares: vec![(port, 256)], ..Self::default() };
        }
        let ports: Vec<u16> =
            text.split(' ').filter_map(|word| word.split_once('=')?.1.parse().ok()).collect();
        let shares = ports.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as u16)).collect();
        Self { shares, sticky: text.contains(STICKY), observed: text.contains(OBSERVED) }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.shares[..] {
            [] => return f.write_str(NO_UPSTREAM),
            [(port, _)] if !self.sticky && !self.observed => return write!(f, "{port}"),
            _ => {}
        }
        if self.sticky {
            write!(f, "{STICKY} ")?;
        }
        if self.observed {
            write!(f, "{OBSERVED} ")?;
        }
        let ports = self
            .shares
            .iter()
            .flat_map(|&(port, buckets)| std::iter::repeat_n(port, buckets.into()));
        ports.enumerate().try_for_each(|(bucket, port)| write!(f, "{bucket:02x}={port} "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_reads_back_as_it_was_written() {
        let canary = Route { shares: vec![(4001, 26), (4000, 230)], sticky: true, observed: true };
        let text = canary.to_string();
        assert!(text.starts_with("sticky observed 00=4001 "));
        assert!(text.contains(" 19=4001 1a=4000 "));
        assert!(text.ends_with(" ff=4000 "));

        let single = Route { shares: vec![(4000, 256)], ..Route::default() };
        assert_eq!(single.to_string(), "4000");

        let observed = Route { observed: true, ..single.clone() };
        for route in [canary, observed, single, Route::default()] {
            assert_eq!(Route::parse(&route.to_string()), route);
        }
    }
}
