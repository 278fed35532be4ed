//! The systemd runtime, on a host with no Docker.

use std::process::Command;

use crate::support::load::Load;
use crate::support::*;

static HOST: Shared<Host> = Shared::new(start_host);

fn start_host() -> Fixture<Host> {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "deploy");
    Fixture { cutover, hosts: host }
}

/// Appends a line to a file in the app's storage folder, and fails for the version `unmigrated`.
const MIGRATE: &str = "migrate: 'echo 100% $CUTOVER_RELEASE by $(id -un) \
                       >>$CUTOVER_STORAGE/migrations; test $(cat version) != unmigrated'";

#[test]
fn units_are_confined_get_exact_variables_and_obey_the_instance_commands() {
    let fixture = HOST.get();
    let Fixture { cutover, hosts: host } = &*fixture;
    let blog = host.app(cutover, "blog", "");
    let awkward = "a \"b\" 'c' $HOME ${X} `id` %n \\n \\\n# é;\r\n\ttrailing \\";
    cutover.ok(&format!("env set blog AWKWARD={}", shlex::try_quote(awkward).unwrap()));
    blog.as_systemd("");
    blog.ship("v1").succeeds();
    assert_eq!(blog.get("/env/AWKWARD"), awkward);
    assert_eq!(
        host.sh("cd /opt/cutover/blog; stat -c '%a %U' .env.blue; cat blue/version"),
        "600 root\nv1"
    );
    let confined = "id -un
        touch version /etc/x ../releases/x 2>&1 | wc -l
        cat ../.env.blue 2>&1 | wc -l
        find . -perm /6000";
    assert_eq!(cutover.ok(&format!("app exec blog -- sh -c '{confined}'")), "cutover-blog\n3\n1");
    blog.check_instance_commands();
}

#[test]
fn units_deploy_fail_and_roll_back_under_load_and_their_storage_outlasts_the_app() {
    let fixture = HOST.get();
    let Fixture { cutover, hosts: host } = &*fixture;
    let shop = host.app(cutover, "shop", "");
    let unit_states = || {
        host.sh("for query in is-active is-enabled; do
                     systemctl $query shop-blue shop-green || :
                 done | xargs")
    };
    shop.as_systemd(MIGRATE);
    shop.ship("v1").succeeds();

    let load = Load::on(&shop);
    shop.ship("v2").succeeds();
    assert_eq!(unit_states(), "inactive active disabled enabled");
    assert_eq!(host.sh("systemctl show -p TimeoutStopUSec --value shop-green"), "15s");
    assert_has(shop.ship("unmigrated").ends("failed"), "the migration exited with code 1");
    shop.write("mode", "crash");
    let run = shop.ship("crashes");
    assert_has(run.ends("failed"), "exited");
    assert_has(run.log(), "fatal: cannot open the ledger");
    assert_has(cutover.ok("rollback shop"), "web has the release");
    load.sees("v1");
    assert_eq!(load.finish(), ["v1", "v2"]);
    assert_eq!(unit_states(), "active inactive enabled disabled");
    assert_eq!(host.sh("ls /opt/cutover/shop/releases | wc -l"), "2");

    assert_has(cutover.fails("app remove shop"), "give --yes");
    let (_, screen) = cutover.in_terminal("app remove shop", "y\n");
    assert_has(screen, "but keep its volumes and storage folder?");
    assert_eq!(host.sh("ls -A /opt/cutover/shop"), ".tenant\nstorage");
    assert_lacks(host.sh("ls /etc/systemd/system"), "shop");
    assert_has(
        host.sh("cat /opt/cutover/shop/storage/migrations"),
        "100% v1 by cutover-shop\n100% v2 by cutover-shop",
    );
}

#[test]
fn units_run_every_strategy_with_replicas_workers_and_limits() {
    let fixture = HOST.get();
    let Fixture { cutover, hosts: host } = &*fixture;
    let wiki = host.app(cutover, "wiki", "");
    wiki.as_systemd(
        "replicas: 2, memory: 64M, cpus: 0.9, health: {command: test -e version}, \
         workers: {jobs: {command: sleep 1000}}, \
         canary: {steps: [50], hold: 1s, min_requests: 5, max_slowdown: 1000}",
    );
    wiki.ship("first").succeeds();
    let limits = "systemctl show -p MemoryMax,CPUQuotaPerSecUSec --value wiki-blue.jobs";
    assert_eq!(host.sh(&format!("{limits} | sort | xargs")), "67108864 900ms");

    let load = Load::on(&wiki);
    for strategy in ["rolling", "canary"] {
        wiki.push(strategy);
        cutover.ok(&format!("deploy wiki --strategy {strategy}"));
    }
    // The rolling deploy's second wave left the slot's link as its first wave had made it.
    assert_eq!(host.sh("cd /opt/cutover/wiki; find green -maxdepth 0 -newer .start.green"), "");
    assert_eq!(load.finish(), ["canary", "first", "rolling"]);
    cutover.ok("deploy wiki --strategy recreate");
    let running =
        host.sh("systemctl list-units -q --plain --state active 'wiki-*' | cut -d' ' -f1 | xargs");
    assert_eq!(running, "wiki-green.2.service wiki-green.jobs.service wiki-green.service");

    let count_processes = format!("pgrep -c -u {} || :", host.sh("id -u cutover-wiki"));
    assert_ne!(host.sh(&count_processes), "0");
    cutover.ok("app remove wiki --yes --purge");
    assert_lacks(host.sh("ls /opt/cutover"), "wiki");
    assert_eq!(host.sh(&count_processes), "0");
}

#[test]
fn units_start_again_after_a_power_cut_and_caddy_is_removed_with_the_server() {
    let Fixture { cutover, hosts: host } = &HOST.exclusive();
    let news = host.app(cutover, "news", "");
    news.as_systemd("");
    news.ship("v1").succeeds();
    assert_eq!(news.get("/env/PORT"), "4000");
    // Each of these changes which unit is enabled.
    news.ship("v2").succeeds();
    cutover.ok("rollback news");
    cutover.ok("app stop news");
    cutover.ok("app start news");

    cutover.kill();
    host.cut_power();
    news.wait_until_serving("v1");
    host.await_sshd();
    cutover.resume();
    cutover.ok("app remove news --yes");
    cutover.ok("server remove web --yes");
    assert_eq!(host.sh("pgrep -c caddy || :"), "0");
}

/// A stand-in for the part of Ecto that a migration calls.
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
    app.pipeline(
        "service: {keep_warm: true, health: {timeout: 4m}}\n\
         stages: {build: {image: cutover-test/elixir}}",
    );
    // Each build generates its own cookie, but the two nodes must be able to connect.
    cutover.ok("env set my-app RELEASE_COOKIE=shared");
    assert_has(app.ship("v1").succeeds().log(), "| Greeter has no database to migrate");
    assert_eq!(app.get("/"), "Hello from my_app_blue@127.0.0.1");
    let setting = |name: &str| cutover.ok(&format!("app exec my-app printenv {name}"));
    let key = setting("SECRET_KEY_BASE");
    assert_eq!(setting("PHX_HOST"), "my-app.localhost");
    assert_eq!(setting("PHX_SERVER"), "true");
    assert_eq!(key.len(), 64);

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
