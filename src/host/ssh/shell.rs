//! Getting a command past the user's login shell, whichever that is and whatever it prints.

use std::fmt::Write;

use anyhow::Result;
use bytes::Bytes;

/// Written to both streams just before the command starts. A shell that traces its commands does
/// not print it, as the command line has it in two parts.
const MARKER: &[u8] = b"<cutover:start>";
/// The surroundings that Cutover's scripts are written for, whatever the login has set up.
const PROLOGUE: &str = "export LC_ALL=C PATH=$PATH:/usr/sbin:/usr/bin:/sbin:/bin; umask 022; \
    printf \"<cutover:%s>\" start; printf \"<cutover:%s>\" start >&2";
const MOST_NOISE: usize = 1024;

/// A line that sh, bash, zsh, fish and csh all read alike: they agree on single quotes, as long as
/// those hold no line end, no `!`, and no backslash but before a digit.
pub fn command_line(command: &[&str], needs_sudo: bool) -> Result<String> {
    let script = format!("{PROLOGUE}; exec {}", shlex::try_join(command.iter().copied())?);
    let mut escaped = String::new();
    for byte in script.bytes() {
        if matches!(byte, b' '..=b'~') && !b"'!\\".contains(&byte) {
            escaped.push(byte.into());
        } else {
            write!(escaped, "\\0{byte:03o}")?;
        }
    }
    let sudo = if needs_sudo { "sudo -n -- " } else { "" };
    Ok(format!(r#"exec {sudo}/bin/sh -c 'eval "$(printf %b "$1")"' sh '{escaped}'"#))
}

/// Holds back what one stream carries before the command has started.
#[derive(Default)]
pub struct Preamble {
    noise: Vec<u8>,
    pub is_over: bool,
}

impl Preamble {
    /// The part of `data` that is the command's own.
    pub fn strip(&mut self, data: Bytes) -> Option<Bytes> {
        if self.is_over {
            return Some(data);
        }
        self.noise.extend(data);
        let Some(at) = self.noise.windows(MARKER.len()).position(|bytes| bytes == MARKER) else {
            self.noise.drain(..self.noise.len().saturating_sub(MOST_NOISE));
            return None;
        };
        self.is_over = true;
        let own = self.noise.split_off(at + MARKER.len());
        (!own.is_empty()).then(|| own.into())
    }

    fn text(&self) -> String {
        console::strip_ansi_codes(String::from_utf8_lossy(&self.noise).trim()).into()
    }
}

/// Why a command never started, going by what came in its place.
pub fn explain(user: &str, out: &Preamble, err: &Preamble) -> String {
    let said = format!("{}\n{}", out.text(), err.text());
    let about_sudo = |line: &&str| line.contains("sudo") && !line.contains("unable to resolve");
    if let Some(line) = said.lines().find(|line| line.contains("expired")) {
        return format!("{line}: run `chage -d $(date +%F) -M -1 -E -1 {user}` on the host");
    }
    match said.lines().rfind(about_sudo) {
        Some(line) if line.contains("must have a tty") => {
            format!("{line}: add `Defaults:{user} !requiretty` to the host's sudoers")
        }
        Some(line) => format!("{line}: the user must be root, or have sudo with no password"),
        None => format!(
            "the login of {user} runs no commands{}: it needs a real shell that its start-up files \
             do not replace, no ForceCommand in sshd_config, and no command= in authorized_keys",
            said.trim().lines().last().map(|line| format!(" ({line})")).unwrap_or_default()
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_arrive_as_they_are_and_what_the_login_prints_does_not() {
        let argument = "it's \"$HOME\" `id` !! \\n \\0101 %s é\n\n";
        let line = command_line(&["printf", "%s", argument], false).unwrap();
        let ended = std::process::Command::new("sh")
            .args(["-xc", &format!("echo welcome; {line}")])
            .output()
            .unwrap();
        for (stream, expected) in [(ended.stdout, argument), (ended.stderr, "")] {
            let mut preamble = Preamble::default();
            let pieces = stream.iter().filter_map(|byte| preamble.strip(vec![*byte].into()));
            assert_eq!(pieces.flatten().collect::<Vec<_>>(), expected.as_bytes());
            assert!(preamble.is_over);
        }
    }
}
