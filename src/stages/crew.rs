//! One release's instances on one server.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::future::try_join_all;

use super::target::{Target, each};
use super::{Fault, platform, probe};
use crate::host::{self, Door, Output};
use crate::model::{Release, Seat, SecretKind, Slot};
use crate::router;
use crate::runtime::{Condition, Launch, Runtime};

const EXIT_POLL: Duration = Duration::from_millis(100);
/// A worker has no port to ask, so it is healthy once it has stayed up this long.
const WORKER_PROBATION: Duration = Duration::from_secs(2);
const LAST_LINES: u32 = 40;
const DRAIN_POLL: Duration = Duration::from_millis(25);
/// Caddy counts a request a moment after it has read the route file for it, so one zero proves nothing.
const QUIET: Duration = Duration::from_millis(150);

pub struct Crew<'a> {
    pub target: &'a Target<'a>,
    pub release: &'a Release,
    pub runtime: Box<dyn Runtime>,
}

impl Crew<'_> {
    /// The release's own variables, and the app's secrets as they are now.
    pub async fn launch<'s>(&'s self, seat: &'s Seat) -> Result<Launch<'s>> {
        let (Target { adapters, app, .. }, release) = (self.target, self.release);
        let mut env = platform::defaults(app, &release.service);
        env.extend(release.env.clone());
        env.extend(adapters.store.read().secrets(app.entity.id, SecretKind::Production).await?);
        env.extend(platform::identity(app, release, seat));
        Ok(Launch { instance: self.target.instance(seat), release, env })
    }

    pub async fn condition(&self, seat: &Seat) -> Result<Condition> {
        self.runtime.condition(self.target.instance(seat)).await
    }

    /// The way to a web instance, for asking it directly.
    pub async fn door(&self, seat: &Seat) -> Result<Door> {
        let (Target { host, server, .. }, instance) = (self.target, self.target.instance(seat));
        Ok(router::door(host.clone(), server, self.runtime.door_address(instance).await?))
    }

    /// Where the router reaches instances on their own port, tells it that of the release in `slot`.
    pub async fn announce_port(&self, slot: Slot) -> Result<()> {
        if self.target.server.swarm.is_none() {
            return Ok(());
        }
        let port = self.release.port().map_err(Fault)?;
        self.target.router.aim(&self.target.app.name, slot, port).await
    }

    pub async fn start(&self, seats: &[Seat]) -> Result<()> {
        each(seats, |seat| async { self.runtime.start(&self.launch(seat).await?).await })
            .await
            .map(drop)
    }

    /// Those of `seats` that are not running, each with how it ended.
    pub async fn fallen(&self, seats: &[Seat]) -> Result<Vec<(Seat, String)>> {
        let conditions = each(seats, |seat| self.condition(seat)).await?;
        let fallen = |(seat, condition): (&Seat, Condition)| {
            if let Condition::Down(how) = condition { Some((seat.clone(), how)) } else { None }
        };
        Ok(seats.iter().zip(conditions).filter_map(fallen).collect())
    }

    /// Starts those of `seats` that are not running.
    pub async fn revive(&self, seats: &[Seat]) -> Result<()> {
        self.start(&self.fallen(seats).await?.into_iter().map(|(seat, _)| seat).collect::<Vec<_>>())
            .await
    }

    pub async fn enable(&self, seats: &[Seat], at_boot: bool) -> Result<()> {
        self.runtime.enable(self.target.app, seats, at_boot).await
    }

    pub async fn remove(&self, seats: &[Seat]) -> Result<()> {
        each(seats, |seat| self.runtime.remove(self.target.instance(seat))).await.map(drop)
    }

    /// Sends SIGTERM, kills what is left after the release's time to drain, and empties the seats.
    pub async fn stop(&self, seats: &[Seat], grace: Duration) -> Result<()> {
        each(seats, |seat| self.runtime.stop(self.target.instance(seat), grace)).await?;
        self.remove(seats).await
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
        try_join_all(seats.iter().map(|seat| self.await_one(seat, out))).await.map(drop)
    }

    async fn await_one(&self, seat: &Seat, out: &dyn Output) -> Result<()> {
        let timeout = self.release.service.health.timeout;
        let passed = async {
            if seat.is_web() {
                return probe::until_passed(self, seat, timeout.0).await;
            }
            tokio::time::sleep(WORKER_PROBATION).await;
            Ok("it stays up".into())
        };
        let place = format!("{seat} on {}", self.target.server.name);
        let problem = tokio::select! {
            how = self.exit(seat, EXIT_POLL) => format!("the new instance {}", how?),
            answer = passed => match answer {
                Ok(answer) => {
                    out.say(&format!("{place}: {answer}"));
                    return Ok(());
                }
                Err(None) => {
                    let port = self.release.port().ok().filter(|_| self.release.service.artifact.is_none());
                    let port = port.map_or("the port in PORT".into(), |port| format!("0.0.0.0, port {port}"));
                    format!("no answer within {timeout}: the app must listen on {port}")
                }
                Err(Some(answer)) => format!("not healthy within {timeout}: {answer}"),
            },
        };
        let instance = self.target.instance(seat);
        let (_, printed, errors) = host::collect(|sink| async move {
            self.runtime.logs(instance, LAST_LINES, false, &sink).await
        })
        .await;
        if !printed.is_empty() || !errors.is_empty() {
            out.say(&format!(
                "the last output of {place}:\n{}",
                String::from_utf8_lossy(&[printed, errors].concat())
            ));
        }
        Err(Fault(problem).into())
    }

    /// Waits until the instance exits, and says how it did.
    pub async fn exit(&self, seat: &Seat, poll: Duration) -> Result<String> {
        let mut first = None;
        loop {
            tokio::time::sleep(poll).await;
            match self.condition(seat).await? {
                Condition::Down(how) => return Ok(how),
                Condition::Running { restarts } if *first.get_or_insert(restarts) != restarts => {
                    return Ok("exited and was restarted".into());
                }
                Condition::Running { .. } => {}
            }
        }
    }
}
