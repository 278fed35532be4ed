//! Connections that lead to the in-memory servers.

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::FutureExt;

use super::{Fake, unsupported};
use crate::deploy::Connections;
use crate::host::Host;
use crate::host::docker::{Builder, Docker};
use crate::model::{Id, RuntimeKind, Server};
use crate::router::Router;
use crate::runtime::Runtime;

#[async_trait]
impl Connections for Fake {
    fn host(&self, _: &Server) -> Result<Arc<dyn Host>> {
        Ok(Arc::new(self.clone()))
    }

    async fn runtime(&self, _: &Server, _: RuntimeKind) -> Result<Box<dyn Runtime>> {
        Ok(Box::new(self.clone()))
    }

    fn router(&self, _: &Server) -> Result<Box<dyn Router>> {
        Ok(Box::new(self.clone()))
    }

    async fn docker(&self, _: &Server) -> Result<Docker> {
        unsupported()
    }

    fn builder(&self) -> Builder {
        Builder { connect: Arc::new(|| async { unsupported() }.boxed()), spool: Default::default() }
    }

    fn forget(&self, _: Id<Server>) {}
}
