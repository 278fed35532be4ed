//! Slots, releases, variables, migrations and rollbacks.

use std::io::Write;
use std::net::TcpListener;

use crate::support::*;

#[test]
fn slots_alternate_on_pairs_of_loopback_ports() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    let first = cutover.http_port + 2;
    let run = shop.ship("v1");
    assert_eq!(
        run.succeeds().stages("succeeded"),
        "clone build upload configure start health switch"
    );
    assert_eq!(docker(&["port", &shop.containers()[0]]), format!("8000/tcp -> 127.0.0.1:{first}"));
    shop.ship("v2").succeeds();
    blog.ship("v1").succeeds();
    assert_eq!([shop.live_port(), blog.live_port()], [first + 1, first + 2]);
    assert_eq!([shop.get("/env/CUTOVER_SLOT"), blog.get("/env/CUTOVER_SLOT")], ["green", "blue"]);

    let _port_in_use = TcpListener::bind(("127.0.0.1", first)).unwrap();
    assert_has(
        shop.ship("v3").ends("failed"),
        &format!("port {first} on local is in use by something else"),
    );
    shop.write("Dockerfile", format!("FROM {IMAGE}\nEXPOSE 7000 7001\nCMD server"));
    assert_has(shop.ship("v4").ends("failed"), "choose one with `service.port`");
    assert_eq!(shop.get("/"), "v2");
}

#[test]
fn a_rollback_restores_a_release_with_no_repository() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    assert_has(cutover.fails("rollback shop"), "has not been deployed yet");
    let mut runs = Vec::new();
    for version in ["v1", "v2", "v3"] {
        cutover.ok(&format!("env set shop COLOUR=of-{version}"));
        cutover.set_secret("shop KEY", &format!("key-of-{version}"));
        runs.push(shop.ship(version).succeeds().id.clone());
    }
    shop.write("mode", "crash");
    shop.ship("broken").ends("failed");
    let releases = cutover.json("releases shop");
    std::fs::remove_dir_all(&shop.bare).unwrap();
    std::fs::remove_dir_all(cutover.path("data/private/mirrors")).unwrap();

    let rollback = cutover.json("rollback shop");
    assert_eq!([&rollback["kind"], &rollback["release_version"]], [&json!("rollback"), &json!(2)]);
    assert_eq!(
        shop.run(rollback["id"].as_str().unwrap()).stages("succeeded"),
        "upload configure start health switch drain"
    );
    assert_eq!(
        ["/", "/env/COLOUR", "/env/KEY"].map(|path| shop.get(path)),
        ["v2", "of-v2", "key-of-v3"]
    );
    assert_eq!(
        runs.iter().map(|id| shop.run(id).state()).collect::<Vec<_>>(),
        ["succeeded", "succeeded", "rolled_back"]
    );

    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v1");
    cutover.ok("rollback shop --to v3");
    assert_eq!(shop.get("/"), "v3");
    assert_has(cutover.fails("rollback shop --to 9"), "has no v9");
    assert_eq!(cutover.json("releases shop"), releases);
}

#[test]
fn a_deploy_by_hand_takes_a_ref_or_an_image() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let first = shop.push("v1")["after"].take();
    shop.push("v2");
    let piped = cutover.ok("deploy shop --env ONCE=yes --notes 'by hand'");
    assert_has(&piped, "switch    | v1 is live");
    assert_lacks(&piped, "\u{1b}");
    assert_eq!([shop.get("/"), shop.get("/env/ONCE")], ["v2", "yes"]);

    let run = cutover.json(&format!("deploy shop --ref {}", &first.as_str().unwrap()[..8]));
    assert_eq!(run["commit_sha"], first);
    assert_eq!(shop.get("/"), "v1");
    assert_eq!(shop.visit("/env/ONCE").status, 404);
    assert_has(
        cutover.fails("deploy shop --ref nowhere"),
        "has no branch, tag or commit `nowhere`",
    );

    let oldest = cutover.api("apps/shop/releases/1");
    assert_eq!(oldest["notes"], "by hand");
    let run = cutover.json(&format!("deploy shop --image {}", oldest["image"].as_str().unwrap()));
    assert_eq!(run["stages"][0]["name"], "upload");
    assert_eq!(run["release_version"], 3);
    assert_eq!(shop.get("/"), "v2");
}

#[test]
fn variables_and_secrets_arrive_byte_for_byte() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let awkward = "a \"b\" 'c' $HOME `id` {env.X} %s \\ é\nsecond line";
    cutover.ok(&format!("env set shop AWKWARD={} GONE=1", shlex::try_quote(awkward).unwrap()));
    cutover.ok("env unset shop GONE");
    cutover.ok(&format!(
        "env import shop {}",
        cutover.file(".env", "\u{feff}export A=1.10 # why\r\nB=\"x\r\ny\"\r\n")
    ));
    assert_has(
        cutover.fails(&format!("env import shop {}", cutover.file(".env", "C=1\nD='x\n"))),
        "line 2",
    );
    cutover.set_secret("shop KEY", "hunter2-very-secret");
    shop.pipeline("service: {port: \"9000\"}");
    shop.ship("v1").succeeds();
    let values = ["AWKWARD", "A", "B", "KEY", "PORT"].map(|name| shop.get(&format!("/env/{name}")));
    assert_eq!(values, [awkward, "1.10", "x\ny", "hunter2-very-secret", "9000"]);
    assert_eq!(["GONE", "C"].map(|name| shop.visit(&format!("/env/{name}")).status), [404, 404]);

    let shown = ["secret list shop", "env list shop", "releases shop", "status"]
        .map(|command| cutover.json(command).to_string());
    let stored = cutover.database();
    for secret in ["hunter2-very-secret", SECRET, &cutover.token()] {
        assert!(!shown.concat().contains(secret) && !stored.contains(secret), "{secret}");
    }
}

#[test]
fn a_migration_runs_once_from_the_new_artifact_while_the_old_serves() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    cutover.set_secret("shop DATABASE_URL", "postgres://secret");
    shop.write(
        "migrate.sh",
        "echo migrating $(cat /app/version) $DATABASE_URL; \
         until [ -e /open ]; do sleep 0.05; done; exit $(cat /app/code)",
    );
    shop.write("code", "7").pipeline("service: {migrate: sh /app/migrate.sh}");
    let run = shop.ship("failing");
    run.reaches("migrate");
    assert_eq!(shop.get("/"), "old");
    cutover.open_gate("cutover.role=migrate");
    assert_eq!(run.ends("failed"), "migrate: the migration exited with code 7");
    assert_has(run.log(), "migrating failing ***");
    assert_eq!(run.stages("skipped"), "start health switch drain");
    assert_eq!(shop.get("/"), "old");
    assert_eq!(shop.containers().len(), 1);

    shop.write("code", "0");
    let run = shop.ship("new");
    let migration =
        wait_for("the migration", || cutover.listed("ps", "cutover.role=migrate").pop());
    cutover.restart();
    wait_until("the run to resume", || run.log().contains("resumed after an interruption"));
    assert_eq!(cutover.listed("ps -a", "cutover.role=migrate"), [migration]);
    cutover.open_gate("cutover.role=migrate");
    run.succeeds();
    assert_eq!(shop.get("/"), "new");
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn a_plain_command_migrates_in_an_image_with_no_shell() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.dockerfile("RUN rm /bin/sh").pipeline("service: {migrate: \"echo 'two words' migrated\"}");
    assert_has(shop.ship("v1").succeeds().log(), "| two words migrated");
}

#[test]
fn an_app_reaches_a_database_on_its_host_or_on_a_named_network() {
    let cutover = Cutover::start();
    let network = format!("cutover-test-{}", cutover.port);
    let shop = cutover.app("shop", &format!("--network {network}"));
    assert_has(shop.ship("v0").ends("failed"), &format!("docker network create {network}"));
    docker(&["network", "create", "--label", cutover.label(), &network]);
    let run = format!("run -d --label {} --network {network} --network-alias db", cutover.label());
    let line = format!("{run} {IMAGE} nc -ll -p 5432 -e echo beside");
    docker(&line.split(' ').collect::<Vec<_>>());
    shop.ship("v1").succeeds();
    assert_eq!(shop.get("/dial/db:5432"), "beside\n");

    // This machine's own address on Docker's bridge.
    let bridge = docker(&[
        "exec",
        &shop.containers()[0],
        "awk",
        "/host.docker.internal/ {print $1}",
        "/etc/hosts",
    ]);
    let database = TcpListener::bind((bridge, 0)).unwrap();
    let port = database.local_addr().unwrap().port();
    std::thread::spawn(move || database.accept().unwrap().0.write_all(b"on the host"));
    assert_eq!(shop.get(&format!("/dial/host.docker.internal:{port}")), "on the host");
}

#[test]
fn postgres_and_memory_serve_as_sqlite_does() {
    for url in [postgres::new_database().as_str(), "memory"] {
        let cutover = Cutover::start_with(&["--database-url", url]);
        let shop = cutover.app("shop", "");
        shop.ship("v1").succeeds();
        shop.ship("v2").succeeds();
        assert_has(cutover.ok("rollback shop"), "v1 is live");
        assert!(shop.get("/") == "v1" && !cutover.path("data/cutover.db").exists());
    }
}
