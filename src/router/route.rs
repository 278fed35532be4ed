//! The content of a route file. No I/O.
//!
//! It is `none`; or one port; or a port for each of 256 buckets, as in `00=4001 01=4000 …`, after
//! any of the words `sticky` and `observed`. It has no line end: Caddy 2.8 would keep that.

use std::fmt;

pub const NOWHERE: &str = "none";
pub const STICKY: &str = "sticky";
pub const OBSERVED: &str = "observed";

/// Where an app's requests go.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Route {
    /// Ports, each with how many buckets it gets.
    pub shares: Vec<(u16, u16)>,
    /// A visitor keeps one bucket, by a cookie.
    pub sticky: bool,
    /// Caddy keeps a record of each request.
    pub observed: bool,
}

impl Route {
    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.shares.iter().map(|(port, _)| *port)
    }

    /// Whatever is not understood leads nowhere, as it does in Caddy.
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
        match (&self.shares[..], self.sticky || self.observed) {
            ([], _) => return f.write_str(NOWHERE),
            ([(port, _)], false) => return write!(f, "{port}"),
            _ => {}
        }
        for (word, _) in [(STICKY, self.sticky), (OBSERVED, self.observed)]
            .into_iter()
            .filter(|(_, is_set)| *is_set)
        {
            write!(f, "{word} ")?;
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
        assert!(
            text.starts_with("sticky observed 00=4001 ")
                && text.contains(" 19=4001 1a=4000 ")
                && text.ends_with(" ff=4000 ")
        );
        let steady = Route { shares: vec![(4000, 256)], ..Route::default() };
        assert_eq!(steady.to_string(), "4000");
        for route in [canary, Route { observed: true, ..steady.clone() }, steady, Route::default()]
        {
            assert_eq!(Route::parse(&route.to_string()), route);
        }
    }
}
