//! One instance's log: read once, or followed through crashes and broken connections.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;

use super::instances::{Chosen, Frames};
use super::log_overlap::{Overlap, WINDOW};
use super::views::Frame;
use crate::deploy::Services;
use crate::deploy::mask::Mask;
use crate::host::Chunk;
use crate::host::retry::Retry;
use crate::model::RuntimeKind;
use crate::runtime::{Condition, Instance, LogRequest, Runtime};

const LONGEST_LINE: usize = 256 << 10;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// With `follow`, it ends only when it is dropped.
pub async fn read(
    services: Arc<Services>,
    chosen: Chosen,
    lines: u32,
    follow: bool,
    frames: Frames,
) -> Result<()> {
    let mut reader = Reader {
        label: format!("{}/{}", chosen.server_name, chosen.seat),
        frames,
        mask: Mask::new([])?,
        backlog: Some(lines),
        overlap: Overlap::default(),
        unfinished: Vec::new(),
        restarts: None,
        notice: None,
        retry: Retry::doubling(FIRST_PAUSE, LONGEST_PAUSE),
    };
    if !follow {
        return reader.attach(&services, &chosen, false).await;
    }
    loop {
        if let Err(error) = reader.attach(&services, &chosen, true).await {
            reader.notify(format!("the log cannot be read, and is tried again: {error:#}")).await?;
        }
        reader.retry.wait().await;
    }
}

struct Reader {
    label: String,
    frames: Frames,
    mask: Mask,
    /// How many old lines to start with, until they have been sent.
    backlog: Option<u32>,
    overlap: Overlap,
    /// The last line that was sent though it had no end, as a process that crashes can leave one.
    unfinished: Vec<u8>,
    /// The instance's count when it was last seen running.
    restarts: Option<u64>,
    /// What the user was last told, which is not said twice in a row.
    notice: Option<String>,
    retry: Retry,
}

impl Reader {
    /// Sends what has not been sent, and with `follow` goes on until the output ends.
    async fn attach(&mut self, services: &Services, chosen: &Chosen, follow: bool) -> Result<()> {
        self.mask = Mask::of_app(&services.store, chosen.app.entity.id).await?;
        let target = chosen.target(services).await?;
        let runtime =
            &*services.connections.runtime(&target.server, chosen.release.service.runtime).await?;
        let instance = &target.instance(&chosen.seat);
        if !follow {
            return self.pass(runtime, instance, self.backlog.unwrap_or(WINDOW), false).await;
        }
        let condition = runtime.condition(instance).await?;
        if let Condition::Running { restarts, .. } = condition {
            let has_restarted =
                self.restarts.replace(restarts).is_some_and(|seen| seen != restarts);
            // A Swarm's next task has a log of its own, though it may say the same.
            if has_restarted && chosen.release.service.runtime == RuntimeKind::Swarm {
                self.overlap = Overlap::default();
            }
        }
        // Only a reading that ends shows whether the log is still the one that was being followed.
        let tail = self.backlog.unwrap_or(0).max(WINDOW);
        let caught_up = self.pass(runtime, instance, tail, false).await;
        if let Condition::Down(how) = condition {
            if caught_up.is_err() && !runtime.processes(&chosen.app).await?.contains(&instance.name)
            {
                self.overlap = Overlap::default();
            }
            return self.notify(format!("the instance {how}")).await;
        }
        caught_up?;
        self.pass(runtime, instance, WINDOW, true).await?;
        self.notice = None;
        Ok(())
    }

    /// Reads the log once, from `tail` lines before its end.
    async fn pass(
        &mut self,
        runtime: &dyn Runtime,
        instance: &Instance<'_>,
        tail: u32,
        follow: bool,
    ) -> Result<()> {
        let (sink, mut pieces) = mpsc::channel(16);
        let read =
            async { runtime.logs(instance, LogRequest { lines: tail, follow }, &{ sink }).await };
        // More lines are read than were asked for, so that there are some to match later.
        let keep = self.backlog.filter(|lines| *lines < tail);
        let mut surplus = Vec::new();
        let mut rest = Vec::new();
        self.overlap.begin();
        let pass_on = async {
            while let Some(Chunk::Out(bytes) | Chunk::Err(bytes)) = pieces.recv().await {
                rest.extend_from_slice(&bytes);
                for line in take_lines(&mut rest) {
                    let new = self.overlap.push(line);
                    match keep {
                        Some(_) => surplus.extend(new),
                        None => self.send(&new).await?,
                    }
                }
            }
            Ok(())
        };
        if let Err(error) = tokio::try_join!(read, pass_on) {
            if keep.is_some() {
                self.overlap = Overlap::default();
            } else if !self.overlap.is_empty() {
                self.backlog = None;
            }
            return Err(error);
        }
        self.backlog = None;
        let unwanted = surplus.len().saturating_sub(keep.unwrap_or(0) as usize);
        self.send(&surplus[unwanted..]).await?;
        let held = self.overlap.end();
        self.send(&held).await?;
        if !rest.is_empty() && rest != self.unfinished {
            self.send(std::slice::from_ref(&rest)).await?;
            self.unfinished = rest;
        }
        Ok(())
    }

    async fn send(&mut self, lines: &[Vec<u8>]) -> Result<()> {
        for line in lines {
            self.retry.reset();
            self.notice = None;
            let text = self.mask.apply(line.strip_suffix(b"\r").unwrap_or(line));
            self.frames.send(Frame::Line { instance: self.label.clone(), text }).await?;
        }
        Ok(())
    }

    /// As a line of the log, which clients of any version show.
    async fn notify(&mut self, notice: String) -> Result<()> {
        if self.notice.as_ref() != Some(&notice) {
            self.send(&[format!("cutover: {notice}").into_bytes()]).await?;
            self.notice = Some(notice);
        }
        Ok(())
    }
}

/// Takes the whole lines out of `bytes`. A long line is cut at the same places however it arrives.
fn take_lines(bytes: &mut Vec<u8>) -> Vec<Vec<u8>> {
    let mut lines = Vec::new();
    let mut rest = &bytes[..];
    loop {
        let (length, ending) =
            match rest.iter().take(LONGEST_LINE + 1).position(|&byte| byte == b'\n') {
                Some(length) => (length, 1),
                None if rest.len() > LONGEST_LINE => (LONGEST_LINE, 0),
                None => break,
            };
        lines.push(rest[..length].to_vec());
        rest = &rest[length + ending..];
    }
    bytes.drain(..bytes.len() - rest.len());
    lines
}
