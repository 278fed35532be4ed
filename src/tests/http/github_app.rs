//! Authenticating to GitHub as a GitHub App.

use openssl::pkey::PKey;
use openssl::rsa::Rsa;

use super::support::forge::{APP_ID, INSTALLATION_TOKEN};
use super::support::*;

/// The options of `app add` for a GitHub App whose private key is in `key_file`.
fn app_options(forge: &Forge, key_file: &str) -> String {
    format!(
        "--repo {}/acme/shop.git --branch main --register-webhook \
         --github-app-id {APP_ID} --github-app-key-file {key_file}",
        forge.url
    )
}

/// Installs a GitHub App on the forge, and adds the app `shop` with its key.
fn add_app<'a>(cutover: &'a Cutover, forge: &Forge) -> App<'a> {
    let key = Rsa::generate(2048).unwrap();
    let key_file = cutover.file("app.pem", key.private_key_to_pem().unwrap());
    forge.state().allows_local_hooks = true;
    forge.state().app_key = Some(PKey::from_rsa(key).unwrap());
    cutover.app_from("shop", Repo::new(cutover, "shop"), &app_options(forge, &key_file))
}

#[test]
fn a_key_that_is_not_rsa_is_refused() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let options = app_options(&forge, &cutover.file("bad", "x"));
    assert_has(cutover.fails(&format!("app add shop {options}")), "not an RSA private key");
}

#[test]
fn a_deploy_uses_installation_tokens_with_one_repository_and_one_permission_each() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = add_app(&cutover, &forge);
    assert_eq!(forge.state().hooks[0]["events"], json!(["push", "pull_request"]));
    Repo::new(&cutover, "library").push("pinned");
    shop.git("submodule add -q ../library.git vendor/library");
    let push = shop.push("v1");
    assert_lacks(shop.deliver(&push).succeeds().log(), INSTALLATION_TOKEN);
    forge.shows(&push["after"], "cutover/shop", "success");
    assert_eq!(shop.served_file("vendor/library/version"), "pinned");

    let grants = forge.state().grants.clone();
    let read_access = |repo| json!({"repositories": [repo], "permissions": {"contents": "read"}});
    assert!(grants.contains(&read_access("shop")), "{grants:?}");
    assert!(grants.contains(&read_access("library")), "{grants:?}");
    for grant in grants.iter().filter(|grant| **grant != read_access("library")) {
        assert_eq!(grant["repositories"], json!(["shop"]));
        assert_eq!(grant["permissions"].as_object().unwrap().len(), 1, "{grant}");
    }
}

#[test]
fn a_missing_permission_is_named_and_a_renamed_repository_is_followed() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    add_app(&cutover, &forge);
    let register = "app set shop --forge-repo acme/old-name --register-webhook";
    forge.state().missing_permissions.push("repository_hooks");
    let warnings = cutover.json(register)["warnings"].to_string();
    assert_has(warnings, "with the permission Webhooks: write");
    forge.state().missing_permissions.clear();
    assert_eq!(cutover.json(register)["webhook_registered"], true);
}
