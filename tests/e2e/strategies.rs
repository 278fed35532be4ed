//! Rolling, canary and recreate, and what follows a switch.

use std::collections::BTreeSet;

use crate::support::load::Load;
use crate::support::*;

/// Waits until the canary has traffic.
fn wait_for_canary(run: &Run) {
    run.reaches("switch");
    wait_until("the canary", || run.view()["canary"].is_object());
}

#[test]
fn rolling_replaces_one_at_a_time_and_puts_all_back_if_a_later_one_fails() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let smoke = "printf 'GET /env/CUTOVER_INSTANCE HTTP/1.0\\r\\n\\r\\n' | \
                 nc $(echo ${CUTOVER_INSTANCE_URL#http://} | tr : ' ') >/answer
        echo smoked $(tail -n1 /answer); [ $(cat /app/version).$(tail -n1 /answer) != bad.blue.2 ]";
    shop.pipeline(&format!(
        "service: {{replicas: 3, strategy: rolling}}\n\
         stages:\n  smoke: {{run: {}, needs: health, before: switch}}",
        json!(smoke)
    ));
    shop.ship("v1").succeeds();
    let answering: BTreeSet<_> = (0..100).map(|_| shop.get("/env/CUTOVER_INSTANCE")).collect();
    assert_eq!(answering, ["blue", "blue.2", "blue.3"].map(String::from).into());

    let load = Load::heavy(&shop);
    let log = shop.ship("v2").succeeds().log();
    for expected in [
        "smoke     | smoked green\n",
        "traffic goes to green, blue, blue.2",
        "smoke#3   | smoked green.3",
    ] {
        assert_has(&log, expected);
    }
    let run = shop.ship("bad");
    assert_has(run.ends("failed"), "smoke#2");
    assert_has(run.log(), "bringing v2 back");
    assert_eq!(load.finish(), ["bad", "v1", "v2"]);
    assert!((0..50).all(|_| shop.get("/") == "v2") && shop.containers().len() == 3);
}

#[test]
fn a_canary_is_evaluated_by_its_errors_and_its_latency() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--strategy canary");
    shop.pipeline(
        "service: {health: {path: /up}, canary: {steps: [20, 60], hold: 1s, max_slowdown: 1000}}",
    );
    shop.ship("v1").succeeds();
    let load = Load::on(&shop);
    let run = shop.ship("v2");
    assert_eq!(run.succeeds().log().matches("the canary passed").count(), 2);
    assert_eq!(run.view()["canary"]["percent"], 60);

    shop.write("mode", "slow").pipeline(
        "service: {health: {path: /up}, canary: {steps: 50, hold: 1h, max_latency: 2s, \
         max_slowdown: 1000}}",
    );
    assert_has(shop.ship("slow").ends("failed"), "the canary failed: p95 above 2s (new: ");
    assert_eq!(load.finish(), ["slow", "v1", "v2"]);

    shop.write("mode", "errors");
    let run = shop.ship("errors");
    wait_for_canary(&run);
    wait_until("the canary's result", || {
        for _ in 0..20 {
            shop.visit("/");
        }
        run.state() != "running"
    });
    let reason = run.ends("failed");
    assert!(
        reason.contains("more than 2.0% 5xx")
            && reason.contains("100.0% 5xx")
            && reason.contains(" 0.0% 5xx"),
        "{reason}"
    );
    assert!((0..50).all(|_| shop.get("/") == "v2") && shop.containers().len() == 1);
}

#[test]
fn a_canary_with_too_little_traffic_is_inconclusive_and_sticks_to_visitors() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let pipeline = |timeout| {
        format!(
            "service: {{strategy: canary, canary: {{steps: [25, 50], hold: 1s, \
             min_requests: 9999, timeout: {timeout}}}}}"
        )
    };
    shop.pipeline(&pipeline("1s"));
    shop.ship("old").succeeds();
    assert_has(
        shop.ship("unseen").ends("cancelled"),
        "the canary is inconclusive, with 0 of the 9999 requests",
    );

    shop.pipeline(&pipeline("1h"));
    let cancelled = shop.ship("unwanted");
    wait_for_canary(&cancelled);
    cutover.ok(&format!("cancel {}", cancelled.id));
    cancelled.ends("cancelled");
    assert_eq!(shop.get("/"), "old");
    assert_eq!(shop.containers().len(), 1);

    let run = shop.ship("new");
    wait_until("the wait", || {
        run.view()["reason"].as_str().is_some_and(|reason| reason.contains("cutover promote"))
    });
    let visit = |cookie: String| {
        http::request(shop.http_port, "GET /", &[("host", shop.domain()), ("cookie", cookie)], b"")
            .unwrap()
    };
    let share = (0..=255)
        .filter(|bucket| visit(format!("cutover_bucket={bucket:02x}")).body == "new")
        .count();
    assert_eq!(share, 64);
    for junk in ["", "cutover_bucket={env.PATH}", "cutover_bucket=') || true"] {
        let first = visit(junk.into());
        let cookie = first.header("set-cookie").unwrap().split(';').next().unwrap();
        assert!(
            first.status == 200
                && cookie.len() == 17
                && (0..10).all(|_| visit(cookie.into()).body == first.body)
        );
    }
    cutover.ok(&format!("promote {}", run.id));
    run.succeeds();
    let answer = visit("cutover_bucket=ff".into());
    assert_eq!(answer.body, "new");
    assert_eq!(answer.header("set-cookie"), None);
}

#[test]
fn recreate_answers_503_in_the_gap_and_brings_the_old_release_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--strategy recreate");
    shop.ship("old").succeeds();
    shop.write("mode", "crash");
    shop.ship("bad").ends("failed");
    assert_eq!(shop.get("/"), "old");

    shop.write("mode", "").pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("new");
    run.reaches("gate#2");
    let gap = shop.visit("/");
    assert_eq!(gap.status, 503);
    assert_eq!(gap.header("retry-after"), Some("5"));
    assert_eq!(shop.containers().len(), 1);
    run.open("gate#2").succeeds();
    assert_eq!(shop.get("/"), "new");
}

#[test]
fn the_watch_period_rolls_back_automatically_and_does_not_block_the_queue() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let other = cutover.app("other", "");
    shop.pipeline("service: {watch: 1h, health: {path: /up}}");
    shop.ship("v1").succeeds();
    shop.write("mode", "errors");
    let bad = shop.ship("errors");
    bad.succeeds();
    other.pipeline(GATE);
    let busy = other.ship("v1");
    busy.reaches("gate");
    wait_until("the rollback", || shop.visit("/").body == "v1");
    assert_has(shop.nth_run(3).succeeds().log(), "still warm");
    assert_has(bad.ends("rolled_back"), "v2 had more than 2.0% 5xx");
    busy.open("gate").succeeds();

    shop.write("mode", "");
    let dying = shop.ship("dies");
    dying.succeeds();
    http::request(shop.live_port(), "GET /exit", &[], b"").ok();
    shop.nth_run(5).succeeds();
    assert_has(dying.ends("rolled_back"), "v3 died");

    shop.pipeline("service: {watch: 2s}");
    shop.ship("fine").succeeds();
    wait_until("the watch to end", || shop.view()["live"]["standby"].is_null());
    assert_eq!(shop.get("/"), "fine");
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn a_warm_rollback_is_only_a_switch_unless_a_secret_has_changed() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {keep_warm: true}");
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    let both = shop.containers();
    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v1");
    assert_eq!(shop.containers(), both);
    assert_eq!(both.len(), 2);

    cutover.set_secret("shop KEY", "fresh-value");
    cutover.ok("rollback shop --to 2");
    assert_eq!([shop.get("/"), shop.get("/env/KEY")], ["v2", "fresh-value"]);
}
