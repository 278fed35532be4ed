//! Records a run's commit statuses, forge deployments and events. Each is stored in the same
//! transaction as the change that it reports, and a background worker sends it later.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::forge::forge;
use crate::model::{
    App, Entity, Event, FinalResult, Report, ReportState, ReportTarget, Run, RunKind, RunState,
    StageRecord, StageState, Timestamp, text,
};
use crate::store::{JournalEntry, Tx};

/// An event quotes at most this many characters of the run's notes.
const MAX_NOTES_LENGTH: usize = 300;

/// Records that the run has been reported to the forge as a deployment.
#[derive(Serialize, Deserialize)]
struct DeploymentReported;

impl JournalEntry for DeploymentReported {
    const NAME: &'static str = "deploying";
}

/// Records an event such as `deploy.started`, where `action` is the part after the dot.
pub fn event(tx: &mut Tx, app: &App, run: &Run, action: &str, summary: &str) {
    let kind = if run.kind == RunKind::Rollback { RunKind::Deploy } else { run.kind };
    let mut message = text::first_line(summary);
    if let Some(commit) = &run.commit_sha {
        message = format!("{}: {message}", commit.short());
    }
    if let Some(notes) = &run.request.notes {
        message += &format!(" ({})", text::shorten(&text::first_line(notes), MAX_NOTES_LENGTH));
    }
    let event = Event::new(app.tenant_id, &app.name, &format!("{kind}.{action}"), message);
    tx.record_event(Event { run_id: Some(run.entity.id), ..event });
}

/// Sets the commit status that stands for the whole run.
pub async fn run_status(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    state: ReportState,
    description: &str,
) -> Result<()> {
    add_to_outbox(tx, app, run, Subject::Run, state, description).await
}

/// Sets the commit status of a stage that the pipeline file added, once the stage has started.
pub async fn stage_status(tx: &mut Tx, app: &App, run: &Run, stage: &StageRecord) -> Result<()> {
    if !stage.added || stage.started_at.is_none() {
        return Ok(());
    }
    let state = match stage.state {
        StageState::Pending | StageState::Running => ReportState::Queued,
        StageState::Waiting => ReportState::Running,
        StageState::Succeeded => ReportState::Success,
        StageState::Failed => ReportState::Failure,
        StageState::Skipped | StageState::Cancelled => ReportState::Cancelled,
    };
    let description = stage.reason.clone().unwrap_or_else(|| stage.state.to_string());
    add_to_outbox(tx, app, run, Subject::Stage(stage), state, &description).await
}

/// Reports success for a stage that its `when` left out, so that it can be a required status.
pub async fn skipped_stage_status(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    stage: &StageRecord,
) -> Result<()> {
    let description = format!("skipped: {}", stage.reason.as_deref().unwrap_or_default());
    add_to_outbox(tx, app, run, Subject::Stage(stage), ReportState::Success, &description).await
}

/// Opens a deployment on the forge, once for each run. It is called when a stage starts on a
/// server, so a run that ends before that does not appear as a deployment.
pub async fn deployment_started(tx: &mut Tx, app: &App, run: &Run) -> Result<()> {
    let is_enabled = app
        .forge
        .as_ref()
        .is_some_and(|link| forge(link.kind).supports_deployments() && link.deployments);
    if is_enabled && tx.journal_entry::<DeploymentReported>(run.entity.id).await?.is_none() {
        tx.put_journal_entry(run, &DeploymentReported).await?;
        add_to_outbox(tx, app, run, Subject::Deployment, ReportState::Running, "deploying").await?;
    }
    Ok(())
}

/// Records the event, the deployment state and the commit status for a run that has ended.
pub async fn run_finished(tx: &mut Tx, app: &App, run: &Run, result: &FinalResult) -> Result<()> {
    let description = match (&result.reason, run.kind, run.release_version) {
        (Some(reason), _, _) => reason.clone(),
        (None, RunKind::Rollback, Some(version)) => format!("rolled back to v{version}"),
        (None, _, Some(version)) => format!("v{version} is live"),
        (None, _, None) => "passed".into(),
    };
    let has_rolled_back = run.kind == RunKind::Rollback && run.state == RunState::Succeeded;
    let action = if has_rolled_back { RunState::RolledBack } else { run.state };
    let has_stopped = run.kind == RunKind::Stop && result.reason.is_none();
    event(tx, app, run, &action.to_string(), if has_stopped { "stopped" } else { &description });
    if forge_api(app).is_none() {
        return Ok(());
    }
    if tx.journal_entry::<DeploymentReported>(run.entity.id).await?.is_some() {
        add_to_outbox(tx, app, run, Subject::Deployment, result.report, &description).await?;
    }
    final_run_status(tx, app, run, result, &description).await
}

/// Sets the commit status of a run that has ended.
///
/// All runs of a commit share one status, so a run that deployed nothing must not hide the result
/// of a deploy. A replayed delivery keeps a success, and a check or a skipped run keeps a failure.
async fn final_run_status(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    result: &FinalResult,
    description: &str,
) -> Result<()> {
    let deployed_nothing = run.kind == RunKind::Check || run.state == RunState::Cancelled;
    let last_deploy = match &run.commit_sha {
        Some(commit) if deployed_nothing => {
            tx.runs_of_commit(app.entity.id, commit).await?.into_iter().rfind(|other| {
                other.kind == RunKind::Deploy
                    && matches!(other.state, RunState::Succeeded | RunState::Failed)
            })
        }
        _ => None,
    };
    match last_deploy {
        Some(deploy) if deploy.state == RunState::Succeeded && result.outdated => {
            run_status(tx, app, run, ReportState::Success, "deployed in an earlier run").await
        }
        Some(deploy)
            if deploy.state == RunState::Failed && result.report == ReportState::Success =>
        {
            // The status links to the failed deploy, but replaces the one on this run's ref.
            let deploy =
                Run { git_ref: run.git_ref.clone(), request: run.request.clone(), ..deploy };
            let reason = deploy.reason.as_deref().unwrap_or_default();
            run_status(tx, app, &deploy, ReportState::Failure, reason).await
        }
        _ => run_status(tx, app, run, result.report, description).await,
    }
}

/// What a report to the forge is about.
enum Subject<'a> {
    Run,
    Stage(&'a StageRecord),
    Deployment,
}

/// Stores a report, if the app is linked to a forge and the run has a commit.
async fn add_to_outbox(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    subject: Subject<'_>,
    state: ReportState,
    description: &str,
) -> Result<()> {
    let (Some(api), Some(commit)) = (forge_api(app), &run.commit_sha) else {
        return Ok(());
    };
    let (target, context) = match subject {
        Subject::Run => (ReportTarget::Status, format!("cutover/{}", app.name)),
        Subject::Stage(stage) => {
            // All waves of a stage share one status.
            let name = stage.name.split('#').next().unwrap_or_default();
            (ReportTarget::Status, format!("cutover/{}/{name}", app.name))
        }
        Subject::Deployment => (ReportTarget::Deployment, app.name.clone()),
    };
    let report = Report {
        ref_name: status_ref(app, run).unwrap_or_default().into(),
        entity: Entity::new(),
        tenant_id: app.tenant_id,
        app_id: app.entity.id,
        run_id: run.entity.id,
        rate_limit_key: format!("{} {api}", app.tenant_id),
        target,
        commit_sha: commit.clone(),
        context,
        state,
        description: description.into(),
        attempts: 0,
        not_before: Timestamp(0),
        last_error: None,
    };
    tx.add_report(&report).await
}

/// The URL of the forge's API, if the app has what it needs to send statuses there.
fn forge_api(app: &App) -> Option<&String> {
    app.forge.as_ref().filter(|link| link.has_credentials && link.repo.is_some())?.api.as_ref()
}

/// The ref that a status belongs to, on a forge that keeps a commit's statuses for each ref.
fn status_ref<'a>(app: &App, run: &'a Run) -> Option<&'a str> {
    if !forge(app.forge.as_ref()?.kind).has_statuses_per_ref() {
        return None;
    }
    // A fork's branch is not the project's branch of that name, so the full ref is used.
    if run.request.fork { run.git_ref.as_deref() } else { run.ref_name() }
}
