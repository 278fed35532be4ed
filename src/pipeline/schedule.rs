//! What to do next in a graph, given the state of each stage.

use std::collections::HashMap;

use super::plan::Pipeline;
use super::when::Status;
use crate::model::StageState;

/// Why the stages of a run that was stopped are skipped.
pub const STOPPED: &str = "the run was stopped";

/// How the run has gone so far.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RunStatus {
    Passing,
    Failed,
    /// It was cancelled or dropped: nothing more starts, whatever its `when`.
    Stopped,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    Start,
    Skip(String),
}

/// The next move and the index of its stage, or `None` until some stage's state changes.
/// `states` is in the order of `pipeline.steps`.
pub fn next(
    pipeline: &Pipeline,
    states: &[StageState],
    course: RunStatus,
) -> Option<(usize, Action)> {
    let stages = || pipeline.steps.iter().zip(states.iter().copied());
    let by_name: HashMap<_, _> = stages().map(|(step, state)| (&step.name, state)).collect();
    let count = |wanted| states.iter().filter(|&&state| state == wanted).count();
    let has_room = count(StageState::Running) < pipeline.parallel;
    let mut unused_handler = None;

    for (index, (step, state)) in stages().enumerate() {
        let status = step.spec.when.status.unwrap_or(Status::Success);
        let ready =
            step.needs.iter().all(|need| by_name.get(need).is_none_or(|need| need.is_settled()));
        let skip = |why: &str| Some((index, Action::Skip(why.into())));
        match (state, status, course) {
            (StageState::Pending | StageState::Waiting, _, RunStatus::Stopped) => {
                return skip(STOPPED);
            }
            (StageState::Pending | StageState::Waiting, Status::Success, RunStatus::Failed) => {
                return skip("an earlier stage failed");
            }
            (StageState::Pending, Status::Failure, RunStatus::Passing) if ready => {
                unused_handler = Some(index)
            }
            (StageState::Pending, ..) if ready => match &step.skip {
                Some(why) => return skip(why),
                None if has_room => return Some((index, Action::Start)),
                None => {}
            },
            _ => {}
        }
    }
    // Only when nothing else is left is it certain that no failure will come.
    let idle = count(StageState::Running) + count(StageState::Waiting) == 0;
    unused_handler.filter(|_| idle).map(|index| (index, Action::Skip("nothing failed".into())))
}
