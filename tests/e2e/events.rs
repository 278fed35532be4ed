//! Following events and logs. `src/tests/http/events.rs` has the other cases.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::*;

#[test]
fn events_are_followed_across_a_restart() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let mut follower =
        Process(cutover.command("events -f").stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
    let mut next_kind = || lines.next().unwrap().unwrap().split("  ").nth(2).unwrap().to_owned();
    shop.ship("v1").succeeds();
    assert_eq!([next_kind(), next_kind()], ["deploy.started", "deploy.succeeded"]);

    cutover.kill();
    cutover.resume();
    shop.write("mode", "crash");
    shop.ship_or_find("v2").ends("failed");
    assert_eq!([next_kind(), next_kind()], ["deploy.started", "deploy.failed"]);
}

#[test]
fn a_secret_that_is_changed_stays_masked_while_an_instance_has_it() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop PASSWORD", "hunter22");
    shop.ship("v1").succeeds();
    cutover.set_secret("shop PASSWORD", "hunter33");
    shop.get("/print/PASSWORD");
    wait_until("the line", || cutover.ok("app logs shop").contains("PASSWORD is"));
    assert_has(cutover.ok("app logs shop"), "PASSWORD is ***");
    assert_eq!(cutover.api("apps/shop/secrets")["total"], 1);
}
