//! The replicas of the live release: its web instances and its workers, in the live slot.
//!
//! A rollout starts and stops replicas through `ReplicaSet`. This describes them between rollouts.

use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::kind::{AppSnapshot, Process, ProcessKind};
use crate::deploy::app_server::AppServer;
use crate::deploy::page_check;
use crate::deploy::probe::Unhealthy;
use crate::model::{Live, Release, Seat};
use crate::runtime::{Condition, ProcessName, ProcessSpec};
use crate::store::Store;

/// How long a check is retried, so that one slow or failed answer does not count as unhealthy.
const CHECK_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Replicas;

#[async_trait]
impl ProcessKind for Replicas {
    fn name(&self) -> &'static str {
        ProcessName::REPLICA_KIND
    }

    async fn desired(&self, _: &Store, snapshot: &AppSnapshot) -> Result<Vec<Process>> {
        let Some((release, slot)) = snapshot.release.as_ref().zip(snapshot.app.live_slot()) else {
            return Ok(Vec::new());
        };
        let mut processes = Vec::new();
        for (server, _) in &snapshot.servers {
            processes.extend(release.service.seats(slot).into_iter().map(|seat| Process {
                server: server.entity.id,
                runtime: release.service.runtime,
                name: ProcessName::Replica(seat),
            }));
        }
        Ok(processes)
    }

    async fn spec(
        &self,
        app_server: &AppServer<'_>,
        snapshot: &AppSnapshot,
        name: &ProcessName,
    ) -> Result<ProcessSpec> {
        let (release, live, seat) = live_replica(snapshot, name)?;
        app_server.replica_spec(release, seat, live.since).await
    }

    async fn check(
        &self,
        app_server: &AppServer<'_>,
        snapshot: &AppSnapshot,
        name: &ProcessName,
        condition: &Condition,
    ) -> Result<String, String> {
        let message = |error: anyhow::Error| format!("{error:#}");
        let (release, _, seat) = live_replica(snapshot, name).map_err(message)?;
        if let Some(other) = condition.other_version(release) {
            return Err(format!("it runs v{other}, and not v{}", release.version));
        }
        if !seat.is_web() {
            return Ok("it is running".into());
        }
        let replica_set = app_server.replica_set(release).await.map_err(message)?;
        let answer = match replica_set.check_health(seat, CHECK_TIMEOUT).await {
            Ok(answer) => answer,
            Err(Unhealthy::Answered(answer)) => return Err(answer),
            Err(Unhealthy::NoAnswer(error)) => return Err(format!("no answer: {error}")),
        };
        match page_check::check_live_instance(&replica_set, seat, CHECK_TIMEOUT).await {
            Some(problem) => Err(problem),
            None => Ok(answer),
        }
    }

    /// A standby release keeps its web instances in the idle slot.
    fn tolerates(&self, snapshot: &AppSnapshot, name: &ProcessName) -> bool {
        live_replica(snapshot, name).is_ok_and(|(_, live, seat)| {
            live.standby.is_some() && seat.is_web() && Some(seat.slot) != live.slot
        })
    }

    fn stop_timeout(&self, snapshot: &AppSnapshot) -> Duration {
        let drain = snapshot.release.as_ref().map(|release| release.service.drain.0);
        drain.unwrap_or(ProcessSpec::DEFAULT_STOP_TIMEOUT)
    }
}

fn live_replica<'a>(
    snapshot: &'a AppSnapshot,
    name: &'a ProcessName,
) -> Result<(&'a Release, Live, &'a Seat)> {
    let live = snapshot.release.as_ref().zip(snapshot.app.state.live);
    let (release, live) = live.context("the app has no live release")?;
    let seat = name.seat().with_context(|| format!("{name} is not a replica"))?;
    Ok((release, live, seat))
}
