//! Servers and builders that are not stock Debian 12.

use crate::support::load::Load;
use crate::support::*;

/// Makes an image of the test app on the host, with no build.
fn make_image(host: &Host, name: &str, version: &str) {
    host.sh(&format!(
        "made=$(docker run -d {IMAGE} sh -c 'mkdir /app; printf {version} >/app/version')
         docker wait $made
         docker commit -c 'EXPOSE 8000' -c 'CMD [\"server\"]' $made {name}; docker rm $made"
    ));
}

/// Returns the descriptions of the entries in the host's build cache.
fn build_cache(host: &Host) -> Vec<String> {
    let listed = host.sh("docker system df -v --format '{{json .BuildCache}}'");
    let entries: Vec<Value> = serde_json::from_str(&listed).unwrap();
    entries.iter().map(|entry| entry["Description"].as_str().unwrap().into()).collect()
}

const EVERY_FORM_OF_RUN: &str = r#"ARG WORD=expanded
RUN echo $WORD \
  # a comment
  >/variable
RUN <<EOF
echo one >/heredoc
echo two >>/heredoc
EOF
RUN <<EOF
#!/bin/sh
touch /script
EOF
RUN --mount=type=cache,target=/cache cat <<A >/a && cat <<B >/b
first
A
second
B
RUN ["touch", "/exec form"]
COPY --link <<EOF /inline
text
EOF
SHELL ["/bin/sh", "-ec"]
RUN touch /shell"#;

#[test]
fn debian_13_builds_and_serves_and_the_cache_of_every_form_of_run_is_collected() {
    let cutover = Cutover::bare(&["--builder", "web", "--interval", "gc=1s", "--keep-cache", "1s"]);
    let host = Host::debian_13(&cutover, json!({}));
    host.load(&[IMAGE, "cutover-test/caddy"]);
    host.add(&cutover, "web", "deploy");
    cutover.add_server("local", cutover.http_port);
    let shop = host.app(&cutover, "shop", "--server web --server local");
    shop.pipeline(
        "service: {migrate: echo migrated}\nstages:\n  test: {run: 'true', before: upload}",
    );
    shop.dockerfile(EVERY_FORM_OF_RUN);
    assert_has(shop.ship("v1").succeeds().log(), "| migrated");
    assert_eq!(shop.get("/file/heredoc"), "one\ntwo\n");
    let on_classic_store =
        http::request(cutover.http_port, "GET /", &[("host", shop.domain())], b"");
    assert_eq!(on_classic_store.unwrap().body, "v1");

    let load = Load::on(&shop);
    shop.dockerfile("");
    shop.ship("v2").succeeds();
    load.sees("v2");
    cutover.ok("rollback shop");
    load.sees("v1");
    assert_eq!(load.finish(), ["v1", "v2"]);

    // The base image's layer has no description, and is not Cutover's.
    wait_until("the build cache to go", || {
        let mut left = build_cache(&host);
        left.retain(|entry| !entry.is_empty());
        println!("left in the cache: {left:?}");
        left.is_empty()
    });
}

#[test]
fn a_tag_that_has_moved_is_pulled_again_into_the_containerd_store() {
    let cutover = Cutover::bare(&["--builder", "web"]);
    let host = Host::debian_13(&cutover, json!({"registry-mirrors": ["http://127.0.0.1:5000"]}));
    host.load(&[IMAGE, "cutover-test/caddy"]);
    host.add(&cutover, "web", "root");
    host.start_registry("");
    let publish = |name: &str, version: &str| {
        make_image(&host, &format!("127.0.0.1:5000/{name}"), version);
        host.sh(&format!("docker push 127.0.0.1:5000/{name}; docker rmi 127.0.0.1:5000/{name}"));
    };
    let shop = host.app(&cutover, "shop", "");
    for version in ["v1", "v2"] {
        publish("acme/shop", version);
        cutover.ok("deploy shop --image acme/shop:latest");
        assert_eq!(shop.get("/"), version);
    }

    // A locally made image is not replaced by a registry image of the same name.
    publish("library/homemade", "from-the-registry");
    make_image(&host, "homemade", "own");
    assert_has(cutover.ok("deploy shop --image homemade"), "using the builder's own homemade");
    assert_eq!(shop.get("/"), "own");

    host.sh("rm -r /registry/docker/registry/v2/repositories/acme");
    assert_has(cutover.ok("deploy shop --image acme/shop"), "warning: using the copy that is here");
}

#[test]
fn a_classic_builders_images_are_whole_on_a_swarm_with_the_containerd_store() {
    let cutover = Cutover::bare(&["--builder", "builder"]);
    let [builder, manager, worker] = std::thread::scope(|scope| {
        let worker = scope.spawn(|| Host::debian_13(&cutover, json!({})));
        let builder = Host::debian_13(&cutover, json!({"features": {}}));
        let settings = json!({
            "insecure-registries": [format!("{}:5000", builder.address())],
            "proxies": {"https-proxy": "http://127.0.0.1:1", "no-proxy": builder.address()},
        });
        [builder, Host::debian_13(&cutover, settings), worker.join().unwrap()]
    });
    builder.load(&[IMAGE, "cutover-test/caddy"]);
    builder.add(&cutover, "builder", "root");
    // Once pulled, the base image's layer is a compressed blob on the manager. The builder's
    // archive names a different blob.
    builder.start_registry("");
    builder.sh(&format!("docker tag {IMAGE} 127.0.0.1:5000/base; docker push 127.0.0.1:5000/base"));
    manager.sh(&format!("docker pull {}:5000/base", builder.address()));
    manager.load(&["cutover-test/caddy"]);
    manager.init_swarm();
    worker.join_swarm(&manager);
    cutover.ok(&format!("server add web --swarm {} --accept-host-key", manager.options("root")));

    let shop = manager.app(&cutover, "shop", "--server web");
    shop.pipeline("extends: swarm\nservice: {constraints: [node.role == worker], drain: 1s}");
    assert_has(shop.ship("v1").succeeds().log(), "web wants the whole image");
    let log = shop.ship("v2").succeeds().log();
    assert_eq!(log.matches("for 1 of 2 layers").count(), 2, "{log}");
    assert_eq!(shop.get("/"), "v2");
    for host in [&manager, &worker] {
        let checked = host.sh("ctr -n moby images check | grep cutover/shop");
        assert_eq!(checked.matches(" complete ").count(), 2, "{checked}");
    }
    let log_driver =
        "docker service inspect -f '{{json .Spec.TaskTemplate.LogDriver}}' $(docker service ls -q)";
    assert_has(manager.sh(log_driver), r#""max-size":"10m""#);
}

#[test]
fn the_daemons_log_driver_is_kept_and_logs_are_read_or_the_cause_is_named() {
    let cutover = Cutover::bare(&[]);
    let host = Host::debian_13(&cutover, json!({"log-driver": "journald"}));
    host.load(&["cutover-test/caddy"]);
    host.add(&cutover, "web", "root");
    let log_of = |filter: &str| -> Value {
        let newest = format!("$(docker ps -qf label=cutover.{filter} | head -1)");
        let shown =
            host.sh(&format!("docker inspect -f '{{{{json .HostConfig.LogConfig}}}}' {newest}"));
        serde_json::from_str(&shown).unwrap()
    };
    let shop = host.app(&cutover, "shop", "");
    shop.pipeline("service: {migrate: echo migrated}");
    assert_has(shop.ship("v1").succeeds().log(), "| migrated");
    assert_eq!(log_of("app")["Type"], "journald");
    assert_eq!(log_of("server")["Type"], "journald");
    assert_has(cutover.ok("app logs shop"), "| starting v1");

    // Cutover keeps running while the operator changes these.
    let deploy_with = |settings: Value| {
        host.configure_docker(settings);
        shop.wait_until_serving("v1");
        assert_has(cutover.ok("deploy shop"), "| migrated");
        log_of("app")
    };
    let operators_limit = deploy_with(json!({"log-opts": {"max-size": "1g"}}));
    assert_eq!(operators_limit["Config"], json!({"max-size": "1g"}));
    let no_limit = deploy_with(json!({}));
    assert_eq!(no_limit["Config"], json!({"max-size": "10m", "max-file": "3"}));
    assert_eq!(deploy_with(json!({"log-driver": "none"}))["Type"], "none");
    let logs = cutover.command("app logs shop").output().unwrap();
    assert_has(text(&logs.stdout) + &text(&logs.stderr), "set a `log-driver` other than `none`");
    assert_eq!(host.sh("docker ps -aqf label=cutover.probe"), "");
}

#[test]
fn an_engine_with_docker_29s_api_builds_and_gives_as_many_open_files_as_it_can() {
    let mut cutover = Cutover::start();
    let host = Host::debian_13(&cutover, json!({}));
    host.load(&[IMAGE]);
    // As under Docker 29's containerd, in a machine that is itself a container.
    host.sh("cd /etc/systemd/system; mkdir containerd.service.d docker.socket.d
        printf '[Service]\\nLimitNOFILE=1024:10000' >containerd.service.d/test.conf
        printf '[Socket]\\nListenStream=80' >docker.socket.d/test.conf
        systemctl daemon-reload; systemctl stop docker docker.socket; \
        systemctl restart containerd; systemctl start docker");
    let builder = format!("tcp://127.0.0.1:{}", docker_29::start_proxy(host.http_port));
    cutover.terminate();
    cutover.add_options(&["--builder", &builder]);
    cutover.resume();

    let shop = cutover.app("shop", "");
    shop.write("large", "x".repeat(3_000_000));
    shop.pipeline("stages:\n  test: {run: 'echo files: $(ulimit -n)', before: upload}");
    assert_has(shop.ship_or_find("v1").succeeds().log(), "| files: 8192");
    assert_eq!(shop.get("/file/app/large").len(), 3_000_000);

    let nofile = json!({"Name": "nofile", "Soft": 2000, "Hard": 3000});
    host.configure_docker(json!({"default-ulimits": {"nofile": nofile}}));
    assert_has(shop.ship("v2").succeeds().log(), "| files: 2000");
}

#[test]
fn a_first_port_in_the_ephemeral_range_gets_a_warning() {
    let cutover = Cutover::start();
    assert_lacks(cutover.ok("server check local"), "ephemeral");
    let range = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap();
    let first_port = range.split_whitespace().next().unwrap();
    let port = ports(2);
    let add = format!(
        "server add risky --caddy-image cutover-test/caddy --http-port {port} --https-port {} \
         --first-port {first_port}",
        port + 1
    );
    let added = cutover.command(&add).output().unwrap();
    assert!(added.status.success());
    assert_has(text(&added.stderr), "the kernel's ephemeral range");
    assert_has(cutover.ok("server check risky"), "net.ipv4.ip_local_reserved_ports=");
}
