//! The secrets and caches that a check gets. `src/tests/http/checks.rs` has the other cases.

use crate::support::*;

/// `test` prints the length of the secret, and the kind of run that last wrote to its cache. If the
/// commit has a file `wait`, the stage then blocks until the test opens it.
const PIPELINE: &str = "checks: {branches: feature/*, pull_requests: true}
stages:
  test:
    run: >-
      echo key=${#KEY} cached=$(cat /cache/by);
      echo $CUTOVER_KIND >/cache/by;
      until [ ! -e /app/wait -o -e /open ]; do sleep 0.05; done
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
fn a_check_gets_no_production_secret_or_cache_and_blocks_no_deploy() {
    let cutover = Cutover::start();
    let shop = live_app(&cutover);
    shop.git("checkout -qb feature/x");
    shop.write("wait", "");
    let check = shop.ship("feature");
    check.reaches("test");

    shop.git("checkout -q main");
    assert_has(shop.ship("next").succeeds().log(), "| key=10 cached=deploy");
    assert_has(check.open("test").succeeds().log(), "| key=0 cached=\n");
    assert_eq!(check.view()["kind"], "check");
    assert_eq!(check.stages("succeeded"), "clone build test");
    assert_eq!(shop.get("/"), "next");
    assert_eq!(cutover.json("releases shop")["total"], 2);

    cutover.set_secret("shop KEY --checks", "test-key");
    let check = shop.queued(shop.hook("pull_request", &shop.open_pull_request(1, "proposed")));
    assert_has(check.succeeds().log(), "| key=8 cached=check");
}

#[test]
fn a_forks_pull_request_waits_for_approval_and_gets_no_secret() {
    let cutover = Cutover::start();
    let shop = live_app(&cutover);
    cutover.set_secret("shop KEY --checks", "test-key");
    let check =
        shop.queued(shop.hook("pull_request", &shop.open_pull_request_from_fork(2, "from-a-fork")));
    shop.git("reset -q --hard origin/main");
    shop.ship("meanwhile").succeeds();
    assert_eq!(check.awaits_approval().view()["stages"], json!([]));
    cutover.ok(&format!("approve {}", check.id));
    assert_has(check.succeeds().log(), "| key=0 cached=\n");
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
    shop.queued(shop.hook("pull_request", &shop.open_pull_request(1, "v2"))).succeeds();
    shop.deliver(&shop.push_ref("refs/heads/main")).succeeds();
    assert_eq!(shop.get("/file/length"), "10\n");
}
