//! Which branches and pull requests get a check, and what the forge is told of it.

use super::support::*;

#[test]
fn only_the_apps_own_branch_can_turn_on_checks_and_tag_deploys() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("checks: {branches: feature/*, pull_requests: true}");
    shop.ship("live").succeeds();
    shop.git("checkout -qb feature/x");
    shop.pipeline("checks: {branches: '**'}\ndeploy_tags: '*'");
    shop.ship("feature").succeeds();
    shop.git("tag v9");
    shop.git("branch other");
    for git_ref in ["refs/tags/v9", "refs/heads/other"] {
        assert_has(shop.hook("push", &shop.push_ref(git_ref)).body, "is not covered by");
    }
}

#[test]
fn a_skipped_stage_still_reports_a_status() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --github-deployments false");
    shop.pipeline("stages:\n  test: {run: 'true', before: upload, when: {event: pull_request}}");
    let push = shop.push("live");
    shop.deliver(&push).succeeds();
    let status = forge.shows(&push["after"], "cutover/shop/test", "success");
    assert_eq!(status["description"], "skipped: only on pull_request");
}

#[test]
fn closing_a_pull_request_cancels_its_waiting_check() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --github-deployments false");
    shop.pipeline("checks: {pull_requests: true}");
    shop.ship("live").succeeds();

    let mut request = shop.open_pull_request_from_fork(2, "from-a-fork");
    let check = shop.queued(shop.hook("pull_request", &request));
    request["action"] = "closed".into();
    assert_eq!(shop.hook("pull_request", &request).status, 200);
    assert_eq!(check.ends("cancelled"), "the pull request was closed");
    forge.shows(&request["pull_request"]["head"]["sha"], "cutover/shop", "error");
}
