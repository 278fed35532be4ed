//! An in-memory runtime, whose artifacts, processes and tasks are entries in the world.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use super::{CrashingInstance, Fake, World, unsupported};
use crate::host::{Address, Chunk, Output, Sink};
use crate::model::{App, Artifact, Service};
use crate::runtime::{
    Artifacts, Autostart, Condition, DataPolicy, Instance, LogRequest, ProcessName, ProcessSpec,
    Processes, Storage, TaskId, Tasks, Usage,
};

/// The memory that each running process uses.
pub const PROCESS_MEMORY_BYTES: u64 = 1 << 20;

fn remove_process(world: &mut World, Instance { app, name, .. }: &Instance) {
    if let Some(seat) = name.seat() {
        world.instances.remove(&(app.name.clone(), seat.clone()));
    } else {
        world.standalone.remove(&(app.name.clone(), name.clone()));
    }
}

impl Fake {
    /// If `instance` is the crashing one, restarts it once more and returns it after its delay.
    async fn crashing_instance(&self, instance: &Instance<'_>) -> Option<CrashingInstance> {
        let seat = instance.name.to_string();
        let crashing = {
            let mut world = self.world();
            let crashing = world.crashing_instance.as_mut().filter(|found| found.seat == seat)?;
            crashing.restarts += 1;
            crashing.clone()
        };
        tokio::time::sleep(crashing.response_time).await;
        Some(crashing)
    }
}

#[async_trait]
impl Artifacts for Fake {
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

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.world().artifacts.remove(tag);
        Ok(())
    }
}

#[async_trait]
impl Processes for Fake {
    async fn start(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()> {
        let Some(seat) = name.seat() else {
            let key = (spec.app.name.clone(), name.clone());
            let start = |world: &mut World| world.standalone.extend([(key, spec.image.clone())]);
            return self.change("start", start).await;
        };
        assert!(self.world().artifacts.contains(&spec.image));
        let key = (spec.app.name.clone(), seat.clone());
        // Replacing an instance leaves its port empty for a moment.
        self.change("empty", |world| {
            let running = world.instances.remove(&key);
            world.replaced.extend(running.map(|(_, version)| version));
        })
        .await?;
        self.change("start", |world| {
            world.secrets.insert(key.clone(), spec.env.get("SECRET").cloned());
            let port = spec.host_port.unwrap_or_default();
            world.instances.insert(key, (port, spec.release.unwrap().version));
        })
        .await
    }

    async fn set_autostart(
        &self,
        app: &App,
        names: &[ProcessName],
        autostart: Autostart,
    ) -> Result<()> {
        let mut world = self.world();
        for seat in names.iter().filter_map(ProcessName::seat) {
            let key = (app.name.clone(), seat.clone());
            match autostart {
                Autostart::Enabled => world.enabled.insert(key),
                Autostart::Disabled => world.enabled.remove(&key),
            };
        }
        Ok(())
    }

    async fn processes(&self, app: &App) -> Result<Vec<ProcessName>> {
        let world = self.world();
        let replicas = world.instances.keys().map(|(owner, seat)| (owner, seat.into()));
        let standalone = world.standalone.keys().map(|(owner, name)| (owner, name.clone()));
        let own = replicas.chain(standalone).filter(|(owner, _)| **owner == app.name);
        Ok(own.map(|(_, name)| name).collect())
    }

    async fn condition(&self, instance: &Instance<'_>) -> Result<Condition> {
        let restarts = self.crashing_instance(instance).await.map_or(0, |found| found.restarts);
        let world = self.world();
        let app = instance.app.name.clone();
        let running = |version| Condition::Running { restarts, version };
        let condition = match instance.name.seat() {
            Some(seat) => {
                let replica = world.instances.get(&(app, seat.clone()));
                replica.map(|(_, version)| running(Some(*version)))
            }
            None => world.standalone.get(&(app, instance.name.clone())).map(|_| running(None)),
        };
        Ok(condition.unwrap_or_else(Condition::missing))
    }

    async fn usage(&self, instance: &Instance<'_>) -> Result<Usage> {
        Ok(match self.condition(instance).await? {
            Condition::Running { .. } => Usage { cpu_nanos: 0, memory_bytes: PROCESS_MEMORY_BYTES },
            Condition::Down(_) => Usage::default(),
        })
    }

    async fn own_address(&self, _: &Instance<'_>) -> Result<Address> {
        unsupported()
    }

    async fn logs(&self, instance: &Instance<'_>, _: LogRequest, sink: &Sink) -> Result<()> {
        let Some(crashing) = self.crashing_instance(instance).await else { return unsupported() };
        Ok(sink.send(Chunk::Err(crashing.output.into())).await?)
    }

    async fn exec(&self, _: &Instance<'_>, _: &[String], _: &[u8], _: &Sink) -> Result<i64> {
        unsupported()
    }

    async fn stop(&self, instance: &Instance<'_>, _: Duration) -> Result<()> {
        self.change("stop", |world| remove_process(world, instance)).await
    }

    async fn remove(&self, instance: &Instance<'_>) -> Result<()> {
        let names = std::slice::from_ref(&instance.name);
        self.set_autostart(instance.app, names, Autostart::Disabled).await?;
        self.change("remove", |world| remove_process(world, instance)).await
    }
}

#[async_trait]
impl Tasks for Fake {
    async fn begin(&self, id: &TaskId, _: &ProcessSpec) -> Result<()> {
        self.change("prepare", |world| world.tasks.extend([(id.clone(), false)])).await
    }

    async fn join(&self, id: &TaskId, _: &dyn Output) -> Result<Option<i64>> {
        self.checkpoint("journalled").await?;
        let Some(has_started) = self.world().tasks.get(id).copied() else { return Ok(None) };
        if !has_started {
            self.world().tasks_started += 1;
            self.change("task", |world| world.tasks.extend([(id.clone(), true)])).await?;
        }
        Ok(Some(0))
    }

    async fn forget(&self, _: &App, id: &TaskId) -> Result<()> {
        self.world().tasks.remove(id);
        Ok(())
    }
}

#[async_trait]
impl Storage for Fake {
    async fn remove_app(&self, _: &App, _: DataPolicy) -> Result<()> {
        Ok(())
    }
}
