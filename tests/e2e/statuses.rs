//! The commit statuses of real builds. `src/tests/http/statuses.rs` has the other cases.

use crate::support::forge::Forge;
use crate::support::*;

#[test]
fn a_commit_is_pending_and_then_gets_the_result_of_its_run() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --github-deployments false");
    let push = shop.push("v1");
    shop.deliver(&push);
    let status = forge.shows(&push["after"], "cutover/shop", "success");
    assert_eq!(status["description"], "v1 is live");
    assert_eq!(forge.statuses(&push["after"], "cutover/shop")[0]["state"], "pending");

    // GitHub refuses long descriptions and emoji, and the reason here has both.
    shop.dockerfile(&format!("RUN echo 🚀 {} && exit 1", "long ".repeat(40)));
    let push = shop.push("v2");
    shop.deliver(&push);
    let status = forge.shows(&push["after"], "cutover/shop", "failure");
    assert_has(status["description"].to_string(), "build: ");
}
