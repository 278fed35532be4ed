//! A real framework on a Debian image: Django, gunicorn and a queue worker.

use crate::support::load::Load;
use crate::support::*;

/// A Dockerfile as people write them: commands for a shell, a user that is not root, and no
/// `EXPOSE`.
const DOCKERFILE: &str = "FROM cutover-test/django
WORKDIR /app
COPY . .
USER nobody
VOLUME /data
CMD gunicorn --bind 0.0.0.0:$PORT --threads 4 --keep-alive 300 shop";

const PIPELINE: &str = "service:
  migrate: {exec: [python3, -c, 'import shop; shop.migrate()']}
  drain: 3m
  health: {timeout: 3m}
  workers:
    jobs: {command: cd /app && LOG=1 rq worker}";

#[test]
fn a_job_that_is_running_across_a_deploy_is_finished() {
    let cutover = Cutover::start_with(&["--interval", "health=2s", "--interval", "reconciler=2s"]);
    let network = docker(&[
        "network",
        "create",
        "--label",
        cutover.label(),
        &format!("queue-{}", cutover.port),
    ]);
    let run =
        format!("run -d --label {} --network {network} --network-alias queue", cutover.label());
    let redis = ["cutover-test/django", "redis-server", "--protected-mode", "no"];
    docker(&[&run.split(' ').collect::<Vec<_>>()[..], &redis].concat());

    let shop = cutover.app("shop", &format!("--network queue-{}", cutover.port));
    cutover.ok("env set shop ALLOWED_HOST=shop.localhost");
    cutover.set_secret("shop RQ_REDIS_URL", "redis://queue");
    shop.write("shop.py", include_str!("../apps/django/shop.py"));
    shop.write("Dockerfile", DOCKERFILE).pipeline(PIPELINE);
    shop.ship("v1").succeeds();
    shop.get("/enqueue");
    wait_until("the job to start", || shop.get("/steps") == "started by v1");

    let load = Load::on(&shop);
    let run = shop.ship("v2");
    run.reaches("drain");
    let old_worker = cutover.listed("ps", "cutover.seat=blue.jobs").remove(0);
    wait_until("the worker's stop signal", || {
        docker(&["logs", &old_worker]).contains("warm shut down")
    });
    cutover.ok("app exec shop touch /data/open");
    run.succeeds();
    assert_eq!(shop.get("/steps"), "started by v1, finished by v1");
    load.sees("v2");
    assert_eq!(load.finish(), ["v1", "v2"]);

    let refused = cutover.fails("deploy shop --env ALLOWED_HOST=example.com");
    assert_has(refused, "see that shop.localhost is among the app's allowed hosts");
    assert_eq!(shop.get("/"), "v2");
}
