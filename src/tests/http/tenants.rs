//! What a tenant may use: the servers that it has been granted, and public addresses.

use super::support::*;

const NOT_PUBLIC: &str = "is not a public address";

/// The tenant `acme`, with an admin token and a repository on Cutover's own machine.
struct Acme<'a> {
    cutover: &'a Cutover,
    token: String,
    repo_path: String,
}

impl<'a> Acme<'a> {
    /// Adds the tenant, with no server.
    fn add(cutover: &'a Cutover) -> Self {
        let repo = Repo::new(cutover, "shop");
        repo.push("v1");
        cutover.ok("tenant add acme");
        let token = cutover.ok("token add owner --tenant acme --role admin");
        Self { cutover, token, repo_path: repo.bare.display().to_string() }
    }

    /// Adds the tenant, lets it use `local` and private addresses, and deploys its app `shop`.
    fn with_live_app(cutover: &'a Cutover) -> Self {
        let acme = Self::add(cutover);
        cutover.ok("tenant grant acme local");
        cutover.ok("tenant set acme --allow-private true");
        acme.ok(&add_shop(&acme.repo_path));
        acme.ok("deploy shop");
        acme
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.cutover.ok(&format!("{line} --token {}", self.token))
    }

    #[track_caller]
    fn fails(&self, line: &str) -> String {
        self.cutover.fails(&format!("{line} --token {}", self.token))
    }
}

/// The command that adds the app `shop` on the server `local`.
fn add_shop(repo: &str) -> String {
    format!("app add shop --branch main --server local --repo '{repo}'")
}

/// The forge's URL with a host name in place of its address.
fn url_by_name(forge: &Forge) -> String {
    forge.url.replace("127.0.0.1", "localhost")
}

#[test]
fn an_unknown_server_cannot_be_granted() {
    let cutover = Cutover::start();
    assert_has(cutover.fails("tenant add acme --server nope"), "there is no server `nope`");
    cutover.ok("tenant add acme");
}

#[test]
fn a_tenant_cannot_use_a_server_that_it_has_not_been_granted() {
    let cutover = Cutover::start();
    let acme = Acme::add(&cutover);
    let line = add_shop(&acme.repo_path);
    assert_has(acme.fails(&line), "there is no server `local`");
    assert_has(acme.fails(&line.replace("--server local", "")), "the operator grants one");
}

#[test]
fn a_tenants_repository_must_have_a_public_address() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let acme = Acme::add(&cutover);
    cutover.ok("tenant grant acme local");
    for repo in [
        acme.repo_path.clone(),
        format!("file://{}", acme.repo_path),
        format!("{}/acme/shop.git", forge.url),
        format!("{}/acme/shop.git", url_by_name(&forge)),
        format!("{}/shop.git", url_by_name(&forge).replace("http://", "ssh://git@")),
    ] {
        assert_has(acme.fails(&add_shop(&repo)), NOT_PUBLIC);
    }
}

#[test]
fn a_tenants_webhook_must_have_a_public_address() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let acme = Acme::add(&cutover);
    for url in [forge.url.clone(), url_by_name(&forge)] {
        assert_has(acme.fails(&format!("webhook add hook {url}")), NOT_PUBLIC);
    }
}

#[test]
fn a_tenant_cannot_join_a_docker_network() {
    let cutover = Cutover::start();
    let acme = Acme::add(&cutover);
    cutover.ok("tenant grant acme local");
    let line = format!("{} --network backend", add_shop(&acme.repo_path));
    assert_has(acme.fails(&line), "--network is only for");
}

#[test]
fn a_private_address_that_was_allowed_is_checked_again_at_each_use() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let url = url_by_name(&forge);
    let acme = Acme::with_live_app(&cutover);
    acme.ok(&format!("webhook add hook {url} --event deploy.failed"));

    cutover.ok("tenant set acme --allow-private false");
    assert_has(acme.fails("deploy shop"), NOT_PUBLIC);
    assert_has(acme.fails(&format!("app set shop --forge github --forge-api {url}")), NOT_PUBLIC);
    wait_until("the webhook to be refused", || acme.ok("webhook list --json").contains(NOT_PUBLIC));
}

#[test]
fn a_tenant_cannot_take_a_domain_under_another_apps_wildcard() {
    let cutover = Cutover::start();
    let acme = Acme::with_live_app(&cutover);
    cutover.app("blog", "--domain '*.internal' --tls off").ship("v1").succeeds();
    assert_has(acme.fails("domain add shop login.internal"), "belongs to another app");
}

#[test]
fn the_operator_does_not_see_a_tenants_app() {
    let cutover = Cutover::start();
    Acme::with_live_app(&cutover);
    assert_has(cutover.fails("status shop"), "there is no app");
}

#[test]
fn a_tenant_that_has_apps_keeps_its_server_and_cannot_be_removed() {
    let cutover = Cutover::start();
    Acme::with_live_app(&cutover);
    assert_has(cutover.fails("tenant revoke acme local"), "still has apps");
    assert_has(cutover.fails("tenant remove acme --yes"), "still has 1 app(s)");
}

#[test]
fn the_operator_cannot_be_removed() {
    assert_has(Cutover::start().fails("tenant remove default --yes"), "is the operator");
}

#[test]
fn removing_a_tenant_ends_its_tokens_and_keeps_the_events_of_others() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let acme = Acme::with_live_app(&cutover);
    acme.ok(&format!("webhook add hook {} --event deploy.failed", forge.url));
    cutover.app("blog", "").ship("v1").succeeds();
    acme.ok("app remove shop --yes");

    assert_has(cutover.fails("tenant remove acme"), "give --yes");
    assert_eq!(cutover.ok("tenant remove acme --yes"), "Removed acme.");
    assert_eq!(cutover.request_with_token(&acme.token, "GET /api/v1/apps", "").status, 401);
    assert_lacks(cutover.ok("tenant list"), "acme");
    assert_has(cutover.ok("events"), "blog");
}
