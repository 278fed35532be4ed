//! The command that a process runs, and the signal that stops it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Commands for a shell, or one program with its arguments.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
pub enum Command {
    Shell(Script),
    Program {
        /// A program and its arguments, run with no shell.
        #[schemars(length(min = 1))]
        exec: Vec<String>,
    },
}

impl Command {
    /// Returns the command as text for a log.
    pub fn text(&self) -> String {
        match self {
            Self::Shell(script) => script.text(),
            Self::Program { exec } => {
                shlex::try_join(exec.iter().map(String::as_str)).unwrap_or_default()
            }
        }
    }
}

/// Shell commands, run in order until one fails.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Script(#[schemars(length(min = 1))] pub Vec<String>);

impl Script {
    pub fn text(&self) -> String {
        self.0.join("\n")
    }

    /// Whether the script is one program with its arguments, so that the shell can `exec` it.
    pub fn is_one_command(&self) -> bool {
        const SHELL_WORDS: [&str; 10] =
            ["!", ".", ":", "cd", "command", "eval", "exec", "exit", "export", "set"];
        let text = self.text();
        let first = text.split_whitespace().next().unwrap_or_default();
        let needs_shell =
            first.contains('=') || first.starts_with('(') || SHELL_WORDS.contains(&first);
        !needs_shell && !text.trim().contains(['|', '&', ';', '\n'])
    }

    /// Returns the script with `exec` in front where possible, so that signals reach the process
    /// and not its shell.
    pub fn as_process(&self) -> String {
        if self.is_one_command() { format!("exec {}", self.text()) } else { self.text() }
    }

    /// Whether the script looks like the argument list of a Dockerfile or a Compose file, such as
    /// `[node, app.js]`.
    pub fn looks_like_arguments(&self) -> bool {
        let [program, arguments @ ..] = self.0.as_slice() else { return false };
        let is_word = |item: &String| !item.contains(char::is_whitespace);
        let has_option = arguments.iter().any(|item| item.starts_with('-'));
        let is_plain = !program.contains('/') && arguments.iter().all(is_word);
        is_word(program) && !arguments.is_empty() && (has_option || is_plain)
    }
}

string_enum! {
    /// A signal that asks a process to finish its work and exit.
    StopSignal {
        Term = "SIGTERM",
        Int = "SIGINT",
        Quit = "SIGQUIT",
        Hup = "SIGHUP",
        Usr1 = "SIGUSR1",
        Usr2 = "SIGUSR2",
        Winch = "SIGWINCH",
    }
}

impl StopSignal {
    /// Reads a Dockerfile's `STOPSIGNAL`: a name with or without `SIG`, or a number.
    pub fn of_image(text: &str) -> Option<Self> {
        let text = text.to_ascii_uppercase();
        Some(match text.strip_prefix("SIG").unwrap_or(&text) {
            "TERM" | "15" => Self::Term,
            "INT" | "2" => Self::Int,
            "QUIT" | "3" => Self::Quit,
            "HUP" | "1" => Self::Hup,
            "USR1" | "10" => Self::Usr1,
            "USR2" | "12" => Self::Usr2,
            "WINCH" | "28" => Self::Winch,
            _ => return None,
        })
    }
}
