//! A server that is slow to answer. Cutover must not take the time that passes for good news.

use std::time::Duration;

use super::support::*;
use crate::testing::CrashingInstance;

#[test]
fn a_crashing_worker_fails_its_deploy_and_its_output_is_shown() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();

    // Two inspections take longer than a worker must stay up, and its output is as slow to come.
    cutover.servers.world.lock().unwrap().crashing_instance = Some(CrashingInstance {
        seat: "green.jobs",
        output: "fatal: no queue\n",
        response_time: Duration::from_millis(1600),
        restarts: 0,
    });
    shop.pipeline("service: {workers: {jobs: {command: work}}}");
    let run = shop.ship("v2");
    assert_eq!(run.ends("failed"), "health: the new instance exited and was restarted");
    assert_eq!(run.log().matches("fatal: no queue").count(), 1, "{}", run.log());
    assert_eq!(shop.served_version(), "v1");
}

#[test]
fn a_crashing_canary_fails_although_its_hold_is_shorter_than_an_inspection() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.pipeline(
        "service: {strategy: canary, canary: {steps: [25], hold: 20ms, min_requests: 1}}\n\
         stages: {gate: {run: wait, needs: health, before: switch}}",
    );
    let run = shop.ship("v2");
    run.reaches("gate");

    cutover.servers.world.lock().unwrap().crashing_instance = Some(CrashingInstance {
        seat: "green",
        output: "",
        response_time: Duration::from_millis(200),
        restarts: 0,
    });
    run.open("gate");
    assert_eq!(run.ends("failed"), "switch: the canary failed: it exited and was restarted");
    assert_eq!(shop.served_version(), "v1");
}

#[test]
fn one_slow_count_of_zero_open_requests_does_not_end_a_drain() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();

    // The router counts a request a moment after it has chosen the old instance for it.
    let counts = [(0, Duration::from_millis(500)), (1, Duration::ZERO), (0, Duration::ZERO)];
    cutover.servers.world.lock().unwrap().open_request_counts = counts.into();
    shop.ship("v2").succeeds();
    assert_eq!(cutover.world().open_request_counts, []);
}
