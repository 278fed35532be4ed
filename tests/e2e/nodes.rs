//! Several nodes on one PostgreSQL. `src/runner/cluster_test.rs` tests them with many pushes.

use crate::support::load::Load;
use crate::support::postgres::Postgres;
use crate::support::*;

/// Blocks the next switch on the host, after its node has sent it, until the file `/go` exists.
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
fn a_dead_nodes_run_is_built_again_and_a_paused_nodes_delayed_switch_is_refused() {
    let first = Cutover::bare(&["--database-url", &postgres::new_database()]);
    let host = Host::with_docker(&first);
    host.add(&first, "web", "deploy");
    let shop = host.app(&first, "shop", "");
    shop.ship_or_find("v1").succeeds();
    let load = Load::on(&shop);

    shop.pipeline(GATE);
    let run = shop.ship_or_find("v2");
    let job = run.job("gate");
    let second = first.start_another_node();
    // The nodes share this machine's Docker, so what would go with a machine is removed by hand.
    docker(&["rmi", "-f", &format!("cutover/shop:{}", run.id)]);
    first.kill();
    let died = std::time::Instant::now();
    // If Docker is slow, the second node removes the job first, and this command fails.
    std::process::Command::new("docker").args(["rm", "-f", &job]).output().unwrap();
    wait_until("the job to go", || !first.listed("ps -a", "cutover.job").contains(&job));
    let shop = shop.at(&second);
    let run = shop.run(&run.id);
    wait_until("the takeover", || run.log().contains("resumed after an interruption"));
    println!("the run was taken over after {:.1?}", died.elapsed());
    assert_has(
        run.open("gate").succeeds().log(),
        "build     | the stage's output is not on this node",
    );
    assert_eq!(shop.get("/"), "v2");
    assert_eq!(names(&second), vec![second.node_name()]);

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
    wait_until("the delayed switch to end", || host.try_sh("pgrep -f 'floc[k] 9'").is_none());
    second.signal("CONT");
    wait_until("the paused node to join again", || names(&first).len() == 2);
    assert_has(second.server_log(), "this node has lost its lease");
    assert_eq!(shop.get("/"), "v4");
    assert_eq!(host.sh("docker ps -qf label=cutover.app | wc -l"), "1");

    // The node that made the release is gone, and so is its image.
    first.terminate();
    docker(&["rmi", &format!("cutover/shop:{run}")]);
    second.ok("rollback shop");
    assert_eq!(shop.get("/"), "v3");
    assert_eq!(load.finish(), ["v1", "v2", "v3", "v4"]);
}

#[test]
fn sqlite_is_copied_to_postgresql_whole() {
    let url = postgres::new_database();
    let mut first = Cutover::start();
    first.app("shop", "").push("v1");
    first.set_secret("shop KEY", "kept-whole");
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
    for without_the_url in ["serve", "backup stale"] {
        assert_has(first.fails(without_the_url), "database is in PostgreSQL");
    }

    first.add_options(&["--database-url", &url]);
    first.resume();
    let second = first.start_another_node();
    assert_eq!(history(&second), before);
    assert_eq!(second.ok("app exec shop -- sh -c 'echo $KEY'"), "kept-whole");
    assert_has(second.ok("app logs shop"), "starting v1");
}

#[test]
fn a_node_with_another_key_or_a_running_nodes_name_is_refused() {
    let url = postgres::new_database();
    let mut first = Cutover::bare(&["--database-url", &url]);
    // A node waits for one lease period before it concludes that its name is in use.
    first.set_timeouts("lease=1s");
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
}

/// Returns the leader, on whose machine the server `local` is, and a follower.
fn two_nodes() -> (Cutover, Cutover) {
    let first = Cutover::start_with(&["--database-url", &postgres::new_database()]);
    wait_until("the first to lead", || first.server_log().contains("this node leads"));
    let second = first.start_another_node();
    (first, second)
}

#[test]
fn any_node_deploys_and_cancels_on_another_nodes_local_server() {
    let (first, second) = two_nodes();
    assert_eq!(second.ok("nodes").matches("leader").count(), 1);
    second.worker_after("reconciler", 0);
    assert_lacks(second.ok("workers"), "statuses");

    let blog = second.app("blog", "");
    blog.pipeline(GATE);
    let run = blog.ship_or_find("cancelled");
    run.reaches("gate");
    assert!(first.path("data/private/checkouts").join(&run.id).exists());
    second.ok("cancel blog");
    run.ends("cancelled");
    blog.pipeline("");
    blog.push("v1");
    assert_has(second.ok("deploy blog"), "v1 is live");
}

#[test]
fn a_run_waits_for_its_servers_node_and_another_node_takes_the_lead() {
    let (first, second) = two_nodes();
    let blog = first.app("blog", "").at(&second);
    blog.ship_or_find("v1").succeeds();

    first.terminate();
    assert_has(
        second.fails("app logs blog"),
        &format!("the node {}, which is not running", first.node_name()),
    );
    let run = blog.ship_or_find("v2");
    assert_eq!(run.state(), "pending");
    assert_eq!(blog.get("/"), "v1");
    assert_has(run.view()["reason"].to_string(), "waiting for the node");
    wait_until("the second to lead", || second.server_log().contains("this node leads"));

    first.resume();
    run.succeeds();
    second.ok("app remove blog --yes");
    assert_eq!(blog.containers().len(), 0);
}

#[test]
fn a_push_whose_webhook_went_to_a_leaving_follower_is_found() {
    let (first, second) = two_nodes();
    first.terminate();
    wait_until("the second to lead", || second.server_log().contains("this node leads"));
    // The first node starts after the follower, and so knows of it from the start.
    let follower = second.start_another_node();
    first.resume();
    let shop = first.app("shop", "");
    shop.ship_or_find("v1").succeeds();

    shop.push("missed");
    follower.terminate();
    wait_until("the missed push", || first.api("apps/shop/releases")["total"] == 2);
}

#[test]
fn a_database_that_crashes_under_a_run_loses_neither_it_nor_a_push() {
    let postgres = Postgres::new();
    let cutover = Cutover::start_with(&["--database-url", &postgres.url()]);
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    shop.ship_or_find("v1").succeeds();
    let load = Load::on(&shop);

    for (version, outlasts_lease) in [("v2", false), ("v3", true)] {
        shop.pipeline(GATE_BEFORE_SWITCH);
        let run = shop.ship_or_find(version);
        let push = blog.push(version);
        let job = run.job("gate");
        let log_lines = |part| cutover.server_log().matches(part).count();
        let part =
            if outlasts_lease { "has lost its lease" } else { "cannot listen to the other nodes" };
        let earlier = log_lines(part);
        postgres.stop();
        cutover.open_in(&job);
        let delivered = std::thread::scope(|scope| {
            let delivery = scope.spawn(|| blog.deliver_or_find(&push));
            wait_until(part, || log_lines(part) > earlier);
            postgres.start();
            delivery.join().unwrap()
        });
        cutover.open_all_gates(&run);
        run.succeeds();
        delivered.succeeds();
        assert_eq!([shop.get("/"), blog.get("/")], [version, version]);
    }
    load.sees("v3");
    assert_eq!(load.finish(), ["v1", "v2", "v3"]);
}
