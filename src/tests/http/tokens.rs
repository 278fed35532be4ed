//! How API tokens are stored, and how they end.

use super::support::*;

fn status_with(cutover: &Cutover, token: &str) -> u16 {
    cutover.request_with_token(token, "GET /api/v1/apps", "").status
}

#[test]
fn a_token_works_until_it_expires() {
    let cutover = Cutover::start();
    let brief = cutover.ok("token add brief --expires 1s");
    let lasting = cutover.ok("token add lasting --expires 90d");
    wait_until("the token to expire", || status_with(&cutover, &brief) == 401);
    assert_eq!(status_with(&cutover, &lasting), 200);
}

#[test]
fn an_expiry_of_zero_is_refused() {
    assert_has(Cutover::start().fails("token add never --expires 0s"), "leave --expires out");
}

#[test]
fn a_token_works_until_it_is_revoked() {
    let cutover = Cutover::start();
    let token = cutover.ok("token add bot");
    assert_eq!(status_with(&cutover, &token), 200);
    cutover.ok("token revoke bot");
    assert_eq!(status_with(&cutover, &token), 401);
}

#[test]
fn a_token_is_neither_stored_nor_listed() {
    let cutover = Cutover::start();
    let token = cutover.ok("token add bot");
    assert_lacks(cutover.database(), &token);
    assert_lacks(cutover.json("token list").to_string(), &token);
}
