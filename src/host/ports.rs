//! The ports that a host's kernel hands out to outgoing connections, and that an app cannot count on.

use std::ops::RangeInclusive;
use std::path::Path;

use super::Host;

/// How many ports from a server's first are looked at: enough for some dozens of apps.
const SPAN: u16 = 200;

/// A warning, if a connection could take one of the ports from `first_port` on just as an app needs it.
pub async fn ephemeral_warning(host: &dyn Host, first_port: u16) -> Option<String> {
    let read = async |name: &str| {
        let content = host.read_file(&Path::new("/proc/sys/net/ipv4").join(name)).await.ok()??;
        String::from_utf8(content).ok()
    };
    let ephemeral = read("ip_local_port_range").await?;
    let reserved = read("ip_local_reserved_ports").await.unwrap_or_default();
    warning(first_port, &ephemeral, &reserved)
}

/// The kernel writes the one range as `LOW HIGH`, and the others as `PORT,LOW-HIGH`.
fn warning(first_port: u16, ephemeral: &str, reserved: &str) -> Option<String> {
    let ephemeral = range(ephemeral)?;
    let kept: Vec<_> = reserved.split(',').filter_map(range).collect();
    let last_port = first_port.saturating_add(SPAN - 1);
    let is_at_risk =
        |port| ephemeral.contains(&port) && !kept.iter().any(|range| range.contains(&port));
    if !(first_port..=last_port).any(is_at_risk) {
        return None;
    }
    let ours = format!("{first_port}-{last_port}");
    let all = if kept.is_empty() { ours } else { format!("{},{ours}", reserved.trim()) };
    Some(format!(
        "the apps' ports, from {first_port}, reach into the kernel's ephemeral range ({} to {}), so \
         a deploy can fail at random on a port that an outgoing connection has taken. Add the server \
         with a --first-port outside it, or set net.ipv4.ip_local_reserved_ports={all} with sysctl",
        ephemeral.start(),
        ephemeral.end()
    ))
}

fn range(text: &str) -> Option<RangeInclusive<u16>> {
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
