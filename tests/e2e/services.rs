//! The rest of a service: workers, volumes, limits, other health checks, and private images.

use std::process::{Command, Stdio};

use crate::support::*;

#[test]
fn workers_volumes_and_limits_follow_the_release_and_data_outlasts_the_app() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let service = |worker: &str| {
        format!(
            "service: {{memory: 64M, cpus: 0.5, volumes: {{data: /data}}, workers: {{jobs: {{command: '{worker}'}}}}}}"
        )
    };
    shop.pipeline(&service("echo $CUTOVER_RELEASE port=$PORT >>/data/log; exec sleep 1000"));
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    assert_eq!(shop.get("/file/data/log"), "v1 port=\nv2 port=\n");
    let limits = shop.containers().into_iter().map(|id| {
        docker(&["inspect", "-f", "{{.HostConfig.Memory}} {{.HostConfig.NanoCpus}}", &id])
    });
    assert_eq!(limits.collect::<Vec<_>>(), ["67108864 500000000"; 2]);
    shop.pipeline(&service("exit 5"));
    assert_has(shop.ship("v3").ends("failed"), "the new instance exited");

    for (options, volumes) in [("", 1), ("--purge", 0)] {
        cutover.ok(&format!("app remove shop --yes {options}"));
        let left = (
            shop.containers().len(),
            cutover.listed("images", cutover.label()).len(),
            cutover.listed("volume ls", "cutover.data").len(),
        );
        assert_eq!((left, shop.visit("/").status), ((0, 0, volumes), 404));
        if volumes == 1 {
            cutover.ok("app add shop --repo acme/shop.git");
            cutover.ok(&format!("deploy shop --ref {}", shop.git("rev-parse HEAD~")));
            assert_eq!(shop.get("/file/data/log").lines().count(), 3);
        }
    }
}

#[test]
fn an_app_on_this_machine_is_run_day_to_day() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    shop.is_run_day_to_day();
}

#[test]
fn tcp_grpc_and_command_checks_pass_only_when_the_app_is_well() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    for (health, good, bad, seconds, complaint) in [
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
        assert_has(shop.ship(bad).ends("failed"), complaint);
    }
}

#[test]
fn private_base_images_and_ready_images_take_a_registry_login() {
    let (cutover, port) = (Cutover::start(), ports(1));
    cutover.file("htpasswd", HTPASSWD);
    cutover.file("registry.yml", format!(
        "version: 0.1\nstorage: {{filesystem: {{rootdirectory: registry}}}}\nhttp: {{addr: '127.0.0.1:{port}'}}\nauth: {{htpasswd: {{realm: test, path: htpasswd}}}}"
    ));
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

    let (maker, image) = (cutover.app("maker", ""), format!("127.0.0.1:{port}/private:1"));
    maker.ship("pushed").succeeds();
    let built = maker.view()["live_release"]["image"].take();
    let push = format!(
        "docker login -u robot -p hunter22 127.0.0.1:{port}; docker tag {built} {image}; docker push {image}; docker rmi {image}"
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
