//! A run's log: split into lines, masked, limited in size, and written to the database in batches.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;

use crate::deploy::mask::Mask;
use crate::host::Output;
use crate::model::{LogLine, Run, Timestamp};
use crate::store::Store;

/// A longer line is split.
const MAX_LINE_BYTES: usize = 16 << 10;
/// How much one stage may write. Beyond it only the last lines are kept, as they say why it failed.
const MAX_STAGE_BYTES: usize = 16 << 20;
/// How many of those last lines are kept.
const TAIL_LINES: usize = 100;
/// The bytes counted for a line besides its text, so that a flood of empty lines is limited too.
const LINE_OVERHEAD: usize = 64;
/// About how much is written in one transaction.
const CHUNK_BYTES: usize = 128 << 10;
/// How long lines are collected before they are written.
const BATCH_DELAY: Duration = Duration::from_millis(50);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct RunLog {
    store: Store,
    run: Run,
    mask: Mutex<Arc<Mask>>,
    unsaved: Mutex<Unsaved>,
    line_added: Notify,
    saving: tokio::sync::Mutex<()>,
}

/// The lines that are not in the database yet.
struct Unsaved {
    /// The number of the log's last line, saved or not.
    last_number: u64,
    lines: VecDeque<LogLine>,
}

impl RunLog {
    pub async fn open(store: &Store, run: &Run) -> Result<Arc<Self>> {
        let length = store.read().log_length(run.entity.id).await?;
        Ok(Arc::new(Self {
            mask: Mutex::new(Mask::of_app(store, run.app_id).await?.into()),
            store: store.clone(),
            run: run.clone(),
            unsaved: Mutex::new(Unsaved { last_number: length, lines: VecDeque::new() }),
            line_added: Notify::new(),
            saving: tokio::sync::Mutex::new(()),
        }))
    }

    /// Also masks, from now on, the secrets that were set since the log was opened.
    pub async fn refresh_mask(&self) -> Result<()> {
        *locked(&self.mask) = Mask::of_app(&self.store, self.run.app_id).await?.into();
        Ok(())
    }

    /// Masks the secrets in text that is shown outside the log, such as a failure's reason.
    pub fn masked(&self, text: &str) -> String {
        locked(&self.mask).apply(text.as_bytes())
    }

    pub fn stage(self: &Arc<Self>, name: &str) -> Arc<StageLog> {
        let mask = locked(&self.mask).clone();
        Arc::new(StageLog { run: self.clone(), name: name.into(), mask, state: Mutex::default() })
    }

    /// Saves lines soon after they are written, until the future is dropped.
    pub async fn save_continuously(self: Arc<Self>) {
        loop {
            self.line_added.notified().await;
            tokio::time::sleep(BATCH_DELAY).await;
            if let Err(error) = self.save().await {
                tracing::warn!("cannot save the log of {}: {error:#}", self.run.entity.id);
            }
        }
    }

    /// Saves all the lines that have been written so far.
    pub async fn save(&self) -> Result<()> {
        let _saving = self.saving.lock().await;
        loop {
            let mut bytes = 0;
            let fits = |line: &&LogLine| {
                let had_room = bytes < CHUNK_BYTES;
                bytes += line.text.len() + LINE_OVERHEAD;
                had_room
            };
            let chunk: Vec<_> =
                locked(&self.unsaved).lines.iter().take_while(fits).cloned().collect();
            if chunk.is_empty() {
                return Ok(());
            }
            let mut tx = self.store.begin().await?;
            tx.append_log(&self.run, &chunk).await?;
            tx.commit().await?;
            locked(&self.unsaved).lines.drain(..chunk.len());
        }
    }
}

/// One stage's part of the log.
pub struct StageLog {
    run: Arc<RunLog>,
    name: String,
    mask: Arc<Mask>,
    state: Mutex<StageOutput>,
}

#[derive(Default)]
struct StageOutput {
    partial_line: Vec<u8>,
    bytes_written: usize,
    /// The latest of the lines past the limit.
    tail: VecDeque<Vec<u8>>,
    /// How many lines there have been past the limit.
    overflow: usize,
}

impl StageLog {
    fn emit(&self, text: &[u8]) {
        let at = Timestamp::now();
        let text = self.mask.apply(text);
        let Unsaved { last_number, lines } = &mut *locked(&self.run.unsaved);
        *last_number += 1;
        lines.push_back(LogLine { number: *last_number, at, stage: self.name.clone(), text });
        self.run.line_added.notify_one();
    }

    /// Moves the first `length` bytes of the partial line to the log, or to the tail if the stage
    /// is over its limit.
    fn take_line(&self, state: &mut StageOutput, length: usize) {
        let line = &state.partial_line[..length];
        if state.bytes_written < MAX_STAGE_BYTES {
            state.bytes_written += length + LINE_OVERHEAD;
            self.emit(line.strip_suffix(b"\r").unwrap_or(line));
        } else {
            state.overflow += 1;
            // The oldest line's buffer is reused, so that a flood allocates nothing.
            let oldest = if state.tail.len() == TAIL_LINES { state.tail.pop_front() } else { None };
            let mut buffer = oldest.unwrap_or_default();
            line.clone_into(&mut buffer);
            state.tail.push_back(buffer);
        }
        state.partial_line.drain(..length);
    }

    /// Where to split a line that is too long: not inside a character, nor inside a secret.
    fn split_point(&self, line: &[u8]) -> usize {
        let at = (0..4)
            .map(|back| MAX_LINE_BYTES - back)
            .find(|&at| line[at] & 0xc0 != 0x80)
            .unwrap_or(MAX_LINE_BYTES);
        let secrets = self.mask.find(&line[..MAX_LINE_BYTES + self.mask.longest()]);
        secrets.into_iter().find(|&(start, end)| start < at && at < end).map_or(at, |(_, end)| end)
    }

    /// Ends the partial line, and writes out the lines that were kept from past the limit.
    pub fn flush(&self) {
        let state = &mut *locked(&self.state);
        if !state.partial_line.is_empty() {
            self.take_line(state, state.partial_line.len());
        }
        let dropped = std::mem::take(&mut state.overflow) - state.tail.len();
        if dropped > 0 {
            let limit = MAX_STAGE_BYTES >> 20;
            let notice = format!("… {dropped} lines left out: a stage keeps {limit} MB of output");
            self.emit(notice.as_bytes());
        }
        state.tail.drain(..).for_each(|line| self.emit(&line));
    }

    /// Writes a message from the engine after the stage's output. The size limit does not apply.
    pub fn note(&self, text: &str) {
        self.flush();
        text.lines().for_each(|line| self.emit(line.as_bytes()));
    }
}

impl Output for StageLog {
    fn write(&self, bytes: &[u8]) {
        let state = &mut *locked(&self.state);
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            let text = part.strip_suffix(b"\n");
            state.partial_line.extend_from_slice(text.unwrap_or(part));
            while state.partial_line.len() > MAX_LINE_BYTES + self.mask.longest() {
                self.take_line(state, self.split_point(&state.partial_line));
            }
            if text.is_some() {
                self.take_line(state, state.partial_line.len());
            }
        }
    }

    fn say(&self, text: &str) {
        let mid_line = !locked(&self.state).partial_line.is_empty();
        self.write(format!("{}{}\n", if mid_line { "\n" } else { "" }, text.trim_end()).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{App, Id, RunKind};

    async fn lines(secret: &str, write: impl FnOnce(&StageLog)) -> Vec<String> {
        let store = Store::for_tests("memory").await;
        store.migrate().await.unwrap();
        let run = Run::new(&App::new(Id::generate(), "shop", "/repo", "main"), RunKind::Check);
        let log = RunLog::open(&store, &run).await.unwrap();
        *locked(&log.mask) = Arc::new(Mask::new([secret]).unwrap());
        let stage = log.stage("test");
        write(&stage);
        stage.flush();
        locked(&log.unsaved).lines.iter().map(|line| line.text.clone()).collect()
    }

    #[tokio::test]
    async fn a_secret_is_masked_however_the_output_is_cut() {
        let bytewise =
            lines("hunter2", |log| "é hunter2\r\nend".bytes().for_each(|byte| log.write(&[byte])))
                .await;
        assert_eq!(bytewise, ["é ***", "end"]);
        for before in MAX_LINE_BYTES - 8..=MAX_LINE_BYTES {
            let long = format!("{}hunter2{}", "x".repeat(before), "é".repeat(MAX_LINE_BYTES));
            let split = lines("hunter2", |log| log.write(long.as_bytes())).await;
            assert!(split.len() >= 3);
            assert_eq!(split.concat(), long.replace("hunter2", "***"));
        }
    }

    #[tokio::test]
    async fn a_flood_keeps_its_start_and_its_end() {
        let line = "x".repeat(1000);
        let kept = lines("", |log| (0..20_000).for_each(|n| log.say(&format!("{n} {line}")))).await;
        assert!(kept.iter().map(String::len).sum::<usize>() < MAX_STAGE_BYTES);
        assert!(kept[0].starts_with("0 ") && kept[kept.len() - 1].starts_with("19999 "));
        let left_out = format!("… {} lines left out", 20_001 - kept.len());
        assert!(kept[kept.len() - TAIL_LINES - 1].starts_with(&left_out));
    }
}
