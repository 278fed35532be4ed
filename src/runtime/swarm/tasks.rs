//! Runs one-off tasks as plain containers on the Swarm's manager.

use anyhow::Result;
use async_trait::async_trait;

use super::cluster::Swarm;
use crate::host::{Output, ProcessLog};
use crate::model::App;
use crate::runtime::names::TaskId;
use crate::runtime::spec::ProcessSpec;
use crate::runtime::traits::Tasks;
use crate::runtime::volumes::CopyMode;

#[async_trait]
impl Tasks for Swarm {
    async fn begin(&self, id: &TaskId, spec: &ProcessSpec) -> Result<()> {
        self.copy_anonymous_volumes(&spec.app, CopyMode::IfMissing, &ProcessLog).await?;
        self.containers_on(&self.manager).begin(id, spec).await
    }

    async fn join(&self, id: &TaskId, out: &dyn Output) -> Result<Option<i64>> {
        self.containers_on(&self.manager).join(id, out).await
    }

    async fn forget(&self, app: &App, id: &TaskId) -> Result<()> {
        self.containers_on(&self.manager).forget(app, id).await
    }
}
