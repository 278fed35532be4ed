//! Host facts: a machine's operating system, architecture and available runtimes.

use anyhow::{Context, Result, ensure};
use tokio::io::empty;

use super::interface::Host;
use super::script::script;

pub struct HostFacts {
    /// The name and version of the operating system.
    pub system: String,
    /// The processor's architecture, under Docker's name for it.
    pub architecture: String,
    pub has_docker: bool,
    pub has_systemd: bool,
}

impl HostFacts {
    pub async fn of(host: &dyn Host) -> Result<Self> {
        let source = r#"(. /etc/os-release; echo "$PRETTY_NAME") 2>/dev/null || uname -s
            uname -m
            [ -S /var/run/docker.sock ] && echo yes || echo no
            [ -d /run/systemd/system ] && echo yes || echo no"#;
        let output = String::from_utf8(script(host, source, &[], empty()).await?)?;
        // A login script may have printed something first.
        let lines: Vec<_> = output.lines().collect();
        let [system, machine, docker, systemd] =
            *lines.last_chunk().context("the host's shell printed unexpected output")?;
        Ok(Self {
            system: system.into(),
            architecture: architecture(machine).into(),
            has_docker: docker == "yes",
            has_systemd: systemd == "yes",
        })
    }
}

/// Converts the output of `uname -m` to Docker's name for the architecture.
fn architecture(machine: &str) -> &str {
    match machine {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        "i386" | "i686" => "386",
        arm if arm.starts_with("armv") => "arm",
        same => same,
    }
}

/// Fails for an artifact that the server's processor cannot run.
pub fn check_architecture(built_for: &str, server: &str, server_architecture: &str) -> Result<()> {
    let runs = built_for == server_architecture
        || built_for.is_empty()
        || (built_for, server_architecture) == ("386", "amd64");
    ensure!(
        runs,
        "the artifact is built for {built_for}, but {server} is {server_architecture}: build on \
         such a machine, with `serve --builder`"
    );
    Ok(())
}
