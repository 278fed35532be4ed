//! Receiving webhooks.

use std::net::TcpListener;

use crate::support::*;

#[test]
fn a_bad_signature_is_refused_and_queues_nothing() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let body = shop.push("v1").to_string();
    let wrong = format!("sha256={}", sign(b"another body"));
    for signature in [None, Some(""), Some("sha256="), Some(&*wrong), Some(&*sign(body.as_bytes()))]
    {
        let mut headers =
            vec![("x-github-event", "push".to_owned()), ("x-gitlab-token", SECRET.into())];
        headers.extend(signature.map(|signature| ("x-hub-signature-256", signature.into())));
        let answer = shop.post(&headers, body.as_bytes());
        assert_eq!(
            (answer.status, answer.header("content-type")),
            (401, Some("application/problem+json"))
        );
    }
    assert_eq!(shop.runs().len(), 0);
    assert_eq!(cutover.json("deliveries shop")["total"], 1, "only the latest is kept");
    assert_has(cutover.ok("deliveries shop"), "check the webhook's secret");
}

#[test]
fn what_calls_for_no_run_is_answered_with_the_reason() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let push = shop.push("v1");
    let with = |key: &str, value: Value| {
        let mut changed = push.clone();
        changed[key] = value;
        changed
    };
    for (event, payload, reason) in [
        ("ping", json!({"zen": "Keep it simple."}), "ping"),
        ("issues", json!({}), "issues events start no run"),
        (
            "push",
            with("ref", json!("refs/heads/feature")),
            "branch feature is not the app's branch",
        ),
        ("push", with("ref", json!("refs/tags/main")), "tag main is not covered"),
        ("push", with("after", json!("0".repeat(40))), "refs/heads/main was deleted"),
        ("push", shop.push("docs [Skip CI]"), "[skip ci]"),
    ] {
        let answer = shop.hook(event, &payload);
        assert_eq!(answer.status, 200);
        assert_has(answer.json()["reason"].as_str().unwrap(), reason);
        assert_has(cutover.ok("deliveries shop"), reason);
    }
    for body in [
        &b"{"[..],
        b"",
        b"payload=%7B",
        b"{\"ref\": \"refs/heads/main\", \"after\": \"--upload-pack=x\"}",
    ] {
        assert_eq!(shop.post(&hook_headers("push", body), body).status, 400);
    }
    let too_large = vec![b' '; (25 << 20) + 1];
    assert_eq!(shop.post(&hook_headers("push", &too_large), &too_large).status, 413);
    assert_eq!(http::request(cutover.port, "POST /hooks/nobody", &[], b"{}").unwrap().status, 404);
    assert_eq!(shop.runs().len(), 0);
}

#[test]
fn a_push_is_one_run_however_often_and_however_it_is_sent() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let push = shop.push("v1 a+b & c");
    let form = form_urlencoded::Serializer::new(String::new())
        .append_pair("payload", &push.to_string())
        .finish();
    let mut headers = hook_headers("push", form.as_bytes());
    headers.push(("content-type", "application/x-www-form-urlencoded".into()));
    let run = shop.queued(shop.post(&headers, form.as_bytes()));
    assert_eq!(run.view()["commit_message"], "v1 a+b & c");
    assert_eq!(shop.hook("push", &push).json()["outcome"], "duplicate");
    run.succeeds();

    let next = shop.push("v2");
    let mut statuses: Vec<_> = std::thread::scope(|scope| {
        let senders: Vec<_> =
            (0..8).map(|_| scope.spawn(|| shop.hook("push", &next).status)).collect();
        senders.into_iter().map(|sender| sender.join().unwrap()).collect()
    });
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 200, 200, 200, 200, 202]);
    assert_eq!(
        shop.post(&headers, form.as_bytes()).json()["run_id"],
        run.id,
        "a redelivery keeps its id"
    );
    assert_eq!(shop.runs().len(), 2);
}

#[test]
fn a_remote_that_hangs_delays_the_clone_and_not_the_answer() {
    let cutover = Cutover::bare(&["--git-timeout", "5s"]);
    cutover.add_server("local", cutover.http_port);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let options =
        format!("--repo http://{}/acme/shop.git --branch main", silent.local_addr().unwrap());
    let shop = cutover.app_from("shop", Repo::new(&cutover, "shop"), &options);
    let run = shop.ship("v1");
    assert_has(run.reaches("clone").ends("failed"), "timed out");
}

#[test]
fn notify_tells_each_app_of_a_repository_and_the_pusher_what_came_of_it() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--register-webhook");
    cutover.ok("app add staging --repo acme/shop.git --branch next");
    let hooked = cutover.command("app set staging --register-webhook").output().unwrap();
    assert_has(text(&hooked.stderr), "with a new webhook secret");
    shop.commit("v1");
    let said = text(&shop.git_command("push origin main").output().unwrap().stderr);
    assert_has(
        &said,
        &format!(
            "cutover: shop: queued. To watch: cutover logs -f {}",
            shop.nth_run(1).succeeds().id
        ),
    );
    assert_has(&said, "cutover: staging: no run: branch main is not the app's branch");

    let push = |branch| {
        text(&shop.git_command(&format!("push origin main:{branch}")).output().unwrap().stderr)
    };
    cutover.ok("app remove staging --yes");
    let said = push("one");
    assert!(said.contains("cutover: shop: no run") && !said.contains("staging"), "{said}");
    cutover.ok("app remove shop --yes");
    assert_lacks(push("two"), "remote:");
    assert!(!shop.bare.join("hooks/post-receive").exists());
}
