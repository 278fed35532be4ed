//! Streams the logs of an app's live instances, and runs commands in them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use base64::prelude::*;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::live_instance::LiveInstance;
use super::requests::Exec;
use super::views::Frame;
use super::{Caller, Control, Problem, Result, instance_log};
use crate::deploy::Services;
use crate::host::Chunk;
use crate::model::App;
use crate::runtime::LogRequest;
use crate::store::Topic;

/// How many lines are read from an instance that starts while its app's logs are being followed.
/// In practice that is all of them.
const NEW_INSTANCE_LINES: u32 = 10_000;
/// How often a stream checks its caller's token, and so how long it can outlive the token.
const REAUTHENTICATION_INTERVAL: Duration = Duration::from_secs(2);

impl Control {
    /// Streams the logs of the app's live instances. When it follows them, it continues across
    /// crashes, and moves on to the instances that later deploys start.
    pub async fn app_logs(
        self: &Arc<Self>,
        caller: Caller,
        app: &str,
        request: LogRequest,
    ) -> Result<mpsc::Receiver<Frame>> {
        let app = self.running_app(caller, app).await?;
        let services = self.services.clone();
        Ok(self.stream(caller, |frames| send_logs(services, app, request, frames)))
    }

    /// Runs a command in the app's first live instance, and streams its output and exit code.
    pub async fn exec(
        self: &Arc<Self>,
        caller: Caller,
        app: &str,
        request: Exec,
    ) -> Result<mpsc::Receiver<Frame>> {
        let app = self.running_app(caller, app).await?;
        let Exec { command, input, server } = request;
        let input =
            BASE64_STANDARD.decode(&input).map_err(|_| "`input` is not Base64".to_owned())?;
        if command.is_empty() || command.iter().any(|word| word.contains('\0')) {
            let advice = "give a command, as in `cutover app exec APP -- ls -l`";
            return Err(Problem::Invalid(advice.into()));
        }
        let instances = LiveInstance::all(&self.services, &app).await?;
        let is_selected = |instance: &LiveInstance| {
            server.as_ref().is_none_or(|name| *name == instance.server_name)
        };
        let Some(instance) = instances.into_iter().find(is_selected) else {
            return Err(Problem::NotFound(format!("{} does not run on that server", app.name)));
        };
        let services = self.services.clone();
        Ok(self.stream(caller, |frames| run_command(services, instance, command, input, frames)))
    }

    async fn running_app(&self, caller: Caller, name: &str) -> Result<App> {
        let app = self.find_app(caller, name).await?;
        self.require_node(name, &app.node).await?;
        if app.live_slot().is_none() {
            let message = format!("{name} is not running: see `cutover status {name}`");
            return Err(Problem::Conflict(message));
        }
        Ok(app)
    }

    /// Runs `work` for as long as the caller reads its frames and is authorised to. If it fails,
    /// the error is the last frame.
    fn stream<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        caller: Caller,
        work: impl FnOnce(mpsc::Sender<Frame>) -> F,
    ) -> mpsc::Receiver<Frame> {
        let (frames, receiver) = mpsc::channel(64);
        let work = work(frames.clone());
        let control = self.clone();
        let unauthorized = async move {
            loop {
                tokio::time::sleep(REAUTHENTICATION_INTERVAL).await;
                // Other errors, such as an unavailable database, do not interrupt a command.
                if let Err(Problem::Unauthorized(reason)) = control.reauthenticate(caller).await {
                    return anyhow!(reason);
                }
            }
        };
        tokio::spawn(async move {
            let result = tokio::select! {
                result = work => result,
                error = unauthorized => Err(error),
                () = frames.closed() => Ok(()),
            };
            if let Err(error) = result {
                frames.send(Frame::Error(format!("{error:#}"))).await.ok();
            }
        });
        receiver
    }
}

async fn send_logs(
    services: Arc<Services>,
    mut app: App,
    mut request: LogRequest,
    frames: mpsc::Sender<Frame>,
) -> anyhow::Result<()> {
    let mut app_changes = services.store.watch(Topic::Apps);
    loop {
        // Dropping the set, at the end of this iteration, stops the readers.
        let mut readers = JoinSet::new();
        for instance in LiveInstance::all(&services, &app).await? {
            readers.spawn(instance_log::read(services.clone(), instance, request, frames.clone()));
        }
        if !request.follow {
            return readers.join_all().await.into_iter().collect();
        }
        let followed = (app.live_version(), app.live_slot());
        while (app.live_version(), app.live_slot()) == followed {
            app_changes.changed().await?;
            app = services.store.read().get(app.entity.id).await?;
        }
        request.lines = NEW_INSTANCE_LINES;
    }
}

async fn run_command(
    services: Arc<Services>,
    instance: LiveInstance,
    command: Vec<String>,
    input: Vec<u8>,
    frames: mpsc::Sender<Frame>,
) -> anyhow::Result<()> {
    let app_server = instance.app_server(&services).await?;
    let runtime = app_server.runtime(instance.runtime).await?;
    let instance = app_server.instance(instance.name.clone());
    let (sink, mut chunks) = mpsc::channel(16);
    // This owns `sink`, so that the channel closes when the command ends.
    let run = async move { runtime.exec(&instance, &command, &input, &sink).await };
    let forward = async {
        while let Some(chunk) = chunks.recv().await {
            let frame = match chunk {
                Chunk::Out(bytes) => Frame::Out(BASE64_STANDARD.encode(bytes)),
                Chunk::Err(bytes) => Frame::Err(BASE64_STANDARD.encode(bytes)),
            };
            frames.send(frame).await?;
        }
        Ok(())
    };
    let (code, ()) = tokio::try_join!(run, forward)?;
    frames.send(Frame::Exit(code)).await?;
    Ok(())
}
