//! Property tests on random graphs. The seed is fixed, so that a failure can be reproduced.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::schedule::{Action, RunStatus};
use super::when::Status;
use super::*;
use crate::model::StageState;

const BUILT_IN: [&str; 9] =
    ["clone", "build", "upload", "configure", "migrate", "start", "health", "switch", "drain"];

/// A stage that a file adds. It refers to stages by number: the built-in ones come first, and then
/// the added ones.
#[derive(Clone, Debug)]
struct AddedStage {
    needs: Vec<usize>,
    before: Vec<usize>,
    extra: &'static str,
}

fn name(number: usize) -> String {
    BUILT_IN.get(number).map_or_else(|| format!("s{number}"), |&name| name.into())
}

fn added_stages() -> impl Strategy<Value = Vec<AddedStage>> {
    let extras = vec![
        "",
        "",
        "",
        "allow_failure: true",
        "when: {status: failure}",
        "when: {status: always}",
    ];
    (1..7_usize).prop_flat_map(move |count| {
        let others = |from, max| prop::collection::vec(from..BUILT_IN.len() + count, 0..max);
        let stage = (others(0, 3), others(1, 2), prop::sample::select(extras.clone()));
        prop::collection::vec(
            stage.prop_map(|(needs, before, extra)| AddedStage { needs, before, extra }),
            count,
        )
    })
}

fn source(added: &[AddedStage], parallel: usize) -> String {
    let list = |numbers: &[usize]| {
        numbers.iter().map(|&number| name(number)).collect::<Vec<_>>().join(", ")
    };
    let line = |(index, stage): (usize, &AddedStage)| {
        let own = name(BUILT_IN.len() + index);
        let needs = list(&stage.needs);
        let before = list(&stage.before);
        format!(
            "  {own}: {{run: x, image: i, needs: [{needs}], before: [{before}], {}}}\n",
            stage.extra
        )
    };
    format!(
        "parallel: {parallel}\nstages:\n{}",
        added.iter().enumerate().map(line).collect::<String>()
    )
}

/// Lists each declared edge, as (later, earlier).
fn edges(added: &[AddedStage]) -> Vec<(usize, usize)> {
    let mut edges: Vec<_> = (1..BUILT_IN.len()).map(|number| (number, number - 1)).collect();
    for (stage, own) in added.iter().zip(BUILT_IN.len()..) {
        edges.extend(stage.needs.iter().map(|&need| (own, need)));
        edges.extend(stage.before.iter().map(|&later| (later, own)));
    }
    edges
}

/// Detects a cycle by removing edges one by one, which is independent of the compiler's method.
fn has_cycle(mut edges: Vec<(usize, usize)>) -> bool {
    while let Some(free) =
        edges.iter().position(|(_, earlier)| edges.iter().all(|(later, _)| later != earlier))
    {
        edges.swap_remove(free);
    }
    !edges.is_empty()
}

/// Simulates a run, and checks each decision of the scheduler. Each item of `outcomes` picks the
/// running stage that finishes next, and says whether it fails.
fn check_schedule(
    pipeline: &Pipeline,
    parallel: usize,
    outcomes: Vec<(Index, bool)>,
) -> Result<(), TestCaseError> {
    let status = |index: usize| pipeline.steps[index].spec.when.status.unwrap_or(Status::Success);
    let is_ready = |index: usize, states: &[StageState]| {
        let needed = |(step, _): &(&Step, _)| pipeline.steps[index].needs.contains(&step.name);
        pipeline.steps.iter().zip(states).filter(needed).all(|(_, state)| state.is_finished())
    };
    let mut states = vec![StageState::Pending; pipeline.steps.len()];
    let mut run_status = RunStatus::Passing;
    for (pick, fails) in outcomes {
        while let Some((index, next)) = schedule::next(pipeline, &states, run_status) {
            prop_assert_eq!(states[index], StageState::Pending);
            let wanted = status(index) == Status::Always
                || (status(index) == Status::Failure) == (run_status == RunStatus::Failed);
            prop_assert_eq!(next == Action::Start, wanted);
            prop_assert!(!wanted || is_ready(index, &states));
            states[index] = if wanted { StageState::Running } else { StageState::Skipped };
        }
        let in_state =
            |wanted| (0..states.len()).filter(|&index| states[index] == wanted).collect::<Vec<_>>();
        let running = in_state(StageState::Running);
        prop_assert!(running.len() <= parallel);
        for index in in_state(StageState::Pending) {
            let awaits_failure =
                status(index) == Status::Failure && run_status == RunStatus::Passing;
            prop_assert!(running.len() == parallel || awaits_failure || !is_ready(index, &states));
        }
        if running.is_empty() {
            break;
        }
        let index = *pick.get(&running);
        states[index] = if fails { StageState::Failed } else { StageState::Succeeded };
        if fails && !pipeline.steps[index].spec.allow_failure {
            run_status = RunStatus::Failed;
        }
    }
    prop_assert!(states.iter().all(|state| state.is_finished()), "{:?}", states);
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        max_global_rejects: 100_000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_graph_is_rejected_for_a_cycle_or_keeps_every_declared_order(added in added_stages()) {
        let edges = edges(&added);
        match compile("f", source(&added, 4).as_bytes()) {
            Err(errors) => {
                prop_assert_eq!(errors.text.contains("form a cycle"), has_cycle(edges.clone()));
                prop_assert!(has_cycle(edges) || errors.text.contains("runs only on failure"));
            }
            Ok(Compiled { pipeline, .. }) => {
                let index = |name: &str| pipeline.steps.iter().position(|step| step.name == name);
                prop_assert_eq!(pipeline.steps.len(), BUILT_IN.len() + added.len());
                for (later, earlier) in edges {
                    prop_assert!(step(&pipeline, &name(later)).needs.contains(&name(earlier)));
                }
                for step in &pipeline.steps {
                    prop_assert_eq!(step.needs.is_empty(), step.name == "clone");
                    prop_assert!(step.needs.iter().all(|need| index(need) < index(&step.name)));
                }
            }
        }
    }

    #[test]
    fn the_schedule_is_eager_bounded_and_ends(
        added in added_stages(),
        parallel in 1..4_usize,
        outcomes in prop::collection::vec((any::<Index>(), prop::bool::weighted(0.1)), 16),
    ) {
        let compiled = compile("f", source(&added, parallel).as_bytes());
        prop_assume!(compiled.is_ok());
        let pipeline = compiled.ok().unwrap().pipeline;
        check_schedule(&pipeline, parallel, outcomes)?;
    }

    #[test]
    fn no_text_makes_the_parsers_panic(text in "[ -~\n\té{}:\\[\\]&*'\"-]{0,120}") {
        if let Err(errors) = compile("f", format!("stages:\n  {text}").as_bytes()) {
            prop_assert!(errors.text.starts_with("error"));
        }
        if let Err(error) = dotenv::parse(text.as_bytes(), &dotenv::Options::default()) {
            prop_assert!(error.starts_with("line "));
        }
    }
}
