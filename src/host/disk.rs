//! Measures free disk space with `df`.

use anyhow::{Context, Result};

pub const DF_COMMAND: [&str; 3] = ["df", "-Pk", "/var/lib"];

/// Parses the output of [`DF_COMMAND`].
pub fn parse_free_megabytes(report: &[u8]) -> Result<u64> {
    let report = String::from_utf8_lossy(report);
    let available = report.lines().last().and_then(|line| line.split_whitespace().nth(3));
    let kilobytes = available.and_then(|number| number.parse::<u64>().ok());
    Ok(kilobytes.context("cannot parse the output of `df`")? / 1024)
}
