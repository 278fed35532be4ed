//! The command line of an instance's process, and the script that brings it its stop signal.

use anyhow::{Context, Result, ensure};

use super::Launch;
use super::image::ImageSettings;
use crate::model::{Command, Script, Service, StopSignal, names};

pub const SHELL: &str = "/bin/sh";

pub fn shell_command(text: String) -> Vec<String> {
    vec![SHELL.into(), "-ec".into(), text]
}

/// A command that runs to its end, such as a migration or a health check.
pub fn command_line(command: &Command) -> Vec<String> {
    match command {
        Command::Shell(script) => shell_command(script.text()),
        Command::Program { exec } => exec.clone(),
    }
}

/// A script as a program and its arguments, for an image with no shell.
pub fn words(script: &str) -> Result<Vec<String>> {
    let needs_shell = script.trim().contains(|c| "|&;<>()$`*?~\n".contains(c));
    let words = if needs_shell { None } else { shlex::split(script) };
    words.with_context(|| format!("the image has no {SHELL}, so it can run only one plain command"))
}

/// A script that needs no shell is given none.
fn script_line(script: &Script) -> Vec<String> {
    match words(&script.text()) {
        Ok(words) if script.is_one_command() => words,
        _ => shell_command(script.as_process()),
    }
}

/// The text of `supervise.sh` for this signal. It runs its arguments.
pub fn supervisor(signal: StopSignal) -> String {
    let name = signal.to_string().replace("SIG", "");
    let lines = include_str!("supervise.sh").lines().map(str::trim);
    let code: Vec<_> = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    format!("cutover_signal={name}\n{}", code.join("\n"))
}

/// What a container runs. Which line depends on whether its image has a shell.
pub struct Process {
    pub with_shell: Vec<String>,
    pub without_shell: Result<Vec<String>>,
}

impl Process {
    /// A web instance or a worker.
    pub fn of_instance(launch: &Launch, image: &ImageSettings) -> Result<Self> {
        let service = &launch.release.service;
        let command = service.command_of(launch.instance.seat);
        let mut line = match command {
            None => [image.entrypoint.as_slice(), &image.command].concat(),
            Some(Command::Shell(script)) => behind_entrypoint(service, image, script_line(script)),
            Some(Command::Program { exec }) => behind_entrypoint(service, image, exec.clone()),
        };
        ensure!(!line.is_empty(), "the image has no CMD: add one, or set `service.command`");

        let has_only_shell_names = launch
            .env
            .keys()
            .chain(&image.variable_names)
            .all(|name| names::is_shell_variable(name));
        let script = shell_text(&line).map(|text| Script(vec![text.into()]));
        let can_supervise = match script {
            // With no init, the user wants the app itself as PID 1, and `exec` makes it that.
            Some(script) if !service.init => {
                line[2] = script.as_process();
                !line[2].split_whitespace().any(|word| word == "exec")
            }
            // The supervisor's shell may drop the others, and bash would not have.
            Some(_) => has_only_shell_names || !line[0].ends_with("bash"),
            None => service.init && has_only_shell_names,
        };
        let signal = service.stop_signal_of(launch.instance.seat).or(image.stop_signal());
        let with_shell = match signal {
            Some(signal) if can_supervise => {
                let script = [SHELL.into(), "-c".into(), supervisor(signal), "sh".into()];
                [script.as_slice(), &line].concat()
            }
            _ => line.clone(),
        };
        let without_shell = match command {
            Some(command) => plain_line(service, image, command),
            None => Ok(line),
        };
        Ok(Self { with_shell, without_shell })
    }

    /// A migration.
    pub fn of_task(service: &Service, image: &ImageSettings, command: &Command) -> Self {
        let line = match command {
            // An entrypoint often decides what to do by the words that it is given.
            Command::Shell(script) if service.keeps_entrypoint() => script_line(script),
            _ => command_line(command),
        };
        Self {
            with_shell: behind_entrypoint(service, image, line),
            without_shell: plain_line(service, image, command),
        }
    }
}

fn plain_line(service: &Service, image: &ImageSettings, command: &Command) -> Result<Vec<String>> {
    let line = match command {
        Command::Shell(script) => words(&script.text())?,
        Command::Program { exec } => exec.clone(),
    };
    Ok(behind_entrypoint(service, image, line))
}

fn behind_entrypoint(service: &Service, image: &ImageSettings, line: Vec<String>) -> Vec<String> {
    if service.keeps_entrypoint() { [image.entrypoint.clone(), line].concat() } else { line }
}

/// The commands of a line such as `/bin/sh -c COMMANDS`.
pub fn shell_text(line: &[String]) -> Option<&str> {
    let [shell, option, text, ..] = line else { return None };
    let is_shell = matches!(shell.rsplit('/').next(), Some("sh" | "bash" | "dash" | "ash"));
    (is_shell && option.starts_with('-') && option.ends_with('c')).then_some(text)
}
