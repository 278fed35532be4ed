//! The stages that a repository adds.

use crate::support::*;

/// Adds an app whose pipeline has only these stages. `$IMAGE` stands for the test image.
fn app_with_stages<'a>(cutover: &'a Cutover, stages: &str) -> App<'a> {
    let app = cutover.app("shop", "");
    app.pipeline(&format!("extends: none\nstages:\n{}", stages.replace("$IMAGE", IMAGE)));
    app
}

#[test]
fn a_stage_runs_in_the_built_image_or_with_the_checkout_and_can_stop_the_deploy() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.dockerfile("WORKDIR /app\nENTRYPOINT [\"env\"]\nUSER 1000").pipeline(&format!(
        "stages:
  unit:
    run:
      - echo unit $PWD $GREETING $CUTOVER_BRANCH $(id -u)
      - test $(cat version) = good
      - echo passed
    env: {{GREETING: no}}
    before: upload
  lint:
    run: 'echo lint $PWD $(cat version); test ! -e .git -a ! -e /var/run/docker.sock'
    image: {IMAGE}
    before: upload"
    ));
    let log = shop.ship("good").succeeds().log();
    assert_has(&log, "| unit /app no main 1000");
    assert_has(&log, "| lint /workspace good");

    let run = shop.ship("bad");
    assert_eq!(run.ends("failed"), "unit: the command exited with code 1");
    assert_lacks(run.log(), "| passed");
    assert_eq!(run.stage("upload")["state"], "skipped");
    assert_eq!(shop.get("/"), "good");
}

#[test]
fn a_stage_starts_when_its_own_needs_are_met_and_its_log_is_read_live() {
    let cutover = Cutover::start();
    let shop = app_with_stages(
        &cutover,
        "  slow:
    image: $IMAGE
    run: 'echo so $((6 * 7)) far; until [ -e /open ]; do sleep 0.05; done'
  quick: {image: $IMAGE, run: 'true'}
  next: {image: $IMAGE, run: 'true', needs: quick}",
    );
    let run = shop.ship("v1");
    let follower = cutover
        .command(&format!("logs -f {}", run.id))
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    wait_until("next", || {
        run.stage("next")["state"] == "succeeded" && run.log().contains("so 42 far")
    });
    run.open("slow").succeeds();
    assert_eq!(text(&follower.wait_with_output().unwrap().stdout), run.log());
    assert_eq!(run.view()["release_version"], Value::Null);
}

#[test]
fn a_command_that_never_ends_is_killed_and_its_log_is_bounded() {
    let cutover = Cutover::start();
    let shop = app_with_stages(&cutover, "  flood: {image: $IMAGE, run: yes, timeout: 5s}");
    // On a busy machine, the time can be up before the command has started.
    let (run, log) = wait_for("a run in which the command starts", || {
        let run = shop.ship("v1");
        assert_eq!(run.ends("failed"), "flood: timed out after 5s");
        let log = run.log();
        log.contains("| y\n").then_some((run, log))
    });
    assert!(log.lines().count() < 300_000);
    let job = format!("cutover.job=cutover-{}-flood", run.id);
    assert_eq!(["ps -a", "network ls"].map(|kind| cutover.listed(kind, &job).len()), [0, 0]);
}

#[test]
fn retries_caches_allowed_failures_and_handlers() {
    let cutover = Cutover::start();
    let shop = app_with_stages(
        &cutover,
        "  flaky:
    image: $IMAGE
    run: 'echo . >>kept/tries; test $(wc -l <kept/tries) = 2'
    retries: 1
    cache: kept
  optional: {image: $IMAGE, run: exit 1, allow_failure: true}
  after: {image: $IMAGE, run: 'true', needs: [flaky, optional]}
  alarm: {image: $IMAGE, run: 'true', when: {status: failure}}
  sweep: {image: $IMAGE, run: 'true', needs: after, when: {status: always}}",
    );
    let run = shop.ship("v1");
    assert_has(run.succeeds().log(), "attempt 1 of 2 failed");
    assert_eq!(
        ["succeeded", "failed", "skipped"].map(|state| run.stages(state)),
        ["clone flaky after sweep", "optional", "alarm"]
    );

    // The cache still holds the first run's two tries, so no try passes now.
    let run = shop.ship("v2");
    run.ends("failed");
    assert_eq!(
        ["succeeded", "skipped"].map(|state| run.stages(state)),
        ["clone alarm sweep", "after"]
    );
}

#[test]
fn a_service_is_ready_before_the_stage_and_gone_after_it() {
    let cutover = Cutover::start();
    let shop = app_with_stages(
        &cutover,
        "  test:
    image: $IMAGE
    run: nc db 5432 </dev/null
    services:
      db:
        image: $IMAGE
        env: {ROWS: 3}
        run: 'sleep 1; nc -ll -p 5432 -e echo $ROWS rows'
        ready: 'netstat -ltn | grep 5432'
  broken:
    image: $IMAGE
    run: 'true'
    allow_failure: true
    services: {db: {image: $IMAGE, run: 'echo no space; exit 4', ready: 'false'}}",
    );
    let log = shop.ship("v1").succeeds().log();
    for expected in ["| 3 rows", "| no space", "the service db exited with code 4"] {
        assert_has(&log, expected);
    }
    assert_eq!(
        ["ps -a", "network ls"].map(|kind| cutover.listed(kind, "cutover.job").len()),
        [0, 0]
    );
}

#[test]
fn a_stage_gets_only_the_secrets_that_it_names_and_they_are_masked() {
    let cutover = Cutover::start();
    let shop = app_with_stages(
        &cutover,
        r#"  leak:
    image: $IMAGE
    secrets: KEY
    run: 'echo "$KEY"; echo "other=$OTHER"; echo {; echo "fn main() { }"'"#,
    );
    assert_has(shop.ship("v1").ends("failed"), "the secret KEY is not set");
    cutover.set_secret("shop KEY", "{\n  \"private_key\": \"s3cr3t-material\"\n}");
    cutover.set_secret("shop OTHER", "not-for-this-stage");
    let log = shop.ship("v2").succeeds().log();
    let printed: Vec<_> =
        log.lines().filter_map(|line| line.strip_prefix("leak      | ")).skip(1).take(6).collect();
    assert_eq!(printed, ["{", "  ***", "}", "other=", "{", "fn main() { }"]);
}

#[test]
fn path_filters_skip_with_the_reason_and_count_from_what_is_live() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline(
        "when: {paths: [src/**, '!src/docs/**']}\n\
         stages:\n  docs: {run: 'true', before: upload, when: {paths: '**/*.md'}}",
    );
    shop.ship("first").succeeds();
    shop.write("src/docs/a.md", "words");
    assert_eq!(
        shop.ship("docs").ends("cancelled"),
        "skipped: no changed path matches src/**, !src/docs/**"
    );

    // This push is never delivered, and the next one changes nothing under src.
    shop.write("src/main.rs", "code").push("code");
    assert_eq!(shop.ship("later").succeeds().stage("docs")["state"], "succeeded");
    shop.write("src/main.rs", "more code");
    assert_eq!(
        shop.ship("again").succeeds().stage("docs")["reason"],
        "no changed path matches **/*.md"
    );
}

#[test]
fn a_run_that_waits_for_approval_does_not_block_the_queue_and_survives_a_restart() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let blog = cutover.app("blog", "");
    shop.pipeline("stages:\n  ok: {uses: approve, needs: build, before: upload}");
    let superseded = shop.ship("v1");
    superseded.awaits_approval();
    blog.ship("v1").succeeds();
    shop.push("never-delivered");
    let run = shop.ship("v2");
    run.awaits_approval();
    assert_has(superseded.ends("cancelled"), "superseded");
    assert_has(cutover.fails(&format!("approve {}", superseded.id)), "is not waiting for approval");

    cutover.restart();
    assert_eq!(shop.visit("/").status, 503);
    cutover.ok(&format!("approve {}", run.id));
    assert_eq!(run.succeeds().log().matches("COPY . /app").count(), 1);
    assert_eq!(shop.get("/"), "v2");
    wait_until("the checkouts to go", || {
        cutover.path("data/private/checkouts").read_dir().unwrap().count() == 0
    });
}

#[test]
fn several_apps_share_a_repository() {
    let cutover = Cutover::start();
    let web = cutover.app("web", "--dir apps/web --register-webhook");
    let api = cutover.app_from(
        "api",
        (*web).clone(),
        "--repo acme/web.git --dir apps/api --pipeline-file ci.yaml --register-webhook",
    );
    for (name, file) in [("web", ".cutover.yaml"), ("api", "ci.yaml")] {
        web.write(
            &format!("apps/{name}/Dockerfile"),
            std::fs::read(web.work.join("Dockerfile")).unwrap(),
        );
        web.write(&format!("apps/{name}/version"), name)
            .write(&format!("apps/{name}/{file}"), format!("when: {{paths: apps/{name}/}}"));
    }
    web.push("both");
    web.nth_run(1).succeeds();
    api.nth_run(1).succeeds();
    web.write("apps/api/version", "api-2").push("one");
    api.nth_run(2).succeeds();
    assert_has(web.nth_run(2).ends("cancelled"), "skipped");
    assert_eq!([web.get("/"), api.get("/")], ["web", "api-2"]);
}

#[test]
fn pipeline_errors_reach_the_log_and_the_status_as_pipeline_check_prints_them() {
    let cutover = Cutover::start();
    let forge = forge::Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github");
    shop.pipeline("service: {prot: 1}\nstages: {health: false}");
    let checked = cutover.fails("pipeline check shop");
    let push = shop.push("v1");
    let run = shop.deliver(&push);
    run.ends("failed");
    assert_has(run.log().replace("clone     | ", ""), checked.trim());
    let description = "clone: .cutover.yml:1: unknown key `prot` (and 1 more)";
    assert_eq!(forge.shows(&push["after"], "cutover/shop", "failure")["description"], description);
}

#[test]
fn pipeline_run_checks_the_working_copy_with_no_server() {
    let cutover = Cutover::bare(&[]);
    cutover.kill();
    let repo = Repo::new(&cutover, "shop");
    repo.write(".gitignore", "ignored").write("ignored", "").write("draft", "uncommitted");
    repo.pipeline(
        r#"stages:
  test:
    run: 'cat /app/draft; echo " ${#KEY}"; test ! -e /app/ignored'
    secrets: KEY
    before: upload"#,
    );
    let printed =
        output(cutover.command("pipeline run").current_dir(&repo.work).env("KEY", "12345"));
    assert_has(&printed, "| uncommitted 5");
    assert_lacks(&printed, "upload");
    repo.write(".gitignore", "");
    assert_has(
        cutover.fails("pipeline run shop/.cutover.yml"),
        "test: the command exited with code 1",
    );
}
