//! Starts, inspects, drains and stops the instances of one release on one server.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::app_server::AppServer;
use super::concurrent::each;
use super::environment;
use super::fault::Fault;
use super::probe::{self, Probe, Unhealthy};
use crate::host::{Output, ProcessLog};
use crate::model::{Period, Release, RuntimeKind, Seat, Service, Slot, Timestamp, Topology};
use crate::runtime::{Autostart, Condition, ProcessName, ProcessSpec, Runtime, VolumeSpec};

const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(25);
/// How long instances must have no open requests to count as drained. Caddy counts a request a
/// moment after it has read the route file for it, so a single count of zero proves nothing.
const DRAINED_AFTER: Duration = Duration::from_millis(150);

/// The instances of one release on one server.
pub struct ReplicaSet<'a> {
    pub app_server: &'a AppServer<'a>,
    pub release: &'a Release,
    pub runtime: Box<dyn Runtime>,
}

impl<'a> AppServer<'a> {
    /// Connects to the runtime that runs `release` on this server.
    pub async fn replica_set(&'a self, release: &'a Release) -> Result<ReplicaSet<'a>> {
        let runtime = self.runtime(release.service.runtime).await?;
        Ok(ReplicaSet { app_server: self, release, runtime })
    }

    /// The spec of one replica of `release`, with the secrets of the rollout that began at `since`.
    pub async fn replica_spec(
        &self,
        release: &Release,
        seat: &Seat,
        since: Timestamp,
    ) -> Result<ProcessSpec> {
        let mut env =
            environment::of_release(&self.services.store, self.app, release, since).await?;
        env.extend(environment::identity(self.app, release, seat));
        let spec = ProcessSpec::of_replica(self.app, release, seat);
        Ok(ProcessSpec { env, host_port: self.port(seat), ..spec })
    }

    /// Drains and stops the standby instances of release `version`, which are in `slot`.
    pub async fn stop_standby(&self, version: u32, slot: Slot) -> Result<()> {
        let release = self.services.store.read().release(self.app.entity.id, version).await?;
        let Some(release) = release else { return Ok(()) };
        let replica_set = self.replica_set(&release).await?;
        let seats = release.service.seats(slot);
        let grace = release.service.drain.0;
        replica_set.wait_until_drained(&seats, grace, &ProcessLog).await;
        replica_set.stop(&seats, grace, &ProcessLog).await
    }
}

impl ReplicaSet<'_> {
    /// Creates the release's volumes, with the data of the release whose settings are `live`.
    pub async fn prepare_volumes(&self, live: Option<&Service>, out: &dyn Output) -> Result<()> {
        let spec = ProcessSpec::of_release(self.app_server.app, self.release);
        let live = live.map(VolumeSpec::of_service);
        self.runtime.prepare_volumes(&spec, live.as_ref(), out).await
    }

    /// Stops whatever is left in `slot` that would be in the way of starting `seats` there.
    pub async fn clear_slot(&self, slot: Slot, seats: &[Seat], out: &dyn Output) -> Result<()> {
        match self.app_server.server.topology() {
            Topology::PortPerInstance => {
                for seat in seats.iter().filter(|seat| seat.is_web()) {
                    self.free_port(seat, out).await?;
                }
                Ok(())
            }
            // Anything that is left in the slot would share the traffic of the new instances.
            Topology::NamePerSlot => {
                let mut leftovers = self.seats().await?;
                leftovers.retain(|seat| seat.slot == slot);
                self.stop(&leftovers, self.release.service.drain.0, out).await
            }
        }
    }

    /// Makes sure that nothing listens on the port of `seat`.
    async fn free_port(&self, seat: &Seat, out: &dyn Output) -> Result<()> {
        let AppServer { host, server, .. } = self.app_server;
        let port = self.app_server.port(seat).context("the app has too few ports")?;
        if host.is_listening(port).await {
            self.stop(std::slice::from_ref(seat), self.release.service.drain.0, out).await?;
            ensure!(
                !host.is_listening(port).await,
                "port {port} on {} is in use by something else: stop it (`ss -ltnp` names it), \
                 and deploy again",
                server.name
            );
        }
        Ok(())
    }

    /// Tells the router which port the release listens on in `slot`. The router needs that only
    /// if it connects to containers directly.
    pub async fn set_upstream_port(&self, slot: Slot) -> Result<()> {
        if self.app_server.server.topology() == Topology::PortPerInstance
            || !self.release.service.web
        {
            return Ok(());
        }
        let port = self.release.port().map_err(Fault)?;
        self.app_server.router.set_upstream_port(&self.app_server.app.name, slot, port).await
    }

    /// Starts instances with the secrets of the rollout that began at `since`. Whatever is in
    /// their seats is replaced.
    pub async fn start(&self, seats: &[Seat], since: Timestamp) -> Result<()> {
        let start = async |seat: &Seat| {
            let spec = self.app_server.replica_spec(self.release, seat, since).await?;
            self.runtime.start(&seat.into(), &spec).await
        };
        each(seats, start).await?;
        Ok(())
    }

    /// Starts those of `seats` that are not running.
    pub async fn restart_down(&self, seats: &[Seat], since: Timestamp) -> Result<()> {
        let down = self.down_instances(seats).await?;
        let down: Vec<_> = down.into_iter().map(|(seat, _)| seat).collect();
        self.start(&down, since).await
    }

    /// Starts those of `seats` that are not running, or that run another release.
    pub async fn ensure_running(&self, seats: &[Seat], since: Timestamp) -> Result<()> {
        let mut to_start = Vec::new();
        for (seat, condition) in self.conditions(seats).await? {
            let is_down = matches!(condition, Condition::Down(_));
            if is_down || condition.other_version(self.release).is_some() {
                to_start.push(seat);
            }
        }
        self.start(&to_start, since).await
    }

    /// Sets whether the instances start again after a reboot.
    pub async fn set_autostart(&self, seats: &[Seat], autostart: Autostart) -> Result<()> {
        let names: Vec<_> = seats.iter().map(ProcessName::from).collect();
        self.runtime.set_autostart(self.app_server.app, &names, autostart).await
    }

    /// Lists the app's seats that have an instance of any release in this release's runtime.
    pub async fn seats(&self) -> Result<Vec<Seat>> {
        let processes = self.runtime.processes(self.app_server.app).await?;
        Ok(processes.iter().filter_map(ProcessName::seat).cloned().collect())
    }

    pub async fn condition(&self, seat: &Seat) -> Result<Condition> {
        self.runtime.condition(&self.app_server.instance(seat)).await
    }

    /// Returns each of `seats` with the condition of its instance.
    pub async fn conditions(&self, seats: &[Seat]) -> Result<Vec<(Seat, Condition)>> {
        let conditions = each(seats, |seat| self.condition(seat)).await?;
        Ok(seats.iter().cloned().zip(conditions).collect())
    }

    /// Returns those of `seats` that are not running, each with the reason.
    pub async fn down_instances(&self, seats: &[Seat]) -> Result<Vec<(Seat, String)>> {
        let mut down = Vec::new();
        for (seat, condition) in self.conditions(seats).await? {
            if let Condition::Down(reason) = condition {
                down.push((seat, reason));
            }
        }
        Ok(down)
    }

    /// Gives direct access to one instance, bypassing the router.
    pub fn probe(&self, seat: &Seat) -> Probe<'_> {
        Probe {
            runtime: &*self.runtime,
            host: &self.app_server.host,
            server: &self.app_server.server,
            release: self.release,
            instance: self.app_server.instance(seat),
        }
    }

    /// Repeats the release's health check until it passes, and returns its message.
    pub async fn check_health(&self, seat: &Seat, timeout: Duration) -> Result<String, Unhealthy> {
        let kind = self.release.service.health.kind();
        let Some(check) = self.app_server.services.plugins.health_checks.get(kind) else {
            return Err(Unhealthy::Answered(format!("this program has no health check `{kind}`")));
        };
        probe::until_passed(&**check, &self.probe(seat), timeout).await
    }

    /// Waits until the instances have no open requests. If the router cannot count them, this
    /// waits for the whole `timeout`.
    pub async fn wait_until_drained(&self, seats: &[Seat], timeout: Duration, out: &dyn Output) {
        let instances: Vec<_> = seats.iter().map(|seat| self.app_server.instance(seat)).collect();
        let upstreams = self.runtime.upstreams(&instances).await.unwrap_or_default();
        if upstreams.is_empty() {
            return;
        }
        let mut open_requests = Ok(0);
        let drained = async {
            // Idle time runs from receiving the first count of zero to asking for the latest one,
            // so that a slow response does not add to it.
            let mut idle_since = None;
            loop {
                let asked_at = Instant::now();
                open_requests = self.app_server.router.in_flight(&upstreams).await;
                if !matches!(open_requests, Ok(0)) {
                    idle_since = None;
                } else if asked_at >= *idle_since.get_or_insert_with(Instant::now) + DRAINED_AFTER {
                    break;
                }
                tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
            }
        };
        if tokio::time::timeout(timeout, drained).await.is_ok() {
            return;
        }
        let timeout = humantime::format_duration(timeout);
        match open_requests {
            Ok(0) => {}
            Ok(open) => out.say(&format!("{open} request(s) still open after {timeout}")),
            Err(error) => {
                out.say(&format!("waited {timeout}, as open requests cannot be counted: {error:#}"))
            }
        }
    }

    /// Sends the stop signal, kills what is still running after `grace`, and removes the instances.
    pub async fn stop(&self, seats: &[Seat], grace: Duration, out: &dyn Output) -> Result<()> {
        let kill_after = match self.release.service.runtime {
            RuntimeKind::Container => Period(grace),
            // A unit and a Swarm task keep the stop timeout that they were started with.
            RuntimeKind::Systemd | RuntimeKind::Swarm => self.release.service.drain,
        };
        let stop = async |seat: &Seat| {
            let started = Instant::now();
            self.runtime.stop(&self.app_server.instance(seat), grace).await?;
            if !kill_after.0.is_zero() && started.elapsed() >= kill_after.0 {
                out.say(&format!(
                    "warning: {seat} on {} did not exit within {kill_after} of its stop signal, \
                     and was killed: raise `service.drain` if it needs longer",
                    self.app_server.server.name
                ));
            }
            Ok(())
        };
        each(seats, stop).await?;
        each(seats, async |seat: &Seat| self.runtime.remove(&self.app_server.instance(seat)).await)
            .await?;
        Ok(())
    }
}
