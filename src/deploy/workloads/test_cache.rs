//! A kind of process that exists only in tests, and is an example of one outside the slots.
//!
//! An app that has the variable `TEST_CACHE` gets a cache of that name on its first server.

use anyhow::{Result, anyhow};
use async_trait::async_trait;

use super::kind::{AppSnapshot, Process, ProcessKind};
use crate::deploy::app_server::AppServer;
use crate::model::RuntimeKind;
use crate::runtime::{ProcessName, ProcessSpec};
use crate::store::Store;

pub const VARIABLE: &str = "TEST_CACHE";

pub struct Cache;

#[async_trait]
impl ProcessKind for Cache {
    fn name(&self) -> &'static str {
        "cache"
    }

    async fn desired(&self, _: &Store, snapshot: &AppSnapshot) -> Result<Vec<Process>> {
        let name = snapshot.app.state.env.get(VARIABLE);
        let Some((name, (server, _))) = name.zip(snapshot.servers.first()) else {
            return Ok(Vec::new());
        };
        let name = ProcessName::standalone(self.name(), name).map_err(|error| anyhow!(error))?;
        Ok(vec![Process { server: server.entity.id, runtime: RuntimeKind::Container, name }])
    }

    async fn spec(
        &self,
        app_server: &AppServer<'_>,
        _: &AppSnapshot,
        name: &ProcessName,
    ) -> Result<ProcessSpec> {
        Ok(ProcessSpec::new(app_server.app, "redis:7", &name.to_string()))
    }
}
