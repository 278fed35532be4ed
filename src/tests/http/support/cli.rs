//! Runs the real CLI against the Cutover under test.
//!
//! Cargo does not build the `cutover` executable for unit tests. So each command starts the test
//! executable again, and selects [`cli_main`] as its only test. As a process of its own, a command
//! has its own environment, standard streams and exit code.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{self, Child, Command, ExitCode, Output, Stdio};

use clap::Parser;

use super::*;
use crate::cli;
use crate::deploy::Plugins;
use crate::stages::Stages;

/// The environment variable that passes the command line to [`cli_main`].
const COMMAND_LINE: &str = "CUTOVER_TEST_COMMAND_LINE";
/// Separates what the test runner prints from what the command prints.
const OUTPUT_MARKER: &str = "--- output ---\n";

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    global: cli::GlobalOptions,
    #[command(subcommand)]
    command: cli::Command,
}

#[test]
#[ignore = "this is the entry point of the CLI processes that other tests start"]
fn cli_main() {
    let Ok(line) = std::env::var(COMMAND_LINE) else { return };
    print!("{OUTPUT_MARKER}");
    let arguments = shlex::split(&format!("cutover {line}")).unwrap();
    let CommandLine { global, command } = CommandLine::parse_from(arguments);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let dispatch = cli::dispatch(&global, command, Stages::built_in(), Plugins::built_in());
    let code = runtime.block_on(dispatch).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    });
    process::exit(i32::from(code != ExitCode::SUCCESS));
}

/// What a command has printed, given the whole standard output of its process.
fn command_output(stdout: &[u8]) -> Option<String> {
    Some(String::from_utf8_lossy(stdout).split_once(OUTPUT_MARKER)?.1.into())
}

impl Cutover {
    /// Prepares a command. `line` is split as a shell would split it.
    fn command(&self, line: &str) -> Command {
        let (_crate_name, module) = module_path!().split_once("::").unwrap();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .arg(format!("{module}::cli_main"))
            .args(["--exact", "--ignored", "--nocapture", "--test-threads=1"])
            .env_clear()
            .env(COMMAND_LINE, line)
            .env("CUTOVER_DATA", self.path("data"))
            .env("CUTOVER_URL", format!("http://127.0.0.1:{}", self.port))
            .env("CUTOVER_TOKEN", self.token())
            .current_dir(self.path(""));
        command
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        assert!(status.success(), "`{line}` failed:\n{}\n{}", text(&stdout), text(&stderr));
        command_output(&stdout).expect("cli_main did not run").trim().into()
    }

    /// Runs a command that must fail, and returns all that it printed.
    #[track_caller]
    pub fn fails(&self, line: &str) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        let stdout = command_output(&stdout).expect("cli_main did not run");
        assert!(!status.success(), "`{line}` succeeded:\n{stdout}");
        assert_eq!(status.code(), Some(1), "`{line}` crashed:\n{}", text(&stderr));
        format!("{stdout}\n{}", text(&stderr))
    }

    /// Runs a command with `--json`, and parses its output.
    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Runs `secret set` with `value` on its standard input.
    pub fn set_secret(&self, arguments: &str, value: &str) {
        let mut command = self.command(&format!("secret set {arguments}"));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        writeln!(child.stdin.take().unwrap(), "{value}").unwrap();
        assert!(child.wait().unwrap().success());
    }

    /// Starts a command that keeps printing, such as `events -f`.
    pub fn follow(&self, line: &str) -> Follower {
        let path = self.path("followed");
        let stdout = File::create_new(&path).unwrap();
        let child = self.command(line).stdin(Stdio::null()).stdout(stdout).spawn().unwrap();
        Follower { child, path }
    }
}

/// A command that runs until this is dropped.
pub struct Follower {
    child: Child,
    path: PathBuf,
}

impl Follower {
    /// Waits until the command has printed at least `count` whole lines, and returns them all.
    #[track_caller]
    pub fn lines(&self, count: usize) -> Vec<String> {
        wait_for(&format!("{count} lines"), || {
            let printed = command_output(&fs::read(&self.path).unwrap())?;
            let (whole_lines, _) = printed.rsplit_once('\n')?;
            let lines: Vec<_> = whole_lines.lines().map(String::from).collect();
            (lines.len() >= count).then_some(lines)
        })
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
