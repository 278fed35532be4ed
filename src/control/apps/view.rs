//! Reads apps, each with its servers, live release, last run and alerts.

use crate::control::views::{AppView, PlacementView};
use crate::control::{Caller, Control, Result, variables};
use crate::deploy::public_url;
use crate::model::{Alert, App, Page, Paging, Placement, Server, Slot};

impl Control {
    pub async fn app(&self, caller: Caller, name: &str) -> Result<AppView> {
        self.app_view(self.find_app(caller, name).await?).await
    }

    pub async fn apps(&self, caller: Caller, paging: Paging<App>) -> Result<Page<AppView>> {
        let page = self.store.read().page(caller.tenant, &paging).await?;
        Ok(page.with_items(self.app_views(page.items.clone()).await?))
    }

    pub(in crate::control) async fn app_views(&self, apps: Vec<App>) -> Result<Vec<AppView>> {
        let mut views = Vec::new();
        for app in apps {
            views.push(self.app_view(app).await?);
        }
        Ok(views)
    }

    pub(super) async fn app_view(&self, app: App) -> Result<AppView> {
        let mut db = self.store.read();
        let servers = db.servers_of(app.entity.id).await?;
        let live_release = db.live_release(&app).await?;
        let mut forge_error = db.last_report_error(app.entity.id).await?;
        if forge_error.is_none() && app.forge.is_some() {
            forge_error = db.alert(app.entity.id, Alert::StatusRefused).await?;
        }
        let first_server = servers.first().map(|(server, _)| server);
        Ok(AppView {
            url: first_server.and_then(|server| app.live_url(server, live_release.as_ref())),
            webhook_url: format!("{}/hooks/{}", public_url(&self.services).await?, app.name),
            servers: servers.iter().map(placement_view).collect(),
            unapplied: variables::unapplied(&mut db, &app, live_release.as_ref()).await?,
            live_release,
            last_run: db.last_run(app.entity.id).await?,
            forge_error,
            branch_error: db.any_alert(app.entity.id, &Alert::BRANCH_ALERTS).await?,
            app,
        })
    }
}

fn placement_view((server, placement): &(Server, Placement)) -> PlacementView {
    PlacementView {
        name: server.name.clone(),
        blue_ports: placement.ports_of(Slot::Blue),
        green_ports: placement.ports_of(Slot::Green),
    }
}
