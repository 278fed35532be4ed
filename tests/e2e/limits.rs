//! Clients that are slow, large or many. `scripts/bench flood` measures the memory that they cost.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::http::Connection;
use crate::support::*;

fn send(cutover: &Cutover, bytes: &[u8]) -> TcpStream {
    let mut stream = Connection::open(cutover.port).unwrap().0.into_inner();
    // It may be closed before all is sent.
    stream.write_all(bytes).ok();
    stream
}

fn unfinished_hook(declared: usize, sent: usize) -> Vec<u8> {
    let head =
        format!("POST /hooks/shop HTTP/1.1\r\nhost: x\r\ncontent-length: {declared}\r\n\r\n");
    [head.into_bytes(), vec![b' '; sent]].concat()
}

/// Returns all that the server sends before it closes the connection.
fn read_until_closed(mut stream: TcpStream) -> String {
    let mut printed = Vec::new();
    let ended = stream.read_to_end(&mut printed);
    assert!(
        !ended.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
        "it was never closed"
    );
    text(&printed)
}

/// Whether the server closes the connection with no response, and does not leave it to time out.
fn is_evicted(stream: TcpStream) -> bool {
    let response = read_until_closed(stream);
    assert!(response.is_empty() || response.contains("408 Request Timeout"), "{response}");
    response.is_empty()
}

#[test]
fn unauthenticated_connections_are_limited_and_evict_only_each_other() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.cap_memory();
    let ping = |padding: usize| shop.hook("ping", &json!({"zen": " ".repeat(padding)})).status;
    let mut authenticated = Connection::open(cutover.port).unwrap();
    let bearer = [("authorization", format!("Bearer {}", cutover.token()))];
    assert_eq!(authenticated.send("GET /api/v1/apps", &bearer, b"").unwrap().status, 200);

    // On a busy machine the oldest can time out before the flood is complete, so it is repeated.
    let _large = wait_for("the oldest large body to be evicted", || {
        let mut large: Vec<_> =
            (0..3).map(|_| send(&cutover, &unfinished_hook(25 << 20, 24 << 20))).collect();
        is_evicted(large.remove(0)).then_some(large)
    });
    assert_eq!(ping(20 << 20), 200);

    let mut many = wait_for("one of the oldest connections to be evicted", || {
        let mut many: Vec<_> = (0..530).map(|_| send(&cutover, &unfinished_hook(100, 1))).collect();
        assert_eq!(ping(0), 200);
        // The server ranks them by when it read their headers, which is only roughly this order.
        let was_evicted = many.drain(..100).any(is_evicted);
        was_evicted.then_some(many)
    });
    let silent = send(&cutover, b"");
    let slow = send(&cutover, b"GET /healthz HTTP/1.1\r\n");
    assert_has(read_until_closed(many.pop().unwrap()), "408 Request Timeout");
    assert_eq!([read_until_closed(silent), read_until_closed(slow)], ["", ""]);
    assert_eq!(authenticated.send("GET /api/v1/apps", &bearer, b"").unwrap().status, 200);
}

#[test]
fn what_is_too_long_too_deep_or_too_often_wrong_is_refused() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.cap_memory();
    let long = format!("GET /healthz HTTP/1.1\r\ncookie: {}", "x".repeat((64 << 10) - 31));
    assert_has(read_until_closed(send(&cutover, long.as_bytes())), "431");
    assert_has(
        read_until_closed(send(&cutover, &unfinished_hook(1 << 40, 0))),
        "larger than 25 MB",
    );

    let deep = "[".repeat(1_000_000);
    assert_has(cutover.request("POST /api/v1/apps", &deep).body, "recursion limit");
    let push = format!(r#"{{"ignored": {deep}"#);
    assert_eq!(shop.post(&hook_headers("push", push.as_bytes()), push.as_bytes()).status, 400);

    // All at once, so that even a slow machine answers more than the limit within a second.
    let wrong = "POST /hooks/shop HTTP/1.1\r\nhost: x\r\ncontent-length: 0\r\n\r\n".repeat(500);
    let burst = format!("{wrong}GET /healthz HTTP/1.1\r\nconnection: close\r\n\r\n");
    wait_until("a 429", || {
        read_until_closed(send(&cutover, burst.as_bytes())).contains("429 Too Many Requests")
    });
    assert_eq!(shop.hook("ping", &json!({})).status, 200);
    assert_eq!(cutover.json("deliveries shop")["total"], 3);
}

#[test]
fn pushes_that_arrive_together_are_each_on_disk_when_answered() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let commit = |number: usize| format!("a{number:039}");
    let push = |number: usize| {
        json!({
            "ref": "refs/heads/main",
            "before": commit(number - 1),
            "after": commit(number),
        })
    };
    std::thread::scope(|scope| {
        for sender in 1..=16 {
            let shop = &shop;
            scope.spawn(move || {
                for round in 0..20 {
                    shop.deliver(&push(16 * round + sender));
                }
            });
        }
    });
    cutover.kill();
    assert_eq!(
        cutover
            .sql("SELECT DISTINCT runs.commit_sha FROM runs JOIN deliveries ON run_id = runs.id"),
        320
    );
}
