//! Managed and external Caddy, and what happens when Caddy fails to switch.

use std::process::{Command, Stdio};

use crate::support::*;

const CURRENT: &str = "caddy";
const DEBIAN: &str = "debian-caddy/usr/bin/caddy";

/// Starts an external Caddy from a Caddyfile that has a site of its own.
fn run_caddy(cutover: &Cutover, binary: &str, admin: &str) -> Process {
    let port = cutover.http_port;
    let caddyfile = format!(
        "{{\nadmin \"{admin}\"\n}}\n\
         http://other.localhost:{port} {{\nrespond \"the other site\"\n}}\n"
    );
    run_caddyfile(cutover, binary, caddyfile)
}

fn run_caddyfile(cutover: &Cutover, binary: &str, caddyfile: String) -> Process {
    cutover.file("Caddyfile", caddyfile);
    let mut caddy = Command::new(tool(binary));
    caddy
        .arg("run")
        .current_dir(cutover.path(""))
        .env_clear()
        .env("HOME", cutover.path(""))
        .stderr(Stdio::null());
    let caddy = Process(caddy.spawn().unwrap());
    wait_until("Caddy", || other_site(cutover).is_some());
    caddy
}

fn other_site(cutover: &Cutover) -> Option<String> {
    Some(
        http::request(cutover.http_port, "GET /", &[("host", "other.localhost".into())], b"")
            .ok()?
            .body,
    )
}

fn add_external_caddy(cutover: &Cutover, admin: &str) -> Value {
    cutover.json(&format!(
        "server add local --caddy-admin '{admin}' {}",
        Cutover::port_options(cutover.http_port)
    ))
}

#[test]
fn an_external_caddy_keeps_its_sites_and_is_not_reloaded_by_deploys() {
    let cutover = Cutover::bare(&[]);
    let admin_port = ports(1);
    let admin = format!("127.0.0.1:{admin_port}");
    let caddy = run_caddy(&cutover, CURRENT, &admin);
    assert_eq!(add_external_caddy(&cutover, &admin)["warnings"], Value::Null);
    let shop = cutover.app("shop", "");
    // A reload would close this connection.
    let mut connection = http::Connection::open(admin_port).unwrap();
    let mut read_config = || connection.send("GET /config/", &[], b"").unwrap().body;
    let config = read_config();
    for version in ["v1", "v2"] {
        let run = shop.ship(version);
        // Caddy also closes a connection to its admin API that is idle for a minute.
        wait_until("the run to end", || {
            assert_eq!(read_config(), config);
            run.view()["finished_at"].is_string()
        });
        run.succeeds();
        assert_eq!(shop.get("/"), version);
    }
    assert_eq!(read_config(), config);
    assert_eq!(other_site(&cutover).unwrap(), "the other site");
    assert_has(
        cutover.fails("app set shop --domain other.localhost"),
        "already has a site of its own",
    );
    assert_eq!(shop.view()["domains"], json!(["shop.localhost"]));

    drop(caddy);
    let _from_its_caddyfile_again = run_caddy(&cutover, CURRENT, &admin);
    cutover.terminate();
    cutover.resume();
    shop.wait_until_serving("v2");
}

#[test]
fn a_caddy_that_uses_the_http_port_only_to_redirect_can_be_used_and_can_evaluate_a_canary() {
    let cutover = Cutover::bare(&[]);
    let admin = format!("127.0.0.1:{}", ports(1));
    let port = cutover.http_port;
    let options =
        format!("admin {admin}\nhttp_port {port}\nhttps_port {}\nskip_install_trust", port + 1);
    let _caddy = run_caddyfile(
        &cutover,
        CURRENT,
        format!("{{\n{options}\n}}\nother.localhost {{\nrespond hello\n}}\n"),
    );
    add_external_caddy(&cutover, &admin);
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {strategy: canary, canary: {steps: 50, hold: 1s, max_slowdown: 1000}}");
    shop.ship("v1").succeeds();
    let run = shop.ship("v2");
    let visit = |domain| http::request(port, "GET /", &[("host", domain)], b"");
    wait_until("the canary to pass", || visit(shop.domain()).is_ok() && run.state() == "succeeded");
    assert_eq!(visit("other.localhost".into()).unwrap().status, 308);
}

#[test]
fn caddy_2_6_switches_by_reloading_with_a_warning() {
    let cutover = Cutover::bare(&[]);
    let admin = format!("unix/{}", cutover.path("admin.sock").display());
    let _caddy = run_caddy(&cutover, DEBIAN, &admin);
    assert_has(
        add_external_caddy(&cutover, &admin)["warnings"].to_string(),
        "each switch reloads it",
    );
    let shop = cutover.app("shop", "");
    for version in ["v1", "v2"] {
        assert_has(shop.ship(version).succeeds().log(), "can drop a few requests");
        assert_eq!(shop.get("/"), version);
    }
    assert_eq!(other_site(&cutover).unwrap(), "the other site");
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn the_old_slot_stays_routed_when_caddy_is_too_slow_to_confirm() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    shop.pipeline(&format!("service: {{drain: 1s}}\n{GATE_BEFORE_SWITCH}"));
    let run = shop.ship("new");
    run.reaches("gate");
    let caddy = cutover.listed("ps", "cutover.server").remove(0);
    docker(&["kill", "--signal", "STOP", &caddy]);
    assert_has(run.open("gate").ends("failed"), "cannot be confirmed");
    docker(&["kill", "--signal", "CONT", &caddy]);
    assert_eq!(shop.get("/"), "old");
    assert_eq!(shop.containers().len(), 1);
    assert_eq!(cutover.json("releases shop")["total"], 1);
}

#[test]
fn the_old_slot_stays_routed_when_caddy_refuses_the_switch() {
    let cutover = Cutover::bare(&[]);
    let socket = cutover.path("admin.sock");
    let admin = format!("unix/{}", socket.display());
    let _caddy = run_caddy(&cutover, DEBIAN, &admin);
    add_external_caddy(&cutover, &admin);
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    shop.pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("new");
    run.reaches("gate");
    std::fs::rename(&socket, cutover.path("away.sock")).unwrap();
    assert_has(run.open("gate").ends("failed"), "admin API does not answer");
    assert_eq!(shop.get("/"), "old");
    assert_eq!(shop.containers().len(), 1);

    std::fs::rename(cutover.path("away.sock"), &socket).unwrap();
    shop.pipeline("");
    shop.ship("next").succeeds();
    assert_eq!(shop.get("/"), "next");
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn apps_and_caddy_come_back_with_no_help_from_cutover() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    assert_eq!(shop.visit("/").status, 503);
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    cutover.kill();
    assert_eq!(shop.get("/"), "v2");
    for container in cutover.listed("ps", cutover.label()) {
        assert_eq!(
            docker(&["inspect", "-f", "{{.HostConfig.RestartPolicy.Name}}", &container]),
            "unless-stopped"
        );
        docker(&["restart", &container]);
    }
    shop.wait_until_serving("v2");
}

#[test]
fn an_app_with_tls_is_served_over_https_and_redirected_to_it() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "--tls internal");
    shop.ship("v1").succeeds();
    let url = format!("https://shop.localhost:{}/up?a=1", shop.http_port + 1);
    assert_eq!(shop.visit("/up?a=1").header("location"), Some(url.as_str()));
    let resolve = format!("shop.localhost:{}:127.0.0.1", shop.http_port + 1);
    let fetch = || {
        Command::new("curl")
            .args(["-sk", "--noproxy", "*", "--resolve", &resolve, &url])
            .output()
            .unwrap()
    };
    wait_until("a certificate", || fetch().stdout == b"v1");

    // With `auto`, Caddy also uses its internal authority for a `.localhost` name.
    cutover.ok("app set shop --tls auto --domain other.localhost");
    let url = url.replace("shop", "other");
    let arguments = ["-sk", "--noproxy", "*", "--resolve", &resolve.replace("shop", "other"), &url];
    wait_until("another", || {
        Command::new("curl").args(arguments).output().unwrap().stdout == b"v1"
    });
}
