//! The command line of an instance's process, and the script that brings it its stop signal.

use anyhow::{Context, Result, ensure};

use super::Launch;
use super::image::ImageSettings;
use crate::model::{Command, Script, Service, StopSignal, Variables, names};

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
    /// As `NAME=value`. Only `with_shell` needs them.
    pub more_variables: Vec<String>,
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

        let script = shell_text(&line).map(|text| Script(vec![text.into()]));
        let can_supervise = match script {
            // With no init, the user wants the app itself as PID 1, and `exec` makes it that.
            Some(script) if !service.init => {
                line[2] = script.as_process();
                !line[2].split_whitespace().any(|word| word == "exec")
            }
            _ => service.init,
        };
        let signal = service.stop_signal_of(launch.instance.seat).or(image.stop_signal());
        let (with_shell, more_variables) = match signal {
            Some(signal) if can_supervise => {
                let variables = image.env.clone().into_iter().chain(launch.env.clone()).collect();
                let (restore, copies) = carry_past_shell(&variables);
                let script =
                    [SHELL.into(), "-c".into(), restore + &supervisor(signal), "sh".into()];
                ([script.as_slice(), &line].concat(), copies)
            }
            _ => (line.clone(), Vec::new()),
        };
        let without_shell = match command {
            Some(command) => plain_line(service, image, command),
            None => Ok(line),
        };
        Ok(Self { with_shell, without_shell, more_variables })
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
            more_variables: Vec::new(),
        }
    }
}

/// The supervisor's shell drops a variable with a name such as `log.level`. So each is also given
/// under a plain name. Returns a line of script that puts them back, and those copies.
fn carry_past_shell(variables: &Variables) -> (String, Vec<String>) {
    let (mut unset, mut set, mut copies) = (String::new(), String::new(), Vec::new());
    for (name, value) in variables.iter().filter(|(name, _)| !names::is_shell_variable(name)) {
        let copy = format!("CUTOVER_COPY_{}", copies.len());
        unset += &format!(" -u {copy}");
        set += &format!(" \"${copy}\"");
        copies.push(format!("{copy}={name}={value}"));
    }
    if copies.is_empty() {
        return (String::new(), copies);
    }
    (format!("set -- env{unset} --{set} \"$@\"\n"), copies)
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
