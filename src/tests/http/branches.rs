//! What Cutover reports when an app's branch is missing or cannot be read.

use super::support::*;

#[test]
fn a_polled_branch_that_is_renamed_is_reported_once() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "");
    shop.push("v1 [skip ci]");
    cutover.ok("app set shop --poll 1s");
    let rename = |names: &str| shop.git(&format!("-C '{}' branch -m {names}", shop.bare.display()));

    rename("main trunk");
    cutover.event("branch.missing", "no branch main");
    for status in ["status", "status shop"] {
        assert_has(cutover.ok(status), "If it was renamed: cutover app set shop --branch trunk");
    }
    let requests = forge.state().git_credentials.len();
    wait_until("more polls", || forge.state().git_credentials.len() > requests + 2);

    rename("trunk main");
    cutover.event("branch.found", "main");
    assert_eq!(cutover.event_messages("branch.missing").len(), 1);
    assert_eq!(shop.view()["branch_error"], Value::Null);
}

#[test]
fn a_polled_repository_that_cannot_be_read_is_reported() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    forge.app(&cutover, "shop", "").push("v1 [skip ci]");
    cutover.ok("app set shop --poll 1s");
    cutover.ok(&format!("app set shop --forge-token-file {}", cutover.file("expired", "expired")));
    cutover.event("branch.unreachable", "it refused the token");
    assert_has(cutover.request("GET /apps/shop", "").body, "polling fails");
}

#[test]
fn a_deleted_branch_is_reported_until_a_push_brings_it_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for (branch, events) in [("other", 0), ("main", 1), ("main", 1)] {
        shop.hook("push", &json!({"ref": format!("refs/heads/{branch}"), "after": "0".repeat(40)}));
        assert_eq!(cutover.event_messages("branch.missing").len(), events);
    }
    assert_has(cutover.ok("status shop"), "no branch main");

    shop.hook("push", &shop.push("v1 [skip ci]"));
    assert_eq!(cutover.event_messages("branch.found").len(), 1);
    assert_eq!(shop.view()["branch_error"], Value::Null);
}
