//! Events, outbound webhooks and the audit log.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Stdio;

use crate::support::*;

/// Answers the next request with `status`, and returns its head and its body.
fn receive(listener: &TcpListener, status: u16) -> (String, String) {
    listener.set_nonblocking(true).unwrap();
    let mut stream = BufReader::new(wait_for("a webhook", || listener.accept().ok()).0);
    let head: Vec<_> =
        stream.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let mut body = vec![
        0;
        head.iter()
            .find_map(|line| line.strip_prefix("content-length: "))
            .unwrap()
            .parse()
            .unwrap()
    ];
    stream.read_exact(&mut body).unwrap();
    write!(
        stream.get_mut(),
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
    )
    .unwrap();
    (head.join("\n"), text(&body))
}

#[test]
fn events_are_followed_across_a_restart_and_resumed_by_id() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let mut following =
        Process(cutover.command("events -f").stdout(Stdio::piped()).spawn().unwrap());
    let mut kinds = BufReader::new(following.0.stdout.take().unwrap())
        .lines()
        .map(|line| line.unwrap().split("  ").nth(2).unwrap().to_owned());
    shop.ship("v1").succeeds();
    assert_eq!(kinds.by_ref().take(2).collect::<Vec<_>>(), ["deploy.started", "deploy.succeeded"]);
    cutover.kill();
    cutover.resume();
    shop.ship_or_find("v2").succeeds();
    cutover.ok("rollback shop");
    shop.write("mode", "crash");
    shop.ship("v3").ends("failed");
    shop.pipeline(GATE);
    shop.ship("v4").reaches("gate");
    cutover.ok("cancel shop");
    let endings: Vec<_> = kinds.take(8).filter(|kind| kind != "deploy.started").collect();
    assert_eq!(
        endings,
        ["deploy.succeeded", "deploy.rolled_back", "deploy.failed", "deploy.cancelled"]
    );

    let mut stream = http::Connection::open(cutover.port).unwrap().0;
    write!(stream.get_mut(), "GET /api/v1/events/stream HTTP/1.0\r\nauthorization: Bearer {}\r\nlast-event-id: 8\r\n\r\n", cutover.token()).unwrap();
    let ids = stream.lines().map(Result::unwrap).filter(|line| line.starts_with("id: "));
    assert_eq!(ids.take(2).collect::<Vec<_>>(), ["id: 9", "id: 10"]);
}

#[test]
fn webhooks_are_signed_retried_and_kept_in_order() {
    let cutover = Cutover::start();
    let [plain, chat] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let url =
        |listener: &TcpListener| format!("http://{}/private-path", listener.local_addr().unwrap());
    let shop = cutover.app("shop", "");
    cutover.ok(&format!("webhook add plain {} --secret-file webhook-secret", url(&plain)));
    cutover.ok(&format!("webhook add chat {} --format chat --event '*.started'", url(&chat)));
    assert_has(
        cutover.fails(&format!("webhook add typo {} --event deploy.succeded", url(&chat))),
        "matches none of",
    );
    shop.ship("v1 for <!channel>").succeeds();

    let (_, refused) = receive(&plain, 503);
    wait_until("the error", || cutover.ok("webhook list").contains("answered 503"));
    let (head, body) = receive(&plain, 200);
    assert_has(head, &format!("x-cutover-signature-256: sha256={}", sign(body.as_bytes())));
    assert!(body == refused && body.contains("deploy.started"), "{body}");
    assert_has(receive(&plain, 204).1, "deploy.succeeded");

    let message: Value = serde_json::from_str(&receive(&chat, 200).1).unwrap();
    assert_has(message["text"].as_str().unwrap(), "v1 for &lt;!channel&gt; http://127.0.0.1");
    assert_has(message["content"].as_str().unwrap(), "shop deploy.started");
    assert_lacks(cutover.database() + &cutover.json("webhook list").to_string(), "private-path");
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

#[test]
fn the_audit_log_has_who_and_what_and_no_value() {
    let cutover = Cutover::start();
    cutover.app("shop", "");
    let token = cutover.ok("token add release-bot --role admin");
    cutover.ok(&format!("env set shop THEME=midnight --token {token}"));
    cutover.set_secret("shop PASSWORD", "hunter22");
    cutover.fails("deploy nowhere");
    let audit = cutover.json("audit");
    let entry =
        |age: usize| json!(["actor", "action", "fields"].map(|field| &audit["items"][age][field]));
    assert_has(entry(0).to_string(), r#"["admin","PUT apps/shop/secrets/PASSWORD"#);
    assert_eq!(entry(1), json!(["release-bot", "PATCH apps/shop/env", ["THEME"]]));
    for value in ["hunter22", "midnight", SECRET, &token] {
        assert_lacks(audit.to_string(), value);
    }
}
