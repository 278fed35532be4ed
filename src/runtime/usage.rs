//! Measures the CPU time and memory that a process uses.

use anyhow::Result;
use bollard::query_parameters::TopOptions;
use serde_json::Value;

use crate::host::docker::Docker;

/// The resource usage of one process.
#[derive(Default)]
pub struct Usage {
    /// The CPU time that the process has used since it started.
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
        // Like `docker stats`, this leaves out the file cache that the kernel can drop.
        let memory_bytes = number("/memory_stats/usage")
            .saturating_sub(number("/memory_stats/stats/inactive_file"));
        Ok(Self { cpu_nanos: number("/cpu_stats/cpu_usage/total_usage"), memory_bytes })
    }

    /// Adds up the container's processes, for a kernel without memory accounting. The CPU time
    /// is then only known in whole seconds.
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
