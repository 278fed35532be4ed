//! Containers on servers that are reached over SSH.

use crate::support::load::Load;
use crate::support::*;

#[test]
fn containers_deploy_fail_and_roll_back_under_load_and_outlast_the_host() {
    let mut cutover = Cutover::bare(&[]);
    // Otherwise a slow health check would follow its instance's output, on a second connection.
    cutover.set_timeouts("output-delay=1h");
    cutover.restart();
    let host = Host::with_docker(&cutover);
    host.add(&cutover, "web", "deploy");
    let shop = host.app(&cutover, "shop", "");
    let connections = host.proxy.connections();
    shop.pipeline("service: {migrate: echo migrated $CUTOVER_RELEASE}");
    assert_has(shop.ship("v1").succeeds().log(), "| migrated v1");

    let load = Load::on(&shop);
    shop.ship("v2").succeeds();
    let blog = host.app(&cutover, "blog", "");
    blog.ship("blog").succeeds();
    assert_eq!(blog.get("/"), "blog");
    cutover.ok("app remove blog --yes");
    shop.write("mode", "crash");
    assert_has(shop.ship("v3").ends("failed"), "exited");
    assert_has(cutover.ok("rollback shop"), "web has the image");
    load.sees("v1");
    assert_eq!(load.finish(), ["v1", "v2"]);
    assert_eq!(host.proxy.connections(), connections, "one connection carries it all");
    assert_eq!(host.sh("docker images -q cutover/shop | wc -l"), "2");
    shop.check_instance_commands();

    // Docker restarts under a run, and takes Caddy and both instances with it.
    shop.write("mode", "").pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("v4");
    run.reaches("gate");
    host.sh("systemctl restart docker");
    shop.wait_until_serving("v1");
    run.open("gate").succeeds();

    cutover.kill();
    host.cut_power();
    shop.wait_until_serving("v4");
    host.await_sshd();
    cutover.resume();
    assert_has(cutover.fails("server remove web --yes"), "still has 1 app(s)");
    cutover.ok("app remove shop --yes");
    cutover.ok("server remove web --yes --purge");
    assert_eq!(
        host.sh(
            "docker ps -aq; docker images -q cutover/shop; ls /var/lib/cutover-server/private/caddy"
        ),
        ""
    );
}

#[test]
fn only_new_layers_are_sent_and_a_broken_connection_harms_nothing() {
    let cutover = Cutover::start();
    let nearby = cutover.app("nearby", "");
    let host = Host::with_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "--server web");
    let base = format!(
        "FROM {IMAGE}\nRUN head -c 110000000 /dev/urandom >/blob\nCOPY . /app\nEXPOSE 8000\n\
         CMD [\"server\"]\n"
    );
    shop.write("Dockerfile", &base);
    host.proxy.disconnect_after(2_000_000);
    assert_has(shop.ship("v1").succeeds().log(), "a connection broke, so the stage is repeated");

    let before = host.proxy.sent();
    let log = shop.ship("v2").succeeds().log();
    assert_has(&log, "for 1 of 3 layers");
    assert_lacks(log, "whole image");
    let sent = host.proxy.sent() - before;
    println!("a change of one file sent {sent} bytes over SSH");
    assert!(before > 110_000_000 && sent < 1_000_000);

    shop.write("Dockerfile", format!("{base}RUN head -c 9000000 /dev/urandom >/more"));
    host.proxy.go_down_after(3_000_000);
    let cut_off = shop.ship("v3");
    cut_off.reaches("upload");
    nearby.ship("v1").succeeds();
    assert_has(cut_off.ends("failed"), "upload: web: cannot connect to root@127.0.0.1");
    assert_eq!(shop.get("/"), "v2");
    assert_has(cutover.fails("server check web"), "FAIL  login");
    host.proxy.restore();
    wait_until("the server", || {
        cutover.command("server check web").output().unwrap().status.success()
    });
}

#[test]
fn a_host_key_is_pinned_and_a_wrong_login_or_processor_is_refused() {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    let fingerprint =
        || host.sh("ssh-keygen -lf /etc/ssh/ssh_host_ed25519_key.pub | cut -d' ' -f2");
    let add = |user| format!("server add web {}", host.options(user));
    let first = fingerprint();
    assert_has(cutover.fails(&add("root")), &format!("--host-key {first}"));
    assert_has(
        cutover.fails(&format!("{} --accept-host-key", add("nobody"))),
        "it refused the identity",
    );
    host.sh("mv /etc/sudoers.d/deploy /root");
    assert_has(
        cutover.fails(&format!("{} --accept-host-key", add("deploy"))),
        "have sudo with no password",
    );
    assert_has(
        cutover.in_terminal(&add("root"), "y\n").1,
        &format!("The host's key is {first}. Trust it?"),
    );
    assert_has(cutover.ok("server check web"), "follows the route files");
    let identity = text(&std::fs::read(cutover.path("identity")).unwrap());
    assert_lacks(
        cutover.database() + &cutover.json("server list").to_string(),
        identity.lines().nth(3).unwrap(),
    );

    let shop = host.app(&cutover, "shop", "");
    assert_has(shop.ship("v1").ends("failed"), "cannot reach Docker");
    shop.as_systemd("");
    host.sh(
        "printf '#!/bin/sh\\necho riscv64' >/usr/local/bin/uname; chmod +x /usr/local/bin/uname",
    );
    assert_has(shop.ship("v2").ends("failed"), ", but web is riscv64");

    host.sh("rm /usr/local/bin/uname
        printf '[Service]\nExecStart=/bin/sleep 999' >/etc/systemd/system/shop-blue.service
        systemctl start shop-blue");
    assert_has(cutover.fails("deploy shop"), "is not Cutover's");
    host.sh("systemctl is-active shop-blue
        systemctl stop shop-blue
        rm /etc/systemd/system/shop-blue.service");

    host.sh("rm /etc/ssh/ssh_host_*; ssh-keygen -A; systemctl restart ssh");
    host.proxy.disconnect_after(0);
    assert_has(
        shop.ship("v3").ends("failed"),
        &format!("its host key is {}, but {first} is pinned", fingerprint()),
    );
    cutover.ok(&format!("server set web --host-key {}", fingerprint()));
    cutover.ok("deploy shop");
    assert_eq!(shop.get("/"), "v3");
}

#[test]
fn an_app_on_two_servers_migrates_once_and_switches_on_both_or_neither() {
    let cutover = Cutover::start();
    let second_port = ports(8);
    cutover.add_server("second", second_port);
    let shop = cutover.app("shop", "--server local --server second");
    let versions = || {
        [shop.http_port, second_port]
            .map(|port| http::request(port, "GET /", &[("host", shop.domain())], b"").unwrap().body)
    };
    shop.pipeline("service: {migrate: echo migrated}");
    assert_eq!(shop.ship("v1").succeeds().log().matches("| migrated").count(), 1);
    assert_eq!(versions(), ["v1", "v1"]);

    shop.pipeline(&format!("service: {{drain: 1s}}\n{GATE_BEFORE_SWITCH}"));
    let run = shop.ship("v2");
    run.reaches("gate");
    let caddy = cutover.listed("ps", "cutover.server=second").remove(0);
    docker(&["kill", "--signal", "STOP", &caddy]);
    assert_has(run.open("gate").ends("failed"), "the switch on second cannot be confirmed");
    docker(&["kill", "--signal", "CONT", &caddy]);
    assert_eq!(versions(), ["v1", "v1"]);
    assert_eq!(shop.containers().len(), 2);
}

#[test]
fn a_named_builder_builds_and_this_machine_only_runs() {
    let cutover = Cutover::bare(&["--builder", "builder"]);
    let host = Host::with_docker(&cutover);
    host.load(&[IMAGE, "cutover-test/caddy"]);
    host.add(&cutover, "builder", "root");
    cutover.add_server("local", cutover.http_port);
    let shop = cutover.app("shop", "--server local");
    shop.pipeline("stages:\n  test: {run: 'true', before: upload}");
    assert_has(shop.ship("v1").succeeds().log(), "MB to local");
    assert_eq!([shop.get("/"), host.sh("docker images -q cutover/shop | wc -l")], ["v1", "1"]);
}
