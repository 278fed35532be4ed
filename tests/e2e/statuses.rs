//! What GitHub is told.

use crate::support::forge::Forge;
use crate::support::*;

#[test]
fn a_commit_is_pending_and_then_gets_its_result_with_a_link() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    shop.pipeline("stages:\n  test: {run: 'true', before: upload}");
    let push = shop.push("v1");
    let run = shop.deliver(&push);
    let status = forge.shows(&push["after"], "cutover/shop", "success");
    assert_eq!(status["description"], "v1 is live");
    assert_eq!(status["target_url"], format!("http://127.0.0.1:{}/runs/{}", cutover.port, run.id));
    assert_has(
        cutover.request(&format!("GET /runs/{}/log.txt", run.id), "").body,
        "switch    | v1 is live",
    );
    assert_eq!(
        http::request(cutover.port, &format!("GET /runs/{}", run.id), &[], b"").unwrap().status,
        401
    );
    for context in ["cutover/shop", "cutover/shop/test"] {
        forge.shows(&push["after"], context, "success");
        assert_eq!(forge.statuses(&push["after"], context)[0]["state"], "pending");
    }
    let last_state = || {
        Some(forge.state().deployments.first()?["statuses"].as_array()?.last()?["state"].clone())
    };
    wait_until("the deployment", || last_state() == Some(json!("success")));
    assert_eq!(forge.state().deployments.len(), 1);
    assert_eq!(forge.state().deployments[0]["ref"], push["after"]);

    // GitHub refuses long descriptions and emoji, and the reason here has both.
    shop.dockerfile(&format!("RUN echo 🚀 {} && exit 1", "long ".repeat(40)));
    let push = shop.push("v2");
    shop.deliver(&push);
    assert_has(
        forge.shows(&push["after"], "cutover/shop", "failure")["description"].to_string(),
        "build: ",
    );

    let absent = json!({"ref": "refs/heads/main", "after": "1".repeat(40)});
    shop.deliver(&absent);
    assert_has(
        forge.shows(&absent["after"], "cutover/shop", "error")["description"].to_string(),
        "clone: ",
    );
}

#[test]
fn a_forge_that_is_down_holds_up_no_deploy_and_is_told_later() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    forge.state().down = true;
    let push = shop.push("v1");
    shop.deliver(&push).succeeds();
    wait_until("retries", || {
        forge.state().requests_while_down >= 4
            && cutover.ok("status shop").contains("not getting through")
    });

    cutover.kill();
    forge.state().down = false;
    cutover.resume();
    forge.shows(&push["after"], "cutover/shop", "success");
    wait_until("the outbox to empty", || shop.view()["forge_error"].is_null());
    assert_eq!(forge.statuses(&push["after"], "cutover/shop").pop().unwrap()["state"], "success");
}

#[test]
fn a_rate_limit_is_waited_out_and_a_rename_is_followed() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --forge-repo acme/old-name");
    forge.state().rate_limits.extend([3, 2]);
    let push = shop.push("v1");
    shop.deliver(&push).succeeds();
    forge.shows(&push["after"], "cutover/shop", "success");
    let state = forge.state();
    assert_eq!((state.requests_while_limited, state.rate_limits.len()), (0, 0));
}

#[test]
fn a_status_that_is_refused_for_good_shows_its_reason_until_one_is_taken() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    forge.state().is_at_status_limit = true;
    shop.pipeline("no pipeline");
    shop.ship("v1");
    cutover.event("status.refused", "maximum number of statuses");
    assert_has(cutover.ok("status shop"), "maximum number of statuses");
    forge.state().is_at_status_limit = false;
    shop.ship("v2");
    wait_until("a status to be taken", || shop.view()["forge_error"].is_null());
}
