//! `clone`: checks the commit out, makes sure that it is still wanted, and compiles its pipeline.
//!
//! It writes only to the run's own checkout, which a repeat makes anew.

use std::path::PathBuf;

use anyhow::Result;
use async_trait::async_trait;

use super::{Context, Outcome, Stage, freshness};
use crate::deploy::repos;
use crate::deploy::{Fault, read_pipeline};
use crate::host::{Host, Local};
use crate::model::{CommitSha, FinalResult, Period, Run, RunKind, Trigger, text};
use crate::pipeline::{Diagnostics, Kind, Pipeline, Scope, WhenContext};
use crate::source::{Base, Fetched, Repository, Revision};

pub const KIND: Kind = Kind::new("clone", Scope::Source);

pub struct Clone;

#[async_trait]
impl Stage for Clone {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { app, run, .. } = context;
        let repository = repos::open(&context.services, app).await?.for_fork(run.request.fork);
        let wanted = Revision { git_ref: run.git_ref.clone(), commit: run.commit_sha.clone() };
        let Fetched { commit, tip } =
            repository.check_out(wanted, &draft(context), &*context.out).await?;
        Local.remove(&context.checkout()).await?;
        tokio::fs::rename(draft(context), context.checkout()).await?;
        if context.need::<Pipeline>().await?.steps.len() > 1 {
            // The run has been judged and planned before, and wanted only its files again.
            return Ok(Outcome::Done);
        }
        let subject = text::first_line(commit.message.as_deref().unwrap_or_default());
        context.say(format!("{} {subject}", commit.sha.short()));

        let pin = |run: &mut Run| {
            run.set_commit(&commit);
            run.git_ref = tip.as_ref().map(|(name, _)| name.clone()).or(run.git_ref.take());
        };
        let run = context.store().update(run.entity.id, pin).await?;
        let tip = tip.map(|(_, tip)| tip.sha);
        if let Some(ending) =
            freshness::outdated(context, &repository, &commit.sha, tip.as_ref()).await?
        {
            return Ok(Outcome::End(ending));
        }

        let mut pipeline = compile(context)?;
        // Only the app's own branch can opt in: no other branch, and no fork, can do so for itself.
        if run.git_ref == Some(app.branch_ref()) && app.state.triggers != pipeline.triggers {
            context
                .store()
                .update(app.entity.id, |app| app.state.triggers = pipeline.triggers.clone())
                .await?;
        }
        let changed = match pipeline.filters_paths() {
            true => changed_paths(context, &repository, &commit.sha).await?,
            false => None,
        };
        let now = WhenContext {
            event: run.event,
            branch: run.branch(),
            tag: run.tag(),
            changed: changed.as_deref(),
        };
        if let Some(why) = pipeline.when.unmet(&now).filter(|_| run.event != Trigger::Manual) {
            return Ok(Outcome::End(FinalResult::skipped(&why)));
        }
        pipeline.mark_skipped(&now);
        Ok(Outcome::Plan(Box::new(if run.kind == RunKind::Check {
            pipeline.for_check()
        } else {
            pipeline
        })))
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        Ok(!context.checkout().exists() && context.wants_workspace().await?)
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        Local.remove(&draft(context)).await?;
        Local.remove(&context.checkout()).await
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(15 * 60))
    }
}

/// Where the files are until all of them are there, so that a checkout is never half made.
fn draft(context: &Context) -> PathBuf {
    context.checkout().with_extension("draft")
}

fn compile(context: &Context) -> Result<Pipeline> {
    let (dir, file) =
        (context.app.dir.as_deref().unwrap_or_default(), context.app.pipeline_file.as_deref());
    let compiled =
        read_pipeline(&context.checkout(), dir, file, &context.plugin_names).map_err(|error| {
            match error.downcast::<Diagnostics>() {
                Ok(mistakes) => {
                    context.say(&mistakes.text);
                    Fault(mistakes.to_string()).into()
                }
                Err(other) => other,
            }
        })?;
    if !compiled.warnings.is_empty() {
        context.say(&compiled.warnings);
    }
    Ok(compiled.pipeline)
}

/// A deploy is compared with what is live, so that the changes of runs that failed or were
/// superseded still count. A check is compared with the branch that it would be merged into.
async fn changed_paths(
    context: &Context,
    repository: &Repository<'_>,
    commit: &CommitSha,
) -> Result<Option<Vec<String>>> {
    let Context { app, run, .. } = context;
    let base = match run.kind {
        RunKind::Check => {
            Some(Base::Branch(run.request.base_branch.as_ref().unwrap_or(&app.branch).clone()))
        }
        _ => context
            .store()
            .read()
            .live_release(app)
            .await?
            .and_then(|live| live.commit_sha)
            .map(Base::Commit),
    };
    let Some(base) = base else { return Ok(None) };
    repository.changed_paths(base, commit).await
}
