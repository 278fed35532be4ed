//! GitLab, Gitea and GitHub Apps, from registering the webhook to the final status.

use openssl::pkey::PKey;
use openssl::rsa::Rsa;

use crate::support::forge::{APP_ID, Forge, INSTALLATION_TOKEN};
use crate::support::*;

/// Registers the webhook twice, which must leave one with the later secret, and returns it.
fn registered<'a>(cutover: &'a Cutover, forge: &Forge, kind: &str) -> (App<'a>, Value) {
    let shop = forge.app(cutover, "shop", &format!("--forge {kind}"));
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
    shop.queued(send("Push Hook", SECRET, &push)).succeeds();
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
    let push = shop.push("v1");
    assert_lacks(shop.deliver(&push).succeeds().log(), INSTALLATION_TOKEN);
    forge.shows(&push["after"], "cutover/shop", "success");
}
