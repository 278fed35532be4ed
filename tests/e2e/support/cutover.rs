//! One Cutover under test, with all that it makes in Docker removed at the end.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::sync::Mutex;

use super::http::{self, Answer};
use super::*;

/// Timeouts that no test is about, and that a busy machine could otherwise reach.
const GENEROUS_TIMEOUTS: &str = "image-check=5m,leave=1m";

pub struct Cutover {
    program: Mutex<PathBuf>,
    dir: tempfile::TempDir,
    process: Mutex<Option<Process>>,
    options: Vec<String>,
    /// The test's own part of `CUTOVER_TEST_TIMEOUTS`, for every command.
    timeouts: &'static str,
    pub port: u16,
    /// The ports of the server `local`: HTTP, then HTTPS, then its apps'.
    pub http_port: u16,
    label: String,
}

impl Cutover {
    /// Starts a Cutover with one server, `local`.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a Cutover with these options of `serve`, and one server, `local`.
    pub fn start_with(options: &[&str]) -> Self {
        let cutover = Self::bare(options);
        cutover.add_server("local", cutover.http_port);
        cutover
    }

    /// Starts a Cutover with no server.
    pub fn bare(options: &[&str]) -> Self {
        Self::of(env!("CARGO_BIN_EXE_cutover").into(), options)
    }

    /// Starts another program that is built on the library, with no server.
    pub fn of(program: PathBuf, options: &[&str]) -> Self {
        Self::with_key(program, options.iter().map(|&option| option.into()).collect(), None)
    }

    /// Starts the latest release, with the secret key that opens the fixtures.
    pub fn released() -> Self {
        let commit = include_str!("../../releases/latest");
        let program = tool(&format!("cutover-{}", &commit[..7]));
        assert!(program.exists(), "{} is missing: scripts/test builds it", program.display());
        Self::with_key(program, Vec::new(), Some("f".repeat(64).into()))
    }

    /// From now on, commands and starts use the current build.
    pub fn upgrade(&self) {
        *self.program.lock().unwrap() = env!("CARGO_BIN_EXE_cutover").into();
    }

    /// Starts another node of the same installation.
    pub fn start_another_node(&self) -> Self {
        Self::with_key(
            self.program.lock().unwrap().clone(),
            self.options.clone(),
            fs::read(self.path("data/secret.key")).ok(),
        )
    }

    fn with_key(program: PathBuf, options: Vec<String>, key: Option<Vec<u8>>) -> Self {
        let port = ports(13);
        let dir = tempfile::Builder::new().prefix("cutover test ").tempdir().unwrap();
        let mut cutover = Self {
            program: Mutex::new(program),
            dir,
            process: Mutex::default(),
            options,
            timeouts: "",
            port,
            http_port: port + 1,
            label: String::new(),
        };
        if let Some(key) = key {
            fs::create_dir(cutover.path("data")).unwrap();
            cutover.file("data/secret.key", key);
        }
        cutover.resume();
        cutover.label = format!(
            "cutover.installation={}",
            cutover.api("status")["installation"].as_str().unwrap()
        );
        cutover
    }

    pub fn add_server(&self, name: &str, http_port: u16) {
        self.ok(&format!(
            "server add {name} --caddy-image cutover-test/caddy {}",
            Self::port_options(http_port)
        ));
    }

    pub fn port_options(http_port: u16) -> String {
        format!(
            "--http-port {http_port} --https-port {} --first-port {}",
            http_port + 1,
            http_port + 2
        )
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file, and returns its path ready for a command line.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        format!("'{}'", self.path(name).display())
    }

    /// Starts the server process again.
    pub fn resume(&self) {
        let log = OpenOptions::new().create(true).append(true).open(self.path("log")).unwrap();
        let mut serve = self.command(&format!("serve --listen 127.0.0.1:{}", self.port));
        // What a test breaks on purpose stays broken, unless it sets an interval of its own.
        serve.env("CUTOVER_INTERVALS", "reconciler=1h,health=1h");
        let mut process = Process(serve.args(&self.options).stderr(log).spawn().unwrap());
        wait_until("Cutover to listen", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.server_log());
            http::request(self.port, "GET /healthz", &[], b"").is_ok()
        });
        *self.process.lock().unwrap() = Some(process);
    }

    /// Stops the server process with SIGKILL.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    pub fn signal(&self, name: &str) {
        self.process.lock().unwrap().as_ref().unwrap().signal(name);
    }

    /// From now on the server dies if it allocates more than 512 MB, thread stacks included.
    pub fn cap_memory(&self) {
        let id = self.process.lock().unwrap().as_ref().unwrap().0.id();
        output(
            Command::new("prlimit").args([format!("--pid={id}"), format!("--data={}", 512 << 20)]),
        );
    }

    /// Adds options of `serve` for the next start.
    pub fn add_options(&mut self, options: &[&str]) {
        self.options.extend(options.iter().map(|&option| option.into()));
    }

    /// Changes fixed timeouts for commands from now on, and for the server from its next start.
    /// The names are `lease`, `shutdown`, `ssh-retry` and `output-delay`, as in
    /// `lease=1s,shutdown=2s`.
    pub fn set_timeouts(&mut self, timeouts: &'static str) {
        self.timeouts = timeouts;
    }

    /// Kills the server process and starts it again.
    pub fn restart(&self) {
        self.kill();
        self.resume();
    }

    pub fn node_name(&self) -> String {
        text(&fs::read(self.path("data/node")).unwrap())
    }

    pub fn terminate(&self) {
        let mut process = self.process.lock().unwrap().take().unwrap();
        process.signal("TERM");
        assert!(process.0.wait().unwrap().success());
    }

    pub fn server_log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Prepares a Cutover command. `line` is split into words as a shell would split it.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&*self.program.lock().unwrap());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CUTOVER_")) {
            command.env_remove(name);
        }
        command
            .args(shlex::split(line).unwrap())
            .env("CUTOVER_DATA", self.path("data"))
            .env("CUTOVER_TEST_TIMEOUTS", format!("{},{GENEROUS_TIMEOUTS}", self.timeouts))
            // No test uses a public certificate, and to load them takes 50 ms in each command.
            .env("SSL_CERT_FILE", "/dev/null")
            .current_dir(self.dir.path());
        command
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        output(&mut self.command(line))
    }

    /// Runs a command that must fail, and returns all that it printed.
    #[track_caller]
    pub fn fails(&self, line: &str) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        assert!(!status.success(), "`{line}` succeeded:\n{}", text(&stdout));
        format!("{}\n{}", text(&stdout), text(&stderr))
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// Runs the command in a terminal with `typed` as its input. Returns its exit code and output.
    pub fn in_terminal(&self, line: &str, typed: &str) -> (Option<i32>, String) {
        let mut script = Command::new("script");
        script.args([
            "-qec",
            &format!("stty cols 160 rows 40; '{}' {line}", env!("CARGO_BIN_EXE_cutover")),
            "/dev/null",
        ]);
        script
            .env("CUTOVER_DATA", self.path("data"))
            .env("TERM", "xterm")
            .current_dir(self.dir.path());
        let mut terminal = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut keyboard = terminal.stdin.take().unwrap();
        keyboard.write_all(typed.as_bytes()).unwrap();
        let ended = terminal.wait_with_output().unwrap();
        (ended.status.code(), console::strip_ansi_codes(&text(&ended.stdout)).into())
    }

    /// Returns every byte that SQLite has on disk.
    pub fn database(&self) -> String {
        ["data/cutover.db", "data/cutover.db-wal"]
            .map(|name| text(&fs::read(self.path(name)).unwrap()))
            .concat()
    }

    /// Runs a statement directly on the SQLite file, and returns the number of rows.
    pub fn sql(&self, statement: &'static str) -> usize {
        use sqlx::ConnectOptions;
        let run = async {
            let options =
                sqlx::sqlite::SqliteConnectOptions::new().filename(self.path("data/cutover.db"));
            sqlx::query(statement).fetch_all(&mut options.connect().await?).await
        };
        tokio::runtime::Runtime::new().unwrap().block_on(run).unwrap().len()
    }

    /// Waits for an event of this kind whose message has `part`.
    #[track_caller]
    pub fn event(&self, kind: &str, part: &str) {
        let matches = |event: &Value| {
            event["kind"] == kind && event["message"].as_str().unwrap().contains(part)
        };
        wait_until(&format!("{kind}: {part}"), || {
            self.api("events")["items"].as_array().unwrap().iter().any(matches)
        });
    }

    /// Waits until the background worker has run more than `runs` times, and returns its status.
    pub fn worker_after(&self, name: &str, runs: u64) -> Value {
        let matches =
            |worker: &&Value| worker["name"] == name && worker["runs"].as_u64() > Some(runs);
        wait_for(name, || {
            self.api("workers")["items"].as_array().unwrap().iter().find(matches).cloned()
        })
    }

    /// Waits until a whole run of the worker has begun and ended.
    pub fn worker_runs_again(&self, name: &str) {
        self.worker_after(name, self.worker_after(name, 0)["runs"].as_u64().unwrap() + 1);
    }

    pub fn set_secret(&self, arguments: &str, value: &str) {
        let mut set = self
            .command(&format!("secret set {arguments}"))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        writeln!(set.stdin.take().unwrap(), "{value}").unwrap();
        assert!(set.wait().unwrap().success());
    }

    pub fn token(&self) -> String {
        text(&fs::read(self.path("data/admin.token")).unwrap())
    }

    pub fn request(&self, line: &str, body: &str) -> Answer {
        http::request(
            self.port,
            line,
            &[("authorization", format!("Bearer {}", self.token()))],
            body.as_bytes(),
        )
        .unwrap()
    }

    #[track_caller]
    pub fn api(&self, path: &str) -> Value {
        let answer = self.request(&format!("GET /api/v1/{path}"), "");
        assert_eq!(answer.status, 200, "{}", answer.body);
        answer.json()
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    /// Returns the ids of this Cutover's Docker objects that have `label`. `kind` is the command
    /// that lists them, such as `ps -a` or `network ls`.
    pub fn listed(&self, kind: &str, label: &str) -> Vec<String> {
        let filters = [self.label.as_str(), label].map(|label| format!("--filter=label={label}"));
        let ids = output(Command::new("docker").args(kind.split(' ')).arg("-q").args(filters));
        ids.lines().map(String::from).collect()
    }

    /// Lets a script that waits for `/open` go on, in the one running container with this label.
    pub fn open_gate(&self, label: &str) {
        self.open_in(&wait_for("the gate", || self.listed("ps", label).pop()));
    }

    /// Opens each gate of the run as it comes, until the run has ended.
    pub fn open_all_gates(&self, run: &Run) {
        wait_until("the run to end", || {
            for job in self.listed("ps", "cutover.job") {
                self.open_in(&job);
            }
            run.view()["finished_at"].is_string()
        });
    }

    pub fn open_in(&self, container: &str) {
        // The result is ignored, because the container may exit before `touch` has returned.
        Command::new("docker").args(["exec", container, "touch", "/open"]).output().unwrap();
    }
}

impl Drop for Cutover {
    fn drop(&mut self) {
        self.process.clear_poison();
        self.kill();
        if std::thread::panicking() {
            eprintln!("Cutover's log:\n{}", self.server_log());
        }
        if self.label.is_empty() {
            return;
        }
        let kinds = [
            ("ps -a", "rm -fv"),
            ("network ls", "network rm"),
            ("volume ls", "volume rm"),
            ("images", "rmi -f"),
        ];
        for (list, remove) in kinds {
            let ids = self.listed(list, &self.label);
            if !ids.is_empty() {
                Command::new("docker").args(remove.split(' ')).args(ids).output().ok();
            }
        }
    }
}
