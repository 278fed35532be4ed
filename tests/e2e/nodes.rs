//! Several nodes on one PostgreSQL. `src/runner/cluster_test.rs` has the many pushes.

use crate::support::load::Load;
use crate::support::*;

/// Holds the next switch on the host, after it has left its node, until `/go` is there.
const STALL: &str = r#"cat >/usr/local/bin/flock <<'END'
#!/bin/sh
if mkdir /stalled 2>/dev/null; then until [ -e /go ]; do sleep 0.05; done; fi
exec /usr/bin/flock "$@"
END
chmod +x /usr/local/bin/flock"#;

fn names(cutover: &Cutover) -> Vec<String> {
    let nodes = cutover.json("nodes")["items"].take();
    nodes.as_array().unwrap().iter().map(|node| node["name"].as_str().unwrap().into()).collect()
}

#[test]
fn a_dead_nodes_run_is_built_again_and_a_paused_nodes_late_switch_is_refused() {
    let postgres = Postgres::new();
    let first = Cutover::bare(&["--database-url", &postgres.url()]);
    let host = Host::with_docker(&first);
    host.add(&first, "web", "deploy");
    let shop = host.app(&first, "shop", "");
    shop.ship_or_find("v1").succeeds();
    let load = Load::on(&shop);

    shop.pipeline(GATE);
    let run = shop.ship_or_find("v2");
    let job = wait_for("the gate", || first.listed("ps", "cutover.job").pop());
    let second = first.twin();
    first.kill();
    let died = std::time::Instant::now();
    // The nodes share this machine's Docker, so what would go with a machine is removed by hand.
    docker(&["rm", "-f", &job]);
    docker(&["rmi", &format!("cutover/shop:{}", run.id)]);
    let (shop, run) = (shop.at(&second), shop.at(&second).run(&run.id));
    wait_until("the takeover", || run.log().contains("taken up again"));
    println!("the run was taken over after {:.1?}", died.elapsed());
    assert_has(run.open("gate").succeeds().log(), "build     | its result is not on this node");
    assert_eq!((shop.get("/").as_str(), names(&second)), ("v2", vec![second.node_name()]));

    host.sh(STALL);
    shop.pipeline("");
    let run = shop.ship_or_find("v3").id;
    wait_until("the switch to stall", || host.try_sh("test -e /stalled").is_some());
    second.signal("STOP");
    first.resume();
    let shop = shop.at(&first);
    shop.run(&run).succeeds();
    shop.ship_or_find("v4").succeeds();
    host.sh("touch /go");
    wait_until("the late switch to end", || host.try_sh("pgrep -f 'floc[k] 9'").is_none());
    second.signal("CONT");
    wait_until("the paused node to join anew", || names(&first).len() == 2);
    assert_has(second.own_log(), "this node has lost its lease");
    assert_eq!(
        (shop.get("/").as_str(), host.sh("docker ps -qf label=cutover.app | wc -l").as_str()),
        ("v4", "1")
    );

    // The node that made the release is gone, and so is its image.
    first.terminate();
    docker(&["rmi", &format!("cutover/shop:{run}")]);
    second.ok("rollback shop");
    assert_eq!(shop.get("/"), "v3");
    assert_eq!(load.finish(), ["v1", "v2", "v3", "v4"]);
}

#[test]
fn sqlite_moves_to_postgresql_whole_and_any_node_answers_for_a_local_server() {
    let (postgres, mut first) = (Postgres::new(), Cutover::start());
    let (repo, url) = (Repo::clone(&first.app("shop", "")), postgres.url());
    first.set_secret("shop KEY", "kept-whole");
    repo.push("v1");
    first.ok("deploy shop");
    let history = |cutover: &Cutover| {
        ["runs shop", "releases shop", "logs shop", "audit"]
            .map(|line| cutover.ok(&format!("{line} --json")))
    };
    let before = history(&first);
    assert_has(first.fails(&format!("db copy {url}")), "while Cutover is stopped");
    first.terminate();
    assert_has(first.ok(&format!("db copy {url}")), "Copied ");
    assert_has(
        first.fails(&format!("db copy {url} --database-url sqlite:data/cutover.db")),
        "the database is not empty",
    );
    for forgetful in ["serve", "backup stale"] {
        assert_has(first.fails(forgetful), "database is in PostgreSQL");
    }
    first.add_options(&["--database-url", &url]);
    first.resume();
    let second = first.twin();
    assert_eq!(history(&second), before);
    assert_eq!(second.ok("nodes").matches("leader").count(), 1);
    assert_lacks(second.ok("workers"), "statuses");

    let elsewhere = format!("--data elsewhere --database-url {url}");
    assert_has(first.fails(&format!("serve {elsewhere}")), "another secret key");
    for name in ["secret.key", "node"] {
        std::fs::copy(first.path("data").join(name), first.path("elsewhere").join(name)).unwrap();
    }
    assert_has(first.fails(&format!("key rotate {elsewhere}")), "stop every node first");
    assert_has(
        first.fails(&format!("serve --listen 127.0.0.1:0 {elsewhere}")),
        "is already running",
    );
    first.ok("status");

    assert_eq!(second.ok("app exec shop -- sh -c 'echo $KEY'"), "kept-whole");
    assert_has(second.ok("app logs shop"), "starting v1");
    let mut blog = second.app("blog", "");
    blog.http_port = first.http_port;
    blog.pipeline(GATE);
    let run = blog.ship_or_find("cancelled");
    run.reaches("gate");
    assert!(first.path("data/private/checkouts").join(&run.id).exists());
    second.ok("cancel blog");
    run.ends("cancelled");
    blog.pipeline("");
    blog.push("v1");
    assert_has(second.ok("deploy blog"), "v1 is live");

    first.terminate();
    assert_has(
        second.fails("app logs blog"),
        &format!("the node {}, which is not running", first.node_name()),
    );
    let run = blog.ship_or_find("v2");
    assert_eq!((run.state().as_str(), blog.get("/").as_str()), ("pending", "v1"));
    assert_has(run.view()["reason"].to_string(), "waiting for the node");
    wait_until("the second to lead", || second.own_log().contains("this node leads"));
    let third = first.twin();
    first.resume();
    run.succeeds();
    second.ok("app remove blog --yes");
    assert_eq!(blog.containers().len(), 0);

    // Its webhook went to a follower that was leaving.
    repo.push("missed");
    third.terminate();
    wait_until("the missed push", || first.json("releases shop")["total"] == 2);
}

#[test]
fn a_database_that_crashes_under_a_run_loses_neither_it_nor_a_push() {
    let postgres = Postgres::new();
    let cutover = Cutover::bare(&["--database-url", &postgres.url()]);
    cutover.add_server("local", cutover.http_port);
    let (shop, blog) = (cutover.app("shop", ""), cutover.app("blog", ""));
    shop.ship_or_find("v1").succeeds();
    let load = Load::on(&shop);

    for (version, outlasts_lease) in [("v2", false), ("v3", true)] {
        shop.pipeline(GATE_BEFORE_SWITCH);
        let (run, push) = (shop.ship_or_find(version), blog.push(version));
        let job = wait_for("the gate", || cutover.listed("ps", "cutover.job").pop());
        let complaints = |part| cutover.own_log().matches(part).count();
        let part =
            if outlasts_lease { "has lost its lease" } else { "cannot listen to the other nodes" };
        let earlier = complaints(part);
        postgres.stop();
        cutover.open_in(&job);
        let delivered = std::thread::scope(|scope| {
            let delivery = scope.spawn(|| blog.deliver_or_find(&push));
            wait_until(part, || complaints(part) > earlier);
            postgres.start();
            delivery.join().unwrap()
        });
        wait_until("the run to end", || {
            cutover.listed("ps", "cutover.job").iter().for_each(|job| cutover.open_in(job));
            run.view()["finished_at"].is_string()
        });
        run.succeeds();
        delivered.succeeds();
        assert_eq!([shop.get("/"), blog.get("/")], [version, version]);
    }
    assert_eq!(load.finish(), ["v1", "v2", "v3"]);
}
