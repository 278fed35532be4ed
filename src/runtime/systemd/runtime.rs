//! The systemd runtime's connection to its server, and the scripts that its parts share.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::layout::Layout;
use crate::host::docker::Builder;
use crate::host::{Host, script};
use crate::model::Server;
use crate::runtime::spec::ProcessSpec;

/// The systemd runtime of one server.
pub struct Systemd {
    pub(super) host: Arc<dyn Host>,
    pub(super) builder: Builder,
    pub(super) server: String,
}

/// A unit's properties, as `systemctl show` prints them.
pub struct Properties(pub HashMap<String, String>);

impl Properties {
    /// The value of a property, or an empty string if the unit does not have it.
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

/// The files that make up one process or task.
pub struct UnitFiles<'a> {
    /// The suffix of its `.env.` and `.start.` files.
    pub name: &'a str,
    /// The text of its start script.
    pub script: &'a str,
    pub unit_path: &'a str,
    pub unit_text: &'a str,
}

impl Systemd {
    pub fn new(host: Arc<dyn Host>, builder: Builder, server: &Server) -> Self {
        Self { host, builder, server: server.name.clone() }
    }

    /// Runs a shell script on the server, and returns its output.
    pub(super) async fn sh(&self, steps: &str, arguments: &[&str]) -> Result<String> {
        let output = script(&*self.host, steps, arguments, &[][..]).await?;
        Ok(String::from_utf8_lossy(&output).into())
    }

    /// Reads a unit's properties. With an `env_file`, they include the release that the file
    /// names, as `Version`.
    pub(super) async fn show(&self, unit: &str, env_file: Option<&str>) -> Result<Properties> {
        let steps = r#"
            state=LoadState,ActiveState,NRestarts,ExecMainStatus,ExecMainCode,Result
            systemctl show -p "$state,CPUUsageNSec,MemoryCurrent" "$1"
            sed -n 's/^CUTOVER_RELEASE="v\([0-9]*\)"$/Version=\1/p' "$2" 2>/dev/null || :"#;
        let output = self.sh(steps, &[unit, env_file.unwrap_or("/dev/null")]).await?;
        let pairs = output.lines().filter_map(|line| line.split_once('='));
        Ok(Properties(pairs.map(|(name, value)| (name.into(), value.into())).collect()))
    }

    /// Links the working folder to the release, and writes the files of a process or a task.
    /// With an `action`, it then runs `systemctl ACTION` on the unit.
    pub(super) async fn install(
        &self,
        spec: &ProcessSpec,
        files: UnitFiles<'_>,
        action: Option<&str>,
    ) -> Result<()> {
        ensure!(
            spec.release.is_some(),
            "systemd cannot run the image {} on {}: run it as a container",
            spec.image,
            self.server
        );
        // A slot's processes share the link. It is replaced only if it is wrong, because on some
        // file systems a unit that starts at that moment finds no working folder.
        let steps = r#"
            link=$2 release=$3 name=$4 start=$5 unit=$6 unit_text=$7 action=$8
            cd "$1"
            if [ -e "$unit" ] && ! grep -q '^# Written by Cutover' "$unit"; then
                echo "$unit is not Cutover's" >&2
                exit 1
            fi
            [ -d "$release" ] || { echo "the release is not on the server" >&2; exit 1; }
            [ "$(readlink "$link")" = "$release" ] || ln -sfn "$release" "$link"
            (umask 077; rm -f ".env.$name"; cat >".env.$name")
            umask 022
            printf '%s\n' "$start" >".start.$name"
            if [ "$(cat "$unit" 2>/dev/null)" != "$unit_text" ]; then
                printf '%s\n' "$unit_text" >"$unit"
                systemctl daemon-reload
            fi
            sync ".env.$name" ".start.$name" "$unit" .
            [ -z "$action" ] || systemctl "$action" "${unit##*/}""#;
        let layout = Layout::of(&spec.app);
        let arguments = [
            &*layout.dir,
            &Layout::working_link(spec.slot, files.name),
            &Layout::release_dir(&spec.image),
            files.name,
            files.script,
            files.unit_path,
            files.unit_text.trim_end(),
            action.unwrap_or(""),
        ];
        // The variables go through standard input, because every user can see arguments.
        script(&*self.host, steps, &arguments, layout.environment(spec).as_bytes()).await?;
        Ok(())
    }
}
