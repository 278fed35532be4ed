//! Fuzz tests: they mutate valid inputs for each of Cutover's own parsers, and check invariants.
//!
//! The seed is fixed, so a failure repeats. Set `FUZZ_CASES` for a longer run, or `FUZZ_SEED` for a
//! different one.

use std::panic::{RefUnwindSafe, catch_unwind};

use crate::deploy::mask::Mask;
use crate::forge::{WebhookEvent, WebhookRequest, forge};
use crate::model::{ForgeKind, names};
use crate::pipeline::{self, dotenv, draw};
use crate::runtime::builder::ignore::Ignore;
use crate::stages::built_in_names;

const MAX_INPUT_BYTES: usize = 4000;
/// The fragments that mutations insert, separated by `|`.
const FRAGMENTS: &str = "\n|\r\n|\r|\t|\0| |  |#|:|: |- |,|[|]|{|}|\"|'|\\|=|$|*|**|!|?|/|..|\
    &a |*a|<<: |? |>|---|!!str |%|~|-1|0|1e999|99999999999999999999|null|true|é|🚀|\
    \u{feff}|\u{2028}|\u{85}|\\u|\\ud800|export |needs: |before: |when: |uses: |switch|build";

/// A small deterministic random number generator.
struct Rng(u64);

impl Rng {
    fn below(&mut self, bound: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % bound
    }

    fn span(&mut self, length: usize) -> std::ops::Range<usize> {
        let start = self.below(length + 1);
        let longest = [1, 8, 80][self.below(3)];
        start..start + self.below((length - start).min(longest) + 1)
    }

    fn mutate(&mut self, input: &mut Vec<u8>, other: &[u8]) {
        let span = self.span(input.len());
        let fragments = FRAGMENTS.split('|').collect::<Vec<_>>();
        let with = match self.below(12) {
            0 => vec![self.below(256) as u8],
            1 => input[span.clone()].repeat(self.below(40)),
            2 | 3 => Vec::new(),
            4..7 => other[self.span(other.len())].to_vec(),
            _ => fragments[self.below(fragments.len())].into(),
        };
        input.splice(span, with);
        input.truncate(MAX_INPUT_BYTES);
    }
}

/// Runs `check` on mutations of `seeds`. It returns whether the parser accepted the input, and
/// accepted inputs are mutated further.
fn fuzz(seeds: &[&str], check: impl Fn(&[u8]) -> bool + RefUnwindSafe) {
    let setting =
        |name, default| std::env::var(name).map_or(default, |number| number.parse().unwrap());
    let cases = setting("FUZZ_CASES", 1000);
    let mut rng = Rng(setting("FUZZ_SEED", 1));
    let mut pool: Vec<Vec<u8>> = seeds.iter().map(|seed| seed.as_bytes().into()).collect();
    assert!(pool.iter().all(|seed| check(seed)));
    for _ in 0..cases {
        let mut input = pool[rng.below(pool.len())].clone();
        let other = rng.below(pool.len());
        for _ in 0..=rng.below(3) {
            rng.mutate(&mut input, &pool[other]);
        }
        match catch_unwind(|| check(&input)) {
            Ok(true) if pool.len() < 200 => pool.push(input),
            Ok(true) => pool[seeds.len() + rng.below(200 - seeds.len())] = input,
            Ok(false) => {}
            Err(_) => panic!("with the input b\"{}\"", input.escape_ascii()),
        }
    }
}

#[test]
fn a_pipeline_file_compiles_to_a_storable_plan_or_reports_errors() {
    let seeds = [
        include_str!("../../pipelines/container.yml"),
        concat!(
            "extends: swarm\n",
            "service:\n",
            "  port: 80\n",
            "  constraints: [node.role == worker]\n",
            "  health: {path: /up, timeout: 30s}\n",
            "  cpus: 0.5\n",
            "  memory: 1.5G\n",
            "  keep_warm: 5m\n",
            "  canary: {steps: [10, 50], max_error_rate: 0.02}\n",
            "  workers: {jobs: {command: x}}\n",
            "  volumes: {data: /data}\n",
        ),
        concat!(
            "checks: {pull_requests: true}\n",
            "deploy_tags: [v*]\n",
            "stages:\n",
            "  a: &a\n",
            "    run: |\n",
            "      make\n",
            "    image: rust:1\n",
            "    env: {A: \"é\"}\n",
            "    when: {paths: [src/**, '!docs/**'], branch: main}\n",
            "    before: upload\n",
            "  b: {<<: *a, needs: a, retries: 2}\n",
            "  migrate: false\n",
            "  c: {run: [x, y], needs: health, before: switch}\n",
        ),
    ];
    fuzz(&seeds, |input| match pipeline::compile("file", input, &built_in_names()) {
        Ok(compiled) => {
            let plan = compiled.pipeline;
            assert!(!draw::text(&plan).is_empty() && !draw::mermaid(&plan).is_empty());
            for plan in [plan.clone().for_check(), plan.in_waves(3)] {
                serde_json::from_str::<pipeline::Pipeline>(&serde_json::to_string(&plan).unwrap())
                    .unwrap();
            }
            true
        }
        Err(diagnostics) => {
            assert!(diagnostics.text.contains("error"));
            false
        }
    });
}

#[test]
fn an_env_file_reads_back_as_it_is_written() {
    let seed = "# note\nexport A=1 # one\nB='two\nlines'\nC=\"x\\n\\\"$y\"\n\
                D=\nE=${A:-é}\nF=$'\\x41'\n";
    fuzz(&[seed], |input| {
        let read = |input: &[u8], options: &dotenv::Options| {
            dotenv::parse(input, options).map(|import| import.variables)
        };
        for format in ["compose", "docker", "shell", "systemd"] {
            let options =
                dotenv::Options { format: format.parse().ok(), expand: true, ..Default::default() };
            if let Err(error) = read(input, &options) {
                assert!(error.starts_with("line "));
            }
        }
        let literal = dotenv::Options { format: None, expand: false, ..Default::default() };
        let Ok(variables) = read(input, &literal) else { return false };
        assert_eq!(read(dotenv::write(&variables).as_bytes(), &literal), Ok(variables));
        true
    });
}

#[test]
fn a_dockerignore_that_excludes_a_folder_excludes_what_is_in_it() {
    fuzz(&["# note\n**/*.log\n/build/\n[a-c]?\\*\n", "docs/**\n!docs/a\n./a/../b\n"], |input| {
        let text = String::from_utf8_lossy(input);
        let Ok(ignore) = Ignore::parse(&text) else { return false };
        for path in text.lines().chain(["build", "a/b.log"]).filter(|path| ignore.excludes(path)) {
            assert!(ignore.has_exceptions() || ignore.excludes(&format!("{path}/inside")));
        }
        true
    });
}

#[test]
fn a_payload_gives_a_valid_ref_update_or_a_short_reason() {
    let sha = "a".repeat(40);
    let side = format!(r#"{{"ref": "main", "sha": "{sha}", "repo": {{"id": 1}}}}"#);
    let seeds = [
        format!(
            r#"{{"ref": "refs/tags/v1", "after": "{sha}", "head_commit": {{"id": "{sha}",
               "message": "m [skip ci]", "author": {{"name": "n"}}}}}}"#
        ),
        format!(
            r#"{{"action": "opened", "number": 1,
               "pull_request": {{"head": {side}, "base": {side}}}}}"#
        ),
        format!(
            r#"{{"object_attributes": {{"action": "open", "iid": 1,
               "source_branch": "a", "target_branch": "b", "source_project_id": 1,
               "target_project_id": 1, "last_commit": {{"id": "{sha}"}}}}}}"#
        ),
        format!("payload=%7B%22ref%22%3A%22refs/heads/main%22,%22after%22%3A%22{sha}%22%7D"),
    ];
    let events = [
        (ForgeKind::GitHub, "push"),
        (ForgeKind::GitHub, "pull_request"),
        (ForgeKind::Gitea, "pull_request"),
        (ForgeKind::GitLab, "Push Hook"),
        (ForgeKind::GitLab, "Merge Request Hook"),
    ];
    fuzz(&seeds.each_ref().map(String::as_str), |input| {
        let hook = WebhookRequest { headers: Default::default(), body: input.to_vec().into() };
        let is_change = |(kind, event)| match forge(kind).parse_event(event, &hook.json()) {
            Ok(WebhookEvent::Change(change)) => {
                assert!(names::git_ref(&change.git_ref).is_ok());
                assert!(change.commit.sha.as_str().bytes().all(|digit| digit.is_ascii_hexdigit()));
                assert!(change.commit.skip_marker().is_none_or(|marker| marker.len() < 100));
                true
            }
            Ok(WebhookEvent::Closed(reason) | WebhookEvent::Ignored(reason)) | Err(reason) => {
                assert!(reason.chars().count() < 1100);
                false
            }
        };
        events.map(is_change).contains(&true)
    });
}

#[test]
fn every_significant_line_of_a_secret_is_masked() {
    fuzz(
        &[
            "hunter2",
            "p@ss/w\"rd é🚀",
            "{\n  \"key\": \"s3cr3t-material\",\n  \"n\": [\"a b c d e\"]\n}\n",
        ],
        |input| {
            let Ok(secret) = std::str::from_utf8(input) else { return false };
            let mask = Mask::new([secret]).unwrap();
            for line in secret
                .lines()
                .filter(|line| line.chars().filter(|c| c.is_alphanumeric()).count() >= 4)
            {
                let printed =
                    [&input[..input.len() / 2], line.as_bytes(), line.as_bytes(), b"\xff"].concat();
                let shown = mask.apply(&printed);
                assert!(
                    !shown.contains(line.trim()) || line.contains(['*', '\u{fffd}']),
                    "{shown}"
                );
            }
            true
        },
    );
}
