//! Tenants, tokens and roles.

use crate::support::forge::Forge;
use crate::support::*;

fn status(cutover: &Cutover, token: &str, line: &str) -> u16 {
    let header = [("authorization", format!("Bearer {token}"))];
    http::request(cutover.port, line, &header[..usize::from(!token.is_empty())], br#"{}"#)
        .unwrap()
        .status
}

#[test]
fn every_route_refuses_no_token_a_weak_role_and_a_stranger() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let run = shop.ship("v1").succeeds().view()["id"].as_str().unwrap().to_owned();
    cutover.set_secret("shop KEY", "hunter22");
    cutover.ok("webhook add chat http://127.0.0.1:1/ --event drift.unrepaired");
    cutover.ok("tenant add other");
    let [viewer, deployer, stranger] =
        ["viewer --role viewer", "deployer", "stranger --role admin --tenant other"]
            .map(|token| cutover.ok(&format!("token add {token}")));
    let names = [
        ("app", "shop"),
        ("server", "local"),
        ("run", &run),
        ("version", "1"),
        ("key", "KEY"),
        ("domain", "shop.localhost"),
        ("webhook", "chat"),
        ("token", "viewer"),
        ("tenant", "default"),
    ];
    let changes = cutover.api("audit")["total"].clone();

    let (document, mut walked) = (cutover.api("openapi.json"), 0);
    for (template, operations) in document["paths"].as_object().unwrap() {
        let path = names.iter().fold(template.clone(), |path, (name, value)| {
            path.replace(&format!("{{{name}}}"), value)
        });
        assert_lacks(&path, "{");
        for (method, operation) in operations.as_object().unwrap() {
            let (line, role) = (
                format!("{} {path}", method.to_uppercase()),
                operation["x-role"].as_str().unwrap(),
            );
            assert!(method == "get" || role != "viewer", "{line}");
            assert_eq!(
                [status(&cutover, "", &line), status(&cutover, "made-up", &line)],
                [401; 2],
                "{line}"
            );
            for weak in &[&viewer, &deployer]
                [..["viewer", "deployer", "admin"].iter().position(|known| *known == role).unwrap()]
            {
                assert_eq!(status(&cutover, weak, &line), 403, "{line}");
            }
            if path != *template {
                let body = if path.contains("/secrets/") { r#"{"value": "x"}"# } else { r#"{}"# };
                let answer = http::request(
                    cutover.port,
                    &line,
                    &[("authorization", format!("Bearer {stranger}"))],
                    body.as_bytes(),
                );
                assert_eq!(answer.unwrap().status, 404, "{line}");
            } else if operation["x-operator-only"] == true {
                assert_eq!(status(&cutover, &stranger, &line), 403, "{line}");
            } else if method == "get" && !path.ends_with("/stream") {
                let answer = http::request(
                    cutover.port,
                    &line,
                    &[("authorization", format!("Bearer {stranger}"))],
                    b"",
                )
                .unwrap();
                assert!(
                    answer.status == 200
                        && ["shop", "local", "chat", "viewer"]
                            .iter()
                            .all(|name| !answer.body.contains(name)),
                    "{line}: {answer:?}"
                );
            }
            walked += 1;
        }
    }
    assert!(walked > 50 && cutover.api("audit")["total"] == changes && shop.get("/") == "v1");
    assert_eq!(
        [
            status(&cutover, &stranger, "GET /api/v1/tokens?tenant=default"),
            status(&cutover, &stranger, &format!("GET /runs/{run}"))
        ],
        [404; 2]
    );
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        assert!(
            document["components"]["schemas"][reference.split('"').next().unwrap()].is_object()
        );
    }
}

#[test]
fn a_token_ends_by_time_or_by_revocation() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    assert_has(cutover.fails("token add never --expires 0s"), "leave --expires out");
    let (brief, lasting) =
        (cutover.ok("token add brief --expires 1s"), cutover.ok("token add lasting --expires 90d"));
    wait_until("the token to expire", || status(&cutover, &brief, "GET /api/v1/apps") == 401);
    assert_eq!(status(&cutover, &lasting, "GET /api/v1/apps"), 200);
    assert_lacks(cutover.database() + &cutover.json("token list").to_string(), &lasting);

    let followed = std::fs::File::create(cutover.path("followed")).unwrap();
    let mut follow = cutover.command(&format!("app logs -f shop --token {lasting}"));
    let mut follower =
        Process(follow.stdout(followed.try_clone().unwrap()).stderr(followed).spawn().unwrap());
    let followed = || text(&std::fs::read(cutover.path("followed")).unwrap());
    wait_until("the log", || followed().contains("starting v1"));
    cutover.ok("token revoke lasting");
    assert_eq!(status(&cutover, &lasting, "GET /api/v1/apps"), 401);
    assert!(!wait_for("the stream to end", || follower.0.try_wait().unwrap()).success());
    assert_has(followed(), "was revoked");
}

#[test]
fn a_tenant_has_granted_servers_and_only_public_addresses() {
    let cutover = Cutover::start();
    let (forge, repo) = (Forge::start(&cutover), Repo::new(&cutover, "shop"));
    repo.push("v1");
    assert_has(cutover.fails("tenant add acme --server nope"), "there is no server `nope`");
    cutover.ok("tenant add acme");
    let token = cutover.ok("token add owner --tenant acme --role admin");
    let refused = |line: &str| cutover.fails(&format!("{line} --token {token}"));
    let add =
        |location: &str| format!("app add shop --branch main --server local --repo '{location}'");
    let path = repo.bare.display().to_string();
    assert_has(refused(&add(&path)), "there is no server `local`");
    assert_has(refused(&add(&path).replace("--server local", "")), "the operator grants one");

    cutover.ok("tenant grant acme local");
    let by_name = forge.url.replace("127.0.0.1", "localhost");
    for location in [
        &path,
        &format!("file://{path}"),
        &format!("{}/acme/shop.git", forge.url),
        &format!("{by_name}/acme/shop.git"),
        "git@localhost:shop.git",
    ] {
        assert_has(refused(&add(location)), "is not a public address");
    }
    for url in [&forge.url, &by_name] {
        assert_has(refused(&format!("webhook add hook {url}")), "is not a public address");
    }
    assert_has(refused(&format!("{} --network backend", add(&path))), "--network is only for");

    cutover.ok("tenant set acme --allow-private true");
    cutover.ok(&format!("{} --token {token}", add(&path)));
    cutover.ok(&format!("webhook add hook {by_name} --event deploy.failed --token {token}"));
    cutover.ok(&format!("deploy shop --token {token}"));
    cutover.app("blog", "--domain '*.internal' --tls off").ship("v1").succeeds();
    assert_has(refused("domain add shop login.internal"), "belongs to another app");
    assert_has(cutover.fails("status shop"), "there is no app");
    assert_has(cutover.fails("tenant revoke acme local"), "still has apps");

    // What was allowed when it was set is checked again each time it is used.
    cutover.ok("tenant set acme --allow-private false");
    assert_has(refused("deploy shop"), "is not a public address");
    assert_has(
        refused(&format!("app set shop --forge github --forge-api {by_name}")),
        "is not a public address",
    );
    wait_until("the webhook to be refused", || {
        cutover
            .json(&format!("webhook list --token {token}"))
            .to_string()
            .contains("is not a public address")
    });

    assert_has(cutover.fails("tenant remove default --yes"), "is the operator");
    assert_has(cutover.fails("tenant remove acme --yes"), "still has 1 app(s)");
    cutover.ok(&format!("app remove shop --yes --token {token}"));
    assert_has(cutover.fails("tenant remove acme"), "give --yes");
    assert_eq!(cutover.ok("tenant remove acme --yes"), "Removed acme.");
    assert_eq!(status(&cutover, &token, "GET /api/v1/apps"), 401);
    assert_lacks(cutover.ok("tenant list"), "acme");
    assert_has(cutover.ok("events"), "blog");
}
