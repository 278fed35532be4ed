//! What visitors see while versions change.

use crate::support::http::Connection;
use crate::support::load::Load;
use crate::support::*;

#[test]
fn ten_pushes_under_load_lose_no_request() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--register-webhook");
    shop.push("v00");
    shop.nth_run(1).succeeds();

    let load = Load::heavy(&shop);
    for number in 1..=10 {
        let version = format!("v{number:02}");
        shop.push(&version);
        shop.nth_run(number + 1).succeeds();
        load.sees(&version);
    }
    assert_eq!(load.finish().len(), 11);
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn failed_deploys_and_a_rollback_under_load_lose_no_request() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();

    let load = Load::heavy(&shop);
    shop.write("mode", "crash");
    shop.ship("crashes").ends("failed");
    shop.write("mode", "")
        .pipeline("stages:\n  smoke: {run: exit 1, needs: switch, before: drain}");
    shop.ship("withdrawn").ends("failed");
    assert_eq!(shop.get("/"), "v2");
    assert_eq!(shop.view()["live"]["version"], 2);
    cutover.ok("rollback shop");
    load.sees("v1");
    assert_eq!(load.finish(), ["v1", "v2", "withdrawn"]);
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn a_ten_second_request_in_flight_is_answered_by_the_old_version() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    shop.pipeline(&format!("service: {{drain: 2m}}\n{GATE_BEFORE_SWITCH}"));
    let run = shop.ship("new");
    run.reaches("gate");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| shop.get("/sleep/10"));
        wait_until("the request to arrive", || shop.get("/held") == "1");
        run.open("gate").succeeds();
        assert_eq!(slow.join().unwrap(), "old");
    });
    assert_eq!(shop.get("/"), "new");
}

#[test]
fn drain_waits_for_an_open_request_and_no_longer() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {drain: 1h}");
    shop.ship("old").succeeds();
    let old_port = shop.live_port();
    std::thread::scope(|scope| {
        let held = scope.spawn(|| shop.get("/hold"));
        wait_until("the request to arrive", || shop.get("/held") == "1");
        let run = shop.ship("new");
        run.reaches("drain");
        assert_eq!(shop.get("/"), "new");
        assert_eq!(shop.containers().len(), 2);
        http::request(old_port, "GET /release", &[], b"").unwrap();
        assert_eq!(held.join().unwrap(), "old");
        run.succeeds();
    });
}

#[test]
fn an_instance_that_exceeds_its_drain_time_gets_sigterm_and_is_then_killed() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {drain: 5s, volumes: {data: /data}}");
    shop.dockerfile(
        r#"CMD ["sh", "-c", "trap 'echo TERM >/data/got' TERM; server & while :; do wait; done"]"#,
    );
    shop.ship("old").succeeds();
    let mut socket = Connection::upgraded(shop.http_port, shop.domain());

    assert_has(shop.ship("new").succeeds().log(), "1 request(s) still open after 5s");
    assert_eq!(shop.get("/file/data/got"), "TERM\n");
    assert!(!socket.echoes() && shop.containers().len() == 1);
}

#[test]
fn another_apps_websocket_stays_open() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let chat = cutover.app("chat", "");
    chat.ship("v1").succeeds();
    let mut socket = Connection::upgraded(chat.http_port, chat.domain());
    for version in ["v1", "v2"] {
        shop.ship(version).succeeds();
        assert!(socket.echoes());
    }
    cutover.ok("app set shop --tls internal");
    assert!(socket.echoes(), "that reloads Caddy, which must not close it either");
}

#[test]
fn apps_and_domains_are_added_under_load_and_no_request_is_lost() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("shop").succeeds();
    let visit = |domain: &str| {
        http::request(shop.http_port, "GET /", &[("host", domain.into())], b"").unwrap()
    };

    let load = Load::heavy(&shop);
    let gone = cutover.app("gone", "");
    let blog = cutover.app("blog", "");
    assert_eq!(blog.visit("/").status, 503);
    gone.ship("gone").succeeds();
    blog.ship("v1").succeeds();
    blog.ship("v2").succeeds();
    cutover.ok("domain add shop more.localhost");
    assert_eq!(visit("More.localhost:80").body, "shop");
    assert_eq!(blog.get("/"), "v2");
    cutover.ok("app remove gone --yes");
    let wiki = cutover.app("wiki", "");
    assert_eq!([gone.visit("/").status, wiki.visit("/").status], [404, 503]);
    for other in ["ore.localhost", "more.localhost=1", "more.localhost.evil"] {
        assert_eq!(visit(other).status, 404, "{other}");
    }
    assert_eq!(load.finish(), ["shop"]);

    cutover.kill();
    docker(&["restart", &cutover.listed("ps", "cutover.server").remove(0)]);
    blog.wait_until_serving("v2");

    // More replicas take a reload, after which the configuration names everything.
    cutover.resume();
    blog.pipeline("service: {replicas: 2}");
    blog.ship_or_find("v3").succeeds();
    assert_eq!(visit("more.localhost").body, "shop");
    assert_eq!(blog.get("/"), "v3");
    cutover.ok("domain remove shop more.localhost");
    assert_eq!(visit("more.localhost").status, 404);
}
