//! Reads servers, each with the state of its queue.

use crate::control::views::ServerView;
use crate::control::{Caller, Control, Result};
use crate::model::{DiskSample, Page, Paging, Server};

impl Control {
    pub async fn server(&self, caller: Caller, name: &str) -> Result<ServerView> {
        self.server_view(caller, self.find_server(caller, name).await?).await
    }

    pub async fn servers(
        &self,
        caller: Caller,
        paging: Paging<Server>,
    ) -> Result<Page<ServerView>> {
        let page = self.store.read().usable_server_page(caller.tenant, &paging).await?;
        Ok(page.with_items(self.server_views(caller, page.items.clone()).await?))
    }

    pub async fn disk_samples(
        &self,
        caller: Caller,
        name: &str,
        paging: Paging<DiskSample>,
    ) -> Result<Page<DiskSample>> {
        let server = self.find_server(caller, name).await?;
        Ok(self.store.read().page(server.entity.id, &paging).await?)
    }

    pub(in crate::control) async fn server_views(
        &self,
        caller: Caller,
        servers: Vec<Server>,
    ) -> Result<Vec<ServerView>> {
        let mut views = Vec::new();
        for server in servers {
            views.push(self.server_view(caller, server).await?);
        }
        Ok(views)
    }

    pub(super) async fn server_view(&self, caller: Caller, server: Server) -> Result<ServerView> {
        let (mut running, mut queued) = self.store.read().queue_of(server.entity.id).await?;
        // The caller must not see another tenant's run, so it counts as one more queued run.
        if let Some(run) = running
            && self.store.read().get(run).await?.tenant_id != caller.tenant
        {
            running = None;
            queued += 1;
        }
        Ok(ServerView { server, running, queued, warnings: Vec::new() })
    }
}
