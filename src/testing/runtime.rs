//! An in-memory runtime, whose instances and artifacts are entries in the world.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use super::{Fake, unsupported};
use crate::host::{Address, Output, Sink};
use crate::model::*;
use crate::runtime::{Condition, Instance, Launch, Runtime, Usage};

fn key(instance: &Instance) -> (String, Seat) {
    (instance.app.name.clone(), instance.seat.clone())
}

#[async_trait]
impl Runtime for Fake {
    async fn receive(
        &self,
        _: &App,
        artifact: &Artifact,
        _: &Service,
        _: &dyn Output,
    ) -> Result<()> {
        self.wait_until_allowed("upload").await;
        let is_available = self.built.lock().unwrap().contains(&artifact.tag)
            || self.world().artifacts.contains(&artifact.tag);
        assert!(is_available, "{} is on another builder", artifact.tag);
        self.change("receive", |world| world.artifacts.extend([artifact.tag.clone()])).await
    }

    async fn artifacts(&self, _: &App) -> Result<Vec<String>> {
        unsupported()
    }

    async fn usage(&self, _: Instance<'_>) -> Result<Usage> {
        unsupported()
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.world().artifacts.remove(tag);
        Ok(())
    }

    async fn prepare_migration(&self, _: &Launch, run: Id<Run>, _: &Command) -> Result<()> {
        self.change("prepare", |world| world.migrations.extend([(run, false)])).await
    }

    async fn join_migration(&self, run: Id<Run>, _: &dyn Output) -> Result<Option<i64>> {
        self.checkpoint("journalled").await?;
        let has_started = self.world().migrations.get(&run).copied();
        if has_started == Some(false) {
            self.world().migrations_started += 1;
            self.change("migration", |world| world.migrations.extend([(run, true)])).await?;
        }
        Ok(has_started.map(|_| 0))
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        self.world().migrations.remove(&run);
        Ok(())
    }

    async fn start(&self, Launch { instance, release, env }: &Launch) -> Result<()> {
        assert!(self.world().artifacts.contains(&release.artifact.tag));
        // Replacing an instance leaves its port empty for a moment.
        self.change("empty", |world| {
            let running = world.instances.remove(&key(instance));
            world.replaced.extend(running.map(|(_, version)| version));
        })
        .await?;
        self.change("start", |world| {
            world.secrets.insert(key(instance), env.get("SECRET").cloned());
            world.instances.extend([(key(instance), (instance.port.unwrap(), release.version))])
        })
        .await
    }

    async fn enable(&self, app: &App, seats: &[Seat], at_boot: bool) -> Result<()> {
        let mut world = self.world();
        world.enabled.retain(|(name, seat)| *name != app.name || !seats.contains(seat));
        world
            .enabled
            .extend(seats.iter().filter(|_| at_boot).map(|seat| (app.name.clone(), seat.clone())));
        Ok(())
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        Ok(match self.world().instances.get(&key(&instance)) {
            Some((_, version)) => Condition::Running { restarts: 0, version: Some(*version) },
            None => Condition::Down("is not there".into()),
        })
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        let world = self.world();
        let own = world.instances.keys().filter(|(name, _)| *name == app.name);
        Ok(own.map(|(_, seat)| seat.clone()).collect())
    }

    async fn own_address(&self, _: Instance<'_>) -> Result<Address> {
        unsupported()
    }

    async fn logs(&self, _: Instance<'_>, _: u32, _: bool, _: &Sink) -> Result<()> {
        unsupported()
    }

    async fn exec(&self, _: Instance<'_>, _: &[String], _: &[u8], _: &Sink) -> Result<i64> {
        unsupported()
    }

    async fn stop(&self, instance: Instance<'_>, _: Duration) -> Result<()> {
        self.change("stop", |world| world.instances.retain(|held, _| *held != key(&instance))).await
    }

    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        self.world().enabled.remove(&key(&instance));
        self.change("remove", |world| world.instances.retain(|held, _| *held != key(&instance)))
            .await
    }

    async fn erase(&self, _: &App, _: bool) -> Result<()> {
        unsupported()
    }
}
