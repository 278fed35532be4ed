//! What an instance uses.

use anyhow::Result;
use bollard::query_parameters::TopOptions;
use serde_json::Value;

use crate::host::docker::Docker;

#[derive(Default)]
pub struct Usage {
    /// Since the instance started.
    pub cpu_nanos: u64,
    pub memory_bytes: u64,
}

impl Usage {
    pub(super) async fn of_container(docker: &Docker, name: &str) -> Result<Self> {
        let path = format!("/containers/{name}/stats?stream=false&one-shot=true");
        let Some(stats) = docker.read::<Value>(&path).await? else { return Ok(Self::default()) };
        let number = |pointer| stats.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);
        if number("/memory_stats/usage") == 0 {
            return Ok(Self::of_processes(docker, name).await.unwrap_or_default());
        }
        // As `docker stats` counts it: without the file cache that can be dropped.
        let memory_bytes = number("/memory_stats/usage")
            .saturating_sub(number("/memory_stats/stats/inactive_file"));
        Ok(Self { cpu_nanos: number("/cpu_stats/cpu_usage/total_usage"), memory_bytes })
    }

    /// For a kernel that keeps no account of a container's memory. It knows CPU time only in seconds.
    async fn of_processes(docker: &Docker, name: &str) -> Option<Self> {
        let options = TopOptions { ps_args: "-o pid,rss,times".into() };
        let processes = docker.api.top_processes(name, Some(options)).await.ok()?.processes?;
        let total = |column: usize| {
            processes
                .iter()
                .filter_map(|process| process.get(column)?.parse::<u64>().ok())
                .sum::<u64>()
        };
        Some(Self { cpu_nanos: total(2) * 1_000_000_000, memory_bytes: total(1) << 10 })
    }
}
