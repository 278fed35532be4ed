//! In whatever order webhooks arrive, the tip of the branch ends up live.
//! `src/tests/http/order.rs` has the other cases.

use crate::support::*;

#[test]
fn commits_delivered_as_a_c_b_leave_c_live() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    // Another app's run blocks the server, so that all three pushes have to wait.
    let other = cutover.app("other", "");
    other.pipeline(GATE);
    let blocker = other.ship("v1");
    blocker.reaches("gate");

    let [a, b, c] = ["A", "B", "C"].map(|version| shop.push(version));
    let [a, c, b] = [a, c, b].map(|push| shop.deliver(&push));
    blocker.open("gate");
    c.succeeds();
    assert_has(a.ends("cancelled"), "superseded");
    assert_has(b.ends("cancelled"), "is already deployed");
    assert_eq!(shop.get("/"), "C");
}

#[test]
fn pushes_that_were_missed_while_cutover_was_down_are_deployed_when_it_starts() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--register-webhook");
    let repo = Repo::new(&cutover, "quiet");
    repo.push("before-it-was-added");
    let quiet = cutover.app_from("quiet", repo, "--repo acme/quiet.git");

    cutover.terminate();
    shop.commit("v1");
    assert_has(text(&shop.git_command("push origin main").output().unwrap().stderr), "catches up");
    shop.push("v2");
    shop.push("by-a-bot [skip ci]");
    cutover.resume();
    shop.nth_run(1).succeeds();
    assert_eq!(shop.get("/"), "v2");
    assert_eq!(shop.runs().len(), 1);
    assert_eq!(quiet.runs().len(), 0);

    cutover.ok("app set quiet --poll 1s");
    quiet.push("v1");
    quiet.nth_run(1).succeeds();
    assert_eq!(quiet.get("/"), "v1");
}
