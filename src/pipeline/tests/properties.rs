//! What holds for any graph. The seed is fixed, so a failure repeats.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::schedule::{Action, RunStatus};
use super::when::Status;
use super::*;
use crate::model::StageState;

const BUILT_IN: [&str; 9] =
    ["clone", "build", "upload", "configure", "migrate", "start", "health", "switch", "drain"];

/// An added stage, with other stages named by their number: the built-in ones, then the added.
#[derive(Clone, Debug)]
struct Added {
    needs: Vec<usize>,
    before: Vec<usize>,
    extra: &'static str,
}

fn name(number: usize) -> String {
    BUILT_IN.get(number).map_or_else(|| format!("s{number}"), |&name| name.into())
}

fn added_stages() -> impl Strategy<Value = Vec<Added>> {
    let extras = vec![
        "",
        "",
        "",
        "allow_failure: true",
        "when: {status: failure}",
        "when: {status: always}",
    ];
    (1..7_usize).prop_flat_map(move |count| {
        let others = |from, most| prop::collection::vec(from..BUILT_IN.len() + count, 0..most);
        let stage = (others(0, 3), others(1, 2), prop::sample::select(extras.clone()));
        prop::collection::vec(
            stage.prop_map(|(needs, before, extra)| Added { needs, before, extra }),
            count,
        )
    })
}

fn source(added: &[Added], parallel: usize) -> String {
    let list = |numbers: &[usize]| {
        numbers.iter().map(|&number| name(number)).collect::<Vec<_>>().join(", ")
    };
    let line = |(index, stage): (usize, &Added)| {
        let (own, needs, before) =
            (name(BUILT_IN.len() + index), list(&stage.needs), list(&stage.before));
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

/// Each declared edge, as (later, earlier).
fn edges(added: &[Added]) -> Vec<(usize, usize)> {
    let mut edges: Vec<_> = (1..BUILT_IN.len()).map(|number| (number, number - 1)).collect();
    for (stage, own) in added.iter().zip(BUILT_IN.len()..) {
        edges.extend(stage.needs.iter().map(|&need| (own, need)));
        edges.extend(stage.before.iter().map(|&later| (later, own)));
    }
    edges
}

/// By peeling edges off, which is not how the compiler finds cycles.
fn has_cycle(mut edges: Vec<(usize, usize)>) -> bool {
    while let Some(free) =
        edges.iter().position(|(_, earlier)| edges.iter().all(|(later, _)| later != earlier))
    {
        edges.swap_remove(free);
    }
    !edges.is_empty()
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
    fn a_graph_is_refused_for_a_cycle_or_keeps_every_declared_order(added in added_stages()) {
        let edges = edges(&added);
        match compile("f", source(&added, 4).as_bytes()) {
            Err(mistakes) => {
                prop_assert_eq!(mistakes.text.contains("form a cycle"), has_cycle(edges.clone()));
                prop_assert!(has_cycle(edges) || mistakes.text.contains("runs only on failure"));
            }
            Ok(Compiled { pipeline, .. }) => {
                let place = |name: &str| pipeline.steps.iter().position(|step| step.name == name);
                prop_assert_eq!(pipeline.steps.len(), BUILT_IN.len() + added.len());
                for (later, earlier) in edges {
                    prop_assert!(step(&pipeline, &name(later)).needs.contains(&name(earlier)));
                }
                for step in &pipeline.steps {
                    prop_assert_eq!(step.needs.is_empty(), step.name == "clone");
                    prop_assert!(step.needs.iter().all(|need| place(need) < place(&step.name)));
                }
            }
        }
    }

    #[test]
    fn the_schedule_is_eager_bounded_and_ends(
        added in added_stages(),
        parallel in 1..4_usize,
        luck in prop::collection::vec((any::<prop::sample::Index>(), prop::bool::weighted(0.1)), 16),
    ) {
        let compiled = compile("f", source(&added, parallel).as_bytes());
        prop_assume!(compiled.is_ok());
        let pipeline = compiled.ok().unwrap().pipeline;
        let status = |index: usize| pipeline.steps[index].spec.when.status.unwrap_or(Status::Success);
        let is_ready = |index: usize, states: &[StageState]| {
            let needed = |(step, _): &(&Step, _)| pipeline.steps[index].needs.contains(&step.name);
            pipeline.steps.iter().zip(states).filter(needed).all(|(_, state)| state.is_settled())
        };
        let mut states = vec![StageState::Pending; pipeline.steps.len()];
        let mut course = RunStatus::Passing;
        for (pick, fails) in luck {
            while let Some((index, next)) = schedule::next(&pipeline, &states, course) {
                prop_assert_eq!(states[index], StageState::Pending);
                let wanted = status(index) == Status::Always
                    || (status(index) == Status::Failure) == (course == RunStatus::Failed);
                prop_assert_eq!(next == Action::Start, wanted);
                prop_assert!(!wanted || is_ready(index, &states));
                states[index] = if wanted { StageState::Running } else { StageState::Skipped };
            }
            let in_state = |wanted| (0..states.len()).filter(|&index| states[index] == wanted).collect::<Vec<_>>();
            let running = in_state(StageState::Running);
            prop_assert!(running.len() <= parallel);
            for index in in_state(StageState::Pending) {
                let held = status(index) == Status::Failure && course == RunStatus::Passing;
                prop_assert!(running.len() == parallel || held || !is_ready(index, &states));
            }
            if running.is_empty() {
                break;
            }
            let index = *pick.get(&running);
            states[index] = if fails { StageState::Failed } else { StageState::Succeeded };
            if fails && !pipeline.steps[index].spec.allow_failure {
                course = RunStatus::Failed;
            }
        }
        prop_assert!(states.iter().all(|state| state.is_settled()), "{:?}", states);
    }

    #[test]
    fn no_text_makes_the_readers_panic(text in "[ -~\n\té{}:\\[\\]&*'\"-]{0,120}") {
        if let Err(mistakes) = compile("f", format!("stages:\n  {text}").as_bytes()) {
            prop_assert!(mistakes.text.starts_with("error"));
        }
        if let Err(mistake) = dotenv::parse(text.as_bytes(), &dotenv::Options::default()) {
            prop_assert!(mistake.starts_with("line "));
        }
    }
}
