//! Reads one instance's log once, or follows it across crashes and broken connections.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;

use super::live_instance::LiveInstance;
use super::log_overlap::{Overlap, WINDOW};
use super::views::Frame;
use crate::deploy::Services;
use crate::deploy::mask::Mask;
use crate::host::Chunk;
use crate::host::retry::Retry;
use crate::model::RuntimeKind;
use crate::runtime::{Condition, Instance, LogRequest, Runtime};

const MAX_LINE_BYTES: usize = 256 << 10;
const MIN_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(4);

/// Sends the instance's log to `frames`. When it follows the log, it runs until it is dropped.
pub async fn read(
    services: Arc<Services>,
    live: LiveInstance,
    request: LogRequest,
    frames: mpsc::Sender<Frame>,
) -> Result<()> {
    let mut reader = Reader {
        label: format!("{}/{}", live.server_name, live.name),
        frames,
        follow: request.follow,
        mask: Mask::new([])?,
        backlog: Some(request.lines),
        overlap: Overlap::default(),
        partial_line: Vec::new(),
        restarts: None,
        last_notice: None,
        retry: Retry::doubling(MIN_RETRY_DELAY, MAX_RETRY_DELAY),
    };
    if !request.follow {
        return reader.attach(&services, &live).await;
    }
    loop {
        if let Err(error) = reader.attach(&services, &live).await {
            reader.notify(format!("the log cannot be read, and is tried again: {error:#}")).await?;
        }
        reader.retry.wait().await;
    }
}

struct Reader {
    /// The instance's name for users, as `SERVER/PROCESS`.
    label: String,
    frames: mpsc::Sender<Frame>,
    follow: bool,
    mask: Mask,
    /// How many old lines to start with. This is `None` once they have been sent.
    backlog: Option<u32>,
    overlap: Overlap,
    /// The last line that was sent although it had no newline, as a crash can leave one.
    partial_line: Vec<u8>,
    /// The instance's restart count when it was last seen running.
    restarts: Option<u64>,
    /// The last notice to the user, which is not repeated.
    last_notice: Option<String>,
    retry: Retry,
}

impl Reader {
    /// Connects to the instance and sends the lines that have not been sent. When following, it
    /// continues until the output ends.
    async fn attach(&mut self, services: &Services, live: &LiveInstance) -> Result<()> {
        self.mask = Mask::of_app(&services.store, live.app.entity.id).await?;
        let app_server = live.app_server(services).await?;
        let runtime = &*app_server.runtime(live.runtime).await?;
        let instance = &app_server.instance(live.name.clone());
        if !self.follow {
            let request = LogRequest { lines: self.backlog.unwrap_or(WINDOW), follow: false };
            return self.read_once(runtime, instance, request).await;
        }
        let condition = runtime.condition(instance).await?;
        if let Condition::Running { restarts, .. } = condition {
            let has_restarted =
                self.restarts.replace(restarts).is_some_and(|seen| seen != restarts);
            if has_restarted && restart_begins_new_log(live.runtime) {
                self.overlap = Overlap::default();
            }
        }
        // Only a read that ends can show whether this is still the log that was being followed.
        let catch_up = LogRequest { lines: self.backlog.unwrap_or(0).max(WINDOW), follow: false };
        let caught_up = self.read_once(runtime, instance, catch_up).await;
        if let Condition::Down(reason) = condition {
            if caught_up.is_err() && !runtime.processes(&live.app).await?.contains(&live.name) {
                self.overlap = Overlap::default();
            }
            return self.notify(format!("the instance {reason}")).await;
        }
        caught_up?;
        self.read_once(runtime, instance, LogRequest { lines: WINDOW, follow: true }).await?;
        self.last_notice = None;
        Ok(())
    }

    /// Makes one request for the log, and sends the lines that are new.
    async fn read_once(
        &mut self,
        runtime: &dyn Runtime,
        instance: &Instance<'_>,
        request: LogRequest,
    ) -> Result<()> {
        let (sink, mut chunks) = mpsc::channel(16);
        // This owns `sink`, so that the channel closes when the log ends.
        let read = async move { runtime.logs(instance, request, &sink).await };
        // More lines may be read than the user asked for, so that there are some to match later.
        // In that case the lines are buffered, and only the last of them are sent.
        let limit = self.backlog.filter(|lines| *lines < request.lines);
        let mut buffered = Vec::new();
        let mut rest = Vec::new();
        self.overlap.begin();
        let forward = async {
            while let Some(Chunk::Out(bytes) | Chunk::Err(bytes)) = chunks.recv().await {
                rest.extend_from_slice(&bytes);
                for line in take_lines(&mut rest) {
                    let new = self.overlap.push(line);
                    match limit {
                        Some(_) => buffered.extend(new),
                        None => self.send(&new).await?,
                    }
                }
            }
            Ok(())
        };
        if let Err(error) = tokio::try_join!(read, forward) {
            if limit.is_some() {
                self.overlap = Overlap::default();
            } else if !self.overlap.is_empty() {
                self.backlog = None;
            }
            return Err(error);
        }
        self.backlog = None;
        let skipped = buffered.len().saturating_sub(limit.unwrap_or(0) as usize);
        self.send(&buffered[skipped..]).await?;
        let remaining = self.overlap.end();
        self.send(&remaining).await?;
        if !rest.is_empty() && rest != self.partial_line {
            self.send(std::slice::from_ref(&rest)).await?;
            self.partial_line = rest;
        }
        Ok(())
    }

    async fn send(&mut self, lines: &[Vec<u8>]) -> Result<()> {
        for line in lines {
            self.retry.reset();
            self.last_notice = None;
            let text = self.mask.apply(line.strip_suffix(b"\r").unwrap_or(line));
            self.frames.send(Frame::Line { instance: self.label.clone(), text }).await?;
        }
        Ok(())
    }

    /// Sends a notice to the user as a line of the log, which clients of every version show.
    async fn notify(&mut self, notice: String) -> Result<()> {
        if self.last_notice.as_ref() != Some(&notice) {
            self.send(&[format!("cutover: {notice}").into_bytes()]).await?;
            self.last_notice = Some(notice);
        }
        Ok(())
    }
}

/// Whether a restarted instance has a log of its own. Its lines are then new, even if they are
/// the same as the last ones.
fn restart_begins_new_log(runtime: RuntimeKind) -> bool {
    match runtime {
        RuntimeKind::Swarm => true,
        RuntimeKind::Container | RuntimeKind::Systemd => false,
    }
}

/// Removes the complete lines from `bytes`, and returns them. A line that is too long is split at
/// the same places however it arrives.
fn take_lines(bytes: &mut Vec<u8>) -> Vec<Vec<u8>> {
    let mut lines = Vec::new();
    let mut rest = &bytes[..];
    loop {
        let newline = rest.iter().take(MAX_LINE_BYTES + 1).position(|&byte| byte == b'\n');
        let (length, consumed) = match newline {
            Some(length) => (length, length + 1),
            None if rest.len() > MAX_LINE_BYTES => (MAX_LINE_BYTES, MAX_LINE_BYTES),
            None => break,
        };
        lines.push(rest[..length].to_vec());
        rest = &rest[consumed..];
    }
    bytes.drain(..bytes.len() - rest.len());
    lines
}
