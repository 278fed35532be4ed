//! A kind of task that exists only in tests, and is an example of one that needs no release.
//!
//! An app that has the variable `TEST_DUMP` may have a dump with that key on its first server.

use anyhow::Result;
use async_trait::async_trait;

use super::kind::{AppSnapshot, Task, TaskKind};
use crate::model::{App, Command, RuntimeKind};
use crate::runtime::{ProcessSpec, TaskId};
use crate::store::Store;

pub const VARIABLE: &str = "TEST_DUMP";

pub struct Dump;

pub fn id(key: &str) -> TaskId {
    TaskId { kind: "dump", key: key.into() }
}

/// The task reads the volumes of the process `cache.main`.
pub fn spec(app: &App) -> ProcessSpec {
    let command = Command::Program { exec: vec!["cat".into(), "/data/dump.rdb".into()] };
    ProcessSpec { command: Some(command), ..ProcessSpec::new(app, "redis:7", "cache.main") }
}

#[async_trait]
impl TaskKind for Dump {
    async fn outstanding(&self, _: &Store, snapshot: &AppSnapshot) -> Result<Vec<Task>> {
        let key = snapshot.app.state.env.get(VARIABLE);
        let Some((key, (server, _))) = key.zip(snapshot.servers.first()) else {
            return Ok(Vec::new());
        };
        Ok(vec![Task { server: server.entity.id, runtime: RuntimeKind::Container, id: id(key) }])
    }
}
