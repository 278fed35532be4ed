//! Tests of the built-in strategies, the validation of plans and the evaluation of canaries.

use std::collections::HashSet;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::verdict::{RequestCounter, RequestStats, Verdict, evaluate};
use super::*;
use crate::model::{Canary, Period, Slot};

const STRATEGIES: [&str; 4] = ["blue-green", "rolling", "canary", "recreate"];

fn plan(strategy: &str, live: &[Seat], wanted: &[Seat], service: &Service) -> Vec<Wave> {
    let (_, strategy) = built_in().into_iter().find(|(name, _)| *name == strategy).unwrap();
    super::plan(&*strategy, live, wanted, service).unwrap()
}

#[test]
fn a_plan_that_would_lose_requests_is_refused() {
    let service = service(1, 0);
    let error_of = |strategy: fn(&Change) -> Vec<Wave>| {
        super::plan(&strategy, &service.seats(Slot::Blue), &service.seats(Slot::Green), &service)
            .unwrap_err()
    };
    assert!(error_of(|change| vec![Wave::new(&[], change.wanted, change.live)]).contains("not up"));
    assert!(
        error_of(|change| vec![Wave::new(change.wanted, change.live, change.live)])
            .contains("not up")
    );
    assert!(error_of(|change| vec![Wave::new(change.live, change.live, &[])]).contains("not new"));
    assert!(
        error_of(|change| vec![Wave::new(change.wanted, change.wanted, &[])])
            .contains("does not end")
    );
}

fn service(replicas: u16, workers: u16) -> Service {
    let worker =
        serde_json::json!({"workers": {"jobs": {"command": ["work"], "replicas": workers}}});
    Service { replicas, ..serde_json::from_value(worker).unwrap() }
}

/// Describes each wave as `+started split -retired`.
fn outline(strategy: &'static str, replicas: u16) -> Vec<String> {
    let service = service(replicas, 0);
    let line = |Wave { start, split, retire, .. }: &Wave| {
        let split = split.iter().map(|(seat, buckets)| format!("{seat}={buckets}"));
        let parts = start
            .iter()
            .map(|seat| format!("+{seat}"))
            .chain(split)
            .chain(retire.iter().map(|seat| format!("-{seat}")));
        parts.collect::<Vec<_>>().join(" ")
    };
    plan(strategy, &service.seats(Slot::Blue), &service.seats(Slot::Green), &service)
        .iter()
        .map(line)
        .collect()
}

#[test]
fn each_strategy_has_its_waves() {
    assert_eq!(outline("blue-green", 2), ["+green +green.2 green=128 green.2=128 -blue -blue.2"]);
    assert_eq!(
        outline("rolling", 2),
        ["+green green=128 blue=128 -blue.2", "+green.2 green=128 green.2=128 -blue"]
    );
    assert_eq!(
        outline("canary", 1),
        ["+green green=26 blue=230", "green=128 blue=128", "green=256 -blue"]
    );
    assert_eq!(outline("recreate", 1), ["-blue", "+green green=256"]);
}

/// Simulates the waves of the strategy named `strategy`, and checks what must hold after each.
fn check_waves(
    strategy: &str,
    old_replicas: u16,
    live: &[Seat],
    service: &Service,
) -> Result<(), TestCaseError> {
    let new = service.seats(Slot::Green);
    let waves = plan(strategy, live, &new, service);
    let mut up: HashSet<_> = live.iter().collect();
    let mut canary_buckets = 0;
    for wave in &waves {
        prop_assert!(wave.start.iter().all(|seat| new.contains(seat) && up.insert(seat)));
        let is_up = |slot| up.iter().any(|seat| seat.slot == slot);
        if strategy == "recreate" {
            prop_assert!(!(is_up(Slot::Blue) && is_up(Slot::Green)));
        }
        if strategy == "rolling" {
            let web_up = up.iter().filter(|seat| seat.is_web()).count();
            prop_assert!(web_up <= usize::from(old_replicas.max(service.replicas) + service.batch));
            prop_assert!(wave.split.len() >= old_replicas.min(service.replicas).into());
        }

        prop_assert!(wave.retire.iter().all(|seat| live.contains(seat) && up.remove(seat)));
        for (seat, buckets) in &wave.split {
            prop_assert!(seat.is_web() && up.contains(seat) && *buckets > 0);
        }
        if strategy != "recreate" {
            prop_assert_eq!(wave.split.iter().map(|(_, buckets)| buckets).sum::<u16>(), BUCKETS);
        }
        if strategy == "canary" {
            let leading = wave.split.iter().take_while(|(seat, _)| seat.slot == Slot::Green);
            let buckets: u16 = leading.map(|(_, buckets)| buckets).sum();
            prop_assert!(buckets > canary_buckets);
            canary_buckets = buckets;
        }
    }
    prop_assert_eq!(up, new.iter().collect());
    prop_assert_eq!(&waves[waves.len() - 1].split, &evenly(&new));
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_plan_routes_to_an_instance_that_is_not_up(
        strategy in prop::sample::select(&STRATEGIES[..]),
        (old_replicas, old_workers) in (0..=32_u16, 0..3_u16),
        (replicas, workers) in (1..=32_u16, 0..3_u16),
        batch in 1..6_u16,
        steps in prop::collection::btree_set(1..100_u8, 1..5),
    ) {
        let live = service(old_replicas, old_workers.min(old_replicas)).seats(Slot::Blue);
        let canary = Canary { steps: steps.into_iter().collect(), ..Canary::default() };
        let service = Service { batch, canary, ..service(replicas, workers) };
        check_waves(strategy, old_replicas, &live, &service)?;
    }
}

#[test]
fn a_version_is_compared_with_the_limits_and_with_the_old_one() {
    let limits = Canary { max_latency: Some(Period::seconds(2)), ..Canary::default() };
    let verdict = |new: (u64, u64, u64), old: (u64, u64, u64)| {
        let stats = |(requests, errors, p95_ms)| RequestStats { requests, errors, p95_ms };
        evaluate(stats(new), stats(old), &limits)
    };
    let bad = |why: &str| Verdict::Bad(why.into());
    assert_eq!(verdict((19, 19, 5), (900, 0, 5)), Verdict::Inconclusive);
    assert_eq!(verdict((100, 2, 60), (900, 0, 5)), Verdict::Good);
    assert_eq!(verdict((100, 3, 5), (900, 0, 5)), bad("more than 2.0% 5xx"));
    assert_eq!(verdict((100, 3, 5), (5, 5, 5)), bad("more than 2.0% 5xx"));
    assert_eq!(verdict((100, 30, 5), (900, 400, 5)), Verdict::Good);
    assert_eq!(verdict((100, 0, 400), (900, 0, 100)), bad("more than 3 times slower"));
    assert_eq!(verdict((100, 0, 2500), (900, 0, 1500)), bad("p95 above 2s"));
    assert_eq!(verdict((100, 0, 2500), (900, 0, 2600)), Verdict::Good);
}

#[test]
fn the_95th_percentile_is_accurate_to_one_histogram_step() {
    let mut counter = RequestCounter::default();
    for ms in 1..=1000 {
        counter.record(if ms % 100 == 0 { 502 } else { 404 }, Duration::from_millis(ms), 1);
    }
    let RequestStats { requests, errors, p95_ms } = counter.stats();
    assert!((requests, errors) == (1000, 10) && (925..=975).contains(&p95_ms), "{p95_ms}");
}

#[test]
fn a_share_of_zero_counts_as_no_traffic() {
    let service = Service::default();
    let with_hold = |hold| {
        let strategy = move |change: &Change| {
            let mut first = Wave { hold, ..Wave::new(change.wanted, change.live, &[]) };
            first.split.push((change.wanted[0].clone(), 0));
            vec![first, Wave::new(&[], change.wanted, change.live)]
        };
        super::plan(&strategy, &service.seats(Slot::Blue), &service.seats(Slot::Green), &service)
    };
    assert_eq!(with_hold(false).unwrap()[0].split, evenly(&service.seats(Slot::Blue)));
    assert!(with_hold(true).unwrap_err().contains("no new instance gets traffic"));
}

#[test]
fn every_strategy_has_a_plan_where_a_release_has_only_workers() {
    let seats = |slot, web_replicas| {
        let worker = Seat { slot, worker: Some("jobs".into()), replica: 0 };
        let web = (0..web_replicas).map(|replica| Seat { slot, worker: None, replica });
        web.chain([worker]).collect::<Vec<_>>()
    };
    for (name, strategy) in built_in() {
        for (old_web, new_web) in [(0, 0), (0, 1), (1, 0)] {
            let live = seats(Slot::Blue, old_web);
            let wanted = seats(Slot::Green, new_web);
            let waves = super::plan(&*strategy, &live, &wanted, &Service::default());
            assert!(waves.is_ok_and(|waves| waves.iter().all(|wave| !wave.hold)), "{name}");
        }
    }
}
