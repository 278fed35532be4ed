//! Fails, cancels and crashes a deploy at every checkpoint of every strategy.
//!
//! After each case, [`super::invariants`] checks that the database and the servers agree.

use std::collections::HashSet;
use std::sync::Mutex;
use std::thread;

use super::scenario::{Faults, Scenario, WorkerPasses};
use crate::model::RunState;
use crate::testing::InjectedFault::{Cancel, Crash, Fail};

/// How many cases of one strategy run at once. A deploy spends most of its time waiting.
const THREADS: usize = 4;

#[test]
fn blue_green_survives_a_fault_at_any_checkpoint() {
    sweep("blue-green", 9);
}

#[test]
fn rolling_survives_a_fault_at_any_checkpoint() {
    sweep("rolling", 13);
}

#[test]
fn canary_survives_a_fault_at_any_checkpoint() {
    sweep("canary", 13);
}

#[test]
fn recreate_survives_a_fault_at_any_checkpoint() {
    sweep("recreate", 13);
}

fn sweep(strategy: &'static str, stage_count: usize) {
    let scenario = Scenario::new(strategy);
    let checkpoints = checkpoints_passed(&scenario, Vec::new());
    assert_eq!(checkpoints.iter().filter(|name| name.ends_with("/before")).count(), stage_count);

    let mut cases: Vec<Faults> = Vec::new();
    for checkpoint in &checkpoints {
        let fault = if checkpoint.ends_with("/before") { Cancel } else { Fail };
        cases.push(vec![(checkpoint.clone(), fault)]);
        cases.push(vec![(checkpoint.clone(), Crash)]);
    }
    // A failure at the end of the last switch has the most to undo. Crash at each point of that.
    let last_switch = checkpoints.iter().rfind(|name| name.starts_with("switch")).unwrap();
    let late_failure = (last_switch.clone(), Fail);
    for checkpoint in checkpoints_passed(&scenario, vec![late_failure.clone()]) {
        if checkpoint.starts_with("undo") {
            cases.push(vec![late_failure.clone(), (checkpoint, Crash)]);
        }
    }
    run_cases(&scenario, cases);

    // Fail each stage once more, now that the version to go back to is unhealthy.
    scenario.make_live_version_unhealthy();
    scenario.copy().deploy(vec![late_failure], WorkerPasses::AtEveryCheckpoint);
    let stage_ends = checkpoints.into_iter().filter(|name| name.ends_with("/after"));
    run_cases(&scenario, stage_ends.map(|checkpoint| vec![(checkpoint, Fail)]).collect());
}

/// Deploys on a copy of `scenario`, and lists the checkpoints that the deploy passed, each once.
fn checkpoints_passed(scenario: &Scenario, faults: Faults) -> Vec<String> {
    let copy = scenario.copy();
    copy.deploy(faults, WorkerPasses::AtEveryCheckpoint);
    let mut checkpoints = copy.world().checkpoints.clone();
    let mut seen = HashSet::new();
    checkpoints.retain(|name| seen.insert(name.clone()));
    checkpoints
}

fn run_cases(scenario: &Scenario, cases: Vec<Faults>) {
    let cases = Mutex::new(cases);
    let next_case = || cases.lock().unwrap().pop();
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                while let Some(faults) = next_case() {
                    run_case(scenario.copy(), faults);
                }
            });
        }
    });
}

/// Runs one case on a thread that is named after it, so that a panic says which case failed.
fn run_case(scenario: Scenario, faults: Faults) {
    let name = format!("{} {faults:?}", scenario.strategy);
    let case = move || {
        let only_crashes = faults.iter().all(|(_, fault)| *fault == Crash);
        let run = scenario.deploy(faults, WorkerPasses::DuringRecovery);
        if only_crashes {
            assert_eq!(run.state, RunState::Succeeded, "{:?}", run.reason);
        }
    };
    thread::Builder::new().name(name).spawn(case).unwrap().join().unwrap();
}
