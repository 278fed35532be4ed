//! The rest of a service: workers, volumes, limits, other health checks, and private images.

use std::process::{Command, Stdio};

use crate::support::*;

#[test]
fn workers_volumes_and_limits_follow_the_release_and_data_outlasts_the_app() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let service = |worker: &str| {
        format!(
            "service: {{memory: 64M, cpus: 0.5, volumes: {{data: /data}}, \
             workers: {{jobs: {{command: '{worker}'}}}}}}"
        )
    };
    shop.pipeline(&service("echo $CUTOVER_RELEASE port=$PORT >>/data/log; exec sleep 1000"));
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    assert_eq!(shop.file_with_lines("/data/log", 2), "v1 port=\nv2 port=\n");
    let limits = shop.containers().into_iter().map(|id| {
        docker(&["inspect", "-f", "{{.HostConfig.Memory}} {{.HostConfig.NanoCpus}}", &id])
    });
    assert_eq!(limits.collect::<Vec<_>>(), ["67108864 500000000"; 2]);
    shop.pipeline(&service("exit 5"));
    assert_has(shop.ship("v3").ends("failed"), "the new instance exited");

    for (options, volumes) in [("", 1), ("--purge", 0)] {
        let removal = cutover.json(&format!("app remove shop --yes {options}"));
        let left = (
            shop.containers().len(),
            cutover.listed("images", cutover.label()).len(),
            cutover.listed("volume ls", "cutover.data").len(),
        );
        assert_eq!(left, (0, 0, volumes), "{removal}");
        assert_eq!(shop.visit("/").status, 404);
        if volumes == 1 {
            cutover.ok("app add shop --repo acme/shop.git");
            cutover.ok(&format!("deploy shop --ref {}", shop.git("rev-parse HEAD~")));
            assert_eq!(shop.file_with_lines("/data/log", 3).lines().count(), 3);
        }
    }
}

#[test]
fn logs_exec_restart_stop_and_start_work_on_the_local_server() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.check_instance_commands();
}

#[test]
fn tcp_grpc_and_command_checks_pass_only_when_the_app_is_healthy() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for (health, good, bad, seconds, expected_error) in [
        ("kind: tcp", "sick", "deaf", 2, "no answer within"),
        ("kind: grpc, service: shop", "grpc", "grpc-unwell", 6, "answered NOT_SERVING"),
        (
            "command: 'grep fine /app/mode || { echo not yet; exit 4; }'",
            "fine",
            "sick",
            10,
            "exited with code 4 not yet",
        ),
    ] {
        shop.write("mode", good).pipeline(&format!("service: {{health: {{{health}}}}}"));
        shop.ship(good).succeeds();
        shop.write("mode", bad)
            .pipeline(&format!("service: {{health: {{{health}, timeout: {seconds}s}}}}"));
        shop.fails_health_check(bad, expected_error);
    }
}

#[test]
fn private_base_images_and_ready_images_use_registry_credentials() {
    let cutover = Cutover::start();
    let port = ports(1);
    cutover.file("htpasswd", HTPASSWD);
    let config = format!(
        "version: 0.1\n\
         storage: {{filesystem: {{rootdirectory: registry}}}}\n\
         http: {{addr: '127.0.0.1:{port}'}}\n\
         auth: {{htpasswd: {{realm: test, path: htpasswd}}}}"
    );
    cutover.file("registry.yml", config);
    let mut registry = Command::new(tool("registry/usr/bin/docker-registry"));
    let _registry = Process(
        registry
            .args(["serve", "registry.yml"])
            .current_dir(cutover.path(""))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    wait_until("the registry", || http::request(port, "GET /", &[], b"").is_ok());

    let maker = cutover.app("maker", "");
    let image = format!("127.0.0.1:{port}/private:1");
    maker.ship("pushed").succeeds();
    let built = maker.view()["live_release"]["image"].take();
    let push = format!(
        "docker login -u robot -p hunter22 127.0.0.1:{port}; docker tag {built} {image}; \
         docker push {image}; docker rmi {image}"
    );
    output(Command::new("sh").args(["-ec", &push]).env("DOCKER_CONFIG", cutover.path("docker")));

    let shop = cutover.app("shop", "");
    shop.write("Dockerfile", format!("FROM {image}\nCOPY version /app/"));
    assert_has(shop.ship("v1").ends("failed"), "build: ");
    assert_has(cutover.fails(&format!("deploy shop --image {image}")), "no basic auth credentials");
    cutover.ok(&format!(
        "app set shop --registry robot@127.0.0.1:{port} --registry-password-file {}",
        cutover.file("password", "hunter22\n")
    ));
    shop.ship("v2").succeeds();
    assert_eq!(shop.get("/"), "v2");
    cutover.ok(&format!("deploy shop --image {image}"));
    assert_eq!(shop.get("/"), "pushed");
}
