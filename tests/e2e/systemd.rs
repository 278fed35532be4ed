//! The systemd runtime, on a host with no Docker.

use std::process::Command;

use crate::support::load::Load;
use crate::support::*;

#[test]
fn units_deploy_fail_and_roll_back_under_load_and_outlast_the_host() {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "deploy");
    let shop = host.app(&cutover, "shop", "");
    let awkward = "a \"b\" 'c' $HOME ${X} `id` %n \\n \\\n# é;\r\n\ttrailing \\";
    cutover.ok(&format!("env set shop AWKWARD={}", shlex::try_quote(awkward).unwrap()));
    shop.as_systemd("migrate: 'echo 100% $CUTOVER_RELEASE by $(id -un) >>$CUTOVER_STORAGE/migrations; test $(cat version) != unmigrated'");
    shop.ship("v1").succeeds();
    assert_eq!([shop.get("/env/AWKWARD"), shop.get("/env/PORT")], [awkward, "4000"]);
    assert_eq!(
        host.sh("cd /opt/cutover/shop; stat -c '%a %U' .env.blue; cat blue/version"),
        "600 root\nv1"
    );
    let confined = "id -un; touch version /etc/x ../releases/x 2>&1 | wc -l; cat ../.env.blue 2>&1 | wc -l; find . -perm /6000";
    assert_eq!(cutover.ok(&format!("app exec shop -- sh -c '{confined}'")), "cutover-shop\n3\n1");

    let load = Load::on(&shop);
    shop.ship("v2").succeeds();
    let units = || {
        host.sh("for ask in is-active is-enabled; do systemctl $ask shop-blue shop-green || :; done | xargs")
    };
    assert_eq!(units(), "inactive active disabled enabled");
    assert_eq!(host.sh("systemctl show -p TimeoutStopUSec --value shop-green"), "15s");
    assert_has(shop.ship("unmigrated").ends("failed"), "the migration exited with code 1");
    shop.write("mode", "crash");
    let run = shop.ship("crashes");
    assert_has(run.ends("failed"), "exited");
    assert_has(run.log(), "fatal: cannot open the ledger");
    assert_has(cutover.ok("rollback shop"), "web has the release");
    load.sees("v1");
    assert_eq!(load.finish(), ["v1", "v2"]);
    assert_eq!(
        [units(), host.sh("ls /opt/cutover/shop/releases | wc -l")],
        ["active inactive enabled disabled", "2"]
    );
    shop.is_run_day_to_day();

    cutover.kill();
    host.cut_power();
    shop.comes_to_serve("v1");
    host.await_sshd();
    cutover.resume();
    assert_has(cutover.fails("app remove shop"), "give --yes");
    assert_has(
        cutover.in_terminal("app remove shop", "y\n").1,
        "but keep its volumes and storage folder?",
    );
    assert_eq!(
        host.sh("ls -A /opt/cutover/shop; ls /etc/systemd/system | grep -c shop || :"),
        ".tenant\nstorage\n0"
    );
    assert_has(
        host.sh("cat /opt/cutover/shop/storage/migrations"),
        "100% v1 by cutover-shop\n100% v2 by cutover-shop",
    );
    cutover.ok("server remove web --yes");
    assert_eq!(host.sh("pgrep -c caddy || :"), "0");
}

#[test]
fn every_strategy_runs_on_units_with_replicas_workers_and_limits() {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "");
    shop.as_systemd(
        "replicas: 2, memory: 64M, cpus: 0.9, health: {command: test -e version}, workers: {jobs: {command: sleep 1000}}, \
         canary: {steps: [50], hold: 1s, min_requests: 5, max_slowdown: 1000}",
    );
    shop.ship("first").succeeds();
    assert_eq!(
        host.sh(
            "systemctl show -p MemoryMax,CPUQuotaPerSecUSec --value shop-blue.jobs | sort | xargs"
        ),
        "67108864 900ms"
    );
    let load = Load::on(&shop);
    for strategy in ["rolling", "canary"] {
        shop.push(strategy);
        cutover.ok(&format!("deploy shop --strategy {strategy}"));
    }
    assert_eq!(load.finish(), ["canary", "first", "rolling"]);
    cutover.ok("deploy shop --strategy recreate");
    let running =
        host.sh("systemctl list-units -q --plain --state active 'shop-*' | cut -d' ' -f1 | xargs");
    assert_eq!(running, "shop-green.2.service shop-green.jobs.service shop-green.service");
    cutover.ok("app remove shop --yes --purge");
    assert_eq!(host.sh("ls /opt/cutover; pgrep -c -x 'server|sleep' || :"), "0");
}

/// As much of Ecto as a migration touches.
const ECTO: &str = r#"defmodule Ecto.Migrator do
  def with_repo(repo, work), do: {:ok, work.(repo), []}
  def run(repo, :up, all: true), do: IO.puts("migrated #{inspect(repo)}")
end"#;

#[test]
fn a_mix_release_is_built_migrated_and_run_as_two_nodes_at_once() {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let app = host.app(&cutover, "my-app", "");
    std::fs::remove_file(app.work.join("Dockerfile")).unwrap();
    output(
        Command::new("cp")
            .arg("-r")
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/elixir/."))
            .arg(&app.work),
    );
    app.pipeline("service: {keep_warm: true}\nstages: {build: {image: cutover-test/elixir}}");
    // Each build makes up a cookie of its own, and the two nodes are to speak to each other.
    cutover.ok("env set my-app RELEASE_COOKIE=shared");
    assert_has(app.ship("v1").succeeds().log(), "| Greeter has no database to migrate");
    assert_eq!(app.get("/"), "Hello from my_app_blue@127.0.0.1");
    let setting = |name: &str| cutover.ok(&format!("app exec my-app printenv {name}"));
    let key = setting("SECRET_KEY_BASE");
    assert_eq!(
        (setting("PHX_HOST").as_str(), setting("PHX_SERVER").as_str(), key.len()),
        ("my-app.localhost", "true", 64)
    );

    app.write("lib/uncached", cutover.label()).git("rm -q lib/release.ex");
    app.write("lib/ecto.ex", ECTO)
        .write("config/config.exs", "import Config\nconfig :greeter, ecto_repos: [Greeter.Repo]");
    let mix = text(&std::fs::read(app.work.join("mix.exs")).unwrap());
    app.write(
        "mix.exs",
        mix.replace(
            "elixir: ",
            "aliases: [\"assets.deploy\": \"cmd echo assets are built\"], elixir: ",
        ),
    );
    cutover.ok("env set my-app PHX_HOST=example.com");
    let log = app.ship("v2").succeeds().log();
    assert_has(&log, "| migrated Greeter.Repo");
    assert_has(&log, "| assets are built");
    assert_eq!([setting("PHX_HOST"), setting("SECRET_KEY_BASE")], ["example.com".into(), key]);
    let both = "IO.inspect({node(), Node.ping(:\"my_app_blue@127.0.0.1\")})";
    assert_eq!(
        cutover.ok(&format!("app exec my-app bin/greeter rpc '{both}'")),
        "{:\"my_app_green@127.0.0.1\", :pong}"
    );

    app.git("rm -rq config");
    assert_has(app.ship("v3").succeeds().log(), "| nothing to migrate");
}
