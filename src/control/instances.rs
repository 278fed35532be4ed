//! Looking into an app's live instances: their logs, and commands beside them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use base64::prelude::*;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::requests::Exec;
use super::views::Frame;
use super::{Caller, Control, Problem, Result, instance_log};
use crate::deploy::{AppServer, Services};
use crate::host::Chunk;
use crate::model::{App, Id, Release, Seat, Server};
use crate::store::Topic;

/// As good as all, for an instance that has started while its app's logs are being followed.
const FROM_THE_START: u32 = 10_000;
/// How long a stream can outlive its token.
const READMISSION: Duration = Duration::from_secs(2);

pub(super) type Frames = mpsc::Sender<Frame>;

/// One live instance, as it was when it was looked up.
pub(super) struct Chosen {
    pub app: App,
    pub release: Release,
    server: Id<Server>,
    pub server_name: String,
    pub seat: Seat,
}

impl Chosen {
    pub async fn target<'a>(&'a self, services: &'a Services) -> anyhow::Result<AppServer<'a>> {
        let targets = AppServer::all(services, &self.app).await?;
        targets
            .into_iter()
            .find(|target| target.server.entity.id == self.server)
            .context("the server is gone")
    }
}

async fn live_instances(
    services: &Services,
    app: &App,
    only_on: Option<&str>,
) -> anyhow::Result<Vec<Chosen>> {
    let Some((release, slot)) = services.store.read().live_release(app).await?.zip(app.live_slot())
    else {
        return Ok(Vec::new());
    };
    let mut chosen = Vec::new();
    for (server, _) in services
        .store
        .read()
        .servers_of(app.entity.id)
        .await?
        .iter()
        .filter(|(server, _)| only_on.is_none_or(|name| name == server.name))
    {
        let here = |seat| Chosen {
            app: app.clone(),
            release: release.clone(),
            server: server.entity.id,
            server_name: server.name.clone(),
            seat,
        };
        chosen.extend(release.service.seats(slot).into_iter().map(here));
    }
    Ok(chosen)
}

impl Control {
    /// Does `work` for as long as the caller reads its frames, and may. An error is the last frame.
    fn stream<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        caller: Caller,
        work: impl FnOnce(Frames) -> F,
    ) -> mpsc::Receiver<Frame> {
        let (frames, receiver) = mpsc::channel(64);
        let (work, control) = (work(frames.clone()), self.clone());
        let lapse = async move {
            loop {
                tokio::time::sleep(READMISSION).await;
                // A database that is away is no reason to cut a command off.
                if let Err(Problem::Unauthorized(why)) = control.reauthenticate(caller).await {
                    return anyhow!(why);
                }
            }
        };
        tokio::spawn(async move {
            let ended = tokio::select! {
                ended = work => ended,
                why = lapse => Err(why),
                () = frames.closed() => Ok(()),
            };
            if let Err(error) = ended {
                frames.send(Frame::Error(format!("{error:#}"))).await.ok();
            }
        });
        receiver
    }

    async fn running_app(&self, caller: Caller, name: &str) -> Result<App> {
        let app = self.find_app(caller, name).await?;
        self.require_node(name, &app.node).await?;
        let stopped =
            || Problem::Conflict(format!("{name} is not running: see `cutover status {name}`"));
        app.live_slot().map(|_| app).ok_or_else(stopped)
    }

    /// With `follow`, it outlasts crashes, and goes on to the instances that later deploys start.
    pub async fn app_logs(
        self: &Arc<Self>,
        caller: Caller,
        app: &str,
        lines: u32,
        follow: bool,
    ) -> Result<mpsc::Receiver<Frame>> {
        let (services, mut app) = (self.services.clone(), self.running_app(caller, app).await?);
        Ok(self.stream(caller, |frames| async move {
            let (mut hints, mut readers, mut lines) =
                (services.store.watch(Topic::Apps), JoinSet::new(), lines);
            loop {
                for chosen in live_instances(&services, &app, None).await? {
                    readers.spawn(instance_log::read(
                        services.clone(),
                        chosen,
                        lines,
                        follow,
                        frames.clone(),
                    ));
                }
                if !follow {
                    return readers.join_all().await.into_iter().collect();
                }
                let followed = (app.live_version(), app.live_slot());
                while (app.live_version(), app.live_slot()) == followed {
                    hints.changed().await?;
                    app = services.store.read().get(app.entity.id).await?;
                }
                (readers, lines) = (JoinSet::new(), FROM_THE_START);
            }
        }))
    }

    pub async fn exec(
        self: &Arc<Self>,
        caller: Caller,
        app: &str,
        request: Exec,
    ) -> Result<mpsc::Receiver<Frame>> {
        let (services, app) = (self.services.clone(), self.running_app(caller, app).await?);
        let input = BASE64_STANDARD
            .decode(&request.input)
            .map_err(|_| "`input` is not Base64".to_owned())?;
        if request.command.is_empty() || request.command.iter().any(|word| word.contains('\0')) {
            return Err(Problem::Invalid(
                "give a command, as in `cutover app exec APP -- ls -l`".into(),
            ));
        }
        let chosen =
            live_instances(&services, &app, request.server.as_deref()).await?.into_iter().next();
        let chosen = chosen.ok_or_else(|| {
            Problem::NotFound(format!("{} does not run on that server", app.name))
        })?;
        Ok(self.stream(caller, |frames| async move {
            let target = chosen.target(&services).await?;
            let replica_set = target.replica_set(&chosen.release).await?;
            let (sink, mut pieces) = mpsc::channel(16);
            let run = async {
                replica_set
                    .runtime
                    .exec(&target.instance(&chosen.seat), &request.command, &input, &{ sink })
                    .await
            };
            let pass_on = async {
                while let Some(piece) = pieces.recv().await {
                    let frame = match piece {
                        Chunk::Out(bytes) => Frame::Out(BASE64_STANDARD.encode(bytes)),
                        Chunk::Err(bytes) => Frame::Err(BASE64_STANDARD.encode(bytes)),
                    };
                    frames.send(frame).await?;
                }
                Ok(())
            };
            let (code, ()) = tokio::try_join!(run, pass_on)?;
            Ok(frames.send(Frame::Exit(code)).await?)
        }))
    }
}
