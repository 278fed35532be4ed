//! Finds the instances of an app's live release, for streams that outlast the request.

use anyhow::{Context, Result};

use crate::deploy::workloads::DesiredState;
use crate::deploy::{AppServer, Services};
use crate::model::{App, Id, RuntimeKind, Server};
use crate::runtime::ProcessName;

/// One instance of the live release, as it was when it was looked up.
pub struct LiveInstance {
    pub app: App,
    server: Id<Server>,
    pub server_name: String,
    pub runtime: RuntimeKind,
    pub name: ProcessName,
}

impl LiveInstance {
    /// Lists the app's live instances, server by server. On each, web instances come first.
    pub async fn all(services: &Services, app: &App) -> Result<Vec<Self>> {
        let desired = DesiredState::load(&services.store, app.clone()).await?;
        let mut instances = Vec::new();
        for (server, _) in &desired.snapshot.servers {
            let mut replicas = desired.processes_on(server);
            replicas.retain(|process| process.name.seat().is_some());
            instances.extend(replicas.into_iter().map(|replica| Self {
                app: app.clone(),
                server: server.entity.id,
                server_name: server.name.clone(),
                runtime: replica.runtime,
                name: replica.name.clone(),
            }));
        }
        Ok(instances)
    }

    /// Connects to the instance's server, with that server's current settings.
    pub async fn app_server<'a>(&'a self, services: &'a Services) -> Result<AppServer<'a>> {
        let app_servers = AppServer::all(services, &self.app).await?;
        let app_server =
            app_servers.into_iter().find(|app_server| app_server.server.entity.id == self.server);
        app_server
            .with_context(|| format!("{} is no longer on {}", self.app.name, self.server_name))
    }
}
