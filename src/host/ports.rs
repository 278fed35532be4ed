//! Checks whether the apps' ports overlap the kernel's ephemeral range, from which it gives ports
//! to outgoing connections.

use std::ops::RangeInclusive;
use std::path::Path;

use super::interface::Host;

/// How many ports are checked, from the server's first port. It is enough for dozens of apps.
const CHECKED_PORTS: u16 = 200;

/// Returns a warning if an outgoing connection could take a port just when an app needs it.
pub async fn ephemeral_warning(host: &dyn Host, first_port: u16) -> Option<String> {
    let read = async |name: &str| {
        let content = host.read_file(&Path::new("/proc/sys/net/ipv4").join(name)).await.ok()??;
        String::from_utf8(content).ok()
    };
    let ephemeral = read("ip_local_port_range").await?;
    let reserved = read("ip_local_reserved_ports").await.unwrap_or_default();
    warning(first_port, &ephemeral, &reserved)
}

/// The kernel writes `ephemeral` as `LOW HIGH`, and `reserved` as a list such as `PORT,LOW-HIGH`.
fn warning(first_port: u16, ephemeral: &str, reserved: &str) -> Option<String> {
    let ephemeral = parse_range(ephemeral)?;
    let reserved_ranges: Vec<_> = reserved.split(',').filter_map(parse_range).collect();
    let last_port = first_port.saturating_add(CHECKED_PORTS - 1);
    let is_at_risk = |port| {
        ephemeral.contains(&port) && !reserved_ranges.iter().any(|range| range.contains(&port))
    };
    if !(first_port..=last_port).any(is_at_risk) {
        return None;
    }
    let ours = format!("{first_port}-{last_port}");
    let all = if reserved_ranges.is_empty() { ours } else { format!("{},{ours}", reserved.trim()) };
    Some(format!(
        "the apps' ports, from {first_port}, reach into the kernel's ephemeral range ({} to {}), \
         so a deploy can fail at random on a port that an outgoing connection has taken. Add the \
         server with a --first-port outside it, or set \
         net.ipv4.ip_local_reserved_ports={all} with sysctl",
        ephemeral.start(),
        ephemeral.end()
    ))
}

fn parse_range(text: &str) -> Option<RangeInclusive<u16>> {
    let mut ends = text.trim().split(['-', '\t', ' ']).map(str::parse);
    let low = ends.next()?.ok()?;
    Some(low..=ends.next_back().unwrap_or(Ok(low)).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_at_risk_in_the_range_or_just_below_it_unless_they_are_reserved() {
        let usual = "32768\t60999\n";
        for (first_port, ephemeral, reserved, is_at_risk) in [
            (4000, usual, "\n", false),
            (61_000, usual, "\n", false),
            (65_535, usual, "\n", false),
            (40_000, usual, "\n", true),
            (32_760, usual, "\n", true),
            (4000, "1024\t65535\n", "\n", true),
            (40_000, usual, "80,40000-40199\n", false),
            (40_000, usual, "40000\n", true),
        ] {
            let warning = warning(first_port, ephemeral, reserved);
            assert_eq!(warning.is_some(), is_at_risk, "{first_port} {reserved}");
        }
        assert!(warning(40_000, usual, "80\n").unwrap().contains("ports=80,40000-40199 "));
    }
}
