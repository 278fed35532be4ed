//! The event stream, and outbound webhooks.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use super::support::*;

#[test]
fn each_way_that_a_run_ends_has_its_own_event() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let follower = cutover.follow("events -f");
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    cutover.ok("rollback shop");
    shop.dockerfile("RUN exit 1");
    shop.ship("v3").ends("failed");
    shop.dockerfile("").pipeline(GATE);
    shop.ship("v4").reaches("gate");
    cutover.ok("cancel shop");

    let lines = follower.lines(10);
    let kinds: Vec<_> = lines.iter().map(|line| line.split("  ").nth(2).unwrap()).collect();
    let expected = ["succeeded", "succeeded", "rolled_back", "failed", "cancelled"]
        .map(|result| ["deploy.started".to_owned(), format!("deploy.{result}")]);
    assert_eq!(kinds, expected.concat());
}

#[test]
fn the_stream_resumes_after_the_last_event_id() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();

    let mut stream = http::Connection::open(cutover.port).unwrap().0;
    let request = format!(
        "GET /api/v1/events/stream HTTP/1.0\r\n\
         authorization: Bearer {}\r\n\
         last-event-id: 2\r\n\r\n",
        cutover.token()
    );
    stream.get_mut().write_all(request.as_bytes()).unwrap();
    let ids = stream.lines().map(Result::unwrap).filter(|line| line.starts_with("id: "));
    assert_eq!(ids.take(2).collect::<Vec<_>>(), ["id: 3", "id: 4"]);
}

/// An HTTP server that receives outbound webhooks.
struct Receiver(TcpListener);

struct Request {
    head: String,
    body: String,
}

impl Receiver {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn url(&self) -> String {
        format!("http://{}/private-path", self.0.local_addr().unwrap())
    }

    /// Waits for the next request, and answers it with `status`.
    fn answer(&self, status: u16) -> Request {
        let (stream, _) = wait_for("a webhook", || self.0.accept().ok());
        let mut stream = BufReader::new(stream);
        let lines = stream.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        let response =
            format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
        stream.get_mut().write_all(response.as_bytes()).unwrap();
        Request { head: head.join("\n"), body: text(&body) }
    }
}

#[test]
fn webhooks_are_signed_retried_and_kept_in_order() {
    let cutover = Cutover::start();
    let receiver = Receiver::start();
    let shop = cutover.app("shop", "");
    let secret = cutover.file("secret", SECRET);
    cutover.ok(&format!("webhook add plain {} --secret-file {secret}", receiver.url()));
    shop.ship("v1").succeeds();

    let refused = receiver.answer(503);
    wait_until("the error", || cutover.ok("webhook list").contains("answered 503"));
    let retried = receiver.answer(200);
    let signature = sign(retried.body.as_bytes());
    assert_has(retried.head, &format!("x-cutover-signature-256: sha256={signature}"));
    assert_eq!(retried.body, refused.body);
    assert_has(retried.body, "deploy.started");
    assert_has(receiver.answer(204).body, "deploy.succeeded");
}

#[test]
fn a_chat_webhook_gets_an_escaped_message_with_a_link() {
    let cutover = Cutover::start();
    let receiver = Receiver::start();
    let shop = cutover.app("shop", "");
    cutover.ok(&format!("webhook add chat {} --format chat --event '*.started'", receiver.url()));
    shop.ship("v1 for <!channel>").succeeds();

    let message: Value = serde_json::from_str(&receiver.answer(200).body).unwrap();
    assert_has(message["text"].as_str().unwrap(), "v1 for &lt;!channel&gt; http://127.0.0.1");
    assert_has(message["content"].as_str().unwrap(), "shop deploy.started");
}

#[test]
fn a_webhook_for_an_unknown_event_is_refused() {
    let cutover = Cutover::start();
    let receiver = Receiver::start();
    let line = format!("webhook add typo {} --event deploy.succeded", receiver.url());
    assert_has(cutover.fails(&line), "matches none of");
}

#[test]
fn a_webhooks_path_is_neither_stored_in_the_clear_nor_listed_even_after_an_error() {
    let cutover = Cutover::start();
    let receiver = Receiver::start();
    cutover.ok(&format!("webhook add plain {}", receiver.url()));
    cutover.app("shop", "").ship("v1").succeeds();
    receiver.answer(503);
    wait_until("the error", || cutover.ok("webhook list").contains("answered 503"));
    assert_lacks(cutover.database(), "private-path");
    assert_lacks(cutover.json("webhook list").to_string(), "private-path");
}
