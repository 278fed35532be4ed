//! GitLab, Gitea and GitHub Apps, from registering the webhook to the final status.

use openssl::pkey::PKey;
use openssl::rsa::Rsa;

use crate::support::forge::{APP_ID, Forge, INSTALLATION_TOKEN};
use crate::support::*;

/// Registers the webhook twice, which must leave one with the later secret, and returns it.
fn registered<'a>(cutover: &'a Cutover, forge: &Forge, kind: &str) -> (App<'a>, Value) {
    let shop = forge.app(cutover, "shop", &format!("--forge {kind}"));
    forge.state().allows_local_hooks = true;
    for secret in ["an-earlier-secret", SECRET] {
        let line = format!(
            "app set shop --register-webhook --webhook-secret-file {}",
            cutover.file("secret", secret)
        );
        assert_eq!(cutover.json(&line)["webhook_registered"], true);
    }
    let [hook] = forge.state().hooks.clone().try_into().unwrap();
    shop.pipeline("checks: {pull_requests: true}");
    (shop, hook)
}

#[test]
fn gitlab_from_push_to_merge_request() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, hook) = registered(&cutover, &forge, "gitlab");
    assert_eq!([&hook["url"], &hook["token"]], [&shop.view()["webhook_url"], &json!(SECRET)]);
    let send = |event: &str, token: &str, payload: &Value| {
        shop.post(
            &[("x-gitlab-event", event.into()), ("x-gitlab-token", token.into())],
            payload.to_string().as_bytes(),
        )
    };
    let commit = shop.push("v1")["after"].take();
    let push = json!({"ref": "refs/heads/main", "after": commit, "checkout_sha": commit, "commits": [{"id": commit, "message": "v1"}]});
    assert_eq!(["wrong", ""].map(|token| send("Push Hook", token, &push).status), [401, 401]);
    forge.state().protected.push("main");
    shop.queued(send("Push Hook", SECRET, &push)).succeeds();
    wait_until("the advice", || cutover.ok("status shop").contains("on a protected branch"));
    forge.state().protected.clear();
    cutover.ok("app set shop --forge gitlab");
    assert_eq!(forge.shows(&commit, "cutover/shop", "success")["ref"], "main");

    shop.dockerfile("RUN exit 1");
    let head = json!(shop.commit("proposed"));
    shop.git("push -q origin HEAD:refs/merge-requests/3/head");
    let request = json!({"iid": 3, "action": "open", "source_project_id": 1, "target_project_id": 1, "target_branch": "main", "last_commit": {"id": head}});
    assert_has(
        shop.queued(send("Merge Request Hook", SECRET, &json!({"object_attributes": request})))
            .ends("failed"),
        "build: ",
    );
    forge.shows(&head, "cutover/shop", "failed");
}

#[test]
fn gitea_from_push_to_pull_request() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, hook) = registered(&cutover, &forge, "gitea");
    assert_eq!(
        [&hook["config"]["url"], &hook["config"]["secret"]],
        [&shop.view()["webhook_url"], &json!(SECRET)]
    );
    let send = |event: &str, payload: &Value| {
        let json = payload.to_string();
        let form =
            form_urlencoded::Serializer::new(String::new()).append_pair("payload", &json).finish();
        shop.post(
            &[("x-gitea-event", event.into()), ("x-gitea-signature", sign(json.as_bytes()))],
            form.as_bytes(),
        )
    };
    let push = shop.push("v1");
    shop.queued(send("push", &push)).succeeds();
    forge.shows(&push["after"], "cutover/shop", "success");

    let mut request = shop.propose(5, "proposed", false);
    request["action"] = "synchronized".into();
    assert_eq!(shop.queued(send("pull_request", &request)).succeeds().view()["kind"], "check");
    forge.shows(&request["pull_request"]["head"]["sha"], "cutover/shop", "success");
}

#[test]
fn a_github_app_clones_and_reports_with_an_installation_token() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let key = Rsa::generate(2048).unwrap();
    let file = cutover.file("app.pem", key.private_key_to_pem().unwrap());
    forge.state().allows_local_hooks = true;
    forge.state().app_key = Some(PKey::from_rsa(key).unwrap());
    let options = format!(
        "--repo {}/acme/shop.git --branch main --github-app-id {APP_ID} --register-webhook",
        forge.url
    );
    assert_has(
        cutover.fails(&format!(
            "app add shop {options} --github-app-key-file {}",
            cutover.file("bad", "x")
        )),
        "not an RSA private key",
    );

    let shop = cutover.app_from(
        "shop",
        Repo::new(&cutover, "shop"),
        &format!("{options} --github-app-key-file {file}"),
    );
    assert_eq!(forge.state().hooks[0]["events"], json!(["push", "pull_request"]));
    Repo::new(&cutover, "library").push("pinned");
    shop.git("submodule add -q ../library.git vendor/library");
    let push = shop.push("v1");
    assert_lacks(shop.deliver(&push).succeeds().log(), INSTALLATION_TOKEN);
    forge.shows(&push["after"], "cutover/shop", "success");
    assert_eq!(shop.get("/file/app/vendor/library/version"), "pinned");
    let grants = forge.state().grants.clone();
    let reading = |repo| json!({"repositories": [repo], "permissions": {"contents": "read"}});
    assert!(
        grants.contains(&reading("shop")) && grants.contains(&reading("library")),
        "{grants:?}"
    );
    for grant in grants {
        let permissions = grant["permissions"].as_object().unwrap().len();
        assert!(
            grant == reading("library")
                || (permissions == 1 && grant["repositories"] == json!(["shop"]))
        );
    }

    let renamed = "app set shop --forge-repo acme/old-name --register-webhook";
    forge.state().missing_permissions.push("repository_hooks");
    assert_has(
        cutover.json(renamed)["warnings"].to_string(),
        "with the permission Webhooks: write",
    );
    forge.state().missing_permissions.clear();
    assert_eq!(cutover.json(renamed)["webhook_registered"], true);
}

#[test]
fn a_forks_submodule_gets_no_login_and_nothing_that_a_deploy_has_fetched() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "");
    Repo::new(&cutover, "library").push("private");
    shop.git("submodule add -q ../library.git vendor/library");
    shop.pipeline("checks: {pull_requests: true}").dockerfile("RUN exit 1");
    assert_has(shop.ship("v1").ends("failed"), "build: ");
    let check = |number| {
        let run = shop.queued(shop.hook("pull_request", &shop.propose(number, "proposed", true)));
        cutover.ok(&format!("approve {}", run.id));
        run.ends("failed")
    };
    assert_has(check(1), "a fork's check gets no credentials, so its submodules must be public");
    forge.state().public.push("library");
    assert_has(check(2), "build: ");
}

#[test]
fn a_token_does_not_follow_its_app_to_another_host() {
    let cutover = Cutover::start();
    let (forge, other) = (Forge::start(&cutover), Forge::start(&cutover));
    forge.app(&cutover, "shop", "--forge github").push("v1");
    let moved = cutover.json(&format!("app set shop --repo {}/acme/shop.git", other.url));
    assert_has(cutover.fails("deploy shop"), "--forge-token-file");
    assert_eq!(other.state().git_credentials, [""; 0]);
    assert_has(moved["warnings"][0].to_string(), "the forge token was for another host");
}

#[test]
fn a_webhook_that_a_forge_refuses_or_will_not_call_says_why() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    forge.app(&cutover, "shop", "");
    for (kind, reason) in [
        ("github", "Validation Failed: url is not supported because it isn't reachable"),
        ("gitlab", "422 Unprocessable Entity: Invalid url given"),
        ("gitlab", "Outbound requests"),
        ("gitea", "ALLOWED_HOST_LIST"),
    ] {
        let saved = cutover.json(&format!("app set shop --forge {kind} --register-webhook"));
        assert_has(saved["warnings"].to_string(), reason);
    }
}

fn events(cutover: &Cutover, kind: &str) -> usize {
    let events = cutover.api("events")["items"].take();
    events.as_array().unwrap().iter().filter(|event| event["kind"] == kind).count()
}

#[test]
fn a_polled_branch_that_is_renamed_or_cannot_be_read_is_told_of_once() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "");
    shop.push("v1 [skip ci]");
    cutover.ok("app set shop --poll 1s");
    let rename = |names: &str| shop.git(&format!("-C '{}' branch -m {names}", shop.bare.display()));
    rename("main trunk");
    cutover.event("branch.missing", "no branch main");
    for status in ["status", "status shop"] {
        assert_has(cutover.ok(status), "If it was renamed: cutover app set shop --branch trunk");
    }
    let asked = forge.state().git_credentials.len();
    wait_until("more polls", || forge.state().git_credentials.len() > asked + 2);
    rename("trunk main");
    cutover.event("branch.found", "main");
    assert_eq!(
        (events(&cutover, "branch.missing"), &shop.view()["branch_error"]),
        (1, &Value::Null)
    );

    cutover.ok(&format!("app set shop --forge-token-file {}", cutover.file("expired", "expired")));
    cutover.event("branch.unreachable", "it refused the token");
    assert_has(cutover.request("GET /apps/shop", "").body, "polling fails");
}

#[test]
fn a_webhook_that_deletes_the_branch_is_told_of_until_a_push_brings_it_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for branch in ["other", "main", "main"] {
        shop.hook("push", &json!({"ref": format!("refs/heads/{branch}"), "after": "0".repeat(40)}));
        assert_eq!(events(&cutover, "branch.missing"), usize::from(branch == "main"));
    }
    assert_has(cutover.ok("status shop"), "no branch main");
    shop.hook("push", &shop.push("v1 [skip ci]"));
    assert_eq!((events(&cutover, "branch.found"), &shop.view()["branch_error"]), (1, &Value::Null));
}
