//! The command line and the API, and what they say when something is wrong.

use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[test]
fn the_api_needs_a_token_and_reports_errors_as_problem_json() {
    let cutover = Cutover::start();
    for token in [None, Some("Bearer "), Some("Bearer wrong")] {
        let headers: Vec<_> =
            token.into_iter().map(|token| ("authorization", token.to_owned())).collect();
        assert_eq!(
            http::request(cutover.port, "GET /api/v1/apps", &headers, b"").unwrap().status,
            401
        );
    }
    for (line, body, status, detail) in [
        ("GET /api/v1/apps/nope", "", 404, "there is no app `nope`"),
        ("GET /api/v1/runs/nope", "", 404, "there is no run `nope`"),
        ("GET /api/v1/apps?cursor=x", "", 400, "the parameter `cursor`"),
        ("POST /api/v1/apps", "{\"nmae\": 1}", 400, "unknown field `nmae`"),
        ("POST /api/v1/servers", "{\"name\": \"local\"}", 409, "already a server"),
        ("GET /nothing", "", 404, "there is no GET /nothing"),
    ] {
        let answer = cutover.request(line, body);
        assert_eq!(
            (answer.status, answer.header("content-type")),
            (status, Some("application/problem+json")),
            "{line}"
        );
        assert_has(answer.json()["detail"].as_str().unwrap(), detail);
    }
    for name in ["admin.token", "secret.key", "cutover.db"] {
        assert_eq!(
            cutover.path("data").join(name).metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[test]
fn an_empty_name_does_not_make_a_request_mean_another() {
    let cutover = Cutover::start();
    cutover.app("domains", "");
    for (name, expected) in [("", "a name is empty"), ("..", "`..` cannot be a name")] {
        let refused = cutover.command("domain remove").args([name, name]).output().unwrap();
        assert_has(String::from_utf8(refused.stderr).unwrap(), expected);
    }
    let answer = cutover.request("DELETE /api/v1/apps//domains/", "");
    assert_eq!(answer.status, 400);
    assert_eq!(answer.json()["detail"], "a name in the path is empty");
    assert_eq!(cutover.json("app list")["total"], 1);
}

#[test]
fn app_add_prints_what_to_paste_and_refuses_what_cannot_work() {
    let cutover = Cutover::bare(&["--public-url", "https://deploy.example.com/"]);
    Repo::new(&cutover, "shop");
    assert_has(cutover.fails("app add shop --repo acme/shop.git"), "cutover server add local");
    cutover.add_server("local", cutover.http_port);
    let printed = cutover.ok("app add shop --repo acme/shop.git --domain shop.localhost");
    assert_has(&printed, ".\n\nTo deploy pushes to this repository, run: cutover app set shop");
    assert_has(&printed, "Payload URL   https://deploy.example.com/hooks/shop");
    let secret = printed
        .lines()
        .find_map(|line| line.trim().strip_prefix("Secret"))
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap();
    assert_eq!(secret.len(), 64);
    assert_lacks(cutover.json("status shop").to_string(), secret);

    for (options, expected) in [
        ("My_Blog --repo acme/shop.git", "inner hyphens, as in `my-blog`"),
        ("shop --repo acme/shop.git", "already an app `shop`"),
        ("blog --repo github.com/acme/blog", "must be an https:// or ssh:// URL"),
        ("blog --repo /no/such/repo", "no git repository can be opened there"),
        ("blog --repo http://127.0.0.1:1/a.git", "check the URL"),
        ("blog --repo acme/shop.git --domain shop.localhost", "belongs to shop"),
        ("blog --repo acme/shop.git --domain {env.HOME}", "cannot be a domain"),
        ("blog --repo acme/shop.git --network host", "docker network create"),
        ("blog --repo acme/shop.git --server nope", "there is no server `nope`"),
    ] {
        assert_has(cutover.fails(&format!("app add {options}")), expected);
    }
    let _port_in_use = TcpListener::bind(("127.0.0.1", cutover.http_port + 1)).unwrap();
    assert_has(cutover.fails("app add blog --repo acme/shop.git --tls internal"), "--https-port");
    assert_eq!(cutover.json("app list")["total"], 1);
}

#[test]
fn server_add_says_what_to_do_when_caddy_cannot_start() {
    let cutover = Cutover::bare(&[]);
    let _port_in_use = TcpListener::bind(("127.0.0.1", cutover.http_port)).unwrap();
    let add = format!("server add local {}", Cutover::port_options(cutover.http_port));
    assert_has(
        cutover.fails(&format!("{add} --caddy-image cutover-test/caddy")),
        "choose another with --http-port",
    );
    assert_has(
        cutover.fails(&format!("{add} --caddy-image {IMAGE}")),
        "cannot start `caddy` in the image",
    );
    assert_has(
        cutover.fails(&format!("{add} --caddy-admin 127.0.0.1:1")),
        "admin API does not answer at 127.0.0.1:1",
    );
    assert_eq!(cutover.listed("ps -a", cutover.label()).len(), 0);
}

#[test]
fn serve_says_what_to_do_when_it_cannot_start() {
    let cutover = Cutover::bare(&[]);
    assert_has(cutover.fails("serve --listen 127.0.0.1:0"), "another Cutover is already using");
    assert_has(
        cutover.fails(&format!("--data elsewhere --listen 127.0.0.1:{}", cutover.port)),
        "choose another address with --listen",
    );
    assert_has(cutover.fails("--data elsewhere --database-url mysql://x"), "must be `sqlite:PATH`");
    cutover.terminate();
    assert_has(cutover.fails("status"), "start it with `cutover serve`");

    std::fs::remove_file(cutover.path("data/secret.key")).unwrap();
    assert_has(cutover.fails("serve"), "made with another secret key");
}

#[test]
fn server_add_names_the_docker_socket_that_it_cannot_reach() {
    let cutover = Cutover::bare(&[]);
    cutover.terminate();
    let mut serve = cutover.command(&format!("--listen 127.0.0.1:{}", cutover.port));
    serve.env("DOCKER_HOST", "unix:///no/docker.sock").stderr(std::process::Stdio::null());
    let _without_docker = Process(serve.spawn().unwrap());
    wait_until("Cutover", || cutover.command("status").output().unwrap().status.success());
    let add = format!("server add local {}", Cutover::port_options(cutover.http_port));
    assert_has(cutover.fails(&add), "cannot reach Docker at /no/docker.sock");
}

#[test]
fn deploy_shows_each_stage_in_a_terminal_and_exits_with_the_result() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.write("mode", "crash").push("v1");
    let (code, screen) = cutover.in_terminal("deploy shop", "");
    for expected in ["✓ build", "✗ health", "- switch", "fatal: cannot open the ledger"] {
        assert_has(&screen, expected);
    }
    assert_eq!(code, Some(1));
}

#[test]
fn control_sequences_other_than_colours_are_stripped_from_output() {
    const NOISE: &str = "\x1b]0;title\x07\x1b[2J\u{9b}H\x1b[31mred\x1b[0m";
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("stages: {test: {run: 'cat /app/noise', before: upload}}").write("noise", NOISE);
    shop.push(&format!("{NOISE} is the version too"));
    cutover.ok(&format!("env set shop 'NOISE={NOISE}'"));
    let deployed = cutover.ok(&format!("deploy shop --notes '{NOISE}'"));
    let logs = [deployed, cutover.ok("logs shop"), cutover.ok("app logs shop")];
    for log in &logs {
        assert_has(log, "\x1b[31mred\x1b[0m");
    }
    let lists = ["runs shop", "releases shop", "events", "env list shop", "logs shop --json"];
    let error = cutover.fails(&format!("status '{NOISE}'"));
    let download = cutover.request("GET /runs/shop/log.txt", "").body;
    for shown in logs.into_iter().chain(lists.map(|list| cutover.ok(list))).chain([error, download])
    {
        assert_has(&shown, "red");
        let plain = shown.replace("\x1b[31m", "").replace("\x1b[0m", "").replace(['\n', '\t'], "");
        assert!(!plain.contains(char::is_control), "{plain:?}");
    }
    assert_eq!(cutover.json("env list shop")["NOISE"], NOISE);
    assert_eq!(cutover.ok("app exec shop cat /app/noise"), NOISE);
}

#[test]
fn an_app_with_no_web_process_is_shown_with_no_address() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {web: false, workers: {jobs: {command: sleep 600}}}");
    shop.ship("v1").succeeds();
    assert_eq!(shop.view()["url"], Value::Null);
    let pages = ["/", "/apps/shop"].map(|path| cutover.request(&format!("GET {path}"), "").body);
    let lists = ["status", "app list", "status shop"].map(|line| cutover.ok(line));
    assert_has(&pages[1], "No web process");
    assert_has(&lists[2], "no web process");
    for shown in pages.iter().chain(&lists) {
        assert_lacks(shown, "shop.localhost");
        assert_lacks(shown, "blue is on");
    }
}
