//! Runs one-off tasks as `oneshot` units.
//!
//! A task's unit and log are under /run. A reboot deletes them, so a task that it interrupted is
//! reported as unknown and is not run again.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::layout::{self, Layout};
use super::runtime::{Systemd, UnitFiles};
use crate::host::Output;
use crate::model::App;
use crate::runtime::names::TaskId;
use crate::runtime::spec::ProcessSpec;
use crate::runtime::traits::Tasks;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

fn unit_name(id: &TaskId) -> String {
    format!("cutover-{id}.service")
}

fn unit_path(id: &TaskId) -> String {
    format!("/run/systemd/system/{}", unit_name(id))
}

fn log_path(id: &TaskId) -> String {
    format!("/run/{}.log", unit_name(id))
}

#[async_trait]
impl Tasks for Systemd {
    async fn begin(&self, id: &TaskId, spec: &ProcessSpec) -> Result<()> {
        // Tasks that run in a slot come one at a time, so each reuses the files of the last.
        let name = if spec.slot.is_some() { id.kind.to_owned() } else { id.to_string() };
        let command = spec.command.as_ref().context("a task on systemd needs a command")?;
        let log = log_path(id);
        self.host.write_file(Path::new(&log), b"", 0o600).await?;
        let files = UnitFiles {
            name: &name,
            script: &layout::task_script(command)?,
            unit_path: &unit_path(id),
            unit_text: &Layout::of(&spec.app).task_unit(&name, spec, &log),
        };
        self.install(spec, files, None).await
    }

    async fn join(&self, id: &TaskId, out: &dyn Output) -> Result<Option<i64>> {
        let unit = unit_name(id);
        let log = log_path(id);
        let mut offset = 0;
        loop {
            // The state is read before the log, so that no output of a finished task is missed.
            let properties = self.show(&unit, None).await?;
            let (_, output) =
                self.host.read_from(Path::new(&log), offset).await?.unwrap_or_default();
            out.write(&output);
            offset += output.len() as u64;
            if !output.is_empty() {
                continue;
            }
            if properties.get("LoadState") == "not-found" {
                return Ok(None);
            }
            match properties.get("ActiveState") {
                "active" => return Ok(Some(0)),
                "failed" => {
                    return Ok(Some(properties.get("ExecMainStatus").parse().unwrap_or(1).max(1)));
                }
                "inactive" => {
                    self.sh(r#"systemctl start --no-block "$1""#, &[&unit]).await?;
                }
                _ => {}
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn forget(&self, app: &App, id: &TaskId) -> Result<()> {
        let steps = r#"
            unit=$1 unit_path=$2 log=$3 dir=$4 name=$5
            systemctl stop "$unit" 2>/dev/null || :
            systemctl reset-failed "$unit" 2>/dev/null || :
            rm -f "$unit_path" "$log" "$dir/.dir.$name" "$dir/.env.$name" "$dir/.start.$name""#;
        let dir = Layout::of(app).dir;
        let arguments = [&*unit_name(id), &unit_path(id), &log_path(id), &dir, &id.to_string()];
        self.sh(steps, &arguments).await?;
        Ok(())
    }
}
