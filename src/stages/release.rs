//! The release that a run puts live: a new one, or one that exists.

use anyhow::{Context as _, Result, bail};

use super::Context;
use crate::deploy::journal::{Automatic, Rollout};
use crate::deploy::{Fault, environment};
use crate::model::{
    App, Artifact, Entity, Release, RunKind, RuntimeKind, Seat, Service, Variables,
    differing_names, names,
};
use crate::pipeline::Pipeline;

/// The settings of a deploy. An image comes with no pipeline file, so it runs as the live release does.
pub async fn service(context: &Context) -> Result<Service> {
    let live = context.store().read().live_release(&context.app).await?;
    match live.filter(|_| context.run.request.image.is_some()) {
        Some(live) => Ok(live.service),
        None => Ok(context.need::<Pipeline>().await?.service),
    }
}

/// The release that a rollback names, or else the one that is live when the run's turn has come.
pub async fn existing(context: &Context) -> Result<Release> {
    let version = context
        .run
        .release_version
        .or(context.app.live_version())
        .context("the app has no release")?;
    let release = context.store().read().release(context.app.entity.id, version).await?;
    release.with_context(|| format!("v{version} is no longer kept"))
}

/// Whether the run is a rollback to instances that are still running, with the secrets that it wants.
pub async fn is_warm(context: &Context, app: &App) -> Result<bool> {
    let (RunKind::Rollback, Some(version)) = (context.run.kind, context.run.release_version) else {
        return Ok(false);
    };
    let standby = app.state.live.and_then(|live| live.standby);
    Ok(match context.recall::<Automatic>().await? {
        Some(_) => standby.is_some_and(|standby| standby.version == version),
        None => app.has_standby(version),
    })
}

/// A new release is not stored until it goes live.
pub async fn for_run(context: &Context, app: &App, live: Option<&Release>) -> Result<Release> {
    let run = &context.run;
    if run.kind != RunKind::Deploy && !run.request.apply {
        return existing(context).await;
    }
    let (artifact, service, commit_sha, image) = if run.kind == RunKind::Deploy {
        let artifact = context.need::<Artifact>().await?;
        let image = run.request.image.as_ref().unwrap_or(&artifact.tag).clone();
        (artifact, service(context).await?, run.commit_sha.clone(), image)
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
        // No other run can take the number: an app has one deployment at a time.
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

/// Refuses or warns of what the release's instances could not be given.
pub fn check(context: &Context, app: &App, rollout: &Rollout, secrets: &Variables) -> Result<()> {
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
    let mut own: Vec<_> = environment::identity(app, release, &any_seat).into_keys().collect();
    own.extend(service.web.then(|| "PORT".into()));
    for name in
        own.iter().filter(|name| release.env.contains_key(*name) || secrets.contains_key(*name))
    {
        context.say(format!("warning: the variable {name} is ignored, as Cutover sets it"));
    }
    let given = release.env.keys().chain(secrets.keys());
    for name in given.filter(|name| !names::is_shell_variable(name)) {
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
