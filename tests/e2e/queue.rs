//! A server's queue across a kill and a cancel. `src/tests/http/queue.rs` has the other cases.

use crate::support::*;

#[test]
fn a_kill_loses_neither_the_running_run_nor_the_queue() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    shop.pipeline(GATE);
    let running = shop.ship("v1");
    let job = running.job("gate");
    let queued = blog.ship("v1");
    assert_eq!([running.state(), queued.state()], ["running", "pending"]);

    cutover.kill();
    cutover.resume();
    wait_until("the stage to begin again", || {
        !cutover.listed("ps -a", "cutover.job").contains(&job)
    });
    running.open("gate").succeeds();
    queued.succeeds();
    assert_eq!([shop.get("/"), blog.get("/")], ["v1", "v1"]);
    assert_eq!([shop.runs().len(), blog.runs().len()], [1, 1]);
}

#[test]
fn a_cancelled_run_leaves_no_container_and_lets_the_next_one_start() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    shop.pipeline("stages:\n  gate: {run: sleep 1000, needs: health, before: switch}");
    let running = shop.ship("v1");
    running.job("gate");
    let next = blog.ship("v1");

    cutover.ok(&format!("cancel {}", running.id));
    assert_eq!(running.ends("cancelled"), "cancelled by hand");
    next.succeeds();
    assert_eq!(shop.containers().len(), 0);
    assert_eq!(cutover.listed("ps -a", "cutover.job").len(), 0);
}
