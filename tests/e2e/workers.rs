//! Background workers: each test breaks something, and waits for it to be repaired or reported.

use std::process::Command;

use crate::support::*;

fn start_with(options: &str) -> Cutover {
    Cutover::start_with(&options.split(' ').collect::<Vec<_>>())
}

#[test]
fn drift_is_repaired_and_a_stopped_app_is_left_alone() {
    let cutover = start_with("--interval reconciler=300ms");
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("v2");
    run.reaches("gate");
    cutover.worker_runs_again("reconciler");
    run.open("gate").succeeds();
    assert_lacks(cutover.ok("events"), "drift");

    docker(&["rm", "-f", &shop.containers()[0]]);
    cutover.event("drift.repaired", "green ");
    assert_eq!(shop.get("/"), "v2");

    let routes = cutover.api("servers/local")["route_dir"].as_str().unwrap().to_owned();
    std::fs::remove_file(format!("{routes}/shop")).unwrap();
    cutover.event("drift.repaired", "the route did not point at the live instances");
    assert_eq!(shop.get("/"), "v2");

    docker(&["rm", "-f", &cutover.listed("ps", "cutover.server=local")[0]]);
    cutover.event("drift.repaired", "starting Caddy on local");
    shop.wait_until_serving("v2");

    // As when a backup is restored into a new data folder at the old one's path.
    let folder = std::path::Path::new(&routes).parent().unwrap();
    std::fs::rename(folder, cutover.path("moved")).unwrap();
    cutover.event("drift.repaired", "its folder is gone");
    shop.wait_until_serving("v2");

    cutover.ok("app stop shop");
    cutover.worker_runs_again("reconciler");
    assert_eq!(shop.visit("/").status, 503);
    assert_eq!(shop.containers().len(), 0);
}

#[test]
fn a_unit_is_started_again_measured_and_its_old_releases_removed() {
    let cutover =
        Cutover::bare(&["--interval", "reconciler=1s,telemetry=1s,gc=1s", "--keep-releases", "1"]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "");
    shop.as_systemd("");
    for version in ["v1", "v2", "v3"] {
        shop.ship(version).succeeds();
    }
    host.sh("systemctl disable --now shop-blue");
    cutover.event("drift.repaired", "on web, blue");
    assert_eq!([shop.get("/"), host.sh("systemctl is-enabled shop-blue")], ["v3", "enabled"]);
    wait_until("the oldest release to go", || {
        host.sh("ls /opt/cutover/shop/releases | wc -l") == "2"
    });
    assert!(cutover.api("apps/shop/readings")["total"].as_u64() > Some(0));
    assert_has(cutover.ok("rollback shop"), "web has the release");
}

#[test]
fn an_unhealthy_replica_leaves_the_route_and_returns_when_healthy() {
    let cutover = start_with("--interval health=200ms");
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {replicas: 2, health: {path: /up}}");
    shop.ship("v1").succeeds();
    let ports = shop.view()["servers"][0]["blue_ports"].clone();
    let sicken = |replica: usize| {
        http::request(ports[replica].as_u64().unwrap() as u16, "GET /sicken", &[], b"").unwrap()
    };
    let routes = cutover.api("servers/local")["route_dir"].as_str().unwrap().to_owned();
    let route = || std::fs::read_to_string(format!("{routes}/shop")).unwrap();
    let whole = route();

    sicken(0);
    cutover.event("health.degraded", "local/blue: GET /up answered 500");
    wait_until("the route to change", || route() != whole);
    assert!((0..40).all(|_| shop.visit("/").status == 200));
    assert_has(cutover.ok("status"), "degraded");
    sicken(1);
    cutover.event("health.unhealthy", "local/blue.2");

    for container in shop.containers() {
        docker(&["restart", "-t", "0", &container]);
    }
    cutover.event("health.healthy", "every instance");
    wait_until("the route to be whole", || route() == whole);
    assert_has(cutover.api("apps/shop/health?limit=1000").to_string(), "\"ok\":false");
}

#[test]
fn requests_and_memory_are_read_and_a_failing_worker_is_shown() {
    let cutover = start_with("--interval telemetry=200ms,gc=0s --log-format json");
    let shop = cutover.app("shop", "");
    shop.write("mode", "errors").pipeline("service: {health: {path: /up}}");
    shop.ship("v1").succeeds();
    cutover.worker_runs_again("telemetry");
    for number in 0..30 {
        shop.visit(if number < 10 { "/" } else { "/up" });
    }
    let total = |field: &str| {
        let samples = cutover.api("apps/shop/readings?limit=1000");
        samples["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|sample| sample[field].as_u64().unwrap())
            .sum::<u64>()
    };
    wait_until("the requests to be counted", || total("requests") >= 30);
    assert_eq!(total("requests"), 30);
    assert_eq!(total("errors"), 10);
    assert!(total("memory_bytes") > 0);

    let metrics = cutover.request("GET /metrics", "").body;
    for line in [
        "cutover_app_live_version{app=\"shop\"} 1\n",
        "cutover_runs{app=\"shop\",state=\"succeeded\"} 1\n",
        "cutover_server_disk_free_bytes{server=\"local\"} ",
    ] {
        assert_has(&metrics, line);
    }
    assert_eq!(http::request(cutover.port, "GET /metrics", &[], b"").unwrap().status, 401);

    cutover.sql("ALTER TABLE readings RENAME TO elsewhere");
    cutover.worker_runs_again("telemetry");
    assert_has(cutover.ok("workers"), "no such table: readings");
    cutover.sql("ALTER TABLE elsewhere RENAME TO readings");
    cutover.worker_runs_again("telemetry");
    assert_lacks(cutover.ok("workers"), "no such table");
    assert_eq!(cutover.worker_after("gc", 0)["runs"], 1);
    let logged: Vec<Value> =
        cutover.server_log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(logged.iter().any(|line| line["worker"] == "telemetry" && line["level"] == "WARN"));
    assert!(logged.iter().any(|line| line["spans"]["worker"]["name"] == "telemetry"));
    let deployed = logged.iter().find(|line| line["message"] == "deploy succeeded").unwrap();
    assert_eq!(deployed["spans"]["app"]["name"], "shop");
    assert_eq!(deployed["spans"]["run"]["id"], shop.nth_run(1).id);
}

#[test]
fn seven_deploys_keep_three_releases() {
    let cutover = start_with(
        "--interval gc=1s --keep-releases 3 --keep-runs 5 --keep-cache 10s --keep-history 1s",
    );
    let shop = cutover.app("shop", "");
    let step = format!("echo built-for-{}", cutover.label());
    shop.write(
        "Dockerfile",
        format!("FROM {IMAGE}\nCOPY version /app/\nRUN {step}\nEXPOSE 8000\nCMD [\"server\"]\n"),
    );
    let unrelated_image = format!("cutover/shop:not-ours-{}", cutover.port);
    docker(&["tag", IMAGE, &unrelated_image]);
    std::fs::create_dir_all(cutover.path("data/private/checkouts/run_left_by_a_crash")).unwrap();
    // Docker can finish creating these after their stage was interrupted.
    let left = |job: &str| format!("--label={} --label=cutover.job={job}", cutover.label());
    for create in [
        format!("network create {} left-{}", left("only-a-network"), cutover.port),
        format!("create {} {IMAGE} true", left("only-a-container")),
    ] {
        docker(&create.split(' ').collect::<Vec<_>>());
    }
    for version in 1..=7 {
        shop.ship(&format!("v{version}")).succeeds();
    }

    let counts = || {
        let stored = ["releases", "runs", "deliveries"]
            .map(|list| cutover.api(&format!("apps/shop/{list}"))["total"].as_u64().unwrap());
        let checkouts = cutover.path("data/private/checkouts").read_dir().unwrap().count();
        (
            stored,
            cutover.listed("images", cutover.label()).len(),
            checkouts,
            cutover.api("audit")["total"].clone(),
        )
    };
    wait_until("the collector", || counts() == ([3, 5, 5], 3, 0, json!(0)));
    assert_eq!(cutover.sql("SELECT DISTINCT run_id FROM log_chunks"), 5);
    wait_until("the jobs to go", || {
        ["ps -a", "network ls"].iter().all(|kind| cutover.listed(kind, "cutover.job").is_empty())
    });
    wait_until("the build cache to go", || {
        let usage = Command::new("docker")
            .args(["system", "df", "-v", "--format", "{{json .BuildCache}}"])
            .output()
            .unwrap();
        usage.status.success() && !text(&usage.stdout).contains(&step)
    });
    docker(&["rmi", &unrelated_image]);

    // The live release and its rollback target stay, however old they become.
    cutover.ok("rollback shop --to 5");
    shop.ship("v8").succeeds();
    cutover.worker_runs_again("gc");
    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v5");
}
