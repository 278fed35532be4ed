//! Tokens and tenants on a real deploy. `src/tests/http` has the other cases, in `access.rs`,
//! `tenants.rs` and `tokens.rs`.

use std::fs::{self, File};

use crate::support::*;

#[test]
fn a_tenant_deploys_to_a_granted_server_and_a_revoked_token_loses_its_log_stream() {
    let cutover = Cutover::start();
    cutover.ok("tenant add acme --server local");
    let token = cutover.ok("token add owner --tenant acme --role admin");
    Repo::new(&cutover, "shop").push("v1");
    let add = format!("app add shop --repo acme/shop.git --token {token}");
    assert_has(cutover.fails(&add), "is not a public address");
    cutover.ok("tenant set acme --allow-private true");
    cutover.ok(&add);
    cutover.ok(&format!("deploy shop --token {token}"));
    assert_has(cutover.fails("status shop"), "there is no app");

    let file = File::create(cutover.path("followed")).unwrap();
    let mut follow = cutover.command(&format!("app logs -f shop --token {token}"));
    follow.stdout(file.try_clone().unwrap()).stderr(file);
    let mut follower = Process(follow.spawn().unwrap());
    let printed = || text(&fs::read(cutover.path("followed")).unwrap());
    wait_until("the log", || printed().contains("starting v1"));

    cutover.ok("token revoke owner --tenant acme");
    assert!(!wait_for("the stream to end", || follower.0.try_wait().unwrap()).success());
    assert_has(printed(), "was revoked");
    cutover.fails(&format!("app list --token {token}"));
}
