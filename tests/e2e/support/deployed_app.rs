//! What a test can do with an app and its runs only where there is a real Caddy and Docker.

use std::fs::{self, File};

use super::http::{self, Answer};
use super::*;

/// Parts of the reasons that a health check gives if an instance or Docker was only too slow.
const SLOW_INSTANCE_REASONS: [&str; 4] = [
    "has not begun to listen",
    "has not answered a plain HTTP request",
    "see that the app listens",
    "gave no result within",
];

impl App<'_> {
    /// Sends a GET request to the app through Caddy.
    pub fn visit(&self, path: &str) -> Answer {
        http::request(self.http_port, &format!("GET {path}"), &[("host", self.domain())], b"")
            .unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        let answer = self.visit(path);
        assert_eq!(answer.status, 200, "GET {path}: {}", answer.body);
        answer.body
    }

    /// Returns the first port of the live slot.
    pub fn live_port(&self) -> u16 {
        let view = self.view();
        view["servers"][0][format!("{}_ports", view["live"]["slot"].as_str().unwrap())][0]
            .as_u64()
            .unwrap() as u16
    }

    /// Waits until Caddy answers with this version, ignoring errors until then.
    pub fn wait_until_serving(&self, version: &str) {
        let host = [("host", self.domain())];
        wait_until(version, || {
            http::request(self.http_port, "GET /", &host, b"")
                .is_ok_and(|answer| answer.body == version)
        });
    }

    /// Waits until a file in the live instance has this many lines, and returns its content.
    #[track_caller]
    pub fn file_with_lines(&self, path: &str, count: usize) -> String {
        wait_for(&format!("{count} line(s) in {path}"), || {
            let answer = self.visit(&format!("/file{path}"));
            (answer.status == 200 && answer.body.lines().count() >= count).then_some(answer.body)
        })
    }

    /// Ships a version that must fail its health check, with `expected` in the reason.
    ///
    /// On a busy machine, a short `health.timeout` can end before the instance has had time to
    /// answer. Only then is the version shipped again.
    #[track_caller]
    pub fn fails_health_check(&self, version: &str, expected: &str) {
        wait_until(expected, || {
            let reason = self.ship(version).ends("failed");
            let has_expected_reason = reason.contains(expected);
            let was_too_slow = SLOW_INSTANCE_REASONS.iter().any(|part| reason.contains(part));
            assert!(has_expected_reason || was_too_slow, "`{expected}` is not in:\n{reason}");
            if !has_expected_reason {
                println!("waiting for `{expected}`, but got: {reason}");
            }
            has_expected_reason
        });
    }

    /// Tests logs, exec, restart, stop and start on an app whose live version is `v1`.
    pub fn check_instance_commands(&self) {
        let releases = || self.cutover.json(&format!("releases {}", self.name));
        let releases_before = releases();
        assert_has(self.cutover.ok(&format!("app logs {}", self.name)), "| starting v1");
        self.check_exec();
        self.check_restart_while_following_logs();
        self.check_stop_and_start();
        assert_eq!(releases(), releases_before);
    }

    fn check_exec(&self) {
        let name = &self.name;
        let script = r#"sh -c 'cat; echo " $CUTOVER_APP $0"; echo oops >&2; exit 7' '$HOME %n'"#;
        let input = self.work.join("version");
        let mut exec = self.cutover.command(&format!("app exec -i {name} -- {script}"));
        let result = exec.stdin(File::open(&input).unwrap()).output().unwrap();
        let expected = format!("{} {name} $HOME %n", text(&fs::read(input).unwrap()));
        assert_eq!(text(&result.stdout), expected);
        assert_eq!(text(&result.stderr), "oops");
        assert_eq!(result.status.code(), Some(7));
    }

    fn check_restart_while_following_logs(&self) {
        let Self { cutover, name, .. } = self;
        cutover.set_secret(&format!("{name} NEW"), "set-after-the-deploy");
        let log_file = cutover.path(&format!("{name}.followed"));
        let mut follow = cutover.command(&format!("app logs -f {name}"));
        let _follower = Process(follow.stdout(File::create(&log_file).unwrap()).spawn().unwrap());
        let followed = || text(&fs::read(&log_file).unwrap());
        wait_until("the log", || followed().contains("starting"));
        cutover.ok(&format!("app restart {name}"));
        self.get("/print/NEW");
        wait_until("the new instance's log", || followed().contains("| NEW is ***"));
    }

    fn check_stop_and_start(&self) {
        let Self { cutover, name, .. } = self;
        cutover.ok(&format!("app stop {name}"));
        assert_eq!(self.visit("/").status, 503);
        assert_has(cutover.fails(&format!("app exec {name} true")), "is not running");
        cutover.ok(&format!("app start {name}"));
        assert_eq!(self.get("/"), "v1");
    }

    pub fn containers(&self) -> Vec<String> {
        self.cutover.listed("ps -a", &format!("cutover.app={}", self.name))
    }
}

impl Run<'_> {
    /// Waits until the job of this stage is running, and returns the id of its container.
    #[track_caller]
    pub fn job(&self, stage: &str) -> String {
        self.reaches(stage);
        let label = format!("cutover.job=cutover-{}-{}", self.id, stage.replace('#', ".."));
        wait_for("the job's container", || self.cutover.listed("ps", &label).pop())
    }

    /// Lets the run past the job of this stage.
    #[track_caller]
    pub fn open(&self, stage: &str) -> &Self {
        self.cutover.open_in(&self.job(stage));
        self
    }
}
