//! Runs long-running processes as systemd services.

use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::layout::{self, Layout};
use super::runtime::{Properties, Systemd, UnitFiles};
use crate::host::{Address, Sink};
use crate::model::App;
use crate::runtime::names::{Instance, ProcessName};
use crate::runtime::spec::ProcessSpec;
use crate::runtime::traits::{Autostart, Condition, LogRequest, Processes};
use crate::runtime::usage::Usage;

fn unit_name(instance: &Instance) -> String {
    Layout::of(instance.app).unit_name(&instance.name)
}

fn condition_of(unit: &Properties) -> Condition {
    let restarts = unit.get("NRestarts").parse().unwrap_or(0);
    if unit.get("ActiveState") == "active" {
        return Condition::Running { restarts, version: unit.get("Version").parse().ok() };
    }
    let status = unit.get("ExecMainStatus");
    Condition::Down(match unit.get("ExecMainCode") {
        _ if unit.get("Result") == "oom-kill" => "ran out of memory".into(),
        // When systemd starts the next process, it forgets how the last one ended.
        "0" if restarts > 0 => "exited and is being restarted".into(),
        "0" | "" => "is not running".into(),
        "1" => format!("exited with code {status}"),
        _ => format!("was killed by signal {status}"),
    })
}

#[async_trait]
impl Processes for Systemd {
    async fn start(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()> {
        let command = spec.command.as_ref().context("`service.command` is not set")?;
        let layout = Layout::of(&spec.app);
        let files = UnitFiles {
            name: &name.to_string(),
            script: &layout::process_script(spec, command)?,
            unit_path: &format!("/etc/systemd/system/{}", layout.unit_name(name)),
            unit_text: &layout.process_unit(name, spec),
        };
        self.install(spec, files, Some("restart")).await
    }

    async fn set_autostart(
        &self,
        app: &App,
        names: &[ProcessName],
        autostart: Autostart,
    ) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let steps = r#"
            action=$1
            shift
            for unit; do
                if grep -qs '^# Written by Cutover' "/etc/systemd/system/$unit"; then
                    systemctl -q --no-reload "$action" "$unit"
                fi
            done
            sync /etc/systemd/system/multi-user.target.wants"#;
        let layout = Layout::of(app);
        let units: Vec<_> = names.iter().map(|name| layout.unit_name(name)).collect();
        let mut arguments = vec![match autostart {
            Autostart::Enabled => "enable",
            Autostart::Disabled => "disable",
        }];
        arguments.extend(units.iter().map(String::as_str));
        self.sh(steps, &arguments).await?;
        Ok(())
    }

    async fn processes(&self, app: &App) -> Result<Vec<ProcessName>> {
        let steps = r#"
            [ -d "$1" ] || exit 0
            cd "$1"
            for file in .start.*; do
                name=${file#.start.}
                case $(systemctl is-active "$2-$name.service") in
                    inactive | failed) ;;
                    *) echo "$name" ;;
                esac
            done 2>/dev/null"#;
        let output = self.sh(steps, &[&Layout::of(app).dir, &app.name]).await?;
        Ok(output.lines().filter_map(|name| name.parse().ok()).collect())
    }

    async fn condition(&self, instance: &Instance<'_>) -> Result<Condition> {
        let env_file = format!("{}/.env.{}", Layout::of(instance.app).dir, instance.name);
        Ok(condition_of(&self.show(&unit_name(instance), Some(&env_file)).await?))
    }

    async fn usage(&self, instance: &Instance<'_>) -> Result<Usage> {
        let unit = self.show(&unit_name(instance), None).await?;
        // For an unknown value, systemd prints words or the largest unsigned number.
        let number = |name| unit.get(name).parse::<i64>().map_or(0, i64::unsigned_abs);
        Ok(Usage { cpu_nanos: number("CPUUsageNSec"), memory_bytes: number("MemoryCurrent") })
    }

    async fn own_address(&self, instance: &Instance<'_>) -> Result<Address> {
        self.dial_address(instance).await
    }

    async fn logs(&self, instance: &Instance<'_>, request: LogRequest, sink: &Sink) -> Result<()> {
        // Successive releases reuse the unit's name, so this reads only what was logged since the
        // start script was written. It reads backwards because an older journalctl would
        // otherwise print the first lines since then, and not the last.
        let steps = r#"
            journalctl --sync 2>/dev/null || :
            follow=$4
            set -- -q -a -o cat "_SYSTEMD_UNIT=$1" --since "@$(stat -c %.6Y "$2")" -n "$3"
            if [ -n "$follow" ]; then exec journalctl -f "$@"; else journalctl -r "$@" | tac; fi"#;
        let unit = unit_name(instance);
        let start_script = format!("{}/.start.{}", Layout::of(instance.app).dir, instance.name);
        let lines = request.lines.to_string();
        let follow = if request.follow { "-f" } else { "" };
        let command = ["sh", "-ec", steps, "sh", &unit, &start_script, &lines, follow];
        let host = if request.follow { self.host.dedicated() } else { self.host.clone() };
        host.exec(&command, Box::new(&[][..]), sink).await?;
        Ok(())
    }

    async fn exec(
        &self,
        instance: &Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        let line = Layout::of(instance.app).exec_command(&instance.name, command);
        let line: Vec<_> = line.iter().map(String::as_str).collect();
        Ok(self.host.exec(&line, Box::new(input), sink).await?.into())
    }

    /// Ignores `grace`, because the unit has the stop timeout that it was started with.
    async fn stop(&self, instance: &Instance<'_>, _: Duration) -> Result<()> {
        let steps = r#"
            grep -qs '^# Written by Cutover' "/etc/systemd/system/$1" || exit 0
            systemctl stop "$1""#;
        self.sh(steps, &[&unit_name(instance)]).await?;
        Ok(())
    }

    async fn remove(&self, instance: &Instance<'_>) -> Result<()> {
        let steps = r#"
            grep -qs '^# Written by Cutover' "/etc/systemd/system/$1" || exit 0
            systemctl -q --no-reload disable "$1"
            systemctl stop --no-block "$1"
            systemctl kill -s KILL "$1" 2>/dev/null || :
            systemctl stop "$1"
            systemctl reset-failed "$1" 2>/dev/null || :"#;
        self.sh(steps, &[&unit_name(instance)]).await?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_looping_unit_is_reported_as_down_at_every_moment() {
        for (values, reason) in [
            (["activating", "0", "1", "3"], "exited with code 3"),
            (["activating", "1", "0", "0"], "exited and is being restarted"),
            (["inactive", "0", "0", "0"], "is not running"),
        ] {
            let names = ["ActiveState", "NRestarts", "ExecMainCode", "ExecMainStatus"];
            let pairs = names.map(String::from).into_iter().zip(values.map(String::from));
            assert_eq!(condition_of(&Properties(pairs.collect())), Condition::Down(reason.into()));
        }
    }
}
