//! Each server's queue of runs.

use super::support::*;

#[test]
fn a_server_takes_one_run_at_a_time() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    cutover.add_server("second");
    let wiki = cutover.app("wiki", "--server second");
    shop.pipeline(GATE);
    let first = shop.ship("v1");
    first.reaches("gate");
    let second = blog.ship("v1");

    // The other server does not wait. Its run also shows that the engine has read the queue.
    wiki.ship("v1").succeeds();
    assert_eq!([first.state(), second.state()], ["running", "pending"]);
    assert_has(cutover.ok("runs blog"), "queued");
    assert_eq!(cutover.api("servers/local")["queued"], 1);

    let first = first.open("gate").succeeds().view();
    let second = second.succeeds().view();
    assert!(second["started_at"].as_str() >= first["finished_at"].as_str());
}

#[test]
fn a_queued_run_can_be_cancelled_and_the_next_one_takes_its_place() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    shop.pipeline(GATE);
    let running = shop.ship("v1");
    running.reaches("gate");
    let queued = shop.run(&cutover.ok("deploy shop --detach"));
    let next = blog.ship("v1");

    cutover.ok(&format!("cancel {}", queued.id));
    assert_eq!(queued.ends("cancelled"), "cancelled by hand");
    running.open("gate").succeeds();
    next.succeeds();
}

#[test]
fn a_run_that_has_ended_cannot_be_cancelled() {
    let cutover = Cutover::start();
    let run = cutover.app("shop", "").ship("v1");
    run.succeeds();
    assert_has(cutover.fails(&format!("cancel {}", run.id)), "has already ended");
}
