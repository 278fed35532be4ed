//! Receiving webhooks.

use super::support::*;

#[test]
fn a_bad_signature_is_refused_and_queues_nothing() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let body = shop.push("v1").to_string();
    let of_another_body = format!("sha256={}", sign(b"another body"));
    let without_prefix = sign(body.as_bytes());
    let signatures =
        [None, Some(""), Some("sha256="), Some(&*of_another_body), Some(&*without_prefix)];
    for signature in signatures {
        let mut headers =
            vec![("x-github-event", "push".to_owned()), ("x-gitlab-token", SECRET.into())];
        headers.extend(signature.map(|signature| ("x-hub-signature-256", signature.into())));
        let answer = shop.post(&headers, body.as_bytes());
        assert_eq!(answer.status, 401);
        assert_eq!(answer.header("content-type"), Some("application/problem+json"));
    }
    assert_eq!(shop.runs().len(), 0);
    assert_eq!(cutover.json("deliveries shop")["total"], 1, "only the latest is kept");
    assert_has(cutover.ok("deliveries shop"), "check the webhook's secret");
}

#[test]
fn a_webhook_that_starts_no_run_is_answered_with_the_reason() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let push = shop.push("v1");
    let push_with = |key: &str, value: &str| {
        let mut changed = push.clone();
        changed[key] = value.into();
        changed
    };
    for (event, payload, reason) in [
        ("ping", json!({"zen": "Keep it simple."}), "ping"),
        ("issues", json!({}), "issues events start no run"),
        ("push", push_with("ref", "refs/heads/feature"), "branch feature is not the app's branch"),
        ("push", push_with("ref", "refs/tags/main"), "tag main is not covered"),
        ("push", push_with("after", &"0".repeat(40)), "refs/heads/main was deleted"),
        ("push", shop.push("docs [Skip CI]"), "[skip ci]"),
    ] {
        let answer = shop.hook(event, &payload);
        assert_eq!(answer.status, 200);
        assert_has(answer.json()["reason"].as_str().unwrap(), reason);
        assert_has(cutover.ok("deliveries shop"), reason);
    }
    assert_eq!(shop.runs().len(), 0);
}

#[test]
fn a_malformed_payload_is_refused() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let option_as_commit = br#"{"ref": "refs/heads/main", "after": "--upload-pack=x"}"#;
    for body in [&b"{"[..], b"", b"payload=%7B", option_as_commit] {
        assert_eq!(shop.post(&hook_headers("push", body), body).status, 400);
    }
    assert_eq!(shop.runs().len(), 0);
}

#[test]
fn a_payload_over_25_mib_is_refused() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let too_large = vec![b' '; (25 << 20) + 1];
    assert_eq!(shop.post(&hook_headers("push", &too_large), &too_large).status, 413);
    assert_eq!(shop.runs().len(), 0);
}

#[test]
fn a_webhook_for_an_unknown_app_is_not_found() {
    let cutover = Cutover::start();
    assert_eq!(cutover.request_without_token("POST /hooks/nobody", "{}").status, 404);
}

#[test]
fn a_push_is_one_run_whether_it_is_sent_as_a_form_or_as_json_or_again() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline(GATE);
    let push = shop.push("v1 a+b & c");
    let form = serde_urlencoded::to_string([("payload", push.to_string())]).unwrap();
    let mut headers = hook_headers("push", form.as_bytes());
    headers.push(("content-type", "application/x-www-form-urlencoded".into()));
    let run = shop.queued(shop.post(&headers, form.as_bytes()));
    assert_eq!(run.view()["commit_message"], "v1 a+b & c");
    assert_eq!(shop.hook("push", &push).json()["outcome"], "duplicate");
    run.open("gate").succeeds();

    shop.ship("v2");
    let redelivery = shop.post(&headers, form.as_bytes());
    assert_eq!(redelivery.json()["run_id"], run.id, "a redelivery keeps its id");
    assert_eq!(shop.runs().len(), 2);
}

#[test]
fn concurrent_deliveries_of_a_push_start_one_run() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline(GATE);
    let push = shop.push("v1");
    let mut statuses = std::thread::scope(|scope| {
        let senders = [(); 8].map(|()| scope.spawn(|| shop.hook("push", &push).status));
        senders.map(|sender| sender.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 200, 200, 200, 200, 202]);
    assert_eq!(shop.runs().len(), 1);
}
