//! Whose turn it is, across restarts too.

use crate::support::*;

#[test]
fn a_server_takes_one_run_at_a_time_and_servers_run_side_by_side() {
    let cutover = Cutover::start();
    let (shop, blog) = (cutover.app("shop", ""), cutover.app("blog", ""));
    cutover.add_server("second", ports(4));
    let wiki = cutover.app("wiki", "--server second");
    shop.pipeline(GATE);
    let first = shop.ship("v1");
    first.reaches("gate");
    let second = blog.ship("v1");
    wiki.ship("v1").succeeds();
    assert_eq!([first.state(), second.state()], ["running", "pending"]);
    assert_has(cutover.ok("runs blog"), "queued");
    assert_eq!(cutover.api("servers/local")["queued"], 1);

    first.open("gate").succeeds();
    assert!(
        second.succeeds().view()["started_at"].as_str() >= first.view()["finished_at"].as_str()
    );
}

#[test]
fn a_kill_loses_neither_the_running_run_nor_the_queue() {
    let cutover = Cutover::start();
    let (shop, blog) = (cutover.app("shop", ""), cutover.app("blog", ""));
    shop.pipeline(GATE);
    let running = shop.ship("v1");
    let job = wait_for("the gate", || cutover.listed("ps", "cutover.job").pop());
    let queued = blog.ship("v1");
    cutover.kill();
    cutover.resume();
    wait_until("the stage to begin again", || {
        !cutover.listed("ps -a", "cutover.job").contains(&job)
    });
    running.open("gate").succeeds();
    queued.succeeds();
    assert_eq!([shop.get("/"), blog.get("/")], ["v1", "v1"]);
    assert_eq!((shop.runs().len(), blog.runs().len()), (1, 1));
}

#[test]
fn a_cancelled_run_is_undone_and_lets_the_next_one_go() {
    let cutover = Cutover::start();
    let (shop, blog) = (cutover.app("shop", ""), cutover.app("blog", ""));
    shop.pipeline("stages:\n  gate: {run: sleep 1000, needs: health, before: switch}");
    let running = shop.ship("v1");
    running.reaches("gate");
    let (dropped, next) = (shop.run(&cutover.ok("deploy shop --detach")), blog.ship("v1"));
    cutover.ok(&format!("cancel {}", dropped.id));
    cutover.ok(&format!("cancel {}", running.id));
    assert_eq!([running.ends("cancelled"), dropped.ends("cancelled")], ["cancelled by hand"; 2]);
    next.succeeds();
    assert_eq!((shop.containers().len(), cutover.listed("ps -a", "cutover.job").len()), (0, 0));
    assert_has(cutover.fails(&format!("cancel {}", next.id)), "has already ended");
}
