//! Passes a command through the user's login shell, whichever shell that is and whatever it prints.

use std::fmt::Write;

use anyhow::Result;
use bytes::Bytes;

/// This is written to both streams just before the command starts. A shell that traces its
/// commands does not print it early, because the command line has it in two parts.
const MARKER: &[u8] = b"<cutover:start>";
/// Sets up the environment that Cutover's scripts expect, whatever the login has configured.
const PROLOGUE: &str = "export LC_ALL=C PATH=$PATH:/usr/sbin:/usr/bin:/sbin:/bin; umask 022; \
    printf \"<cutover:%s>\" start; printf \"<cutover:%s>\" start >&2";
/// How much of the output before the marker is kept, for error messages.
const MAX_PREAMBLE_BYTES: usize = 1024;

/// How a command gets root's privileges.
#[derive(Clone, Copy)]
pub enum Privilege {
    AlreadyRoot,
    Sudo,
}

/// Builds a command line that sh, bash, zsh, fish and csh all parse alike. They agree on single
/// quotes, as long as those contain no newline, no `!`, and no backslash except before a digit.
pub fn command_line(command: &[&str], privilege: Privilege) -> Result<String> {
    let script = format!("{PROLOGUE}; exec {}", shlex::try_join(command.iter().copied())?);
    let mut escaped = String::new();
    for byte in script.bytes() {
        if matches!(byte, b' '..=b'~') && !b"'!\\".contains(&byte) {
            escaped.push(byte.into());
        } else {
            write!(escaped, "\\0{byte:03o}")?;
        }
    }
    let sudo = match privilege {
        Privilege::AlreadyRoot => "",
        Privilege::Sudo => "sudo -n -- ",
    };
    Ok(format!(r#"exec {sudo}/bin/sh -c 'eval "$(printf %b "$1")"' sh '{escaped}'"#))
}

/// Removes the output that one stream carries before the command has started.
#[derive(Default)]
pub struct Preamble {
    buffer: Vec<u8>,
    /// Whether the marker has been seen.
    pub is_complete: bool,
}

impl Preamble {
    /// Returns the part of `data` that the command wrote.
    pub fn strip(&mut self, data: Bytes) -> Option<Bytes> {
        if self.is_complete {
            return Some(data);
        }
        self.buffer.extend(data);
        let Some(at) = self.buffer.windows(MARKER.len()).position(|bytes| bytes == MARKER) else {
            self.buffer.drain(..self.buffer.len().saturating_sub(MAX_PREAMBLE_BYTES));
            return None;
        };
        self.is_complete = true;
        let rest = self.buffer.split_off(at + MARKER.len());
        (!rest.is_empty()).then(|| rest.into())
    }

    fn text(&self) -> String {
        console::strip_ansi_codes(String::from_utf8_lossy(&self.buffer).trim()).into()
    }
}

/// Explains why a command never started, from the output that came instead.
pub fn explain_failure(user: &str, out: &Preamble, err: &Preamble) -> String {
    let output = format!("{}\n{}", out.text(), err.text());
    let about_sudo = |line: &&str| line.contains("sudo") && !line.contains("unable to resolve");
    if let Some(line) = output.lines().find(|line| line.contains("expired")) {
        return format!("{line}: run `chage -d $(date +%F) -M -1 -E -1 {user}` on the host");
    }
    match output.lines().rfind(about_sudo) {
        Some(line) if line.contains("must have a tty") => {
            format!("{line}: add `Defaults:{user} !requiretty` to the host's sudoers")
        }
        Some(line) => format!("{line}: the user must be root, or have sudo with no password"),
        None => format!(
            "the login of {user} runs no commands{}: it needs a real shell that its start-up \
             files do not replace, no ForceCommand in sshd_config, and no command= in \
             authorized_keys",
            output.trim().lines().last().map(|line| format!(" ({line})")).unwrap_or_default()
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_arrive_as_they_are_and_what_the_login_prints_does_not() {
        let argument = "it's \"$HOME\" `id` !! \\n \\0101 %s é\n\n";
        let line = command_line(&["printf", "%s", argument], Privilege::AlreadyRoot).unwrap();
        let output = std::process::Command::new("sh")
            .args(["-xc", &format!("echo welcome; {line}")])
            .output()
            .unwrap();
        for (stream, expected) in [(output.stdout, argument), (output.stderr, "")] {
            let mut preamble = Preamble::default();
            let chunks = stream.iter().filter_map(|byte| preamble.strip(vec![*byte].into()));
            assert_eq!(chunks.flatten().collect::<Vec<_>>(), expected.as_bytes());
            assert!(preamble.is_complete);
        }
    }
}
