//! The systemd runtime: an instance is a sandboxed unit that runs as the app's own user.
//!
//! Everything is done by short shell scripts, which get all that varies as arguments.

mod layout;
mod tarball;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use layout::Layout;

use super::{Condition, Instance, Launch, Runtime, Usage};
use crate::host::docker::Builder;
use crate::host::facts::{self, HostFacts};
use crate::host::{Address, Host, Output, Sink, script};
use crate::model::{App, Artifact, Command, Id, Platform, Run, Seat, Server, Service};

const MIGRATION_POLL: Duration = Duration::from_millis(200);
const EPMD_PORT: u16 = 4369;

pub struct Systemd {
    host: Arc<dyn Host>,
    builder: Builder,
    server: String,
}

fn migration_unit(run: Id<Run>) -> String {
    format!("cutover-migrate-{run}.service")
}

/// Reads a unit's properties.
fn condition_in(state: &HashMap<String, String>) -> Condition {
    let field = |key: &str| state.get(key).map_or("", String::as_str);
    let restarts = field("NRestarts").parse().unwrap_or(0);
    Condition::Down(match (field("ActiveState"), field("Result"), field("ExecMainCode")) {
        ("active", ..) => {
            return Condition::Running { restarts, version: field("Version").parse().ok() };
        }
        (_, "oom-kill", _) => "ran out of memory".into(),
        // As it starts the next process, systemd forgets how the last one ended.
        (_, _, "0") if restarts > 0 => "exited and is being restarted".into(),
        (_, _, "0" | "") => "is not running".into(),
        (_, _, "1") => format!("exited with code {}", field("ExecMainStatus")),
        _ => format!("was killed by signal {}", field("ExecMainStatus")),
    })
}

impl Systemd {
    pub fn new(host: Arc<dyn Host>, builder: Builder, server: &Server) -> Self {
        Self { host, builder, server: server.name.clone() }
    }

    async fn sh(&self, steps: &str, arguments: &[&str]) -> Result<String> {
        Ok(String::from_utf8_lossy(&script(&*self.host, steps, arguments, &[][..]).await?).into())
    }

    async fn show(&self, unit: &str) -> Result<HashMap<String, String>> {
        self.show_with_version(unit, "/dev/null").await
    }

    /// The unit's properties, and as `Version` the release that its environment file names.
    async fn show_with_version(&self, unit: &str, file: &str) -> Result<HashMap<String, String>> {
        let steps = r#"systemctl show -p LoadState,ActiveState,NRestarts,ExecMainStatus,ExecMainCode,Result,CPUUsageNSec,MemoryCurrent "$1"
            sed -n 's/^CUTOVER_RELEASE="v\([0-9]*\)"$/Version=\1/p' "$2" 2>/dev/null || :"#;
        let shown = self.sh(steps, &[unit, file]).await?;
        Ok(shown
            .lines()
            .filter_map(|line| line.split_once('='))
            .map(|(key, value)| (key.into(), value.into()))
            .collect())
    }

    /// Points the slot at the release, writes the files of the process `name`, and with `how`
    /// tells systemctl what to do with its unit.
    /// The variables go by standard input, as arguments can be seen by every user.
    async fn install(
        &self,
        launch: &Launch<'_>,
        name: &str,
        command: &str,
        (unit_path, unit): (&str, &str),
        how: Option<&str>,
    ) -> Result<()> {
        let steps = r#"cd "$1"
            [ ! -e "$6" ] || grep -q '^# Written by Cutover' "$6" || { echo "$6 is not Cutover's" >&2; exit 1; }
            [ -d "$3" ] || { echo "the release is not on the server" >&2; exit 1; }
            ln -sfn "$3" "$2"
            (umask 077; rm -f ".env.$4"; cat >".env.$4")
            umask 022
            printf '%s\n' "$5" >".start.$4"
            [ "$(cat "$6" 2>/dev/null)" = "$7" ] || { printf '%s\n' "$7" >"$6"; systemctl daemon-reload; }
            sync ".env.$4" ".start.$4" "$6" .
            [ -z "$8" ] || systemctl "$8" "${6##*/}""#;
        let layout = Layout::of(launch.instance.app);
        let (slot, release) =
            (launch.instance.seat.slot.to_string(), Layout::release(&launch.release.artifact.tag));
        let arguments = [
            &*layout.dir,
            &slot,
            &release,
            name,
            command,
            unit_path,
            unit.trim_end(),
            how.unwrap_or(""),
        ];
        script(&*self.host, steps, &arguments, layout.environment(launch).as_bytes())
            .await
            .map(drop)
    }

    /// Erlang nodes find each other through epmd. One that a node started would die with that node's unit.
    async fn ensure_epmd(&self, layout: &Layout, artifact: &Artifact) -> Result<()> {
        let steps = r#"for epmd in "$1"/erts-*/bin/epmd; do
                [ -f "$epmd" ] && [ ! -L "$epmd" ] || exit 0
                install -D -m 755 "$epmd" "$2"
                printf '%s' "$3" >/etc/systemd/system/cutover-epmd.service
                systemctl daemon-reload
                exec systemctl enable -q --now cutover-epmd.service
            done"#;
        if !self.host.is_listening(EPMD_PORT).await {
            let release = format!("{}/{}", layout.dir, Layout::release(&artifact.tag));
            self.sh(steps, &[&release, layout::EPMD, &layout::epmd_unit()]).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Runtime for Systemd {
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()> {
        let (survey, layout) = (HostFacts::of(&*self.host).await?, Layout::of(app));
        ensure!(
            survey.has_systemd,
            "{} does not run systemd: use the container pipeline there",
            self.server
        );
        facts::check_architecture(&artifact.architecture, &self.server, &survey.architecture)?;
        let steps = r#"id "$2" >/dev/null 2>&1 || useradd --system --user-group --no-create-home --home-dir "$1/storage" --shell /usr/sbin/nologin "$2"
            install -d -m 755 "${1%/*}"
            install -d -m 750 -g "$2" "$1" "$1/releases"
            [ -e "$1/.tenant" ] || echo "$4" >"$1/.tenant"
            [ "$(cat "$1/.tenant")" = "$4" ] || { echo "$1 holds another tenant's data: to hand that over, remove .tenant there" >&2; exit 1; }
            install -d -m 700 -o "$2" -g "$2" "$1/storage"
            [ ! -d "$1/$3" ] || echo present"#;
        let release = Layout::release(&artifact.tag);
        if self
            .sh(steps, &[&layout.dir, &layout.user, &release, &app.tenant_id.to_string()])
            .await?
            .contains("present")
        {
            out.say(&format!("{} has the release", self.server));
        } else {
            let folder = service.artifact.as_deref().context("`service.artifact` is not set")?;
            let archive = self
                .builder
                .extract(&artifact.tag, &format!("{}/.", folder.trim_end_matches('/')))
                .await?;
            tarball::deliver(
                &*self.host,
                &self.server,
                archive,
                &self.builder.spool,
                &format!("{}/{release}", layout.dir),
                out,
            )
            .await?;
        }
        if service.platform == Some(Platform::Elixir) {
            self.ensure_epmd(&layout, artifact).await?;
        }
        Ok(())
    }

    /// Not those that a slot leads to: after a restore, one may be running that the database does not know.
    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        let steps = r#"[ -d "$1/releases" ] || exit 0; cd "$1"
            for release in releases/*; do [ "$release" -ef blue ] || [ "$release" -ef green ] || echo "${release#*/}"; done"#;
        let listed = self.sh(steps, &[&Layout::of(app).dir]).await?;
        Ok(listed.lines().map(|run| format!("cutover/{}:{run}", app.name)).collect())
    }

    async fn usage(&self, instance: Instance<'_>) -> Result<Usage> {
        let state = self.show(&Layout::of(instance.app).unit_name(instance.seat)).await?;
        // For "not known", systemd gives words or the largest number.
        let number = |key: &str| {
            state.get(key).and_then(|text| text.parse::<i64>().ok()).map_or(0, i64::unsigned_abs)
        };
        Ok(Usage { cpu_nanos: number("CPUUsageNSec"), memory_bytes: number("MemoryCurrent") })
    }

    async fn discard(&self, app: &App, tag: &str) -> Result<()> {
        let release = format!("{}/{}", Layout::of(app).dir, Layout::release(tag));
        self.sh(r#"rm -rf "$1" "$1".draft*"#, &[&release]).await.map(drop)
    }

    async fn prepare_migration(
        &self,
        launch: &Launch,
        run: Id<Run>,
        command: &Command,
    ) -> Result<()> {
        let name = migration_unit(run);
        let unit =
            Layout::of(launch.instance.app).migration_unit(launch, &format!("/run/{name}.log"));
        self.host.write_file(Path::new(&format!("/run/{name}.log")), b"", 0o600).await?;
        // Under /run, so that a reboot leaves no trace, and the result is known to be unknown.
        self.install(
            launch,
            "migrate",
            &layout::task_script(command)?,
            (&format!("/run/systemd/system/{name}"), &unit),
            None,
        )
        .await
    }

    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>> {
        let (name, mut offset) = (migration_unit(run), 0);
        loop {
            let state = self.show(&name).await?;
            let field = |key: &str| state.get(key).map_or("", String::as_str);
            let output = self
                .host
                .read_from(Path::new(&format!("/run/{name}.log")), offset)
                .await?
                .unwrap_or_default()
                .1;
            out.write(&output);
            offset += output.len() as u64;
            match (field("LoadState"), field("ActiveState")) {
                _ if !output.is_empty() => continue,
                ("not-found", _) => return Ok(None),
                (_, "active") => return Ok(Some(0)),
                (_, "failed") => {
                    return Ok(Some(field("ExecMainStatus").parse().unwrap_or(1).max(1)));
                }
                (_, "inactive") => {
                    drop(self.sh(r#"systemctl start --no-block "$1""#, &[&name]).await?)
                }
                _ => {}
            }
            tokio::time::sleep(MIGRATION_POLL).await;
        }
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        let steps = r#"systemctl stop "$1" 2>/dev/null || :; systemctl reset-failed "$1" 2>/dev/null || :
            rm -f "/run/systemd/system/$1" "/run/$1.log""#;
        self.sh(steps, &[&migration_unit(run)]).await.map(drop)
    }

    async fn start(&self, launch: &Launch) -> Result<()> {
        let Instance { app, seat, .. } = launch.instance;
        let command =
            launch.release.service.command_of(seat).context("`service.command` is not set")?;
        let (layout, name) = (Layout::of(app), seat.to_string());
        let path = format!("/etc/systemd/system/{}", layout.unit_name(seat));
        self.install(
            launch,
            &name,
            &layout::instance_script(launch, command)?,
            (&path, &layout.unit(launch)),
            Some("restart"),
        )
        .await
    }

    async fn enable(&self, app: &App, seats: &[Seat], at_boot: bool) -> Result<()> {
        let units: Vec<_> = seats.iter().map(|seat| Layout::of(app).unit_name(seat)).collect();
        let arguments = [if at_boot { "enable" } else { "disable" }]
            .into_iter()
            .chain(units.iter().map(String::as_str));
        let steps = r#"verb=$1; shift
            for unit; do ! grep -qs '^# Written by Cutover' "/etc/systemd/system/$unit" || systemctl -q --no-reload "$verb" "$unit"; done
            sync /etc/systemd/system/multi-user.target.wants"#;
        if seats.is_empty() {
            Ok(())
        } else {
            self.sh(steps, &arguments.collect::<Vec<_>>()).await.map(drop)
        }
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        let layout = Layout::of(instance.app);
        let file = format!("{}/.env.{}", layout.dir, instance.seat);
        Ok(condition_in(&self.show_with_version(&layout.unit_name(instance.seat), &file).await?))
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        let steps = r#"[ -d "$1" ] || exit 0; cd "$1"
            for file in .start.blue* .start.green*; do
                case $(systemctl is-active "$2-${file#.start.}.service") in inactive | failed) ;; *) echo "${file#.start.}" ;; esac
            done 2>/dev/null"#;
        let listed = self.sh(steps, &[&Layout::of(app).dir, &app.name]).await?;
        Ok(listed.lines().filter_map(|seat| seat.parse().ok()).collect())
    }

    async fn own_address(&self, instance: Instance<'_>) -> Result<Address> {
        instance.port.map(Address::loopback).context("the instance has no port")
    }

    async fn logs(
        &self,
        instance: Instance<'_>,
        lines: u32,
        follow: bool,
        sink: &Sink,
    ) -> Result<()> {
        // The unit's name is used by release after release, so only what came since its files were written.
        // Read forwards, an older journalctl gives the first lines since then, and not the last.
        let steps = r#"journalctl --sync 2>/dev/null || :
            follow=$4; set -- -q -a -o cat "_SYSTEMD_UNIT=$1" --since "@$(stat -c %.6Y "$2")" -n "$3"
            if [ -n "$follow" ]; then exec journalctl -f "$@"; else journalctl -r "$@" | tac; fi"#;
        let layout = Layout::of(instance.app);
        let (unit, file) =
            (layout.unit_name(instance.seat), format!("{}/.start.{}", layout.dir, instance.seat));
        let command = [
            "sh",
            "-ec",
            steps,
            "sh",
            &unit,
            &file,
            &lines.to_string(),
            if follow { "-f" } else { "" },
        ];
        let host = if follow { self.host.dedicated() } else { self.host.clone() };
        host.exec(&command, Box::new(&[][..]), sink).await.map(drop)
    }

    async fn exec(
        &self,
        instance: Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        let line = Layout::of(instance.app).run_beside(instance.seat, command);
        Ok(self
            .host
            .exec(&line.iter().map(String::as_str).collect::<Vec<_>>(), Box::new(input), sink)
            .await?
            .into())
    }

    /// The unit has its own release's time to stop in.
    async fn stop(&self, instance: Instance<'_>, _: Duration) -> Result<()> {
        let unit = Layout::of(instance.app).unit_name(instance.seat);
        self.sh(
            r#"! grep -qs '^# Written by Cutover' "/etc/systemd/system/$1" || systemctl stop "$1""#,
            &[&unit],
        )
        .await
        .map(drop)
    }

    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        let steps = r#"grep -qs '^# Written by Cutover' "/etc/systemd/system/$1" || exit 0
            systemctl -q --no-reload disable "$1"
            systemctl stop --no-block "$1"; systemctl kill -s KILL "$1" 2>/dev/null || :; systemctl stop "$1"
            systemctl reset-failed "$1" 2>/dev/null || :"#;
        self.sh(steps, &[&Layout::of(instance.app).unit_name(instance.seat)]).await.map(drop)
    }

    async fn erase(&self, app: &App, purge: bool) -> Result<()> {
        let steps = r#"[ -d "$1" ] || exit 0; cd "$1"
            [ "$(cat .tenant)" = "$5" ] || exit 0
            for file in .start.*; do
                unit=$2-${file#.start.}.service
                rm -f "/etc/systemd/system/$unit" "/etc/systemd/system/multi-user.target.wants/$unit"
            done
            systemctl daemon-reload
            rm -rf releases blue green .env.* .start.*
            [ "$4" = keep ] || { cd /; rm -rf "$1"; userdel "$3"; }"#;
        let layout = Layout::of(app);
        self.sh(
            steps,
            &[
                &layout.dir,
                &app.name,
                &layout.user,
                if purge { "purge" } else { "keep" },
                &app.tenant_id.to_string(),
            ],
        )
        .await
        .map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_that_keeps_crashing_is_said_to_have_exited_at_every_moment() {
        for (values, how) in [
            (["activating", "0", "1", "3"], "exited with code 3"),
            (["activating", "1", "0", "0"], "exited and is being restarted"),
            (["inactive", "0", "0", "0"], "is not running"),
        ] {
            let keys = ["ActiveState", "NRestarts", "ExecMainCode", "ExecMainStatus"];
            let state = keys.map(String::from).into_iter().zip(values.map(String::from)).collect();
            assert_eq!(condition_in(&state), Condition::Down(how.into()));
        }
    }
}
