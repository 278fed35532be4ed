//! Works out the command line that a container runs. No I/O.

use anyhow::{Result, ensure};

use super::image::ImageSettings;
use super::shell::{SHELL, command_line, shell_command, shell_text, supervisor, words};
use super::spec::ProcessSpec;
use crate::model::{Command, Script, Variables, names};

/// A container's command line in two forms, as it depends on whether the image has a shell.
pub struct Entrypoint {
    pub with_shell: Vec<String>,
    /// This is an error if the command cannot run without a shell.
    pub without_shell: Result<Vec<String>>,
    /// Extra variables that `with_shell` needs, as `NAME=value`.
    pub shell_variables: Vec<String>,
}

impl Entrypoint {
    /// The command line of a long-running process, which must receive its stop signal.
    pub fn of_process(spec: &ProcessSpec, image: &ImageSettings) -> Result<Self> {
        let mut line = match &spec.command {
            None => image_line(image),
            Some(Command::Shell(script)) => after_entrypoint(spec, image, script_line(script)),
            Some(Command::Program { exec }) => after_entrypoint(spec, image, exec.clone()),
        };
        ensure!(!line.is_empty(), "the image has no CMD: add one, or set `service.command`");

        let script = shell_text(&line).map(|text| Script(vec![text.into()]));
        let can_supervise = match script {
            // With no init, the user wants the app itself as PID 1, and `exec` makes it that.
            Some(script) if !spec.init => {
                line[2] = script.as_process();
                !line[2].split_whitespace().any(|word| word == "exec")
            }
            _ => spec.init,
        };
        let without_shell = match &spec.command {
            Some(command) => line_without_shell(spec, image, command),
            None => Ok(line.clone()),
        };
        let mut entrypoint = Self { with_shell: line, without_shell, shell_variables: Vec::new() };
        if can_supervise && let Some(signal) = spec.stop_signal.or(image.stop_signal()) {
            let variables = image.env.clone().into_iter().chain(spec.env.clone()).collect();
            let (restore, copies) = protect_from_shell(&variables);
            let wrapper = [SHELL.into(), "-c".into(), restore + &supervisor(signal), "sh".into()];
            entrypoint.with_shell = [wrapper.as_slice(), &entrypoint.with_shell].concat();
            entrypoint.shell_variables = copies;
        }
        Ok(entrypoint)
    }

    /// The command line of a task, which runs to completion.
    pub fn of_task(spec: &ProcessSpec, image: &ImageSettings) -> Self {
        let Some(command) = &spec.command else {
            return Self::new(image_line(image), Ok(image_line(image)));
        };
        let line = match command {
            // An image's entrypoint often decides what to do from its arguments.
            Command::Shell(script) if spec.keep_entrypoint => script_line(script),
            _ => command_line(command),
        };
        Self::new(after_entrypoint(spec, image, line), line_without_shell(spec, image, command))
    }

    fn new(with_shell: Vec<String>, without_shell: Result<Vec<String>>) -> Self {
        Self { with_shell, without_shell, shell_variables: Vec::new() }
    }
}

/// The command line that the image runs by default.
fn image_line(image: &ImageSettings) -> Vec<String> {
    [image.entrypoint.as_slice(), &image.command].concat()
}

/// The command line for a script, with a shell only if the script needs one.
fn script_line(script: &Script) -> Vec<String> {
    match words(&script.text()) {
        Ok(words) if script.is_one_command() => words,
        _ => shell_command(script.as_process()),
    }
}

fn line_without_shell(
    spec: &ProcessSpec,
    image: &ImageSettings,
    command: &Command,
) -> Result<Vec<String>> {
    let line = match command {
        Command::Shell(script) => words(&script.text())?,
        Command::Program { exec } => exec.clone(),
    };
    Ok(after_entrypoint(spec, image, line))
}

/// Puts the image's `ENTRYPOINT` in front of `line` if the spec asks for that.
fn after_entrypoint(spec: &ProcessSpec, image: &ImageSettings, line: Vec<String>) -> Vec<String> {
    if spec.keep_entrypoint { [image.entrypoint.clone(), line].concat() } else { line }
}

/// The supervisor's shell drops variables with names such as `log.level`, so each is also passed
/// under a name that the shell keeps. Returns a line of script that restores them, and the copies.
fn protect_from_shell(variables: &Variables) -> (String, Vec<String>) {
    let mut unset = String::new();
    let mut set = String::new();
    let mut copies = Vec::new();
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
