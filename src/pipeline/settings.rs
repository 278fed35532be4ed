//! Checks the `service:` settings that make sense only together.

use super::diagnostics::Diagnostic;
use super::kinds::PluginNames;
use super::yaml::Node;
use crate::model::{Command, RuntimeKind, Service};

/// `service` is what the repository's own file sets.
pub fn check_names(
    service: &serde_json::Value,
    plugin_names: &PluginNames,
    root: &Node,
    found: &mut Vec<Diagnostic>,
) {
    let named = [
        ("strategy", &["service", "strategy"][..], &service["strategy"], &plugin_names.strategies),
        (
            "health check",
            &["service", "health", "kind"],
            &service["health"]["kind"],
            &plugin_names.health_checks,
        ),
    ];
    for (what, path, name, known) in named {
        if let Some(name) = name.as_str().filter(|name| !known.contains(name)) {
            let mistake = Diagnostic::error(format!("unknown {what} `{name}`"));
            found.push(
                mistake
                    .at(root.locate(&[path, &[name]].concat()))
                    .suggest(name, known.iter().copied()),
            );
        }
    }
}

pub fn check(service: &Service, root: &Node, found: &mut Vec<Diagnostic>) {
    let (is_systemd, health) = (service.runtime == RuntimeKind::Systemd, &service.health);
    let rules: [(bool, &[&str], &str, &str); _] = [
        (
            service.runtime != RuntimeKind::Swarm && !service.constraints.is_empty(),
            &["constraints"],
            "only a Swarm service has `constraints`",
            "add `extends: swarm`",
        ),
        (
            service.constraints.iter().any(|rule| !rule.contains("==") && !rule.contains("!=")),
            &["constraints"],
            "a constraint compares with == or !=",
            "write it as in `node.role == worker`",
        ),
        (
            is_systemd && service.web && service.command.is_none(),
            &[],
            "a systemd service needs a `command`",
            "add one, as in `service: {command: ./app}`",
        ),
        (
            is_systemd && !service.volumes.is_empty(),
            &["volumes"],
            "only containers have `volumes`",
            "keep files in the folder that CUTOVER_STORAGE names",
        ),
        (
            is_systemd && service.keeps_entrypoint(),
            &["keep_entrypoint"],
            "only containers have an entrypoint",
            "name the script in `command`",
        ),
        (
            is_systemd && health.kind() == "image",
            &["health", "kind"],
            "only containers can run the image's HEALTHCHECK",
            "give its command as `health.command`",
        ),
        (
            !service.web && service.workers.values().all(|worker| worker.replicas == 0),
            &["web"],
            "an app with no web process needs a worker",
            "add one, as in `workers: {jobs: {command: bin/jobs}}`",
        ),
        (
            !is_systemd && service.artifact.is_some(),
            &["artifact"],
            "only a systemd service has an `artifact`",
            "add `extends: systemd`",
        ),
        (
            health.kind() == "command" && health.command.is_none(),
            &["health"],
            "this health check needs a `command`",
            "add one, or choose another `kind`",
        ),
        (
            health.kind() != "http" && health.path.is_some(),
            &["health", "path"],
            "only an HTTP health check has a `path`",
            "remove it, or choose `kind: http`",
        ),
        (
            !service.canary.steps.is_sorted_by(|a, b| a < b),
            &["canary", "steps"],
            "a canary's steps must rise",
            "write them as in [10, 50]",
        ),
    ];
    for (_, path, message, help) in rules.into_iter().filter(|(is_broken, ..)| *is_broken) {
        let place = root.locate(&[&["service"], path].concat()).or(root.locate(&["extends"]));
        found.push(Diagnostic::error(message).at(place).help(help));
    }
    warn_of_argument_lists(service, root, found);
}

/// `service` is what the repository's own file sets.
pub fn check_web_keys(service: &serde_json::Value, root: &Node, found: &mut Vec<Diagnostic>) {
    if service["web"] != false {
        return;
    }
    for key in ["port", "command", "replicas", "health"] {
        if !service[key].is_null() {
            let mistake = Diagnostic::error(format!("an app with no web process has no `{key}`"));
            let help = "remove it: each worker has its own `command` and `replicas`";
            found.push(mistake.at(root.locate(&["service", key])).help(help));
        }
    }
}

/// In a Dockerfile or a Compose file a list is one command. Here it is several.
fn warn_of_argument_lists(service: &Service, root: &Node, found: &mut Vec<Diagnostic>) {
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
                "`exec` has no shell, so a variable such as $PORT is not filled in",
                "write the command as text",
            ),
            _ => continue,
        };
        found.push(Diagnostic::warning(message).at(root.locate(&path)).help(help));
    }
}
