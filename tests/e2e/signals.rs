//! Every process gets its stop signal and its drain time.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// The test app with Debian's `sh` and `env`. A whole Debian would take long to send to a server.
const DEBIAN_SHELL: &str = "FROM cutover-test/django AS debian
RUN mkdir /out && cp -L --parents /usr/bin/dash /usr/bin/env \
    $(ldd /usr/bin/dash | grep -o '/[^ ]*') /out
FROM cutover-test/app
COPY --from=debian /out /
RUN ln -sf /usr/bin/dash /bin/sh && mkdir /app && cp /bin/server /app
WORKDIR /app
COPY . .
CMD [\"server\"]
";

/// Each worker's name, and its settings.
const WORKERS: [(&str, &str); 10] = [
    ("variable", "command: QUEUE=mail ./worker.sh variable"),
    ("chain", "command: cd . && ./worker.sh chain"),
    ("lines", "command: [echo one, ./worker.sh lines, echo never]"),
    ("script", "command: ./start.sh script"),
    ("pipe", "command: ./worker.sh pipe | cat"),
    ("background", "command: ./worker.sh background & wait"),
    ("program", "command: {exec: [./worker.sh, program]}"),
    ("interrupt", "command: cd . && ./worker.sh interrupt INT, stop_signal: SIGINT"),
    ("trap", "command: [trap true EXIT TERM, ./worker.sh trap, 'true']"),
    ("forward", "command: \"trap 'kill $!; wait' TERM; ./worker.sh forward & wait\""),
];

const GRACEFUL_STOP: [&str; 3] = ["v1 started", "v1 signalled", "v1 finished"];

fn write_scripts(app: &App) {
    app.write("worker.sh", include_str!("../apps/worker.sh"));
    app.write("start.sh", "#!/bin/sh\n./worker.sh \"$@\"\necho the script went on");
    for name in ["worker.sh", "start.sh"] {
        std::fs::set_permissions(app.work.join(name), PermissionsExt::from_mode(0o755)).unwrap();
    }
}

/// Returns the lines of this release in a worker's file.
fn history(app: &App, folder: &str, worker: &str, release: &str) -> Vec<String> {
    let all = app.get(&format!("/file{folder}/{worker}"));
    all.lines().filter(|line| line.starts_with(release)).map(String::from).collect()
}

/// `pipeline` is the start of a file, up to and with some keys of `service`.
fn stops_every_worker(app: &App, pipeline: &str, folder: &str, workers: &[(&str, &str)]) {
    write_scripts(app);
    let listed: Vec<_> = workers.iter().map(|(name, keys)| format!("{name}: {{{keys}}}")).collect();
    app.pipeline(&format!("{pipeline}, drain: 2m, workers: {{{}}}}}", listed.join(", ")));
    app.ship("v1").succeeds();
    app.pipeline(&format!("{pipeline}}}"));
    app.ship("v2").succeeds();
    for (name, _) in workers {
        assert_eq!(history(app, folder, name, "v1"), GRACEFUL_STOP, "{name}");
    }
}

#[test]
fn workers_in_containers_finish_however_their_command_is_spelled() {
    let cutover = Cutover::start();
    let debian = cutover.app("debian", "");
    let busybox = cutover.app("busybox", "");
    let pipeline = "service: {volumes: {data: /data}";
    debian.write("Dockerfile", format!("{DEBIAN_SHELL}ENV from.image=kept"));
    cutover.ok("env set debian 'log.level=a \"b\" $c'");
    stops_every_worker(&debian, pipeline, "/data", &WORKERS);
    assert_eq!(
        [debian.get("/env/log.level"), debian.get("/env/from.image")],
        ["a \"b\" $c", "kept"]
    );
    assert_eq!(debian.visit("/env/CUTOVER_COPY_0").status, 404);
    cutover.ok("env set busybox log.level=debug");
    busybox.dockerfile("WORKDIR /app");
    stops_every_worker(
        &busybox,
        pipeline,
        "/data",
        &[WORKERS[3], WORKERS[4], WORKERS[7], WORKERS[8], WORKERS[9]],
    );
}

#[test]
fn workers_in_units_finish_however_their_command_is_spelled() {
    let cutover = Cutover::bare(&[]);
    let host = Host::without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "");
    shop.dockerfile("RUN cp /bin/server /app/\nVOLUME /data");
    let pipeline = "extends: systemd\nservice: {command: ./server";
    stops_every_worker(&shop, pipeline, "/opt/cutover/shop/storage", &WORKERS);
    assert_has(shop.runs()[0].log(), "warning: a systemd service ignores the image's VOLUME");
}

#[test]
fn a_swarms_workers_finish_keep_their_data_and_do_not_inherit_the_health_check() {
    let cutover = Cutover::bare(&[]);
    let host = Host::swarm_of_one(&cutover);
    let shop = host.app(&cutover, "shop", "");
    let declared = "VOLUME /data\nHEALTHCHECK --interval=1s --timeout=1m CMD test $PORT";
    shop.write("Dockerfile", format!("{DEBIAN_SHELL}{declared}"));
    let workers = [WORKERS[0], WORKERS[2], WORKERS[3], WORKERS[7]];
    stops_every_worker(&shop, "extends: swarm\nservice: {replicas: 1", "/data", &workers);

    // Docker 20.10 can crash if a service is removed while records of its tasks are being deleted.
    let format = "{{.TimeNano}} {{.Type}} {{.Action}} {{.Actor.Attributes.name}}";
    let events = host.sh(&format!("docker events --since 0 --until 0s --format '{format}'"));
    let at = |what: &str| {
        let line = events.lines().find(|line| line.contains(what) && line.contains("-blue-lines"));
        line.unwrap().split(' ').next().unwrap().parse::<u128>().unwrap()
    };
    assert!(at("container die") < at("service remove"), "{events}");
    assert_eq!(
        host.sh("docker service ls -q | wc -l; systemctl show -p NRestarts docker"),
        "1\nNRestarts=0"
    );
}

#[test]
fn the_images_own_command_gets_the_images_stop_signal() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    write_scripts(&shop);
    // A background command ignores SIGQUIT, so the shell ends the server.
    let own = "VOLUME /data\nSTOPSIGNAL SIGQUIT\n\
               CMD trap 'kill $!' QUIT; server & ./worker.sh web QUIT; echo done";
    shop.write("Dockerfile", format!("{DEBIAN_SHELL}{own}")).pipeline("service: {drain: 2m}");
    shop.ship("v1").succeeds();
    shop.ship("v2").succeeds();
    assert_eq!(history(&shop, "/data", "web", "v1"), GRACEFUL_STOP);
}

#[test]
fn a_new_worker_finishes_its_job_when_its_deploy_is_undone() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    write_scripts(&shop);
    shop.write("Dockerfile", format!("{DEBIAN_SHELL}VOLUME /data"));
    shop.ship("v1").succeeds();
    shop.pipeline(
        "service: {drain: 2m, workers: {jobs: {command: ./start.sh jobs}}}\n\
         stages: {smoke: {run: exit 1, needs: health, before: switch}}",
    );
    assert_has(shop.ship("v2").ends("failed"), "smoke");
    assert_eq!(
        history(&shop, "/data", "jobs", "v2"),
        ["v2 started", "v2 signalled", "v2 finished"]
    );
}

#[test]
fn an_instance_that_outlasts_its_drain_time_is_warned_of() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline("service: {drain: 1s, workers: {deaf: {command: \"trap '' TERM; sleep 1000\"}}}");
    shop.ship("v1").succeeds();
    assert_has(
        cutover.ok("app restart shop"),
        "warning: blue.deaf on local did not exit within 1s of its stop signal",
    );
}
