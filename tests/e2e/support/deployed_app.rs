//! What a test can do with an app and its runs only where there is a real Caddy and Docker.

use super::http::{self, Answer};
use super::*;

impl App<'_> {
    /// Through Caddy.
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

    /// The port of the slot that is live.
    pub fn live_port(&self) -> u16 {
        let view = self.view();
        view["servers"][0][format!("{}_ports", view["live"]["slot"].as_str().unwrap())][0]
            .as_u64()
            .unwrap() as u16
    }

    /// Waits, through any errors, until Caddy answers with this version.
    pub fn comes_to_serve(&self, version: &str) {
        let host = [("host", self.domain())];
        wait_until(version, || {
            http::request(self.http_port, "GET /", &host, b"")
                .is_ok_and(|answer| answer.body == version)
        });
    }

    /// Tries logs, exec, restart, stop and start on an app whose live version is `v1`.
    pub fn is_run_day_to_day(&self) {
        let (cutover, name) = (self.cutover, &self.name);
        let releases = cutover.json(&format!("releases {name}"));
        assert_has(cutover.ok(&format!("app logs {name}")), "| starting v1");
        let script = "sh -c 'cat; echo \" $CUTOVER_APP $0\"; echo oops >&2; exit 7' '$HOME %n'";
        let input = std::fs::File::open(self.work.join("version")).unwrap();
        let ended = cutover
            .command(&format!("app exec -i {name} -- {script}"))
            .stdin(input)
            .output()
            .unwrap();
        let expected =
            format!("{} {name} $HOME %n", text(&std::fs::read(self.work.join("version")).unwrap()));
        assert_eq!(
            (text(&ended.stdout), text(&ended.stderr).as_str(), ended.status.code()),
            (expected, "oops", Some(7))
        );

        cutover.set_secret(&format!("{name} LATE"), "set-after-the-deploy");
        let followed = std::fs::File::create(cutover.path("followed")).unwrap();
        let _follower = Process(
            cutover.command(&format!("app logs -f {name}")).stdout(followed).spawn().unwrap(),
        );
        let followed = || text(&std::fs::read(cutover.path("followed")).unwrap());
        wait_until("the log", || followed().contains("starting"));
        cutover.ok(&format!("app restart {name}"));
        self.get("/print/LATE");
        wait_until("the new instance's log", || followed().contains("| LATE is ***"));

        cutover.ok(&format!("app stop {name}"));
        assert_eq!(self.visit("/").status, 503);
        assert_has(cutover.fails(&format!("app exec {name} true")), "is not running");
        cutover.ok(&format!("app start {name}"));
        assert_eq!(
            (self.get("/").as_str(), cutover.json(&format!("releases {name}"))),
            ("v1", releases)
        );
    }

    pub fn containers(&self) -> Vec<String> {
        self.cutover.listed("ps -a", &format!("cutover.app={}", self.name))
    }
}

impl Run<'_> {
    /// Lets the run past the job of this stage.
    pub fn open(&self, stage: &str) -> &Self {
        self.reaches(stage).cutover.open_gate(&format!(
            "cutover.job=cutover-{}-{}",
            self.id,
            stage.replace('#', "..")
        ));
        self
    }
}
