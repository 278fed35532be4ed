//! Where an app's files are on a systemd server, and the text of its units. No I/O.
//!
//! Nothing from a repository goes into a unit, where `%` and `$` have special meanings. Commands
//! go into start scripts, and variables into environment files.

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::model::{App, Command, Slot, StopSignal};
use crate::runtime::names::ProcessName;
use crate::runtime::shell;
use crate::runtime::spec::ProcessSpec;

const ROOT: &str = "/opt/cutover";
pub const EPMD: &str = "/opt/cutover/.bin/epmd";
const HEADER: &str = "# Written by Cutover, which replaces any change.";
const MAX_USER_NAME_LENGTH: usize = 32;

const SANDBOX: [&str; 13] = [
    "NoNewPrivileges=yes",
    "CapabilityBoundingSet=",
    "ProtectSystem=strict",
    "ProtectHome=yes",
    "PrivateTmp=yes",
    "PrivateDevices=yes",
    "ProtectProc=invisible",
    "ProtectKernelTunables=yes",
    "ProtectKernelModules=yes",
    "ProtectControlGroups=yes",
    "RestrictSUIDSGID=yes",
    "RestrictNamespaces=yes",
    "LockPersonality=yes",
];

/// The names that one app has on a server.
pub struct Layout {
    app: String,
    /// The app's folder.
    pub dir: String,
    /// The user that the app runs as.
    pub user: String,
}

impl Layout {
    pub fn of(app: &App) -> Self {
        let mut user = format!("cutover-{}", app.name);
        if user.len() > MAX_USER_NAME_LENGTH {
            let hash = hex::encode(&Sha256::digest(&app.name)[..4]);
            user.replace_range(MAX_USER_NAME_LENGTH - hash.len().., &hash);
        }
        Self { app: app.name.clone(), dir: format!("{ROOT}/{}", app.name), user }
    }

    /// The folder of the artifact `tag`, relative to the app's folder.
    pub fn release_dir(tag: &str) -> String {
        format!("releases/{}", tag.rsplit(':').next().unwrap_or_default())
    }

    /// The absolute path of the folder of the artifact `tag`.
    pub fn release_path(&self, tag: &str) -> String {
        format!("{}/{}", self.dir, Self::release_dir(tag))
    }

    /// The link, in the app's folder, that leads to the release that the process or task `name`
    /// runs. Everything in a slot shares one link.
    pub fn working_link(slot: Option<Slot>, name: &str) -> String {
        match slot {
            Some(slot) => slot.to_string(),
            None => format!(".dir.{name}"),
        }
    }

    pub fn unit_name(&self, process: &ProcessName) -> String {
        format!("{}-{process}.service", self.app)
    }

    /// The text of the environment file.
    pub fn environment(&self, spec: &ProcessSpec) -> String {
        let mut env = spec.env.clone();
        if let Some(port) = spec.host_port {
            env.insert("PORT".into(), port.to_string());
        }
        env.insert("CUTOVER_STORAGE".into(), format!("{}/storage", self.dir));
        env.iter().map(|(name, value)| format!("{name}=\"{}\"\n", escape(value))).collect()
    }

    /// The user, folder, variables and sandbox of the process or task `name`.
    fn execution_settings(&self, slot: Option<Slot>, name: &str) -> Vec<String> {
        let Self { dir, user, .. } = self;
        let mut settings = vec![
            format!("User={user}"),
            format!("WorkingDirectory={dir}/{}", Self::working_link(slot, name)),
            format!("EnvironmentFile={dir}/.env.{name}"),
            format!("ReadWritePaths={dir}/storage"),
        ];
        settings.extend(SANDBOX.map(String::from));
        settings
    }

    /// The start of the `[Service]` section, which processes and tasks have in common.
    fn service_section(&self, name: &str, spec: &ProcessSpec) -> String {
        let stop_seconds = spec.stop_timeout.as_millis().div_ceil(1000).max(1);
        let mut lines = self.execution_settings(spec.slot, name);
        lines.push(format!("ExecStart=/bin/sh -e {}/.start.{name}", self.dir));
        lines.push(format!("TimeoutStopSec={stop_seconds}"));
        lines.extend(spec.memory_bytes().map(|bytes| format!("MemoryMax={bytes}")));
        lines.extend(spec.cpus.map(|cores| format!("CPUQuota={:.0}%", cores * 100.0)));
        format!("[Service]\n{}", lines.join("\n"))
    }

    /// The unit of a long-running process. The stop signal goes only to the script in
    /// `ExecStart`, which passes it on.
    pub fn process_unit(&self, name: &ProcessName, spec: &ProcessSpec) -> String {
        let app = &self.app;
        let service = self.service_section(&name.to_string(), spec);
        let signal = stop_signal(spec);
        format!(
            "{HEADER}\n\
             [Unit]\n\
             Description={app} ({name})\n\
             After=network.target cutover-epmd.service\n\
             StartLimitIntervalSec=0\n\
             \n\
             {service}\n\
             Type=exec\n\
             Restart=always\n\
             RestartSec=1\n\
             KillMode=mixed\n\
             KillSignal={signal}\n\
             LimitNOFILE=65536\n\
             \n\
             [Install]\n\
             WantedBy=multi-user.target\n"
        )
    }

    /// The unit of a task, which appends its output to the file `log`.
    pub fn task_unit(&self, name: &str, spec: &ProcessSpec, log: &str) -> String {
        let service = self.service_section(name, spec);
        format!(
            "{HEADER}\n\
             {service}\n\
             Type=oneshot\n\
             RemainAfterExit=yes\n\
             StandardOutput=append:{log}\n"
        )
    }

    /// A command line that runs `command` with the process's user, folder, variables and sandbox.
    pub fn exec_command(&self, process: &ProcessName, command: &[String]) -> Vec<String> {
        let slot = process.seat().map(|seat| seat.slot);
        let settings = self.execution_settings(slot, &process.to_string());
        let shell = ["/bin/sh", "-c", "exec \"$@\"", "sh"];
        let words = shell.into_iter().chain(command.iter().map(String::as_str));

        let mut line: Vec<String> =
            ["systemd-run", "--quiet", "--wait", "--pipe", "--collect"].map(String::from).into();
        line.extend(settings.iter().map(|setting| format!("--property={setting}")));
        line.extend(words.map(|word| word.replace('$', "$$")));
        line
    }
}

/// Escapes a value for double quotes in an environment file. systemd keeps every other byte as
/// it is, including newlines.
fn escape(value: &str) -> String {
    let mut escaped = String::new();
    for character in value.chars() {
        if matches!(character, '\\' | '"' | '$' | '`') {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}

fn stop_signal(spec: &ProcessSpec) -> StopSignal {
    let of_image = spec.release.and_then(|release| release.stop_signal);
    spec.stop_signal.or(of_image).unwrap_or(StopSignal::Term)
}

fn quoted(line: &[String]) -> Result<String> {
    Ok(shlex::try_join(line.iter().map(String::as_str))?)
}

/// The start script of a long-running process.
pub fn process_script(spec: &ProcessSpec, command: &Command) -> Result<String> {
    let line = match command {
        Command::Shell(script) => shell::shell_command(script.as_process()),
        Command::Program { exec } => exec.clone(),
    };
    Ok(format!("set -- {}\n{}", quoted(&line)?, shell::supervisor(stop_signal(spec))))
}

/// The start script of a task.
pub fn task_script(command: &Command) -> Result<String> {
    Ok(match command {
        Command::Shell(script) => script.text(),
        Command::Program { exec } => format!("exec {}", quoted(exec)?),
    })
}

/// The unit of the Erlang port mapper, which all apps on the server share.
pub fn epmd_unit() -> String {
    let sandbox = SANDBOX.join("\n");
    format!(
        "{HEADER}\n\
         [Unit]\n\
         Description=Erlang port mapper for Cutover's apps\n\
         \n\
         [Service]\n\
         ExecStart={EPMD} -address 127.0.0.1\n\
         DynamicUser=yes\n\
         Restart=always\n\
         {sandbox}\n\
         \n\
         [Install]\n\
         WantedBy=multi-user.target\n"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    fn spec() -> ProcessSpec {
        ProcessSpec::new(&App::new(Id::generate(), "shop", "/repo", "main"), "image", "cache.main")
    }

    #[test]
    fn a_process_outside_the_slots_has_a_working_folder_of_its_own() {
        let layout = Layout::of(&spec().app);
        for (name, slot, folder) in
            [("blue.jobs", Some(Slot::Blue), "blue"), ("cache.main", None, ".dir.cache.main")]
        {
            let process = name.parse().unwrap();
            let setting = format!("WorkingDirectory=/opt/cutover/shop/{folder}");
            let unit = layout.process_unit(&process, &ProcessSpec { slot, ..spec() });
            assert!(unit.lines().any(|line| line == setting), "{unit}");
            assert!(layout.exec_command(&process, &[]).contains(&format!("--property={setting}")));
            assert_eq!(layout.unit_name(&process), format!("shop-{name}.service"));
        }
    }

    #[test]
    fn only_the_characters_that_systemd_interprets_are_escaped() {
        assert_eq!(escape("a\\b \"$c\" `d`\n%e"), "a\\\\b \\\"\\$c\\\" \\`d\\`\n%e");
    }
}
