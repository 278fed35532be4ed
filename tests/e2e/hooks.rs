//! Webhooks and `cutover notify`. `src/tests/http/hooks.rs` has the other cases.

use std::net::TcpListener;

use crate::support::*;

#[test]
fn a_signed_push_is_answered_before_the_clone_which_times_out_on_a_silent_remote() {
    let cutover = Cutover::bare(&["--git-timeout", "5s"]);
    cutover.add_server("local", cutover.http_port);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let options =
        format!("--repo http://{}/acme/shop.git --branch main", silent.local_addr().unwrap());
    let shop = cutover.app_from("shop", Repo::new(&cutover, "shop"), &options);
    let push = shop.push("v1");

    let signed_for_another_body = hook_headers("push", b"another body");
    assert_eq!(shop.post(&signed_for_another_body, push.to_string().as_bytes()).status, 401);
    assert_eq!(shop.runs().len(), 0);

    assert_has(shop.deliver(&push).reaches("clone").ends("failed"), "timed out");
}

#[test]
fn notify_tells_each_app_of_a_repository_and_prints_the_outcomes_for_the_pusher() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--register-webhook");
    cutover.ok("app add staging --repo acme/shop.git --branch next");
    let registered = cutover.command("app set staging --register-webhook").output().unwrap();
    assert_has(text(&registered.stderr), "with a new webhook secret");
    let push_to = |branch| {
        text(&shop.git_command(&format!("push origin main:{branch}")).output().unwrap().stderr)
    };

    shop.commit("v1");
    let printed = push_to("main");
    let run = shop.nth_run(1);
    run.succeeds();
    assert_has(&printed, &format!("cutover: shop: queued. To watch: cutover logs -f {}", run.id));
    assert_has(&printed, "cutover: staging: no run: branch main is not the app's branch");

    cutover.ok("app remove staging --yes");
    let printed = push_to("one");
    assert_has(&printed, "cutover: shop: no run");
    assert_lacks(&printed, "staging");

    cutover.ok("app remove shop --yes");
    assert_lacks(push_to("two"), "remote:");
    assert!(!shop.bare.join("hooks/post-receive").exists());
}
