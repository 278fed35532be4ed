//! The Debian package, on a host with systemd and Docker.

use std::process::Command;

use crate::support::*;

#[test]
fn the_package_installs_deploys_upgrades_and_leaves_the_apps_when_it_goes() {
    let outside = Cutover::bare(&[]);
    let host = Host::with_docker(&outside);
    let repo = Repo::new(&outside, "shop");
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package"));
    let package = output(
        script.arg(env!("CARGO_BIN_EXE_cutover")).arg(outside.path("")).env("COMPRESSION", "0"),
    );
    repo.push("v1");
    docker(&["cp", &package, &format!("{}:/cutover.deb", host.id)]);
    docker(&["cp", &repo.bare.to_string_lossy(), &format!("{}:/shop.git", host.id)]);
    host.load(&[IMAGE, "cutover-test/caddy"]);

    // Images of Debian forbid packages to start their services.
    host.sh("rm -f /usr/sbin/policy-rc.d; dpkg -i /cutover.deb");
    let answers = || wait_until("Cutover", || host.try_sh("cutover status").is_some());
    answers();
    host.sh("cutover server add local --caddy-image cutover-test/caddy
        cutover app add shop --repo /shop.git");
    assert_has(host.sh("cutover deploy shop"), "v1 is live");

    let process = || host.sh("systemctl show -P MainPID cutover");
    let before = process();
    host.sh("dpkg -i /cutover.deb");
    assert!(![before, "0".into()].contains(&process()));
    host.cut_power();
    answers();
    assert_has(host.sh("cutover releases shop"), "v1");

    host.sh("dpkg --purge cutover; ! pgrep -x cutover");
    let visit =
        || http::request(host.http_port, "GET /", &[("host", "shop.localhost".into())], b"");
    wait_until("the app", || visit().is_ok_and(|answer| answer.body == "v1"));
}
