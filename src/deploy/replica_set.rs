//! One release's instances on one server.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;

use super::app_server::{AppServer, each};
use super::{Fault, environment, readiness};
use crate::host::{Dialer, Output};
use crate::model::{Period, Release, RuntimeKind, Seat, Slot, Timestamp, Topology};
use crate::router;
use crate::runtime::{Condition, Launch, Runtime};

const DRAIN_POLL: Duration = Duration::from_millis(25);
/// Caddy counts a request a moment after it has read the route file for it, so one zero proves nothing.
const QUIET: Duration = Duration::from_millis(150);

pub struct ReplicaSet<'a> {
    pub target: &'a AppServer<'a>,
    pub release: &'a Release,
    pub runtime: Box<dyn Runtime>,
}

impl ReplicaSet<'_> {
    /// The release's own variables, and the secrets of the rollout that began at `since`.
    pub async fn launch<'s>(&'s self, seat: &'s Seat, since: Timestamp) -> Result<Launch<'s>> {
        let (AppServer { services, app, .. }, release) = (self.target, self.release);
        let mut env = environment::defaults(app, &release.service);
        env.extend(release.env.clone());
        env.extend(services.store.read().deployed_secrets(app.entity.id, since).await?);
        env.extend(environment::identity(app, release, seat));
        Ok(Launch { instance: self.target.instance(seat), release, env })
    }

    pub async fn condition(&self, seat: &Seat) -> Result<Condition> {
        self.runtime.condition(self.target.instance(seat)).await
    }

    /// The way to a web instance, for asking it directly.
    pub async fn dialer(&self, seat: &Seat) -> Result<Dialer> {
        let (AppServer { host, server, .. }, instance) = (self.target, self.target.instance(seat));
        Ok(router::dialer(host.clone(), server, self.runtime.dial_address(instance).await?))
    }

    /// Where the router reaches instances on their own port, tells it that of the release in `slot`.
    pub async fn announce_port(&self, slot: Slot) -> Result<()> {
        if self.target.server.topology() == Topology::PortPerInstance || !self.release.service.web {
            return Ok(());
        }
        let port = self.release.port().map_err(Fault)?;
        self.target.router.set_upstream_port(&self.target.app.name, slot, port).await
    }

    pub async fn start(&self, seats: &[Seat], since: Timestamp) -> Result<()> {
        each(seats, |seat| async { self.runtime.start(&self.launch(seat, since).await?).await })
            .await
            .map(drop)
    }

    /// Those of `seats` that are not running, each with how it ended.
    pub async fn down_instances(&self, seats: &[Seat]) -> Result<Vec<(Seat, String)>> {
        let conditions = each(seats, |seat| self.condition(seat)).await?;
        let down_instances = |(seat, condition): (&Seat, Condition)| {
            if let Condition::Down(how) = condition { Some((seat.clone(), how)) } else { None }
        };
        Ok(seats.iter().zip(conditions).filter_map(down_instances).collect())
    }

    /// Those of `seats` that run another release, each with that release's number.
    pub async fn mismatched(&self, seats: &[Seat]) -> Result<Vec<(Seat, u32)>> {
        let conditions = each(seats, |seat| self.condition(seat)).await?;
        let other = |(seat, condition): (&Seat, Condition)| {
            Some((seat.clone(), condition.other_version(self.release)?))
        };
        Ok(seats.iter().zip(conditions).filter_map(other).collect())
    }

    /// Starts those of `seats` that are not running.
    pub async fn restart_down(&self, seats: &[Seat], since: Timestamp) -> Result<()> {
        let down_instances: Vec<_> =
            self.down_instances(seats).await?.into_iter().map(|(seat, _)| seat).collect();
        self.start(&down_instances, since).await
    }

    pub async fn enable(&self, seats: &[Seat], at_boot: bool) -> Result<()> {
        self.runtime.enable(self.target.app, seats, at_boot).await
    }

    /// Sends the stop signal, kills what is left after `grace`, and empties the seats.
    pub async fn stop(&self, seats: &[Seat], grace: Duration, out: &dyn Output) -> Result<()> {
        // A unit and a Swarm's task have their own release's time.
        let is_container = self.release.service.runtime == RuntimeKind::Container;
        let limit = if is_container { Period(grace) } else { self.release.service.drain };
        let stop = async |seat: &Seat| {
            let began = Instant::now();
            self.runtime.stop(self.target.instance(seat), grace).await?;
            if !limit.0.is_zero() && began.elapsed() >= limit.0 {
                out.say(&format!(
                    "warning: {seat} on {} had not ended {limit} after its stop signal, when it \
                     is killed: raise `service.drain` if it needs longer",
                    self.target.server.name
                ));
            }
            Ok(())
        };
        each(seats, stop).await?;
        each(seats, |seat| self.runtime.remove(self.target.instance(seat))).await.map(drop)
    }

    /// Waits until the instances have no requests. If the router cannot say, it waits the whole time.
    pub async fn await_quiet(&self, seats: &[Seat], patience: Duration, out: &dyn Output) {
        let instances: Vec<_> = seats.iter().map(|seat| self.target.instance(seat)).collect();
        let (upstreams, mut last) =
            (self.runtime.upstreams(&instances).await.unwrap_or_default(), Ok(0));
        let watch = async {
            let mut busy_at = Instant::now();
            while !upstreams.is_empty() && busy_at.elapsed() < QUIET {
                tokio::time::sleep(DRAIN_POLL).await;
                last = self.target.router.in_flight(&upstreams).await;
                if !matches!(last, Ok(0)) {
                    busy_at = Instant::now();
                }
            }
        };
        let (ended, patience) = (
            tokio::time::timeout(patience, watch).await.is_ok(),
            humantime::format_duration(patience),
        );
        match last {
            Ok(open @ 1..) if !ended => {
                out.say(&format!("{open} request(s) still open after {patience}"))
            }
            Err(error) if !ended => out
                .say(&format!("waited {patience}, as open requests cannot be counted: {error:#}")),
            _ => {}
        }
    }

    /// Fails with a [`Fault`] as soon as one instance has exited, or has not passed its check in time.
    pub async fn await_healthy(&self, seats: &[Seat], out: &dyn Output) -> Result<()> {
        let watch = |seat| readiness::watch(self, seat, out, readiness::check(self, seat));
        try_join_all(seats.iter().map(watch)).await.map(drop)
    }

    /// Waits until the instance exits, and says how it did.
    pub async fn exit(&self, seat: &Seat, poll: Duration) -> Result<String> {
        let mut first = None;
        loop {
            tokio::time::sleep(poll).await;
            match self.condition(seat).await? {
                Condition::Down(how) => return Ok(how),
                Condition::Running { restarts, .. }
                    if *first.get_or_insert(restarts) != restarts =>
                {
                    return Ok("exited and was restarted".into());
                }
                Condition::Running { .. } => {}
            }
        }
    }
}
