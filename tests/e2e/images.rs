//! What an image declares: volumes, user, arguments, health check, entrypoint and ports.

use crate::support::*;

#[test]
fn a_declared_volume_keeps_its_data_and_the_images_user_can_write_to_it() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    // One folder is not in the image, one is root's, and one has files that each build replaces.
    shop.dockerfile(
        "RUN echo app:x:1000:1000::/: >/users && ln -s /users /etc/passwd && \
         mkdir /owned /built && cp /app/version /built\n\
         USER app\nVOLUME /data/ /owned /built /tmp",
    );
    let pipeline = |more: &str| {
        let migrate = "echo $CUTOVER_RELEASE | tee -a /data/log /owned/log /named/log /tmp/log";
        format!(
            "service: {{replicas: 2, ephemeral: [/built], migrate: {migrate}, \
             volumes: {{named: /named, {more}}}}}"
        )
    };
    shop.pipeline(&pipeline(""));
    assert_has(
        shop.ship("v1").succeeds().log(),
        "VOLUME /data, so its data is kept in a named volume",
    );
    cutover.ok("app exec shop -- sh -c 'echo mine >/data/own; echo mine >/owned/own'");
    shop.ship("v2").succeeds();
    for folder in ["data", "owned", "named"] {
        assert_eq!(shop.get(&format!("/file/{folder}/log")), "v1\nv2\n", "{folder}");
    }
    assert_eq!(shop.get("/file/built/version"), "v2");
    assert_eq!(shop.visit("/file/tmp/log").status, 404);

    shop.pipeline(&pipeline("uploads: /data"));
    assert_has(shop.ship("v3").succeeds().log(), "/data keeps its data");
    assert_eq!(shop.get("/file/data/log"), "v1\nv2\nv3\n");
    // What `docker volume prune` would remove.
    for alias in cutover.listed("volume ls", "cutover.source") {
        docker(&["volume", "rm", &alias]);
    }
    shop.ship("pruned").succeeds();
    assert_eq!(shop.get("/file/data/own"), "mine\n");
    shop.dockerfile("VOLUME /data /named").pipeline("");
    shop.ship("v4").succeeds();
    assert_eq!(
        [shop.get("/file/data/own"), shop.get("/file/named/log")],
        ["mine\n", "v1\nv2\nv3\nv4\n"]
    );

    shop.pipeline("service: {volumes: {named: /data, inner: /named/inner}}");
    let log = shop.ship("moved").succeeds().log();
    assert_has(&log, "warning: /data no longer has the volume");
    assert_has(&log, "warning: /named/inner is a new volume, which hides");

    shop.dockerfile("WORKDIR /app\nVOLUME /app");
    assert_has(shop.ship("code").ends("failed"), "would keep the old code");
    shop.pipeline("service: {ephemeral: /app}");
    shop.ship("new").succeeds();
    assert_eq!(shop.get("/"), "new");

    cutover.ok("app remove shop --yes --purge");
    assert_eq!(cutover.listed("volume ls", "cutover.data"), [""; 0]);
}

#[test]
fn arguments_are_filled_from_variables_and_never_from_secrets() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    cutover.ok("env set shop API_URL=https://api.test MODE=debug PINNED=variable");
    cutover.set_secret("shop TOKEN", "never-in-the-image");
    shop.dockerfile(
        "ARG API_URL\nARG CUTOVER_COMMIT=unknown\nARG MODE=release TOKEN PINNED\n\
         RUN echo -n \"$API_URL $CUTOVER_COMMIT $MODE [$TOKEN] $PINNED\" >/filled",
    );
    shop.pipeline("stages: {build: {args: {PINNED: file}}}");
    let log = shop.ship("v1").succeeds().log();
    let commit = shop.git("rev-parse HEAD");
    assert_eq!(shop.get("/file/filled"), format!("https://api.test {commit} release [] file"));
    assert_has(&log, "warning: ARG TOKEN is not filled from the secret");
    assert_has(&log, "--mount=type=secret,id=TOKEN");
    assert_has(&log, "ARG MODE keeps its default");
}

#[test]
fn a_failing_health_check_is_warned_of_or_waited_for() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.dockerfile("HEALTHCHECK --interval=1h CMD test -e /open");
    assert_has(
        shop.ship("v1").succeeds().log(),
        "warning: the image's HEALTHCHECK (test -e /open) exited with code 1",
    );

    shop.pipeline("service: {health: {kind: image, timeout: 1h}}");
    let run = shop.ship("v2");
    wait_until("the waiting instance's output", || run.log().contains("starting v2"));
    assert_eq!(shop.get("/"), "v1");
    cutover.open_gate("cutover.release=2");
    assert_has(run.succeeds().log(), "HEALTHCHECK (test -e /open) exited with code 0");

    shop.dockerfile("");
    assert_has(shop.ship("v3").ends("failed"), "the image has no HEALTHCHECK");
}

#[test]
fn the_entrypoint_is_kept_on_request_and_a_command_can_do_without_a_shell() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.dockerfile(r#"ENTRYPOINT ["env", "PREPARED=yes"]"#).pipeline("service: {command: server}");
    assert_has(
        shop.ship("v1").succeeds().log(),
        "bypass the image's ENTRYPOINT (env PREPARED=yes)",
    );
    assert_eq!(shop.visit("/env/PREPARED").status, 404);

    shop.pipeline(
        "service: {keep_entrypoint: true, migrate: echo prepared=$PREPARED, \
         command: {exec: [env, 'TEXT=$HOME; *', server]}}",
    );
    assert_has(shop.ship("v2").succeeds().log(), "| prepared=yes");
    assert_eq!([shop.get("/env/PREPARED"), shop.get("/env/TEXT")], ["yes", "$HOME; *"]);

    shop.dockerfile("CMD server").pipeline("service: {init: false}");
    shop.ship("first").succeeds();
    assert_eq!(shop.get("/file/proc/1/comm"), "server\n");

    shop.dockerfile("RUN rm /bin/sh").pipeline("service: {migrate: echo no shell}");
    assert_has(shop.ship("v3").succeeds().log(), "| no shell");
    assert_eq!(shop.get("/"), "v3");
}

#[test]
fn the_port_is_chosen_where_the_image_exposes_none_or_several() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let image = |expose: &str| format!("FROM {IMAGE}\nCOPY . /app\n{expose}\nCMD [\"server\"]");
    for (expose, port, printed) in
        [("", "8080", "PORT is 8080"), ("EXPOSE 80 443", "80", "go to port 80")]
    {
        shop.write("Dockerfile", image(expose));
        assert_has(shop.ship(port).succeeds().log(), printed);
        assert_eq!(shop.get("/env/PORT"), port);
    }
}

#[test]
fn an_app_with_no_web_process_runs_only_its_workers() {
    let cutover = Cutover::start_with(&["--interval", "health=1s", "--interval", "reconciler=1s"]);
    let jobs = cutover.app("jobs", "--strategy canary");
    jobs.write("Dockerfile", format!("FROM {IMAGE}\nCOPY . /app\nEXPOSE 7000 7001"));
    jobs.pipeline(
        "service: {web: false, migrate: echo port=$PORT., workers: {mail: {command: sleep 1000}}}\n\
         stages: {smoke: {run: echo smoke ran, needs: health, before: switch}}",
    );
    jobs.ship("v1").succeeds();
    let log = jobs.ship("v2").succeeds().log();
    for printed in ["| port=.", "| smoke ran", "v2 is live, with no web process"] {
        assert_has(&log, printed);
    }
    assert_eq!(jobs.containers().len(), 1);
    assert_eq!(docker(&["port", &jobs.containers()[0]]), "");
    assert_eq!(cutover.ok("app exec jobs -- sh -c 'echo $CUTOVER_INSTANCE'"), "green.mail");
    cutover.worker_runs_again("health");
    assert_eq!(jobs.view()["last_health"]["state"], "healthy");
    cutover.ok("rollback jobs");
    assert_eq!(cutover.ok("app exec jobs cat /app/version"), "v1");
}

#[test]
fn an_upgrade_keeps_what_each_instance_has_in_an_unnamed_volume() {
    let cutover = Cutover::released();
    cutover.add_server("local", cutover.http_port);
    let shop = cutover.app("shop", "");
    shop.dockerfile("VOLUME /data");
    shop.pipeline("service: {replicas: 3, strategy: recreate}");
    shop.ship("v1").succeeds();
    for instance in ["blue.2", "blue.3"] {
        let container = cutover.listed("ps", &format!("cutover.seat={instance}")).remove(0);
        docker(&["exec", &container, "sh", "-c", "echo -n $CUTOVER_INSTANCE >/data/file"]);
    }
    cutover.terminate();
    cutover.upgrade();
    cutover.resume();

    let log = shop.ship_or_find("v2").succeeds().log();
    assert_eq!(shop.get("/file/data/file"), "blue.2");
    let others: Vec<_> =
        log.lines().filter_map(|line| Some(line.split_once("is kept in the volume ")?.1)).collect();
    let read = |volume: &&str| {
        let mount = format!("{volume}:/data");
        docker(&["run", "--rm", "-v", &mount, IMAGE, "sh", "-c", "cat /data/file 2>/dev/null || :"])
    };
    assert_eq!(others.iter().map(read).collect::<Vec<_>>(), ["blue.3", ""]);

    cutover.ok("app remove shop --yes --purge");
    assert_lacks(docker(&["volume", "ls", "-q"]), others[0]);
}

#[test]
fn on_a_swarm_an_upgrade_keeps_a_volumes_data_and_the_images_user_can_write() {
    let cutover = Cutover::released();
    let host = Host::swarm_of_one(&cutover);
    let shop = host.app(&cutover, "shop", "");
    shop.dockerfile("VOLUME /var/data").pipeline("extends: swarm");
    shop.ship("v1").succeeds();
    cutover.ok("app exec shop -- sh -c 'echo early >/var/data/gone'");
    cutover.terminate();
    cutover.upgrade();
    cutover.resume();
    shop.write("mode", "crash");
    shop.ship_or_find("crashes").ends("failed");
    cutover.ok("app exec shop -- sh -c 'rm /var/data/gone; echo kept >/var/data/file'");

    shop.write("mode", "").dockerfile("VOLUME /var/data\nRUN mkdir /uploads\nUSER 1000");
    shop.pipeline(
        "extends: swarm\nservice: {strategy: rolling, replicas: 2, volumes: {uploads: /uploads}, \
         command: 'echo $CUTOVER_RELEASE >/uploads/file && server'}",
    );
    assert_has(
        shop.ship_or_find("v2").succeeds().log(),
        "warning: files in /var/data belong to user 0",
    );
    assert_eq!(
        [shop.get("/file/var/data/file"), shop.get("/file/uploads/file")],
        ["kept\n", "v2\n"]
    );
    assert_eq!(shop.visit("/file/var/data/gone").status, 404);
    cutover.ok("rollback shop");
    assert_eq!([shop.get("/"), shop.get("/file/var/data/file")], ["v1", "kept\n"]);
}
