//! Tests of what valid pipeline files compile to.

use std::path::{Path, PathBuf};

use super::*;
use crate::model::{Period, RunKind, Trigger};

const DEFAULT_STAGES: &str = "clone build upload configure migrate start health switch drain";

#[test]
fn an_empty_file_is_the_container_pipeline() {
    for source in ["", "# nothing yet\n", "---\n", "stages:\nservice:\n"] {
        assert_eq!(names(&compiled(source)), DEFAULT_STAGES);
    }
}

#[test]
fn a_stage_is_inserted_with_needs_and_before() {
    let pipeline = compiled("stages:\n  test: {run: ./test.sh, needs: [build], before: [upload]}");
    assert_eq!(names(&pipeline), DEFAULT_STAGES.replace("upload", "test upload"));
    assert_eq!(step(&pipeline, "upload").needs, ["build", "test"]);
    assert!(step(&pipeline, "test").added && !step(&pipeline, "upload").added);
}

#[test]
fn an_inherited_stage_merges_key_by_key() {
    let pipeline = compiled("stages:\n  build: {target: web, timeout: 5m}");
    let build = step(&pipeline, "build");
    assert_eq!((build.uses.as_str(), &build.needs), ("build", &vec!["clone".to_owned()]));
    assert_eq!(build.spec.timeout, Some(Period::seconds(300)));
}

#[test]
fn removing_a_stage_keeps_the_order_around_it() {
    let pipeline = compiled("stages:\n  migrate: false\n  seed: {run: x, before: migrate}");
    assert_eq!(step(&pipeline, "start").needs, ["configure", "seed"]);
}

#[test]
fn a_stage_waits_for_the_build_only_if_it_runs_in_the_built_image() {
    let pipeline = compiled("stages:\n  unit: {run: x}\n  lint: {run: x, image: rust}");
    assert_eq!(step(&pipeline, "unit").needs, ["build"]);
    assert_eq!(step(&pipeline, "lint").needs, ["clone"]);
}

#[test]
fn start_still_waits_for_migrate_when_its_needs_are_replaced() {
    let pipeline = compiled("stages:\n  warm: {run: x, needs: configure}\n  start: {needs: warm}");
    assert_eq!(step(&pipeline, "start").needs, ["warm", "migrate"]);
}

#[test]
fn an_approval_always_comes_before_the_slot_is_claimed() {
    let pipeline = compiled("stages:\n  ok: {uses: approve, needs: build, before: switch}");
    assert_eq!(step(&pipeline, "configure").needs, ["upload", "ok"]);
}

#[test]
fn the_key_decides_the_type_of_a_scalar() {
    let pipeline = compiled(
        "service: {port: \"8000\", init: no}\n\
         stages:\n  t:\n    run: yes\n    env: {A: no, B: 1.10, C: 010, D: null, E: ~, F: }",
    );
    assert_eq!((pipeline.service.port, pipeline.service.init), (Some(8000), false));
    let spec = &step(&pipeline, "t").spec;
    assert_eq!(spec.run.as_ref().unwrap().text(), "yes");
    assert_eq!(spec.env.values().collect::<Vec<_>>(), ["no", "1.10", "010", "null", "~", ""]);
}

#[test]
fn anchors_and_merge_keys_work() {
    let pipeline = compiled(
        "x-job: &job {image: rust, retries: 2, before: [upload]}\n\
         stages:\n  a: {<<: *job, run: one}\n  b: {run: two, retries: 1, <<: [*job]}",
    );
    assert_eq!(step(&pipeline, "a").spec.retries, 2);
    assert_eq!(step(&pipeline, "b").spec.retries, 1);
    assert_eq!(step(&pipeline, "b").spec.image.as_deref(), Some("rust"));
}

#[test]
fn a_check_keeps_nothing_that_touches_or_follows_a_server() {
    let pipeline = compiled(
        "stages:\n  test: {run: x, before: ok}\n  ok: {uses: approve}\n  \
         publish: {run: x, needs: ok}\n  smoke: {run: x, needs: drain}",
    );
    assert_eq!(names(&pipeline.for_check()), "clone build test");
}

#[test]
fn a_rollback_neither_builds_nor_migrates() {
    let rollback = compiled("").for_ready_artifact(RunKind::Rollback);
    assert_eq!(names(&rollback), "upload configure start health switch drain");
    assert_eq!(step(&rollback, "start").needs, ["configure"]);
    let image = compiled("").for_ready_artifact(RunKind::Deploy);
    assert_eq!(names(&image), DEFAULT_STAGES.replace("clone build ", ""));
}

#[test]
fn each_wave_repeats_what_lies_between_start_and_drain() {
    let source = "stages:\n  smoke: {run: x, needs: health, before: switch}\n  \
                  tell: {run: x, needs: switch}";
    let pipeline = compiled(source).in_waves(2);
    let waves = "start health smoke switch drain start#2 health#2 smoke#2 switch#2 drain#2 tell";
    assert_eq!(names(&pipeline), format!("clone build upload configure migrate {waves}"));
    assert_eq!(
        ["start#2", "switch#2", "tell"].map(|name| step(&pipeline, name).needs.join(" ")),
        ["drain", "health#2 smoke#2", "switch#2"]
    );
    assert_eq!(pipeline.clone().in_waves(2), pipeline);
}

#[test]
fn service_settings_accept_units_and_shorthands() {
    let source = "service: {memory: 1.5GiB, cpus: '0.5', keep_warm: yes, \
                  canary: {steps: 5, max_error_rate: 0}}";
    let service = compiled(source).service;
    assert_eq!((service.memory.unwrap().bytes(), service.cpus), (1536 << 20, Some(0.5)));
    assert_eq!(
        (service.keep_warm, service.canary.steps),
        (Some(crate::model::KeepWarm::UntilNextDeploy), vec![5])
    );
    assert_eq!(
        names(&built_in("elixir", &crate::stages::built_in_names()).unwrap()),
        DEFAULT_STAGES
    );
}

#[test]
fn when_gives_the_reason_for_a_skip() {
    let mut pipeline = compiled(
        "stages:\n  a: {run: x, when: {branch: main, tag: v*}}\n  \
         b: {run: x, when: {branch: release/*}}\n  \
         c: {run: x, when: {event: [tag, manual]}}\n  \
         d: {run: x, when: {paths: [src/**, '!src/docs/**']}}",
    );
    let changed = ["src/docs/a.md".to_owned()];
    let mut context = WhenContext {
        event: Trigger::Push,
        branch: Some("main"),
        tag: None,
        changed: Some(&changed),
    };
    pipeline.mark_skipped(&context);
    let skips = ["a", "b", "c", "d"].map(|name| step(&pipeline, name).skip.as_deref());
    let paths = "no changed path matches src/**, !src/docs/**";
    assert_eq!(
        skips,
        [None, Some("only on branch release/*"), Some("only on tag or manual"), Some(paths)]
    );

    context.changed = None;
    pipeline.mark_skipped(&context);
    assert_eq!(step(&pipeline, "d").skip, None);
}

#[test]
fn a_graph_is_drawn_as_text_and_as_mermaid() {
    let pipeline = compiled(
        "extends: none\nstages:\n  a: {run: x, image: i}\n  end: {run: x, image: i, needs: a}",
    );
    assert_eq!(draw::text(&pipeline), " 1  clone\n 2  a      <- clone\n 3  end    <- a\n");
    let chart =
        "flowchart LR\n  s0[\"clone\"]\n  s1[\"a\"]\n  s0 --> s1\n  s2[\"end\"]\n  s1 --> s2\n";
    assert_eq!(draw::mermaid(&pipeline), chart);
}

fn files_below(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect()
}

#[test]
fn every_pipeline_in_the_docs_and_examples_compiles_with_no_warning() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = ["docs", "examples"].iter().flat_map(|dir| files_below(&root.join(dir)));
    let mut checked = 0;
    for path in files.chain([root.join("README.md")]) {
        let text = || std::fs::read_to_string(&path).unwrap();
        let sources = match path.extension().and_then(|extension| extension.to_str()) {
            Some("yml" | "yaml") => vec![text()],
            Some("md") => {
                let block = |rest: &str| rest.split("```").next().unwrap().to_owned();
                text().split("```yaml\n").skip(1).map(block).collect()
            }
            _ => continue,
        };
        for source in sources {
            let compiled = compile(&path.to_string_lossy(), source.as_bytes());
            assert_eq!(
                compiled.map_or_else(|errors| errors.text, |compiled| compiled.warnings),
                ""
            );
            checked += 1;
        }
    }
    assert!(checked >= 5, "only {checked} pipelines were found");
}

#[test]
fn the_shipped_schema_matches_the_types() {
    let shipped: serde_json::Value =
        serde_json::from_str(include_str!("../../../pipelines/schema.json")).unwrap();
    assert!(shipped == json_schema(), "run `cutover pipeline schema > pipelines/schema.json`");
}
