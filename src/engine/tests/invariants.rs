//! What must hold after any deploy, whatever went wrong during it.

use std::collections::HashSet;
use std::sync::Mutex;

use crate::model::{App, Placement, Release, Run, RunState, Seat, StageRecord};
use crate::router::Route;
use crate::store::Store;
use crate::testing::World;

/// Asserts that one release is live, that the database, the route and the instances agree on it,
/// that nothing is left over, and that the queue is free.
pub async fn check(store: &Store, world: &Mutex<World>, run: &Run) {
    let mut db = store.read();
    let app = db.get(run.app_id).await.unwrap();
    let live = db.live_release(&app).await.unwrap().unwrap();
    let placement = db.all::<Placement>().await.unwrap().remove(0);
    let releases = db.all::<Release>().await.unwrap();

    let stays_live = run.state == RunState::Succeeded
        || run.reason.as_ref().is_some_and(|reason| reason.ends_with("stays live"));
    assert_eq!(live.run_id == run.entity.id, stays_live, "{run:?}");
    let stages: Vec<StageRecord> = db.owned(run.entity.id).await.unwrap();
    assert!(stages.iter().all(|stage| stage.state.is_finished()));
    assert_eq!(db.queue_of(placement.server_id).await.unwrap(), (None, 0));
    check_events(store, run).await;

    let world = world.lock().unwrap();
    check_only_live_release_runs(&world, &app, &live, &placement);
    check_nothing_is_left_over(&world, &releases);
    check_history(&world);
}

async fn check_events(store: &Store, run: &Run) {
    let events = store.read().events_after(run.tenant_id, 0).await.unwrap();
    let drift = events.iter().find(|event| event.kind.starts_with("drift"));
    assert_eq!(drift, None, "the run left something for the reconciler to repair");
    let kinds: Vec<_> = events
        .into_iter()
        .filter(|event| event.run_id == Some(run.entity.id))
        .map(|event| event.kind)
        .collect();
    assert_eq!(kinds, ["deploy.started".into(), format!("deploy.{}", run.state)]);
}

/// The live release's instances, and no others, are running, routed to and enabled at boot.
fn check_only_live_release_runs(world: &World, app: &App, live: &Release, placement: &Placement) {
    let seats = live.service.seats(app.live_slot().unwrap());
    let key = |seat: &Seat| (app.name.clone(), seat.clone());
    let port = |seat: &Seat| placement.port(seat).unwrap();

    let instances = seats.iter().map(|seat| (key(seat), (port(seat), live.version)));
    assert_eq!(world.instances, instances.collect());
    for seat in &seats {
        assert_eq!(world.secrets[&key(seat)], Some(format!("for v{}", live.version)));
    }
    let shares = seats.iter().map(|seat| (port(seat), 128)).collect();
    assert_eq!(world.routes[&app.name].0, Route { shares, ..Default::default() });
    assert_eq!(world.enabled, seats.iter().map(key).collect());
}

fn check_nothing_is_left_over(world: &World, releases: &[Release]) {
    let released: HashSet<_> =
        releases.iter().map(|release| release.artifact.tag.clone()).collect();
    assert_eq!(world.artifacts, released);
    assert_eq!(world.tasks.len(), 0);
}

/// Checks what happened on the servers during the deploy.
fn check_history(world: &World) {
    assert!(!world.replaced.contains(&1), "a live instance was restarted");
    assert_eq!(world.outages, [""; 0], "a route led to a closed port");
    assert!(world.tasks_started <= 1, "the migration was started twice");
    assert_eq!(world.faults, [], "a fault was never injected");
}
