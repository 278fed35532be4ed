//! Decides which stage to start or skip next, given the state of each stage.

use std::collections::HashMap;

use super::plan::Pipeline;
use super::when::Status;
use crate::model::StageState;

/// The reason that is stored for each stage that is skipped because its run was stopped.
pub const STOPPED: &str = "the run was stopped";

/// How the run has gone so far.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunStatus {
    /// Nothing has failed.
    Passing,
    /// The run has failed. Only stages whose `when.status` is `failure` or `always` can start.
    Failed,
    /// The run was cancelled or dropped. No more stages start, whatever their `when` says.
    Stopped,
}

/// What to do with a stage.
#[derive(Debug, PartialEq)]
pub enum Action {
    Start,
    /// Skip the stage, for the given reason.
    Skip(String),
}

/// Returns the index of a stage and what to do with it, or `None` if there is nothing to do until
/// some stage's state changes. `states` is in the order of `pipeline.steps`.
pub fn next(
    pipeline: &Pipeline,
    states: &[StageState],
    run_status: RunStatus,
) -> Option<(usize, Action)> {
    let stages = || pipeline.steps.iter().zip(states.iter().copied());
    let by_name: HashMap<_, _> = stages().map(|(step, state)| (&step.name, state)).collect();
    let count = |wanted| states.iter().filter(|&&state| state == wanted).count();
    let can_start = count(StageState::Running) < pipeline.parallel;
    let mut failure_handler = None;

    for (index, (step, state)) in stages().enumerate() {
        let runs_on = step.spec.when.status.unwrap_or(Status::Success);
        let is_ready =
            step.needs.iter().all(|need| by_name.get(need).is_none_or(|need| need.is_finished()));
        let skip = |why: &str| Some((index, Action::Skip(why.into())));
        match (state, runs_on, run_status) {
            (StageState::Pending | StageState::Waiting, _, RunStatus::Stopped) => {
                return skip(STOPPED);
            }
            (StageState::Pending | StageState::Waiting, Status::Success, RunStatus::Failed) => {
                return skip("an earlier stage failed");
            }
            (StageState::Pending, Status::Failure, RunStatus::Passing) if is_ready => {
                failure_handler = Some(index)
            }
            (StageState::Pending, ..) if is_ready => match &step.skip {
                Some(why) => return skip(why),
                None if can_start => return Some((index, Action::Start)),
                None => {}
            },
            _ => {}
        }
    }
    // A stage that runs on failure is skipped last, because until then a failure can still come.
    if count(StageState::Running) + count(StageState::Waiting) > 0 {
        return None;
    }
    failure_handler.map(|index| (index, Action::Skip("nothing failed".into())))
}
