//! The health check.

use crate::support::*;

#[test]
fn the_probe_looks_like_a_visitor_and_any_other_redirect_fails() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.write("mode", "picky").pipeline("service: {health: {path: /up}}");
    shop.ship("v1").succeeds();

    shop.write("mode", "login").pipeline("service: {health: {path: /up, timeout: 3s}}");
    shop.fails_health_check("v2", "GET /up answered 302 Found, Location: /login");
    assert_eq!(shop.get("/"), "v1");

    shop.pipeline("");
    assert_has(shop.ship("v3").succeeds().log(), "GET / answered 302");
    shop.write("mode", "sick").pipeline("service: {health: {timeout: 3s}}");
    shop.fails_health_check("v4", "GET / answered 500");
}

#[test]
fn an_instance_that_exits_fails_at_once_with_its_last_output() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.write("mode", "crash").pipeline("service: {health: {timeout: 1h}}");
    let run = shop.ship("v1");
    assert_has(run.ends("failed"), "health: the new instance exited");
    assert_has(run.log(), "fatal: cannot open the ledger");
    assert_eq!(shop.visit("/").status, 503);
    assert_eq!(shop.containers().len(), 0);
    assert_eq!(cutover.listed("images", cutover.label()).len(), 0);

    shop.pipeline("service: {command: no-such-program}");
    assert_has(shop.ship("v2").ends("failed"), "the new instance exited");
}

#[test]
fn an_instance_that_never_answers_shows_its_output_as_it_comes_and_the_cause() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let talk = "echo first >&2; until [ -e /open ]; do sleep 0.1; done; echo second; sleep 1000";
    shop.pipeline(&format!("service: {{command: '{talk}', health: {{timeout: 1h}}}}"));
    let run = shop.ship("talks");
    wait_until("its error output", || run.log().contains("| first"));
    cutover.open_gate("cutover.app=shop");
    wait_until("its standard output", || run.log().contains("| second"));
    cutover.ok(&format!("cancel {}", run.id));

    for (command, cause) in [
        ("sleep 1000", "the app has not begun to listen on any port"),
        ("httpd -f -p 127.0.0.1:8000", "listens on 127.0.0.1:8000, which only its own container"),
        ("httpd -f -p 3000", "set `service.port: 3000`"),
    ] {
        shop.pipeline(&format!("service: {{command: '{command}', health: {{timeout: 2s}}}}"));
        shop.fails_health_check("silent", cause);
    }
}

#[test]
fn a_release_that_serves_visitors_worse_than_the_live_one_does_not_replace_it() {
    let cutover = Cutover::start_with(&["--interval", "health=1s"]);
    let store = cutover.app("store", "");
    let advice = "see that store.localhost is among the app's allowed hosts";
    store.write("mode", "picky");
    assert_has(
        store.ship("first").succeeds().log(),
        &format!("warning: a visitor's GET / on store.localhost is answered with 400: {advice}"),
    );
    cutover.event("health.unhealthy", advice);

    store.write("mode", "");
    store.ship("good").succeeds();
    store.write("mode", "picky");
    for service in ["", "health: {kind: tcp}", "strategy: recreate"] {
        store.pipeline(&format!("service: {{{service}}}"));
        assert_has(store.ship("refuses").ends("failed"), advice);
        assert_eq!(store.get("/"), "good");
    }

    store.write("mode", "deaf").pipeline("service: {health: {command: 'true', timeout: 5s}}");
    store.fails_health_check("deaf", "the health check passes, but a visitor gets no answer");
    store.write("mode", "errors").pipeline("service: {health: {kind: tcp, visit: /up}}");
    store.ship("elsewhere").succeeds();
}
