//! Builds the release that a run puts live, and validates its settings and variables.

use anyhow::{Context as _, Result, bail};

use crate::deploy::journal::Rollout;
use crate::deploy::{Fault, environment, run_release};
use crate::model::{
    App, Artifact, Entity, Release, RunKind, RuntimeKind, Seat, Variables, differing_names, names,
};
use crate::stages::Context;

/// The release to put live: a new one for a deploy or `restart --apply`, or else an existing one.
/// A new release is not stored until it goes live.
pub async fn for_run(context: &Context, app: &App, live: Option<&Release>) -> Result<Release> {
    let run = &context.run;
    if run.kind != RunKind::Deploy && !run.request.apply {
        return run_release::existing(context.store(), &context.app, run).await;
    }
    let (artifact, service, commit_sha, image) = if run.kind == RunKind::Deploy {
        let artifact = context.require_entry::<Artifact>().await?;
        let image = run.request.image.as_ref().unwrap_or(&artifact.tag).clone();
        let service = run_release::new_settings(context.store(), &context.app, run).await?;
        (artifact, service, run.commit_sha.clone(), image)
    } else {
        let live = live.context("the app has no release")?.clone();
        report_changes(context, &live, &app.state.env);
        (live.artifact, live.service, live.commit_sha, live.image)
    };
    Ok(Release {
        entity: Entity::new(),
        tenant_id: app.tenant_id,
        app_id: app.entity.id,
        run_id: run.entity.id,
        // No other run can take this number, since an app has one deployment at a time.
        version: context.store().read().next_version(app.entity.id).await?,
        previous_version: live.map(|live| live.version),
        commit_sha,
        image,
        artifact,
        env: app.state.env.clone().into_iter().chain(run.request.env.clone()).collect(),
        service,
        notes: run.request.notes.clone(),
    })
}

/// Logs the variables that `restart --apply` changes.
fn report_changes(context: &Context, live: &Release, variables: &Variables) {
    for name in &differing_names(&live.env, variables) {
        let change = if variables.contains_key(name) { "set" } else { "removed" };
        context.say(format!("{name} is {change}"));
        if live.artifact.build_variables.contains(name) {
            context.say(format!(
                "warning: {name} is also an ARG of the Dockerfile, and the image keeps what it \
                 was built with until the next deploy"
            ));
        }
    }
}

/// Fails if the release's instances could not start, and warns of settings that have no effect.
pub fn validate(
    context: &Context,
    app: &App,
    rollout: &Rollout,
    secrets: &Variables,
) -> Result<()> {
    let release = &rollout.release;
    let service = &release.service;
    let is_systemd = service.runtime == RuntimeKind::Systemd;
    if service.web && !is_systemd {
        release.port().map_err(Fault)?;
    }
    let had_web = rollout.old.as_ref().is_some_and(|old| old.service.web);
    if !service.web && (had_web || app.domains.iter().any(|name| !name.ends_with(".localhost"))) {
        let domains = app.domains.join(", ");
        context.say(format!(
            "warning: the app has no web process, so visitors to {domains} get a 503"
        ));
    }
    let any_seat = Seat { slot: rollout.slot, worker: None, replica: 0 };
    let mut reserved: Vec<_> = environment::identity(app, release, &any_seat).into_keys().collect();
    reserved.extend(service.web.then(|| "PORT".into()));
    for name in reserved
        .iter()
        .filter(|name| release.env.contains_key(*name) || secrets.contains_key(*name))
    {
        context.say(format!("warning: the variable {name} is ignored, as Cutover sets it"));
    }
    let all_names = release.env.keys().chain(secrets.keys());
    for name in all_names.filter(|name| !names::is_shell_variable(name)) {
        if is_systemd {
            bail!(Fault(format!(
                "systemd cannot pass on the variable {name}: name it with letters, digits and `_`"
            )));
        }
        context.say(format!(
            "{name} is not a name that every shell passes on: if the app lacks it, start the app \
             with no shell, as in `command: {{exec: [java, -jar, app.jar]}}`"
        ));
    }
    Ok(())
}
