//! Turns commands into command lines, with or without a shell. No I/O.

use anyhow::{Context, Result};

use crate::model::{Command, StopSignal};

pub const SHELL: &str = "/bin/sh";

/// The command line that runs `text` in a shell, and stops at the first command that fails.
pub fn shell_command(text: String) -> Vec<String> {
    vec![SHELL.into(), "-ec".into(), text]
}

/// The command line for a command that runs to completion, such as a migration or a health check.
pub fn command_line(command: &Command) -> Vec<String> {
    match command {
        Command::Shell(script) => shell_command(script.text()),
        Command::Program { exec } => exec.clone(),
    }
}

/// Splits a script into a program and its arguments, for an image that has no shell.
pub fn words(script: &str) -> Result<Vec<String>> {
    let needs_shell = script.trim().contains(|c| "|&;<>()$`*?~\n".contains(c));
    let words = if needs_shell { None } else { shlex::split(script) };
    words.with_context(|| format!("the image has no {SHELL}, so it can run only one plain command"))
}

/// Extracts `COMMANDS` from a command line such as `/bin/sh -c COMMANDS`.
pub fn shell_text(line: &[String]) -> Option<&str> {
    let [shell, option, text, ..] = line else { return None };
    let is_shell = matches!(shell.rsplit('/').next(), Some("sh" | "bash" | "dash" | "ash"));
    (is_shell && option.starts_with('-') && option.ends_with('c')).then_some(text)
}

/// The text of `supervise.sh`, which runs its arguments and passes `signal` on to them.
pub fn supervisor(signal: StopSignal) -> String {
    let name = signal.to_string().replace("SIG", "");
    let lines = include_str!("supervise.sh").lines().map(str::trim);
    let code: Vec<_> = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    format!("cutover_signal={name}\n{}", code.join("\n"))
}
