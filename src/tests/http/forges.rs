//! GitLab and Gitea, from the webhook to the final status, and where a forge token is sent.

use super::support::http::Answer;
use super::support::*;

/// Adds the app `shop` on a forge of this kind, and registers its webhook twice. That must leave
/// one webhook, which is returned with the app.
fn add_registered_app<'a>(cutover: &'a Cutover, forge: &Forge, kind: &str) -> (App<'a>, Value) {
    let shop = forge.app(cutover, "shop", &format!("--forge {kind}"));
    forge.state().allows_local_hooks = true;
    for secret in ["an-earlier-secret", SECRET] {
        let file = cutover.file("secret", secret);
        let line = format!("app set shop --register-webhook --webhook-secret-file {file}");
        assert_eq!(cutover.json(&line)["webhook_registered"], true);
    }
    let [hook] = forge.state().hooks.clone().try_into().unwrap();
    shop.pipeline("checks: {pull_requests: true}");
    (shop, hook)
}

fn send_as_gitlab(shop: &App, event: &str, token: &str, payload: &Value) -> Answer {
    let headers = [("x-gitlab-event", event.into()), ("x-gitlab-token", token.into())];
    shop.post(&headers, payload.to_string().as_bytes())
}

/// Pushes a commit, and returns the payload that GitLab would send.
fn gitlab_push(shop: &App) -> Value {
    let commit = shop.push("v1")["after"].take();
    json!({
        "ref": "refs/heads/main",
        "after": commit,
        "checkout_sha": commit,
        "commits": [{"id": commit, "message": "v1"}],
    })
}

#[test]
fn gitlab_gets_a_webhook_with_a_token_and_must_send_that_token() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, hook) = add_registered_app(&cutover, &forge, "gitlab");
    assert_eq!(hook["url"], shop.view()["webhook_url"]);
    assert_eq!(hook["token"], SECRET);

    let push = gitlab_push(&shop);
    for token in ["wrong", ""] {
        assert_eq!(send_as_gitlab(&shop, "Push Hook", token, &push).status, 401);
    }
    shop.queued(send_as_gitlab(&shop, "Push Hook", SECRET, &push)).succeeds();
}

#[test]
fn a_status_that_gitlab_refuses_on_a_protected_branch_is_explained_and_sent_again() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, _) = add_registered_app(&cutover, &forge, "gitlab");
    forge.state().protected.push("main");
    let push = gitlab_push(&shop);
    shop.queued(send_as_gitlab(&shop, "Push Hook", SECRET, &push)).succeeds();
    wait_until("the advice", || cutover.ok("status shop").contains("on a protected branch"));

    forge.state().protected.clear();
    cutover.ok("app set shop --forge gitlab");
    assert_eq!(forge.shows(&push["after"], "cutover/shop", "success")["ref"], "main");
}

#[test]
fn a_gitlab_merge_request_is_checked() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, _) = add_registered_app(&cutover, &forge, "gitlab");
    shop.queued(send_as_gitlab(&shop, "Push Hook", SECRET, &gitlab_push(&shop))).succeeds();

    shop.dockerfile("RUN exit 1");
    let head = json!(shop.commit("proposed"));
    shop.git("push -q origin HEAD:refs/merge-requests/3/head");
    let request = json!({"object_attributes": {
        "iid": 3,
        "action": "open",
        "source_project_id": 1,
        "target_project_id": 1,
        "target_branch": "main",
        "last_commit": {"id": head},
    }});
    let check = shop.queued(send_as_gitlab(&shop, "Merge Request Hook", SECRET, &request));
    assert_has(check.ends("failed"), "build: ");
    forge.shows(&head, "cutover/shop", "failed");
}

#[test]
fn gitea_deploys_a_push_and_checks_a_pull_request() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let (shop, hook) = add_registered_app(&cutover, &forge, "gitea");
    assert_eq!(hook["config"]["url"], shop.view()["webhook_url"]);
    assert_eq!(hook["config"]["secret"], SECRET);
    // Gitea signs the JSON, and not the form that it sends the JSON in.
    let send = |event: &str, payload: &Value| {
        let json = payload.to_string();
        let form = serde_urlencoded::to_string([("payload", &json)]).unwrap();
        let headers =
            [("x-gitea-event", event.into()), ("x-gitea-signature", sign(json.as_bytes()))];
        shop.post(&headers, form.as_bytes())
    };
    let push = shop.push("v1");
    shop.queued(send("push", &push)).succeeds();
    forge.shows(&push["after"], "cutover/shop", "success");

    let mut request = shop.open_pull_request(5, "proposed");
    request["action"] = "synchronized".into();
    assert_eq!(shop.queued(send("pull_request", &request)).succeeds().view()["kind"], "check");
    forge.shows(&request["pull_request"]["head"]["sha"], "cutover/shop", "success");
}

#[test]
fn a_webhook_that_a_forge_refuses_or_will_not_call_is_explained() {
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

#[test]
fn a_forks_submodule_gets_no_credentials_and_nothing_that_a_deploy_has_fetched() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "");
    Repo::new(&cutover, "library").push("private");
    shop.git("submodule add -q ../library.git vendor/library");
    // A run that fails in `build` has cloned the submodule.
    shop.pipeline("checks: {pull_requests: true}").dockerfile("RUN exit 1");
    assert_has(shop.ship("v1").ends("failed"), "build: ");
    let check_fork = |number| {
        let run = shop.queued(
            shop.hook("pull_request", &shop.open_pull_request_from_fork(number, "proposed")),
        );
        cutover.ok(&format!("approve {}", run.id));
        run.ends("failed")
    };
    assert_has(
        check_fork(1),
        "a fork's check gets no credentials, so its submodules must be public",
    );
    forge.state().public.push("library");
    assert_has(check_fork(2), "build: ");
}

#[test]
fn a_token_does_not_follow_its_app_to_another_host() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let other = Forge::start(&cutover);
    forge.app(&cutover, "shop", "--forge github").push("v1");
    let moved = cutover.json(&format!("app set shop --repo {}/acme/shop.git", other.url));
    assert_has(moved["warnings"][0].to_string(), "the forge token was for another host");
    assert_has(cutover.fails("deploy shop"), "--forge-token-file");
    assert_eq!(other.state().git_credentials, [""; 0]);
}
