//! Variables and secrets: importing them, and applying them with no other change.

use std::fs::File;

use crate::support::*;

/// Runs a command that must succeed, and returns all that it printed.
#[track_caller]
fn all_output(cutover: &Cutover, line: &str) -> String {
    let output = cutover.command(line).env("OUTER", "outside").output().unwrap();
    let both = format!("{}\n{}", text(&output.stdout), text(&output.stderr));
    assert!(output.status.success(), "{both}");
    both
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn after_a_rollback_the_advice_changes_only_the_variable() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.ok("env set shop THEME=light GONE=1");
    cutover.set_secret("shop KEY", "first-key");
    shop.ship("good").succeeds();
    shop.ship("bad").succeeds();
    cutover.ok("rollback shop");
    let nothing = json!({"variables": [], "secrets": []});

    let advice = cutover.ok("env set shop THEME=dark");
    cutover.ok(advice.split_once("To apply: cutover ").unwrap().1);
    assert_eq!([shop.get("/"), shop.get("/env/THEME")], ["good", "dark"]);
    let view = shop.view();
    assert_eq!(view["live"]["version"], 3);
    assert_eq!(view["unapplied"], nothing);

    cutover.set_secret("shop KEY", "first-key");
    assert_eq!(shop.view()["unapplied"], nothing);
    cutover.set_secret("shop KEY", "second-key");
    cutover.ok("env unset shop GONE");
    assert_eq!(shop.view()["unapplied"], json!({"variables": ["GONE"], "secrets": ["KEY"]}));
    for status in ["status", "status shop"] {
        assert_has(
            cutover.ok(status),
            "GONE, KEY (secret). To apply: cutover app restart shop --apply",
        );
    }
    assert_has(all_output(&cutover, "app restart shop"), "leaves out the changes to GONE");
    assert_eq!([shop.get("/env/GONE"), shop.get("/env/KEY")], ["1", "second-key"]);
    assert_eq!(shop.view()["unapplied"], json!({"variables": ["GONE"], "secrets": []}));
}

#[test]
fn applying_does_not_start_a_stopped_app_unless_asked_to() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    assert_has(cutover.fails("app restart shop --apply"), "has not been deployed yet");
    shop.ship("v1").succeeds();
    let stop = shop.run(&cutover.ok("app stop shop --detach"));
    assert_has(cutover.fails("app restart shop --apply"), "shop is stopped");
    stop.succeeds();
    assert_has(cutover.ok("env set shop THEME=dark"), "To apply: cutover app start shop --apply");
    assert_eq!(cutover.request("POST /api/v1/apps/shop/restart?apply=true", "").status, 409);
    cutover.ok("app start shop --apply");
    assert_eq!(shop.get("/env/THEME"), "dark");

    let again = cutover.request("POST /api/v1/runs/shop/retry", "").json();
    let plain = cutover.request("POST /api/v1/apps/shop/restart", "").json();
    assert_eq!([&again["request"]["apply"], &plain["request"]["apply"]], [true, false]);
    shop.run(plain["id"].as_str().unwrap()).succeeds();
}

#[test]
fn files_and_names_from_other_tools_arrive_as_they_were_meant() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let file = cutover.file(".env", "PW=p\nURL=postgres://u:${PW}@${OUTER}\nKEY=$(cat f)\n");
    let warnings = all_output(&cutover, &format!("env import shop {file}"));
    for part in ["line 2: URL has ${PW}", "line 2: URL has ${OUTER}", "line 3: KEY has $(…)"] {
        assert_has(&warnings, part);
    }
    cutover.ok("env unset shop URL");
    let imported = all_output(&cutover, &format!("secret import shop {file} --expand"));
    assert_has(imported, "Set 3 secret(s)");
    let dokku =
        cutover.file("dokku", utf16("\u{feff}export QUOTE='it'\\''s'\r\nexport EMPTY=''\r\n"));
    cutover.ok(&format!("secret import shop {dokku}"));
    cutover.ok(&format!("secret import shop --checks {}", cutover.file("ci", r#"{"PW": "ci"}"#)));
    assert_has(
        all_output(&cutover, "env set shop spring.profiles.active=prod my-var="),
        "Debian's sh",
    );
    assert_has(
        all_output(&cutover, &format!("secret import shop {}", cutover.file("port", "PORT=1"))),
        "`service.port`",
    );
    cutover.file("saved", "\u{feff}one\r\ntwo\r\n");
    for name in ["SAVED", "RAW --raw"] {
        let mut set = cutover.command(&format!("secret set shop {name}"));
        output(set.stdin(File::open(cutover.path("saved")).unwrap()));
    }

    shop.ship("v1").succeeds();
    for (name, value) in [
        ("PW", "p"),
        ("URL", "postgres://u:p@outside"),
        ("QUOTE", "it's"),
        ("EMPTY", ""),
        ("spring.profiles.active", "prod"),
        ("my-var", ""),
        ("SAVED", "one\ntwo"),
        ("RAW", "\u{feff}one\r\ntwo\r\n"),
    ] {
        assert_eq!(shop.get(&format!("/env/{name}")), value, "{name}");
    }
    assert_eq!(cutover.ok("env list shop"), "my-var=\nspring.profiles.active=prod");
    assert_lacks(cutover.database(), "u:p@outside");
}

#[test]
fn secrets_are_imported_all_or_none_and_no_deploy_can_override_one() {
    let cutover = Cutover::start();
    cutover.app("shop", "");
    cutover.set_secret("shop KEY", "hunter22");
    let error = cutover.fails("deploy shop --env KEY=other");
    assert_has(error, "KEY is a secret");
    assert_eq!(cutover.json("runs shop")["total"], 0);

    let file = cutover.file(".env", "A=1\nB='hunter22\n");
    let error = cutover.fails(&format!("secret import shop {file}"));
    assert_has(&error, "line 2");
    assert_lacks(error, "hunter22");
    let answer = cutover.request("PATCH /api/v1/apps/shop/secrets", r#"{"A": "1", "B": "\u0000"}"#);
    assert_eq!(answer.status, 400);
    assert_eq!(cutover.json("secret list shop")["total"], 1);

    let token = utf16(&format!("\u{feff}{}\r\n", cutover.token()));
    cutover.file("data/admin.token", token);
    assert_has(cutover.ok("status"), "shop");
}

#[test]
fn a_domain_is_served_however_it_was_written() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--domain My_Shop.localhost.");
    shop.ship("v1").succeeds();
    cutover.ok("domain add shop https://Bücher.localhost/");
    cutover.ok("domain add shop _added.localhost");
    for host in ["my_shop.localhost", "xn--bcher-kva.localhost", "_added.localhost"] {
        let answer = http::request(cutover.http_port, "GET /", &[("host", host.into())], b"");
        assert_eq!(answer.unwrap().body, "v1", "{host}");
    }
    assert_lacks(cutover.ok("domain remove shop bücher.localhost"), "xn--");
    assert_has(cutover.fails("domain add shop a.localhost:8080"), "write it as a.localhost,");
}
