//! The commit statuses and deployments that Cutover sends to GitHub.

use super::support::*;

#[test]
fn a_run_and_each_of_its_own_stages_are_pending_before_they_succeed() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    shop.pipeline(GATE);
    let push = shop.push("v1");
    let run = shop.deliver(&push);
    let contexts = ["cutover/shop", "cutover/shop/gate"];
    for context in contexts {
        forge.shows(&push["after"], context, "pending");
    }
    run.open("gate");
    for context in contexts {
        forge.shows(&push["after"], context, "success");
        assert_eq!(forge.statuses(&push["after"], context)[0]["state"], "pending");
    }
}

#[test]
fn a_status_links_to_its_run_which_needs_a_token() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    let push = shop.push("v1");
    let path = format!("/runs/{}", shop.deliver(&push).id);
    let status = forge.shows(&push["after"], "cutover/shop", "success");
    assert_eq!(status["description"], "v1 is live");
    assert_eq!(status["target_url"], format!("http://127.0.0.1:{}{path}", cutover.port));
    assert_has(cutover.request(&format!("GET {path}/log.txt"), "").body, "switch    | v1 is live");
    assert_eq!(cutover.request_without_token(&format!("GET {path}"), "").status, 401);
}

#[test]
fn a_deploy_creates_one_github_deployment() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    let push = shop.push("v1");
    shop.deliver(&push);
    let last_state = || {
        Some(forge.state().deployments.first()?["statuses"].as_array()?.last()?["state"].clone())
    };
    wait_until("the deployment to succeed", || last_state() == Some(json!("success")));
    assert_eq!(forge.state().deployments.len(), 1);
    assert_eq!(forge.state().deployments[0]["ref"], push["after"]);
}

#[test]
fn a_failed_build_is_a_failure_with_a_description_that_github_accepts() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    // GitHub refuses long descriptions and emoji, and the reason here has both.
    shop.dockerfile(&format!("RUN echo 🚀 {} && exit 1", "long ".repeat(40)));
    let push = shop.push("v1");
    assert_has(shop.deliver(&push).ends("failed"), "🚀");
    let status = forge.shows(&push["after"], "cutover/shop", "failure");
    assert_has(status["description"].to_string(), "build: ");
}

#[test]
fn a_commit_that_cannot_be_fetched_is_an_error() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    shop.push("v1");
    let absent = json!({"ref": "refs/heads/main", "after": "1".repeat(40)});
    shop.deliver(&absent);
    let status = forge.shows(&absent["after"], "cutover/shop", "error");
    assert_has(status["description"].to_string(), "clone: ");
}

#[test]
fn a_forge_outage_delays_no_deploy_and_the_status_is_sent_after_a_restart() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    forge.state().down = true;
    let push = shop.push("v1");
    shop.deliver(&push).succeeds();
    wait_until("retries", || forge.state().requests_while_down >= 4);
    wait_until("the warning", || cutover.ok("status shop").contains("not getting through"));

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
    assert_eq!(forge.state().requests_while_limited, 0);
    assert_eq!(forge.state().rate_limits.len(), 0);
}

#[test]
fn the_reason_for_a_rejected_status_is_shown_until_another_is_accepted() {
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
    wait_until("a status to be accepted", || shop.view()["forge_error"].is_null());
}
