//! The programs in `examples`, and the commands that work on an installation itself.

use std::process::Command;

use crate::support::*;

fn example(name: &str) -> std::path::PathBuf {
    std::path::Path::new(env!("CARGO_BIN_EXE_cutover")).with_file_name("examples").join(name)
}

#[test]
fn a_custom_program_adds_a_plugin_of_each_kind() {
    let shipyard = Cutover::of(example("shipyard"), &[]);
    shipyard.add_server("local", shipyard.http_port);
    assert_eq!(shipyard.ok("--version"), "shipyard 1.2.3");
    assert_eq!(shipyard.json("info")["extensions"], "core, logbook");
    assert_eq!(shipyard.json("extensions")["items"][1]["strategies"], json!(["workers-first"]));
    assert_has(shipyard.ok("health"), "extension logbook  its check passed");
    assert_eq!(shipyard.worker_after("trim", 0)["last_error"], Value::Null);

    let shop = shipyard.app("shop", "");
    let pipeline = "service: {strategy: workers-first, health: {kind: ready-file, timeout: 10s}, \
                    workers: {jobs: {command: sleep 999}}}\n\
         stages: {log: {uses: logbook, with: {note: all aboard}, before: upload}}";
    shop.pipeline(pipeline);
    shop.fails_health_check("v1", "/app/ready is missing");
    shop.write("ready", "").pipeline(&pipeline.replace("10s", "2m"));
    shop.ship("v2").succeeds();
    assert_has(shop.ship("v3").succeeds().log(), "workers-first, in 2 wave(s)");
    assert_eq!(
        [shop.get("/"), shipyard.ok("logbook")],
        ["v3", "shop: all aboard\nshop: all aboard"]
    );

    let plain = Command::new(env!("CARGO_BIN_EXE_cutover"))
        .args(["pipeline", "check"])
        .arg(&shop.work)
        .output()
        .unwrap();
    for unknown in
        ["kind of stage `logbook`", "strategy `workers-first`", "health check `ready-file`"]
    {
        assert_has(text(&plain.stderr), unknown);
    }
}

#[test]
fn an_added_stage_is_undone_however_its_wait_for_approval_ends() {
    let shipyard = Cutover::of(example("shipyard"), &[]);
    shipyard.add_server("local", shipyard.http_port);
    let shop = shipyard.app("shop", "");
    let ship_until_approval = |note: &str| {
        shop.pipeline(&format!(
            "stages:
  log: {{uses: logbook, with: {{note: {note}}}, before: sign-off}}
  sign-off: {{uses: approve, before: upload}}"
        ));
        let run = shop.ship(note);
        run.awaits_approval();
        wait_until("only its own entry", || shipyard.ok("logbook") == format!("shop: {note}"));
        run
    };
    shipyard.ok(&format!("cancel {}", ship_until_approval("cancelled").id));
    let superseded = ship_until_approval("superseded");
    ship_until_approval("removed");
    assert_has(superseded.ends("cancelled"), "superseded");
    shipyard.ok("app remove shop --yes");
    assert_eq!(shipyard.ok("logbook"), "");
}

#[test]
fn a_rust_program_deploys_lists_and_rolls_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    let commit = shop.push("v2")["after"].clone();
    let mut client = Command::new(example("client"));
    client
        .arg("shop")
        .env("CUTOVER_URL", format!("http://127.0.0.1:{}", cutover.port))
        .env("CUTOVER_TOKEN", cutover.token());
    let printed = output(&mut client);
    assert!(
        printed.starts_with(&format!("deploy succeeded\nv2 {}\nv1 ", commit.as_str().unwrap())),
        "{printed}"
    );
    assert!(printed.ends_with("rollback succeeded") && shop.get("/") == "v1", "{printed}");
}

#[test]
fn migrations_go_by_batch_and_a_newer_database_is_refused() {
    let cutover = Cutover::bare(&[]);
    assert_has(cutover.fails("migrate up"), "already using");
    cutover.terminate();
    let shipyard = |line: &str| {
        let ended = Command::new(example("shipyard"))
            .args(line.split(' '))
            .env("CUTOVER_DATA", cutover.path("data"))
            .output()
            .unwrap();
        text(&[ended.stdout, ended.stderr].concat())
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_has(shipyard("serve --no-migrate --listen 127.0.0.1:0"), "1 pending migration(s)");
    assert_has(shipyard("migrate status"), "1 entries pending");
    assert_eq!(shipyard("migrate up"), "Applied 1 migration(s). logbook/entries");
    assert_has(shipyard("migrate status"), "1 entries applied 2");
    assert_has(shipyard("migrate down"), "--force");
    assert_eq!(shipyard("migrate down --force"), "Rolled back 1 migration(s). logbook/entries");
    assert_has(shipyard("migrate status"), "1 0001_initial applied 1");

    cutover.sql("UPDATE _sqlx_migrations SET version = 9999");
    assert_has(cutover.fails("serve --listen 127.0.0.1:0"), "from a newer version");
    assert_has(cutover.ok("completions bash"), "rollback");
}

#[test]
fn a_backup_made_while_serving_restores_and_its_key_can_be_rotated() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop PASSWORD", "hunter22");
    cutover.ok("webhook add chat http://127.0.0.1:1/ --event drift.unrepaired");
    shop.ship("v1").succeeds();
    shop.pipeline(GATE);
    let run = shop.ship("v2");
    run.job("gate");
    assert_has(cutover.ok("backup saved"), "It holds the secret key");
    assert_has(cutover.fails("key rotate"), "while Cutover is stopped");
    cutover.kill();

    assert_has(cutover.fails("restore saved"), "not empty");
    for lost in ["cutover.db", "cutover.db-wal", "cutover.db-shm", "secret.key"] {
        std::fs::remove_file(cutover.path("data").join(lost)).ok();
    }
    let whole = std::fs::read(cutover.path("saved")).unwrap();
    assert_has(
        cutover.fails(&format!("restore {}", cutover.file("cut", &whole[..whole.len() - 200]))),
        "nothing was restored",
    );
    cutover.ok("restore saved");
    let old_key = text(&std::fs::read(cutover.path("data/secret.key")).unwrap());
    assert_has(cutover.ok("key rotate"), "Encrypted 4 secret(s)");
    let with_old_key = cutover
        .command("serve --listen 127.0.0.1:0")
        .env("CUTOVER_SECRET_KEY", old_key)
        .output()
        .unwrap();
    assert_has(text(&with_old_key.stderr), "another secret key");

    cutover.resume();
    wait_until("the run to go on", || {
        cutover
            .listed("ps", "cutover.installation")
            .iter()
            .for_each(|container| cutover.open_in(container));
        run.state() != "running"
    });
    run.succeeds();
    assert_eq!([shop.get("/"), shop.get("/env/PASSWORD")], ["v2", "hunter22"]);
    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v1");
}
