//! Where an app's files are on a server, and the text of its units. No I/O.
//!
//! Nothing from a repository goes into a unit, where `%` and `$` have meanings: its commands are
//! in script files, and its variables in an environment file.

use anyhow::Result;
use sha2::{Digest, Sha256};

use crate::model::{App, Command, Seat, StopSignal};
use crate::runtime::{Launch, process};

const ROOT: &str = "/opt/cutover";
pub const EPMD: &str = "/opt/cutover/.bin/epmd";
const HEADER: &str = "# Written by Cutover, which replaces any change.";
const LONGEST_USER: usize = 32;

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

pub struct Layout {
    app: String,
    pub dir: String,
    pub user: String,
}

impl Layout {
    pub fn of(app: &App) -> Self {
        let mut user = format!("cutover-{}", app.name);
        if user.len() > LONGEST_USER {
            user.replace_range(LONGEST_USER - 8.., &hex::encode(&Sha256::digest(&app.name)[..4]));
        }
        Self { app: app.name.clone(), dir: format!("{ROOT}/{}", app.name), user }
    }

    /// From the app's folder.
    pub fn release(tag: &str) -> String {
        format!("releases/{}", tag.rsplit(':').next().unwrap_or_default())
    }

    pub fn unit_name(&self, seat: &Seat) -> String {
        format!("{}-{seat}.service", self.app)
    }

    /// In double quotes, systemd keeps every byte, line ends too, once these four are escaped.
    pub fn environment(&self, launch: &Launch) -> String {
        let mut env = launch.env.clone();
        env.extend(launch.instance.port.map(|port| ("PORT".into(), port.to_string())));
        env.insert("CUTOVER_STORAGE".into(), format!("{}/storage", self.dir));
        let line = |(name, value): (&String, &String)| {
            let escaped = ['\\', '"', '$', '`']
                .iter()
                .fold(value.clone(), |value, c| value.replace(*c, &format!("\\{c}")));
            format!("{name}=\"{escaped}\"\n")
        };
        env.iter().map(line).collect()
    }

    /// How every process of the app runs. `name` is that of its environment file.
    fn settings(&self, seat: &Seat, name: &str) -> Vec<String> {
        let Self { dir, user, .. } = self;
        let own = [
            format!("User={user}"),
            format!("WorkingDirectory={dir}/{}", seat.slot),
            format!("EnvironmentFile={dir}/.env.{name}"),
            format!("ReadWritePaths={dir}/storage"),
        ];
        own.into_iter().chain(SANDBOX.map(String::from)).collect()
    }

    fn service_section(&self, launch: &Launch, name: &str) -> String {
        let service = &launch.release.service;
        let mut lines = self.settings(launch.instance.seat, name);
        lines.push(format!("ExecStart=/bin/sh -e {}/.start.{name}", self.dir));
        lines.push(format!("TimeoutStopSec={}", service.drain.0.as_millis().div_ceil(1000).max(1)));
        lines.extend(service.memory.map(|size| format!("MemoryMax={}", size.bytes())));
        lines.extend(service.cpus.map(|cores| format!("CPUQuota={:.0}%", cores * 100.0)));
        format!("[Service]\n{}", lines.join("\n"))
    }

    /// The stop signal goes only to the script in `ExecStart`, which passes it on.
    pub fn unit(&self, launch: &Launch) -> String {
        let (seat, signal) = (launch.instance.seat, stop_signal(launch));
        format!(
            "{HEADER}\n[Unit]\nDescription={} ({seat})\nAfter=network.target cutover-epmd.service\nStartLimitIntervalSec=0\n\n\
             {}\nType=exec\nRestart=always\nRestartSec=1\nKillMode=mixed\nKillSignal={signal}\nLimitNOFILE=65536\n\n\
             [Install]\nWantedBy=multi-user.target\n",
            self.app,
            self.service_section(launch, &seat.to_string()),
        )
    }

    pub fn migration_unit(&self, launch: &Launch, log: &str) -> String {
        let service = self.service_section(launch, "migrate");
        format!(
            "{HEADER}\n{service}\nType=oneshot\nRemainAfterExit=yes\nStandardOutput=append:{log}\n"
        )
    }

    /// A command line that runs `command` with the seat's user, folder, variables and sandbox.
    pub fn run_beside(&self, seat: &Seat, command: &[String]) -> Vec<String> {
        let settings = self
            .settings(seat, &seat.to_string())
            .into_iter()
            .map(|setting| format!("--property={setting}"));
        let through_shell = ["/bin/sh", "-c", "exec \"$@\"", "sh"]
            .into_iter()
            .chain(command.iter().map(String::as_str));
        let start = ["systemd-run", "--quiet", "--wait", "--pipe", "--collect"].map(String::from);
        start
            .into_iter()
            .chain(settings)
            .chain(through_shell.map(|word| word.replace('$', "$$")))
            .collect()
    }
}

fn stop_signal(Launch { instance, release, .. }: &Launch) -> StopSignal {
    let set = release.service.stop_signal_of(instance.seat);
    set.or(release.artifact.stop_signal).unwrap_or(StopSignal::Term)
}

fn quoted(line: &[String]) -> Result<String> {
    Ok(shlex::try_join(line.iter().map(String::as_str))?)
}

/// The script that a web instance's or a worker's unit runs.
pub fn instance_script(launch: &Launch, command: &Command) -> Result<String> {
    let line = match command {
        Command::Shell(script) => process::shell_command(script.as_process()),
        Command::Program { exec } => exec.clone(),
    };
    Ok(format!("set -- {}\n{}", quoted(&line)?, process::supervisor(stop_signal(launch))))
}

/// The script that a migration's unit runs.
pub fn task_script(command: &Command) -> Result<String> {
    Ok(match command {
        Command::Shell(script) => script.text(),
        Command::Program { exec } => format!("exec {}", quoted(exec)?),
    })
}

pub fn epmd_unit() -> String {
    format!(
        "{HEADER}\n[Unit]\nDescription=Erlang port mapper for Cutover's apps\n\n[Service]\nExecStart={EPMD} -address 127.0.0.1\n\
         DynamicUser=yes\nRestart=always\n{}\n\n[Install]\nWantedBy=multi-user.target\n",
        SANDBOX.join("\n"),
    )
}
