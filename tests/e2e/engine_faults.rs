//! Faults around the engine: a data folder given the wrong database, a damaged journal, and logs
//! that are cut off.

use std::fs;

use crate::support::*;

#[test]
fn no_command_overwrites_the_key_of_a_live_data_folder() {
    let other = Cutover::bare(&[]);
    other.ok("backup theirs");
    other.ok("backup keyless --without-key");
    let cutover = Cutover::bare(&[]);
    cutover.ok("backup own");
    cutover.terminate();
    for name in ["theirs", "keyless"] {
        fs::copy(other.path(name), cutover.path(name)).unwrap();
    }
    let files =
        || ["data/secret.key", "data/node"].map(|name| fs::read(cutover.path(name)).unwrap());
    let before = files();

    let elsewhere = "--database-url sqlite:other.db";
    for backup in ["theirs", "keyless", "own"] {
        assert_has(cutover.fails(&format!("restore {backup} {elsewhere}")), "--data");
    }
    assert!(!cutover.path("other.db").exists());
    cutover.ok(&format!("migrate up {elsewhere}"));
    assert_has(cutover.fails(&format!("key rotate {elsewhere}")), "has a database of its own");
    // A key rotation that is interrupted before it changes anything leaves this file.
    cutover.file("data/secret.key.next", "ab".repeat(32));
    cutover.ok(&format!("migrate up {elsewhere}"));
    for file in ["data/secret.key", "data/cutover.db"] {
        assert_has(cutover.fails(&format!("backup {file}")), "is not a backup");
    }
    cutover.ok("backup data/saved");
    cutover.ok("backup data/saved");
    assert_eq!(files(), before);
    cutover.resume();
    cutover.terminate();

    // A data folder whose database is in PostgreSQL holds only the key and the node's name.
    for name in ["cutover.db", "cutover.db-wal", "cutover.db-shm"] {
        fs::remove_file(cutover.path("data").join(name)).ok();
    }
    assert_has(
        cutover.fails(&format!("restore theirs {elsewhere}")),
        "secret.key is not the backup's",
    );
    assert_has(cutover.fails(&format!("restore keyless {elsewhere}")), "node is not the backup's");
    cutover.ok(&format!("restore own {elsewhere}"));
    assert_eq!(files(), before);
}

#[test]
fn a_run_with_a_damaged_journal_ends_and_the_reconciler_clears_what_it_started() {
    let cutover = Cutover::start_with(&["--interval", "reconciler=500ms"]);
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    let live = shop.containers();
    shop.pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("v2");
    run.job("gate");
    cutover.kill();
    cutover.sql("UPDATE facts SET value = '{' WHERE name = 'plan'");
    cutover.resume();

    assert_has(run.ends("failed"), "cannot read the plan");
    wait_until("the new instance to go", || shop.containers() == live);
    assert_eq!(shop.get("/"), "v1");
    shop.pipeline("");
    shop.ship("v3").succeeds();
}

/// Runs `app logs -f`, with its output going to a file.
struct Follower<'a> {
    app: &'a App<'a>,
    _process: Process,
}

impl<'a> Follower<'a> {
    fn start(app: &'a App<'a>, options: &str) -> Self {
        let file = fs::File::create(app.cutover.path("followed")).unwrap();
        let mut command = app.cutover.command(&format!("app logs -f {} {options}", app.name));
        Self { app, _process: Process(command.stdout(file).spawn().unwrap()) }
    }

    fn text(&self) -> String {
        text(&fs::read(self.app.cutover.path("followed")).unwrap())
    }

    #[track_caller]
    fn sees(&self, part: &str) {
        wait_until(part, || self.text().contains(part));
    }

    /// Returns the first word of each line that the app has printed so far.
    fn words(&self) -> String {
        let text = self.text();
        let words = text.lines().filter_map(|line| line.split_once(" | ")?.1.split(' ').next());
        words.filter(|word| *word != "cutover:").collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn followed_logs_go_on_after_a_crash_with_no_line_lost_or_repeated() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.get("/print/CUTOVER_APP");
    wait_until("the line", || cutover.ok("app logs shop").contains("CUTOVER_APP"));
    let follower = Follower::start(&shop, "-n 1");
    follower.sees("CUTOVER_APP is shop");

    shop.visit("/exit");
    shop.wait_until_serving("v1");
    shop.get("/print/CUTOVER_SLOT");
    follower.sees("CUTOVER_SLOT is blue");
    assert_eq!(follower.words(), "CUTOVER_APP starting CUTOVER_SLOT");

    let container = shop.containers().remove(0);
    docker(&["stop", "-t", "0", &container]);
    follower.sees("cutover: the instance exited with code");
    docker(&["start", &container]);
    wait_until("the next start", || follower.words().ends_with("CUTOVER_SLOT starting"));
    assert_eq!(follower.words(), "CUTOVER_APP starting CUTOVER_SLOT starting");
}

#[test]
fn followed_logs_report_a_broken_connection_and_catch_up() {
    let mut cutover = Cutover::bare(&[]);
    cutover.set_timeouts("ssh-retry=2s");
    cutover.restart();
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "");
    shop.as_systemd("");
    shop.ship("v1").succeeds();
    let follower = Follower::start(&shop, "");
    follower.sees("starting v1");

    // The proxy breaks a connection only when Cutover sends, so the host ends open sessions too.
    // There are none if Cutover has just sent something, and `pkill` then exits with 1.
    host.proxy.go_down_after(0);
    host.sh("pkill -P $(systemctl show -P MainPID ssh) || [ $? = 1 ]");
    follower.sees("cutover: the log cannot be read");
    shop.get("/print/CUTOVER_APP");
    host.proxy.restore();
    follower.sees("CUTOVER_APP is shop");
    shop.get("/print/CUTOVER_SLOT");
    follower.sees("CUTOVER_SLOT is blue");
    assert_eq!(follower.words(), "starting CUTOVER_APP CUTOVER_SLOT");
}
