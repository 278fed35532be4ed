//! What a host has.

use anyhow::{Context, Result};

use super::{Host, script};

pub struct HostFacts {
    pub system: String,
    /// By Docker's name for it.
    pub architecture: String,
    pub has_docker: bool,
    pub has_systemd: bool,
}

impl HostFacts {
    pub async fn of(host: &dyn Host) -> Result<Self> {
        let steps = r#"(. /etc/os-release; echo "$PRETTY_NAME") 2>/dev/null || uname -s
            uname -m
            [ -S /var/run/docker.sock ] && echo yes || echo no
            [ -d /run/systemd/system ] && echo yes || echo no"#;
        let answer = String::from_utf8(script(host, steps, &[], &[][..]).await?)?;
        // A login script may have printed something first.
        let lines: Vec<_> = answer.lines().collect();
        let [system, machine, docker, systemd] =
            *lines.last_chunk().context("the host's shell gave an odd answer")?;
        Ok(Self {
            system: system.into(),
            architecture: architecture(machine).into(),
            has_docker: docker == "yes",
            has_systemd: systemd == "yes",
        })
    }
}

pub(super) const DF: [&str; 3] = ["df", "-Pk", "/var/lib"];

pub(super) fn free_megabytes(report: &[u8]) -> Result<u64> {
    let free = || {
        String::from_utf8_lossy(report)
            .lines()
            .last()?
            .split_whitespace()
            .nth(3)?
            .parse::<u64>()
            .ok()
    };
    Ok(free().context("`df` gave an odd answer")? / 1024)
}

fn architecture(machine: &str) -> &str {
    match machine {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "i386" | "i686" => "386",
        arm if arm.starts_with("armv") => "arm",
        same => same,
    }
}

/// Refuses an artifact that the server's processor cannot run.
pub fn check_architecture(built_for: &str, server: &str, server_has: &str) -> Result<()> {
    let runs = built_for == server_has
        || built_for.is_empty()
        || (built_for, server_has) == ("386", "amd64");
    anyhow::ensure!(
        runs,
        "the artifact is built for {built_for}, but {server} is {server_has}: build on such a machine, with `serve --builder`"
    );
    Ok(())
}
