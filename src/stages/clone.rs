//! `clone`: checks the commit out, makes sure that it is not outdated, and compiles its pipeline.
//!
//! It can be repeated, since it writes only to the run's own checkout, which it replaces.

use std::path::PathBuf;

use anyhow::Result;
use async_trait::async_trait;

use super::{Context, Outcome, Stage};
use crate::deploy::{Fault, outdated, read_pipeline, repos};
use crate::host::{Host, Local};
use crate::model::{CommitSha, FinalResult, Period, Run, RunKind, Trigger, text};
use crate::pipeline::{Diagnostics, Kind, Pipeline, Scope, WhenContext};
use crate::source::{Base, Fetched, Repository, Revision};

pub const KIND: Kind = Kind::new("clone", Scope::Source);

pub struct Clone;

#[async_trait]
impl Stage for Clone {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { services, app, run, .. } = context;
        let repository = repos::open(services, app).await?.for_fork(run.request.fork);
        let Fetched { commit, tip } = check_out(context, &repository).await?;
        if !context.require_entry::<Pipeline>().await?.is_root_only() {
            // The run already has its plan, and only needed the files again.
            return Ok(Outcome::Done);
        }
        let subject = text::first_line(commit.message.as_deref().unwrap_or_default());
        context.say(format!("{} {subject}", commit.sha.short()));

        let pin_commit = |run: &mut Run| {
            run.set_commit(&commit);
            if let Some((git_ref, _)) = &tip {
                run.git_ref = Some(git_ref.clone());
            }
        };
        let pinned = context.store().update(run.entity.id, pin_commit).await?;
        let tip = tip.map(|(_, tip)| tip.sha);
        let check = outdated::Check { services, app, run };
        if let Some(result) = check.after_fetch(&repository, &commit.sha, tip.as_ref()).await? {
            return Ok(Outcome::End(result));
        }
        plan(context, &pinned, &repository, &commit.sha).await
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        Ok(!context.checkout().exists() && context.is_workspace_needed().await?)
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        Local.remove(&temporary_dir(context)).await?;
        Local.remove(&context.checkout()).await
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(15 * 60))
    }
}

/// Writes the files to a temporary folder and renames it, so that a checkout is never incomplete.
async fn check_out(context: &Context, repository: &Repository<'_>) -> Result<Fetched> {
    let run = &context.run;
    let revision = Revision { git_ref: run.git_ref.clone(), commit: run.commit_sha.clone() };
    let fetched = repository.check_out(revision, &temporary_dir(context), &*context.out).await?;
    Local.remove(&context.checkout()).await?;
    tokio::fs::rename(temporary_dir(context), context.checkout()).await?;
    Ok(fetched)
}

fn temporary_dir(context: &Context) -> PathBuf {
    context.checkout().with_extension("draft")
}

/// Compiles the commit's pipeline, and applies its `when` conditions to the run.
async fn plan(
    context: &Context,
    run: &Run,
    repository: &Repository<'_>,
    commit: &CommitSha,
) -> Result<Outcome> {
    let app = &context.app;
    let mut pipeline = compile(context)?;
    // Only the app's own branch can set the triggers. No other branch or fork can enable itself.
    if run.git_ref == Some(app.branch_ref()) && app.state.triggers != pipeline.triggers {
        let triggers = pipeline.triggers.clone();
        context.store().update(app.entity.id, |app| app.state.triggers = triggers).await?;
    }
    let changed = if pipeline.filters_paths() {
        changed_paths(context, repository, commit).await?
    } else {
        None
    };
    let conditions = WhenContext {
        event: run.event,
        branch: run.branch(),
        tag: run.tag(),
        changed: changed.as_deref(),
    };
    if run.event != Trigger::Manual
        && let Some(reason) = pipeline.when.unmet(&conditions)
    {
        return Ok(Outcome::End(FinalResult::skipped(&reason)));
    }
    pipeline.mark_skipped(&conditions);
    if run.kind == RunKind::Check {
        pipeline = pipeline.for_check();
    }
    Ok(Outcome::Plan(Box::new(pipeline)))
}

/// Compiles the pipeline, and writes its errors and warnings to the log.
fn compile(context: &Context) -> Result<Pipeline> {
    let dir = context.app.dir.as_deref().unwrap_or_default();
    let file = context.app.pipeline_file.as_deref();
    match read_pipeline(&context.checkout(), dir, file, &context.plugin_names) {
        Ok(compiled) => {
            if !compiled.warnings.is_empty() {
                context.say(&compiled.warnings);
            }
            Ok(compiled.pipeline)
        }
        Err(error) => {
            let diagnostics = error.downcast::<Diagnostics>()?;
            context.say(&diagnostics.text);
            Err(Fault(diagnostics.to_string()).into())
        }
    }
}

/// The paths that the commit changes, or `None` if there is nothing to compare it with.
///
/// A deploy is compared with the live release, so that the changes of runs that failed or were
/// superseded still count. A check is compared with the branch that it would be merged into.
async fn changed_paths(
    context: &Context,
    repository: &Repository<'_>,
    commit: &CommitSha,
) -> Result<Option<Vec<String>>> {
    let Context { app, run, .. } = context;
    let base = if run.kind == RunKind::Check {
        Base::Branch(run.request.base_branch.as_ref().unwrap_or(&app.branch).clone())
    } else {
        let live = context.store().read().live_release(app).await?;
        let Some(live_commit) = live.and_then(|live| live.commit_sha) else { return Ok(None) };
        Base::Commit(live_commit)
    };
    repository.changed_paths(base, commit).await
}
