//! Runs for other branches and for pull requests.

use crate::support::*;

const PIPELINE: &str = "checks: {branches: feature/*, pull_requests: true}
stages:
  test:
    run: 'echo key=${#KEY} cached=$(cat /cache/by); echo $CUTOVER_KIND >/cache/by; until [ ! -e /app/wait -o -e /open ]; do sleep 0.05; done'
    secrets: KEY
    cache: /cache
    before: upload
  announce: {run: 'true', needs: drain}
";

fn live_app(cutover: &Cutover) -> App<'_> {
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop KEY", "production");
    shop.pipeline(PIPELINE);
    assert_has(shop.ship("live").succeeds().log(), "| key=10 cached=\n");
    shop
}

#[test]
fn a_check_builds_and_tests_with_nothing_of_production_and_holds_up_no_deploy() {
    let cutover = Cutover::start();
    let shop = live_app(&cutover);
    shop.git("checkout -qb feature/x");
    shop.write("wait", "");
    let check = shop.ship("feature");
    check.reaches("test");

    shop.git("checkout -q main");
    assert_has(shop.ship("next").succeeds().log(), "| key=10 cached=deploy");
    assert_has(check.open("test").succeeds().log(), "| key=0 cached=\n");
    assert_eq!(
        (check.view()["kind"].take(), check.stages("succeeded")),
        (json!("check"), "clone build test".into())
    );
    assert_eq!(
        (shop.get("/"), cutover.json("releases shop")["total"].take()),
        ("next".into(), json!(2))
    );

    cutover.set_secret("shop KEY --checks", "test-key");
    let check = shop.queued(shop.hook("pull_request", &shop.propose(1, "proposed", false)));
    assert_has(check.succeeds().log(), "| key=8 cached=check");
}

#[test]
fn only_the_apps_own_branch_can_opt_in() {
    let cutover = Cutover::start();
    let shop = live_app(&cutover);
    shop.git("checkout -qb feature/x");
    shop.pipeline("checks: {branches: '**'}\ndeploy_tags: '*'");
    shop.ship("greedy").succeeds();
    shop.git("tag v9");
    shop.git("branch other");
    for git_ref in ["refs/tags/v9", "refs/heads/other"] {
        assert_has(shop.hook("push", &shop.publish(git_ref)).body, "is not covered by");
    }
}

#[test]
fn a_forks_pull_request_waits_for_approval_and_gets_no_secret() {
    let cutover = Cutover::start();
    let shop = live_app(&cutover);
    cutover.set_secret("shop KEY --checks", "test-key");
    let check = shop.queued(shop.hook("pull_request", &shop.propose(2, "from-a-fork", true)));
    shop.git("reset -q --hard origin/main");
    shop.ship("meanwhile").succeeds();
    assert_eq!(check.awaits_approval().view()["stages"], json!([]));
    cutover.ok(&format!("approve {}", check.id));
    assert_has(check.succeeds().log(), "| key=0 cached=\n");
}

#[test]
fn closing_a_pull_request_ends_its_waiting_check_and_a_skipped_stage_still_reports() {
    let cutover = Cutover::start();
    let forge = forge::Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --github-deployments false");
    shop.pipeline("checks: {pull_requests: true}\nstages:\n  test: {run: 'true', before: upload, when: {event: pull_request}}");
    let push = shop.push("live");
    shop.deliver(&push).succeeds();
    assert_eq!(
        forge.shows(&push["after"], "cutover/shop/test", "success")["description"],
        "skipped: only on pull_request"
    );

    let mut request = shop.propose(2, "from-a-fork", true);
    let check = shop.queued(shop.hook("pull_request", &request));
    request["action"] = "closed".into();
    assert_eq!(shop.hook("pull_request", &request).status, 200);
    assert_eq!(check.ends("cancelled"), "the pull request was closed");
    forge.shows(&request["pull_request"]["head"]["sha"], "cutover/shop", "error");
}

#[test]
fn a_layer_that_a_check_made_with_its_secret_is_not_deployed() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop KEY", "production");
    cutover.set_secret("shop KEY --checks", "testing");
    shop.dockerfile("RUN --mount=type=secret,id=KEY wc -c </run/secrets/KEY >/length");
    shop.pipeline("checks: {pull_requests: true}\nstages: {build: {secrets: KEY}}");
    shop.ship("v1").succeeds();
    shop.queued(shop.hook("pull_request", &shop.propose(1, "v2", false))).succeeds();
    shop.deliver(&shop.publish("refs/heads/main")).succeeds();
    assert_eq!(shop.get("/file/length"), "10\n");
}
