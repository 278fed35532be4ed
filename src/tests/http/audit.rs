//! The audit log.

use super::support::*;

#[test]
fn the_audit_log_has_who_changed_what_and_no_value() {
    let cutover = Cutover::start();
    cutover.app("shop", "");
    let token = cutover.ok("token add release-bot --role admin");
    cutover.ok(&format!("env set shop THEME=midnight --token {token}"));
    cutover.set_secret("shop PASSWORD", "hunter22");
    cutover.fails("deploy nowhere");

    let audit = cutover.json("audit");
    let entry =
        |age: usize| json!(["actor", "action", "fields"].map(|field| &audit["items"][age][field]));
    assert_has(entry(0).to_string(), r#"["admin","PUT apps/shop/secrets/PASSWORD"#);
    assert_eq!(entry(1), json!(["release-bot", "PATCH apps/shop/env", ["THEME"]]));
    for value in ["hunter22", "midnight", SECRET, &token] {
        assert_lacks(audit.to_string(), value);
    }
}
