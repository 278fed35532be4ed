//! What others are told about a run: reports to its forge, and events. Both are stored with the
//! change that they tell of.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::forge::forge;
use crate::model::{
    App, Entity, Event, FinalResult, Report, ReportState, ReportTarget, Run, RunKind, RunState,
    StageRecord, StageState, Timestamp, text,
};
use crate::store::{JournalEntry, Tx};

/// The run has been reported to the forge as a deployment.
#[derive(Serialize, Deserialize)]
struct Deploying;

impl JournalEntry for Deploying {
    const NAME: &'static str = "deploying";
}

/// Where the app's statuses go, if they go anywhere.
fn api_of(app: &App) -> Option<&String> {
    app.forge.as_ref().filter(|link| link.has_credentials && link.repo.is_some())?.api.as_ref()
}

async fn post(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    subject: (ReportTarget, String),
    state: ReportState,
    text: &str,
) -> Result<()> {
    let (Some(api), Some(commit)) = (api_of(app), &run.commit_sha) else {
        return Ok(());
    };
    let ref_name = match &app.forge {
        // A fork's branch is not the project's branch of that name.
        Some(link) if forge(link.kind).has_statuses_per_ref() => {
            if run.request.fork {
                run.git_ref.as_deref()
            } else {
                run.ref_name()
            }
        }
        _ => None,
    };
    let report = Report {
        ref_name: ref_name.unwrap_or_default().into(),
        entity: Entity::new(),
        tenant_id: app.tenant_id,
        app_id: app.entity.id,
        run_id: run.entity.id,
        rate_limit_key: format!("{} {api}", app.tenant_id),
        target: subject.0,
        commit_sha: commit.clone(),
        context: subject.1,
        state,
        description: text.into(),
        attempts: 0,
        not_before: Timestamp(0),
        last_error: None,
    };
    tx.add_report(&report).await
}

pub fn event(tx: &mut Tx, app: &App, run: &Run, what: &str, about: &str) {
    let kind = if run.kind == RunKind::Rollback { RunKind::Deploy } else { run.kind };
    let commit =
        run.commit_sha.as_ref().map(|sha| format!("{}: ", sha.short())).unwrap_or_default();
    let notes = run
        .request
        .notes
        .as_ref()
        .map(|notes| format!(" ({})", text::shorten(&text::first_line(notes), 300)))
        .unwrap_or_default();
    let event = Event::new(
        app.tenant_id,
        &app.name,
        &format!("{kind}.{what}"),
        commit + &text::first_line(about) + &notes,
    );
    tx.record_event(Event { run_id: Some(run.entity.id), ..event });
}

pub async fn of_run(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    state: ReportState,
    text: &str,
) -> Result<()> {
    post(tx, app, run, (ReportTarget::Status, format!("cutover/{}", app.name)), state, text).await
}

/// Reports a stage that the repository added. One that never began and never will has no status.
pub async fn of_stage(tx: &mut Tx, app: &App, run: &Run, stage: &StageRecord) -> Result<()> {
    let state = match stage.state {
        _ if !stage.added || stage.started_at.is_none() => return Ok(()),
        StageState::Pending | StageState::Running => ReportState::Queued,
        StageState::Waiting => ReportState::Running,
        StageState::Succeeded => ReportState::Success,
        StageState::Failed => ReportState::Failure,
        StageState::Skipped | StageState::Cancelled => ReportState::Cancelled,
    };
    let text = stage.reason.clone().unwrap_or_else(|| stage.state.to_string());
    post(tx, app, run, stage_subject(app, stage), state, &text).await
}

/// A stage that its `when` left out passes, so that it can be a required status.
pub async fn of_unwanted_stage(
    tx: &mut Tx,
    app: &App,
    run: &Run,
    stage: &StageRecord,
) -> Result<()> {
    let text = format!("skipped: {}", stage.reason.as_deref().unwrap_or_default());
    post(tx, app, run, stage_subject(app, stage), ReportState::Success, &text).await
}

/// All waves of a stage share its status.
fn stage_subject(app: &App, stage: &StageRecord) -> (ReportTarget, String) {
    (
        ReportTarget::Status,
        format!("cutover/{}/{}", app.name, stage.name.split('#').next().unwrap_or_default()),
    )
}

/// For when a run first touches a server: a run that ends before that was no deployment.
pub async fn of_deploying(tx: &mut Tx, app: &App, run: &Run) -> Result<()> {
    let wanted = app
        .forge
        .as_ref()
        .is_some_and(|link| forge(link.kind).supports_deployments() && link.deployments);
    if wanted && tx.journal_entry::<Deploying>(run.entity.id).await?.is_none() {
        tx.put_journal_entry(run, &Deploying).await?;
        post(
            tx,
            app,
            run,
            (ReportTarget::Deployment, app.name.clone()),
            ReportState::Running,
            "deploying",
        )
        .await?;
    }
    Ok(())
}

pub async fn of_ending(tx: &mut Tx, app: &App, run: &Run, ending: &FinalResult) -> Result<()> {
    let text = ending.reason.clone().unwrap_or_else(|| match (run.kind, run.release_version) {
        (RunKind::Rollback, Some(version)) => format!("rolled back to v{version}"),
        (_, Some(version)) => format!("v{version} is live"),
        (_, None) => "passed".into(),
    });
    let went_back = run.kind == RunKind::Rollback && run.state == RunState::Succeeded;
    let about =
        if run.kind == RunKind::Stop && ending.reason.is_none() { "stopped" } else { &text };
    event(
        tx,
        app,
        run,
        &if went_back { RunState::RolledBack } else { run.state }.to_string(),
        about,
    );
    if api_of(app).is_none() {
        return Ok(());
    }
    if tx.journal_entry::<Deploying>(run.entity.id).await?.is_some() {
        post(tx, app, run, (ReportTarget::Deployment, app.name.clone()), ending.report, &text)
            .await?;
    }
    // All runs of a commit share its status. One that deployed nothing must not hide how a deploy
    // went: neither a replayed delivery a success, nor a check or a skipped run a failure.
    if let Some(commit) = run
        .commit_sha
        .as_ref()
        .filter(|_| run.kind == RunKind::Check || run.state == RunState::Cancelled)
    {
        let mut others = tx.runs_of_commit(app.entity.id, commit).await?;
        others.retain(|other| {
            other.kind == RunKind::Deploy
                && matches!(other.state, RunState::Succeeded | RunState::Failed)
        });
        match others.pop() {
            Some(deploy) if deploy.state == RunState::Succeeded && ending.outdated => {
                return of_run(tx, app, run, ReportState::Success, "deployed in an earlier run")
                    .await;
            }
            Some(deploy)
                if deploy.state == RunState::Failed && ending.report == ReportState::Success =>
            {
                let own_ref = Run {
                    git_ref: run.git_ref.clone(),
                    request: run.request.clone(),
                    ..deploy.clone()
                };
                return of_run(
                    tx,
                    app,
                    &own_ref,
                    ReportState::Failure,
                    deploy.reason.as_deref().unwrap_or_default(),
                )
                .await;
            }
            _ => {}
        }
    }
    of_run(tx, app, run, ending.report, &text).await
}
