//! The current build takes over from the latest release, which `scripts/test` builds from git.

use crate::support::forge::Forge;
use crate::support::load::Load;
use crate::support::*;

const SHOP: &str = "service:
  replicas: 2
  volumes: {uploads: /uploads}
  workers: {jobs: {command: 'echo $CUTOVER_RELEASE >>/uploads/workers; exec sleep 9999'}}
";

#[test]
fn the_new_program_takes_over_under_load_finishes_a_run_and_rolls_back() {
    let cutover = Cutover::released();
    cutover.add_server("local", cutover.http_port);
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop PASSWORD", "hunter22");
    cutover.ok("env set shop THEME=dark");
    shop.pipeline(SHOP);
    shop.ship("v1").succeeds();
    cutover.ok("app exec shop -- sh -c 'echo kept >/uploads/file'");
    let serves = |version: &str, workers: &str| {
        let paths = ["/", "/file/uploads/file", "/env/PASSWORD", "/env/THEME"];
        assert_eq!(paths.map(|path| shop.get(path)), [version, "kept\n", "hunter22", "dark"]);
        let started = shop.file_with_lines("/uploads/workers", workers.split(' ').count());
        assert_eq!(started.replace('\n', " ").trim(), workers);
        assert_eq!(shop.containers().len(), 3);
    };

    // The released program leaves an image's VOLUME to Docker, which gives it an anonymous one.
    let notes = cutover.app("notes", "");
    notes.dockerfile("VOLUME /data");
    notes.ship("n1").succeeds();
    cutover.ok("app exec notes -- sh -c 'echo n1 >/data/log'");

    let load = Load::heavy(&shop);
    shop.pipeline(&format!("{SHOP}{GATE_BEFORE_SWITCH}"));
    let run = shop.ship("v2");
    let job = run.job("gate");
    let instances = shop.containers();
    cutover.kill();
    cutover.upgrade();
    cutover.resume();
    wait_until("the stage to begin again", || {
        !cutover.listed("ps -a", "cutover.job").contains(&job)
    });
    for worker in ["reconciler", "health", "gc"] {
        assert_eq!(cutover.worker_after(worker, 0)["last_error"], Value::Null);
    }
    assert_eq!(shop.containers(), instances, "the upgrade replaces no instance");
    run.open("gate").succeeds();
    load.sees("v2");
    serves("v2", "v1 v2");

    shop.pipeline(SHOP);
    shop.ship("v3").succeeds();
    load.sees("v3");
    serves("v3", "v1 v2 v3");
    cutover.ok("rollback shop --to 1");
    serves("v1", "v1 v2 v3 v1");
    assert_eq!(load.finish(), ["v1", "v2", "v3"]);

    for (version, so_far) in [("n2", "n1\n"), ("n3", "n1\nn2\n")] {
        notes.ship(version).succeeds();
        assert_eq!([notes.get("/"), notes.get("/file/data/log")], [version, so_far]);
        cutover.ok(&format!("app exec notes -- sh -c 'echo {version} >>/data/log'"));
    }
    cutover.ok("rollback notes --to 1");
    assert_eq!([notes.get("/"), notes.get("/file/data/log")], ["n1", "n1\nn2\nn3\n"]);
    cutover.ok("app remove notes --yes --purge");
}

/// This test leaves a copy of the released program's database, which `scripts/record-release`
/// turns into a fixture.
#[test]
fn every_kind_of_unfinished_run_is_carried_on() {
    let cutover = Cutover::released();
    cutover.add_server("local", cutover.http_port);
    cutover.add_server("second", ports(8));
    let forge = Forge::start(&cutover);

    let blog = cutover.app("blog", "--server local");
    blog.pipeline("stages: {sign-off: {uses: approve, needs: build, before: upload}}");
    let awaiting_approval = blog.ship("approved");
    let wiki = forge.app(&cutover, "wiki", "--forge github --server second");
    wiki.pipeline("service: {migrate: 'until [ -e /open ]; do sleep 0.05; done'}");
    let cancelled = wiki.ship("cancelled");
    awaiting_approval.awaits_approval();

    // A canary that is promoted in its first step, and blocked before its second. Its branch has
    // moved on.
    let shop = cutover.app("shop", "--server local");
    shop.ship("old").succeeds();
    shop.pipeline(&format!(
        "service: {{strategy: canary, canary: {{steps: [10, 50], hold: 1h}}}}\n{GATE_BEFORE_SWITCH}"
    ));
    let push = shop.push("canary");
    shop.pipeline("").push("tip");
    let canary = shop.deliver(&push);
    canary.open("gate");
    wait_until("the canary's figures", || canary.view()["canary"]["percent"] == 10);
    cutover.ok(&format!("promote {}", canary.id));
    canary.job("gate#2");

    // A cancel that waits for a migration, with a run queued behind it.
    let migration =
        wait_for("the migration", || cutover.listed("ps", "cutover.role=migrate").pop());
    cutover.ok(&format!("cancel {}", cancelled.id));
    wiki.pipeline("");
    let queued = wiki.ship("queued");
    wait_until("the forge's id", || {
        cutover.sql("SELECT 1 FROM facts WHERE name = 'deployment_id'") == 1
    });
    cutover.kill();
    let kinds =
        "SELECT DISTINCT name FROM facts JOIN runs ON runs.id = run_id WHERE finished_at IS NULL";
    assert!(cutover.sql(kinds) >= 13, "a kind of journal entry is missing");
    std::fs::remove_file(concat!(env!("CARGO_TARGET_TMPDIR"), "/unfinished.db")).ok();
    cutover.sql(concat!("VACUUM INTO '", env!("CARGO_TARGET_TMPDIR"), "/unfinished.db'"));

    cutover.upgrade();
    cutover.resume();
    assert_eq!(canary.view()["canary"]["percent"], 10);
    wait_until("the run to resume", || cancelled.log().contains("resumed after an interruption"));
    assert_eq!(cutover.listed("ps", "cutover.role=migrate"), [migration.as_str()]);
    cutover.open_in(&migration);
    cutover.ok(&format!("approve {}", awaiting_approval.id));
    cutover.open_all_gates(&canary);
    assert_eq!(canary.succeeds().log().matches("promoted by hand").count(), 2);

    assert_eq!(cancelled.ends("cancelled"), "cancelled by hand");
    assert_eq!(cancelled.stage("migrate")["state"], "succeeded");
    queued.succeeds();
    awaiting_approval.succeeds();
    assert_eq!(blog.get("/"), "approved");
    shop.wait_until_serving("tip");
    // One deployment for each run: the first was ended under the id that the released program got.
    wait_until("both deployments to end", || {
        let has_ended = |deployment: &Value| {
            let last = deployment["statuses"].as_array().and_then(|statuses| statuses.last());
            last.is_some_and(|last| last["state"] != "in_progress")
        };
        forge.state().deployments.iter().filter(|deployment| has_ended(deployment)).count() == 2
    });
    assert_eq!(forge.state().deployments.len(), 2);
}
