//! The dashboard, in Chromium. A picture of each page is left in `target/tmp`.

use crate::support::browser::Browser;
use crate::support::*;

fn logged_in(cutover: &Cutover, token: &str, path: &str) -> Browser {
    let browser = Browser::start(cutover);
    browser.open(path);
    browser.fill("[name=token]", &[token]);
    browser.sees("header", "Log out");
    browser
}

#[test]
fn a_new_user_is_guided_to_a_first_deploy_and_edits_the_app() {
    let cutover = Cutover::bare(&[]);
    let browser = Browser::start(&cutover);
    browser.open("/");
    browser.fill("[name=token]", &["wrong"]);
    browser.sees("[role=alert]", "not known here");
    browser.check_and_screenshot("login");
    browser.fill("[name=token]", &[&cutover.token()]);
    browser.sees("main", "cutover server add local");
    browser.check_and_screenshot("home-empty");
    assert_eq!(browser.eval("document.cookie"), "");

    cutover.add_server("local", cutover.http_port);
    let shop = cutover.app("shop", "");
    browser.sees("main", "Waiting for the first webhook");
    shop.pipeline(GATE);
    let run = shop.ship("v1 Open the shop");
    browser.sees(".guide table", "queued");
    browser.check_and_screenshot("home-first-push");
    run.open("gate").succeeds();
    browser.press("shop");
    browser.sees("#traffic", "v1, live");
    browser.fill("[placeholder=Variable]", &["THEME", "a \"quoted\" {name}"]);
    browser.sees("#variables", "a \"quoted\" {name}");
    browser.fill("[placeholder=Secret]", &["PASSWORD", "hunter22"]);
    browser.press("Confirm");
    browser.sees("#secrets", "PASSWORD");
    browser.fill("[placeholder=Domain]", &["not a domain"]);
    browser.sees("#notice", "cannot be a domain");

    cutover.ok("app restart shop --apply");
    assert_eq!(shop.get("/env/PASSWORD"), "hunter22");
    for path in ["/apps/shop", "/events", "/audit"] {
        browser.open(path);
        browser.sees("main", "shop");
        assert_lacks(browser.eval("document.body.innerHTML").to_string(), "hunter22");
    }
}

#[test]
fn a_run_is_started_cancelled_approved_compared_and_rolled_back() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1 Open the shop").succeeds();
    cutover.ok("env set shop THEME=dark");
    let browser = logged_in(&cutover, &cutover.token(), "/apps/shop");

    shop.pipeline(GATE).push("v2 Add a basket");
    browser.press("Deploy");
    browser.sees("#stage-gate .log", "$ until");
    browser.press("Cancel");
    browser.press("Go back");
    browser.check_and_screenshot("run-busy");
    assert_eq!(shop.nth_run(2).state(), "running");
    browser.press("Cancel");
    browser.press("Confirm");
    browser.sees("#heading", "cancelled by hand");

    shop.pipeline(
        "service: {drain: 2s}
stages:
  lint: {run: 'true', before: review}
  test: {run: 'true', before: review}
  review: {uses: approve, before: upload}",
    );
    browser.open(&format!("/runs/{}", shop.ship("v3 Take card payments").id));
    browser.press("Approve");
    browser.sees("#heading", "succeeded");
    browser.check_and_screenshot("run-succeeded");
    assert_eq!(shop.get("/"), "v3");

    browser.open("/apps/shop/compare?from=1&to=2");
    browser.sees("#commits", "Add a basket");
    browser.sees("#variables", "THEME");
    browser.sees("#settings", "drain");
    browser.check_and_screenshot("compare");
    browser.open("/apps/shop");
    browser.press("Roll back");
    browser.press("Confirm");
    browser.sees("#heading", "succeeded");
    assert_eq!(shop.get("/"), "v1");
    browser.press("Log out");
    browser.sees("h1", "Log in");
}

#[test]
fn every_page_fits_a_phone_and_a_desktop_and_shows_no_secret() {
    let cutover = Cutover::start_with(&["--interval", "telemetry=1s"]);
    let shop = cutover.app("shop", "");
    cutover.ok("env set shop 'THEME=a \"quoted\" {name}'");
    cutover.set_secret("shop PASSWORD", "hunter22");
    shop.ship("v1 Open the shop").succeeds();
    shop.ship("v2 Add a basket").succeeds();
    cutover.ok("rollback shop");
    shop.get("/");
    let browser = logged_in(&cutover, &cutover.token(), "/");
    for (path, text) in [
        ("", "Servers"),
        ("apps/shop", "Latency"),
        ("apps/shop/logs", "starting v1"),
        ("events", "rolled back"),
        ("audit", "POST apps/shop/rollback"),
        ("workers", "reconciler"),
    ] {
        browser.open(&format!("/{path}"));
        browser.sees("main", text);
        assert_lacks(browser.eval("document.body.innerHTML").to_string(), "hunter22");
        for (width, scheme) in [(375, "dark"), (1280, "light")] {
            browser.device(width, scheme);
            browser.check_and_screenshot(&format!("page-{}-{scheme}", path.replace('/', "-")));
        }
    }
}

#[test]
fn a_failed_run_opens_at_its_error_and_its_text_stays_text() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let markup = "<img src=x onerror=alert(1)>";
    shop.write(
        "test.sh",
        format!("seq 100000; printf '\\033[31mFAILED\\033[0m {markup}\\n'; exit 1"),
    );
    shop.pipeline("stages: {test: {run: sh /app/test.sh, before: upload}}");
    let run = shop.ship(&format!("v1 {markup}"));
    run.ends("failed");

    let viewer = cutover.ok("token add viewer --role viewer");
    let page = format!("/runs/{}", run.id);
    let browser = logged_in(&cutover, &viewer, &page);
    browser.sees("h1", markup);
    browser.sees("details[open] .c1", "FAILED");
    browser.sees("details[open]", markup);
    assert_eq!(browser.eval("document.querySelectorAll('main img, main button').length"), 0);
    assert_eq!(browser.eval("document.querySelectorAll('*').length < 3000"), true);
    browser.device(1280, "dark");
    browser.check_and_screenshot("run-failed");
    browser.device(375, "light");
    browser.check_and_screenshot("run-failed-phone");
    browser.open(&format!("{page}?line=50000#L50000"));
    let top = "document.querySelector(':target').getBoundingClientRect().top";
    browser.until(&format!("{top} >= 0 && {top} < innerHeight"));
    assert!(cutover.request(&format!("GET {page}/log.txt"), "").body.lines().count() > 100_000);

    browser.open("/audit");
    browser.sees("main", "needs the role admin");
    browser.open("/");
    cutover.ok("token revoke viewer");
    browser.sees("h1", "Log in");
}

#[test]
fn a_canary_shows_its_split_and_is_promoted_and_run_again() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {strategy: canary, canary: {steps: 25, hold: 10m}}");
    shop.ship("v1").succeeds();
    let run = shop.ship("v2");
    let browser = logged_in(&cutover, &cutover.token(), "/apps/shop");
    browser.sees(".slot.green", "25%");
    browser.open(&format!("/runs/{}", run.id));
    browser.sees("#heading table", "75%");
    browser.check_and_screenshot("run-canary");
    browser.press("Promote");
    browser.press("Confirm");
    browser.press("Run again");
    browser.press("Confirm");
    browser.until(&format!("!location.pathname.includes('{}')", run.id));
    browser.sees("#heading", "Promote");
    browser.sees(".facts", "main");
    assert_eq!(shop.nth_run(3).view()["commit_sha"], run.view()["commit_sha"]);
}

#[test]
fn a_cookie_alone_changes_nothing_and_a_badge_is_private_by_default() {
    let cutover = Cutover::start();
    cutover.app("shop", "");
    let send = |line: &str, headers: &[(&str, String)], body: &str| {
        http::request(cutover.port, line, headers, body.as_bytes()).unwrap()
    };
    let form = format!("token={}&next=//elsewhere", cutover.token());
    assert_eq!(
        send("POST /login", &[("origin", "http://shop.localhost".into())], &form).status,
        403
    );
    let login = send("POST /login", &[("x-forwarded-proto", "https".into())], &form);
    let (cookie, attributes) = login.header("set-cookie").unwrap().split_once(';').unwrap();
    assert!(
        login.header("location") == Some("/")
            && attributes.ends_with("HttpOnly; SameSite=Lax; Secure")
            && !cookie.contains(&cutover.token())
    );

    let cookie = [("cookie", cookie.to_owned()), ("x-csrf-token", "guessed".into())];
    assert_has(
        send("GET /apps/shop", &cookie, "").header("content-security-policy").unwrap(),
        "default-src 'none'",
    );
    assert_eq!(
        [1, 2].map(|headers| send("POST /api/v1/apps/shop/deploy", &cookie[..headers], "").status),
        [403; 2]
    );
    let log_in = |with: &[(&str, String)]| {
        let answer = send("POST /login", with, &form);
        [("cookie", answer.header("set-cookie").unwrap().split(';').next().unwrap().to_owned())]
    };
    let replaced = log_in(&[]);
    let second = log_in(&replaced);
    assert_has(send("POST /logout", &cookie, "").header("set-cookie").unwrap(), "Max-Age=0");
    assert_eq!(
        [&cookie[..], &replaced, &second].map(|copy| send("GET /", copy, "").status),
        [401, 401, 200]
    );
    cutover.sql("UPDATE sessions SET created_at = created_at - 14 * 24 * 3600 * 1000");
    assert_eq!(send("GET /", &second, "").status, 401);

    cutover.ok("tenant add other");
    let other =
        [("authorization", format!("Bearer {}", cutover.ok("token add stranger --tenant other")))];
    for path in ["", "/logs", "/compare?from=1&to=2", "/badge.svg"] {
        assert_eq!(send(&format!("GET /apps/shop{path}"), &other, "").status, 404);
    }

    assert_eq!(
        [send("GET /apps/shop", &[], "").status, send("GET /apps/shop/badge.svg", &[], "").status],
        [401, 404]
    );
    cutover.ok("app set shop --public-badge true");
    cutover.fails("deploy shop");
    assert_has(send("GET /apps/shop/badge.svg", &[], "").body, "deploy: failed");
}

#[test]
fn changes_that_are_not_applied_are_shown_and_a_button_applies_them() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    let browser = logged_in(&cutover, &cutover.token(), "/");
    cutover.ok("env set shop THEME=dark");
    cutover.set_secret("shop PASSWORD", "hunter22");
    browser.sees(".tile", "Not applied yet: THEME, PASSWORD (secret)");
    browser.open("/apps/shop");
    browser.sees("#variables", "not applied");
    for (width, scheme) in [(375, "dark"), (1280, "light")] {
        browser.device(width, scheme);
        browser.check_and_screenshot(&format!("unapplied-{scheme}"));
    }
    browser.press("Apply and restart");
    browser.press("Confirm");
    browser.sees("#heading", "succeeded");
    assert_eq!([shop.get("/env/THEME"), shop.get("/env/PASSWORD")], ["dark", "hunter22"]);
    browser.open("/apps/shop");
    assert_lacks(browser.eval("document.body.innerText").to_string().to_lowercase(), "not applied");
}
