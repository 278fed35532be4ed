//! Domains, and certificates from a real ACME server: Pebble, with a name server of its own.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use tokio_native_tls::native_tls::TlsConnector;

use crate::support::*;

struct Pebble {
    /// The options of `server set` that make Caddy use this server.
    options: String,
    _processes: [Process; 2],
}

impl Pebble {
    /// Its certificates last for `seconds`. Every name leads to loopback.
    fn start(cutover: &Cutover, seconds: u32) -> Self {
        let port = ports(3);
        let dir = cutover.path("");
        let certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                           -subj /CN=pebble -addext subjectAltName=IP:127.0.0.1";
        output(
            Command::new("openssl")
                .args(certificate.split(' '))
                .args(["-keyout", "pebble.key", "-out", "pebble.pem"])
                .current_dir(&dir),
        );
        let config = json!({"pebble": {
            "listenAddress": format!("127.0.0.1:{port}"),
            "certificate": "pebble.pem",
            "privateKey": "pebble.key",
            "httpPort": cutover.http_port,
            "tlsPort": cutover.http_port + 1,
            "certificateValidityPeriod": seconds,
            "profiles": {"default": {"validityPeriod": seconds}},
        }});
        cutover.file("pebble.json", config.to_string());
        let spawn = |name: &str, arguments: String| {
            let mut command = Command::new(tool("pebble/usr/bin").join(name));
            command
                .args(arguments.split(' '))
                .current_dir(&dir)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            Process(
                command
                    .env("PEBBLE_VA_NOSLEEP", "1")
                    .env("PEBBLE_WFE_NONCEREJECT", "0")
                    .spawn()
                    .unwrap(),
            )
        };
        let names = format!("127.0.0.1:{}", port + 1);
        let only_dns = format!(
            "-dns01={names} -management=127.0.0.1:{} -defaultIPv6= -http01= -https01= -tlsalpn01=",
            port + 2
        );
        let _processes = [
            spawn("pebble-challtestsrv", only_dns),
            spawn("pebble", format!("-config pebble.json -dnsserver {names}")),
        ];
        wait_until("Pebble", || {
            [port, port + 1].iter().all(|port| http::Connection::open(*port).is_ok())
        });
        Self {
            options: format!(
                "--acme-directory https://127.0.0.1:{port}/dir --acme-root pebble.pem \
                 --acme-email ops@example.com"
            ),
            _processes,
        }
    }
}

/// Sends a GET request over TLS, and returns the certificate's issuer and the response.
fn over_tls(cutover: &Cutover, domain: &str, path: &str) -> Option<(String, String)> {
    let connection = http::Connection::open(cutover.http_port + 1).ok()?.0.into_inner();
    let mut stream = TlsConnector::builder()
        .danger_accept_invalid_certs(true)
        .build()
        .unwrap()
        .connect(domain, connection)
        .ok()?;
    let certificate =
        openssl::x509::X509::from_der(&stream.peer_certificate().ok()??.to_der().unwrap()).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nhost: {domain}\r\n\r\n").ok()?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).ok()?;
    Some((format!("{:?}", certificate.issuer_name()), answer))
}

#[test]
fn a_certificate_is_obtained_renewed_and_its_failure_reported() {
    let cutover = Cutover::start_with(&["--interval", "certificates=500ms"]);
    let pebble = Pebble::start(&cutover, 30);
    cutover.ok(&format!("server set local {}", pebble.options));
    let shop = cutover.app("shop", "");
    let _blog = cutover.app("blog", "");
    shop.ship("v1").succeeds();
    cutover.ok("domain add shop Shop.Example.test");
    assert_has(cutover.fails("domain add blog shop.example.test"), "belongs to shop");

    cutover.event("certificate.obtained", "shop.example.test on local");
    let (issuer, answer) = wait_for("an answer", || over_tls(&cutover, "shop.example.test", "/"));
    assert!(issuer.contains("Pebble") && answer.ends_with("v1"), "{issuer} {answer}");
    cutover.event("certificate.renewed", "shop.example.test");
    drop(pebble);
    cutover.event("certificate.failed", "is not being renewed");
    wait_until("the problem", || cutover.ok("domain list shop").contains("is not being renewed"));

    assert_has(cutover.ok("domain remove shop shop.example.test"), "shop.localhost");
    assert_has(cutover.fails("domain remove shop shop.example.test"), "has no domain");
}

#[test]
fn cutover_is_served_on_a_domain_of_its_own() {
    let cutover = Cutover::start();
    let pebble = Pebble::start(&cutover, 3600);
    cutover
        .ok(&format!("server set local {} --cutover-domain deploy.example.test", pebble.options));
    let shop = cutover.app("shop", "");
    assert_eq!(
        shop.view()["webhook_url"],
        format!("https://deploy.example.test:{}/hooks/shop", cutover.http_port + 1)
    );
    let (issuer, answer) =
        wait_for("a certificate", || over_tls(&cutover, "deploy.example.test", "/healthz"));
    assert!(issuer.contains("Pebble") && answer.ends_with("ok\n"), "{issuer} {answer}");
    assert_has(cutover.fails("domain add shop deploy.example.test"), "is Cutover's own");
    assert_has(
        cutover.fails("app set shop --domain *.example.test --tls internal"),
        "the wildcard's internal certificate",
    );
    assert_has(
        cutover.fails("server set local --cutover-domain shop.localhost"),
        "belongs to shop",
    );
    assert_has(cutover.fails("server set local --acme-email nobody"), "must be an e-mail address");
}

#[test]
fn an_app_that_is_added_beside_a_live_one_gets_its_certificate_with_no_reload() {
    let cutover = Cutover::start();
    let pebble = Pebble::start(&cutover, 3600);
    cutover.ok(&format!("server set local {}", pebble.options));
    cutover.app("shop", "--domain shop.example.test").ship("shop").succeeds();
    // A reload would close it.
    let mut kept = http::Connection::open(cutover.http_port).unwrap();
    let mut plain = |domain: &str| kept.send("GET /a", &[("host", domain.into())], b"").unwrap();
    assert_eq!(plain("blog.example.test").status, 404);

    cutover.app("blog", "--domain blog.example.test").ship("blog").succeeds();
    cutover.ok("domain add shop www.example.test");
    for (domain, app) in [("blog.example.test", "blog"), ("www.example.test", "shop")] {
        let (issuer, answer) = wait_for("a certificate", || over_tls(&cutover, domain, "/"));
        assert!(issuer.contains("Pebble") && answer.ends_with(app), "{issuer} {answer}");
        let moved = format!("https://{domain}:{}/a", cutover.http_port + 1);
        assert_eq!(plain(domain).header("location"), Some(moved.as_str()));
    }
    assert_eq!(over_tls(&cutover, "unknown.example.test", "/"), None);

    // Caddy still has its certificate.
    cutover.ok("domain remove shop www.example.test");
    assert_has(over_tls(&cutover, "www.example.test", "/").unwrap().1, "404 Not Found");
}
