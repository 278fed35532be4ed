//! The health check.

use crate::support::*;

#[test]
fn the_probe_looks_like_a_visitor_and_any_other_redirect_fails() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.write("mode", "picky").pipeline("service: {health: {path: /up}}");
    shop.ship("v1").succeeds();

    shop.write("mode", "login").pipeline("service: {health: {path: /up, timeout: 3s}}");
    assert_has(shop.ship("v2").ends("failed"), "GET /up answered 302 Found, Location: /login");
    assert_eq!(shop.get("/"), "v1");

    shop.pipeline("");
    assert_has(shop.ship("v3").succeeds().log(), "GET / answered 302");
    shop.write("mode", "sick").pipeline("service: {health: {timeout: 3s}}");
    assert_has(shop.ship("v4").ends("failed"), "GET / answered 500");
}

#[test]
fn an_instance_that_exits_fails_at_once_with_its_last_output() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.write("mode", "crash").pipeline("service: {health: {timeout: 1h}}");
    let run = shop.ship("v1");
    assert_has(run.ends("failed"), "health: the new instance exited");
    assert_has(run.log(), "fatal: cannot open the ledger");
    assert_eq!((shop.visit("/").status, shop.containers().len()), (503, 0));
    assert_eq!(cutover.listed("images", cutover.label()).len(), 0);

    shop.dockerfile(r#"CMD ["sleep", "1000"]"#).pipeline("service: {health: {timeout: 1s}}");
    assert_has(shop.ship("v2").ends("failed"), "must listen on 0.0.0.0, port 8000");
}

#[test]
fn after_a_failure_the_live_instance_is_restarted_only_if_it_is_unwell() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    let started = || docker(&["inspect", "-f", "{{.State.StartedAt}}", &shop.containers()[0]]);
    let first_start = started();
    shop.write("mode", "crash");
    shop.ship("v2").ends("failed");
    assert_eq!(started(), first_start);

    shop.get("/sicken");
    shop.ship("v3").ends("failed");
    wait_until("v1 to be well again", || shop.visit("/").body == "v1");
}
