//! Tests of the errors and warnings for invalid pipeline files.

use super::*;

fn compile_errors(source: &str) -> Diagnostics {
    compile(".cutover.yml", source.as_bytes())
        .err()
        .unwrap_or_else(|| panic!("accepted:\n{source}"))
}

#[test]
fn all_errors_are_reported_at_once_with_their_locations() {
    let errors = compile_errors(
        "service:\n  prot: 80\n  drain: 15 parsecs\n\
         stages:\n  test:\n    run: x\n    needs: [biuld]\n    \
         before: upload\n  health: false\n",
    );
    let expected = "\
error: unknown key `prot`
 --> .cutover.yml:2:3
  |
2 |   prot: 80
  |   ^^^^
  |
  = help: did you mean `port`?

error: `15 parsecs` is not a duration such as 500ms, 30s, 5m or 1h
 --> .cutover.yml:3:10
  |
3 |   drain: 15 parsecs
  |          ^^^^^^^^^^

error: unknown stage `biuld`
 --> .cutover.yml:7:13
  |
7 |     needs: [biuld]
  |             ^^^^^
  |
  = help: did you mean `build`?

error: `switch` must come after `health`: traffic would switch without a health check
 --> .cutover.yml:9:3
  |
9 |   health: false
  |   ^^^^^^
  |
  = help: keep a `health` stage, and have `switch` need it";
    assert_eq!(errors.text, expected);
    assert_eq!(errors.to_string(), ".cutover.yml:2: unknown key `prot` (and 3 more)");
}

#[test]
fn each_kind_of_error_has_its_own_message() {
    for (source, expected) in [
        ("stages: {a: {run: x, needs: b}, b: {run: x, needs: a}}", "cycle: a -> b -> a"),
        (
            "stages: {a: {run: x, needs: drain, before: upload}}",
            "cycle: upload -> a -> drain -> switch",
        ),
        ("stages: {switch: {needs: [start]}}", "without a health check"),
        ("stages: {health: {allow_failure: true}}", "takes no `allow_failure`"),
        ("stages: {health: {when: {branch: main}}}", "takes no `when`"),
        ("stages: {drain: false}", "the old instance would never stop"),
        ("stages: {clone: false}", "not a stage that can be removed"),
        ("stages: {a: {run: x, image: i, before: clone}}", "must be the first stage"),
        ("stages: {a: {run: x, before: build}}", "no build comes before it"),
        ("stages: {a: {uses: approve, needs: health}}", "must come before `configure`"),
        ("stages: {a: {uses: aprove}}", "did you mean `approve`?"),
        ("stages: {a: {uses: build}}", "only one stage can use `build`"),
        ("stages: {a: {needs: build}}", "neither `run` nor `uses`"),
        ("stages: {migrate: {run: x}}", "`service.migrate`"),
        ("stages: {a: {run: x, before: upload, when: {status: failure}}}", "runs only on failure"),
        ("stages: {a: {run: x, services: {db: {}}}}", "`db` needs a valid `image`"),
        ("stages: {a: {run: x, cache: [../up]}}", "no `..`"),
        ("stages: {a: {run: x, env: {A/B: b}}}", "cannot be a variable's name"),
        ("stages: {'a b': {run: x}}", "cannot be a name"),
        ("stages: [a]", "expected keys and values for stages"),
        ("when:\n  paths:\n    - !docs/**\n", "put the whole value in quotes"),
        ("when: {paths: ['a[']}", "is not a glob"),
        ("extends: contaner", "did you mean `container`?"),
        ("extends: systemd", "needs a `command`"),
        ("extends: elixir\nservice: {volumes: {a: /a}}", "only containers have `volumes`"),
        ("service: {volumes: {a: relative}}", "give a folder such as /data"),
        ("service: {workers: {jobs: {replicas: 2}}}", "`jobs` needs a valid `command`"),
        ("service: {canary: {steps: [50, 10]}}", "must increase"),
        ("service: {canary: {steps: [100]}}", "from 1 to 99"),
        ("service: {canary: {max_error_rate: 2%}}", "a number from 0 to 1"),
        ("service: {memory: 512}", "is not a size"),
        ("service: {keep_warm: always}", "nor true or false"),
        ("service: {health: {kind: tcp, path: /up}}", "only an HTTP health check"),
        ("service: {port: 70000}", "from 1 to 65535"),
        ("service: {strategy: bluegreen}", "did you mean `blue-green`?"),
        ("service: {health: {path: up}}", "start with `/`"),
        ("service: {drain: 15}", "is not a duration"),
        ("parallel: 1\nparallel: 2", "`parallel` is set twice"),
        ("service:\n\tport: 1", "not valid YAML"),
        ("parallel: 1\n---\nparallel: 2", "a second YAML document"),
        ("x-a: &a [*a]", "inside its own anchor"),
    ] {
        let text = compile_errors(source).text;
        assert!(text.contains(expected), "{source}\ngave\n{text}");
    }
}

#[test]
fn a_stage_that_the_deploy_does_not_wait_for_gets_a_warning() {
    let warnings = compile("f", b"stages: {test: {run: x}}").ok().unwrap().warnings;
    assert!(warnings.starts_with("warning: a deploy does not wait for `test`"), "{warnings}");
}

#[test]
fn files_that_exceed_a_limit_are_rejected() {
    let stages =
        |count| -> String { (0..count).map(|n| format!("  s{n}: {{run: x}}\n")).collect() };
    assert_eq!(compiled(&format!("stages:\n{}", stages(491))).steps.len(), 500);

    let level = |n: usize| format!("x-{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9));
    let alias_bomb = format!("x-0: &a0 lol\n{}", (1..12).map(level).collect::<String>());
    let long_text = format!("x-0: &a {}\nx-1: [{}]", "x".repeat(100_000), "*a, ".repeat(100));
    for (source, expected) in [
        (format!("stages:\n{}", stages(492)), "501 stages are more than the limit of 500"),
        ("#".repeat(MAX_FILE_BYTES + 1), "larger than 1 MB"),
        (alias_bomb, "with its aliases expanded"),
        (long_text, "with its aliases expanded"),
        (format!("x-a: {}{}", "[".repeat(100), "]".repeat(100)), "deeper than 32"),
    ] {
        assert!(compile_errors(&source).to_string().contains(expected), "{expected}");
    }
}

#[test]
fn inconsistent_service_settings_are_rejected() {
    let jobs = "workers: {jobs: {command: x}}";
    for (source, message) in [
        ("service: {web: false}".into(), "needs a worker"),
        (format!("service: {{web: false, port: 80, {jobs}}}"), "has no `port`"),
        ("service: {command: {exec: []}}".into(), "`exec` is empty"),
        ("service: {command: {exec: [a], shell: b}}".into(), "unknown key `shell`"),
        ("service: {workers: {a: {command: x, stop_signal: SIGTREM}}}".into(), "SIGTERM, SIGINT"),
        ("extends: systemd\nservice: {command: x, health: {kind: image}}".into(), "HEALTHCHECK"),
    ] {
        let text = compile_errors(&source).text;
        assert!(text.contains(message), "{source}: {text}");
    }
    compiled(&format!("extends: systemd\nservice: {{web: false, {jobs}}}"));
}

#[test]
fn a_list_that_looks_like_arguments_gets_a_warning() {
    for (command, is_warned) in [
        ("[node, server.js]", true),
        ("[bin/rails, server, -b, 0.0.0.0]", true),
        ("[bin/setup, bin/server]", false),
        ("[cd app, make run]", false),
        ("{exec: [node, server.js]}", false),
        ("{exec: node server.js}", true),
        ("{exec: [httpd, -p, $PORT]}", true),
    ] {
        let source = format!("service: {{command: {command}}}");
        let warnings = compile(".cutover.yml", source.as_bytes()).ok().unwrap().warnings;
        assert_eq!(warnings.contains("warning: "), is_warned, "{command}");
    }
}
