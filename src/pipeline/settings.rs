//! Checks on the `service` section that the schema cannot express.

use serde_json::Value as Json;

use super::diagnostics::Diagnostic;
use super::kinds::PluginNames;
use super::yaml::Node;
use crate::model::{Command, RuntimeKind, Service};

/// Checks that the strategy and the kind of health check are registered. `own_service` is the
/// `service` section of the repository's own file, before merging.
pub fn check_plugin_names(
    own_service: &Json,
    plugin_names: &PluginNames,
    root: &Node,
    diagnostics: &mut Vec<Diagnostic>,
) {
    let mut check_name = |what: &str, path: &[&str], known: &[&str]| {
        let value = path.iter().fold(own_service, |value, key| &value[*key]);
        if let Some(name) = value.as_str()
            && !known.contains(&name)
        {
            let error = Diagnostic::error(format!("unknown {what} `{name}`"))
                .at(root.locate(&[&["service"], path, &[name]].concat()))
                .suggest(name, known.iter().copied());
            diagnostics.push(error);
        }
    };
    check_name("strategy", &["strategy"], &plugin_names.strategies);
    check_name("health check", &["health", "kind"], &plugin_names.health_checks);
}

/// Checks that an app with `web: false` does not configure a web process. `own_service` is the
/// `service` section of the repository's own file, before merging.
pub fn check_web_keys(own_service: &Json, root: &Node, diagnostics: &mut Vec<Diagnostic>) {
    if own_service["web"] != false {
        return;
    }
    for key in ["port", "command", "replicas", "health"] {
        if !own_service[key].is_null() {
            let error = Diagnostic::error(format!("an app with no web process has no `{key}`"));
            let help = "remove it: each worker has its own `command` and `replicas`";
            diagnostics.push(error.at(root.locate(&["service", key])).help(help));
        }
    }
}

/// Checks that the merged settings are consistent with each other.
pub fn check(service: &Service, root: &Node, diagnostics: &mut Vec<Diagnostic>) {
    for Rule { is_broken, path, message, help } in rules(service) {
        if is_broken {
            let span = root.locate(&[&["service"], path].concat()).or(root.locate(&["extends"]));
            diagnostics.push(Diagnostic::error(message).at(span).help(help));
        }
    }
    warn_about_argument_lists(service, root, diagnostics);
}

/// A constraint on the settings, evaluated for one service.
struct Rule {
    is_broken: bool,
    /// The keys below `service` at which the error is reported.
    path: &'static [&'static str],
    message: &'static str,
    help: &'static str,
}

fn rules(service: &Service) -> Vec<Rule> {
    let is_systemd = service.runtime == RuntimeKind::Systemd;
    let health = &service.health;
    vec![
        Rule {
            is_broken: service.runtime != RuntimeKind::Swarm && !service.constraints.is_empty(),
            path: &["constraints"],
            message: "only a Swarm service has `constraints`",
            help: "add `extends: swarm`",
        },
        Rule {
            is_broken: service
                .constraints
                .iter()
                .any(|rule| !rule.contains("==") && !rule.contains("!=")),
            path: &["constraints"],
            message: "a constraint compares with == or !=",
            help: "write it as in `node.role == worker`",
        },
        Rule {
            is_broken: is_systemd && service.web && service.command.is_none(),
            path: &[],
            message: "a systemd service needs a `command`",
            help: "add one, as in `service: {command: ./app}`",
        },
        Rule {
            is_broken: is_systemd && !service.volumes.is_empty(),
            path: &["volumes"],
            message: "only containers have `volumes`",
            help: "keep files in the folder that CUTOVER_STORAGE names",
        },
        Rule {
            is_broken: is_systemd && service.keeps_entrypoint(),
            path: &["keep_entrypoint"],
            message: "only containers have an entrypoint",
            help: "name the script in `command`",
        },
        Rule {
            is_broken: is_systemd && health.kind() == "image",
            path: &["health", "kind"],
            message: "only containers can run the image's HEALTHCHECK",
            help: "give its command as `health.command`",
        },
        Rule {
            is_broken: !service.web && service.workers.values().all(|worker| worker.replicas == 0),
            path: &["web"],
            message: "an app with no web process needs a worker",
            help: "add one, as in `workers: {jobs: {command: bin/jobs}}`",
        },
        Rule {
            is_broken: !is_systemd && service.artifact.is_some(),
            path: &["artifact"],
            message: "only a systemd service has an `artifact`",
            help: "add `extends: systemd`",
        },
        Rule {
            is_broken: health.kind() == "command" && health.command.is_none(),
            path: &["health"],
            message: "this health check needs a `command`",
            help: "add one, or choose another `kind`",
        },
        Rule {
            is_broken: health.kind() != "http" && health.path.is_some(),
            path: &["health", "path"],
            message: "only an HTTP health check has a `path`",
            help: "remove it, or choose `kind: http`",
        },
        Rule {
            is_broken: !service.canary.steps.is_sorted_by(|a, b| a < b),
            path: &["canary", "steps"],
            message: "a canary's steps must increase",
            help: "write them as in [10, 50]",
        },
    ]
}

/// Warns about commands that look as if they were written for a Dockerfile or a Compose file. There
/// a list is one command with its arguments, but here it is several shell commands.
fn warn_about_argument_lists(service: &Service, root: &Node, diagnostics: &mut Vec<Diagnostic>) {
    let mut commands = vec![
        (vec!["service", "command"], service.command.as_ref()),
        (vec!["service", "migrate"], service.migrate.as_ref()),
        (vec!["service", "health", "command"], service.health.command.as_ref()),
    ];
    for (name, worker) in &service.workers {
        commands.push((vec!["service", "workers", name, "command"], Some(&worker.command)));
    }
    for (path, command) in commands {
        let (message, help) = match command {
            Some(Command::Shell(script)) if script.looks_like_arguments() => (
                "each item of this list is a shell command of its own",
                "for one program and its arguments, write `{exec: [node, server.js]}`",
            ),
            Some(Command::Program { exec })
                if exec.first().is_some_and(|word| word.contains(' ')) =>
            {
                (
                    "the first item of `exec` is the program's name alone",
                    "give each argument as an item, as in `{exec: [node, server.js]}`",
                )
            }
            Some(Command::Program { exec }) if exec.iter().any(|word| word.starts_with('$')) => (
                "`exec` has no shell, so a variable such as $PORT is not expanded",
                "write the command as text",
            ),
            _ => continue,
        };
        diagnostics.push(Diagnostic::warning(message).at(root.locate(&path)).help(help));
    }
}
