//! A run's log: cut into lines, masked, bounded, and written to the database in batches.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;

use crate::deploy::mask::Mask;
use crate::host::Output;
use crate::model::{LogLine, Run, Timestamp};
use crate::store::Store;

const LONGEST_LINE: usize = 16 << 10;
/// What one stage may write. Past it, only its last lines are kept, as they say why it failed.
const STAGE_BYTES: usize = 16 << 20;
const TAIL_LINES: usize = 100;
/// What a line costs beside its text, so that a flood of empty lines is bounded too.
const LINE_OVERHEAD: usize = 64;
const CHUNK_BYTES: usize = 128 << 10;
const BATCH_TIME: Duration = Duration::from_millis(50);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct RunLog {
    store: Store,
    run: Run,
    mask: Mutex<Arc<Mask>>,
    /// The number of the last line, and the lines that are not yet in the database.
    unsaved: Mutex<(u64, VecDeque<LogLine>)>,
    grown: Notify,
    saving: tokio::sync::Mutex<()>,
}

impl RunLog {
    pub async fn open(store: &Store, run: &Run) -> Result<Arc<Self>> {
        let length = store.read().log_length(run.entity.id).await?;
        Ok(Arc::new(Self {
            mask: Mutex::new(Mask::of_app(store, run.app_id).await?.into()),
            store: store.clone(),
            run: run.clone(),
            unsaved: Mutex::new((length, VecDeque::new())),
            grown: Notify::new(),
            saving: tokio::sync::Mutex::new(()),
        }))
    }

    /// Takes in secrets that were set since the log was opened.
    pub async fn refresh_mask(&self) -> Result<()> {
        *locked(&self.mask) = Mask::of_app(&self.store, self.run.app_id).await?.into();
        Ok(())
    }

    /// For text that leaves the run by another way than its log.
    pub fn masked(&self, text: &str) -> String {
        locked(&self.mask).apply(text.as_bytes())
    }

    pub fn stage(self: &Arc<Self>, name: &str) -> Arc<StageLog> {
        let (mask, state) = (locked(&self.mask).clone(), Mutex::default());
        Arc::new(StageLog { run: self.clone(), name: name.into(), mask, state })
    }

    /// Saves lines soon after they come, until it is dropped.
    pub async fn keep_saving(self: Arc<Self>) {
        loop {
            self.grown.notified().await;
            tokio::time::sleep(BATCH_TIME).await;
            if let Err(error) = self.save().await {
                tracing::warn!("cannot save the log of {}: {error:#}", self.run.entity.id);
            }
        }
    }

    pub async fn save(&self) -> Result<()> {
        let _alone = self.saving.lock().await;
        loop {
            let mut bytes = 0;
            let fits = |line: &&LogLine| {
                let had_room = bytes < CHUNK_BYTES;
                bytes += line.text.len() + LINE_OVERHEAD;
                had_room
            };
            let chunk: Vec<_> = locked(&self.unsaved).1.iter().take_while(fits).cloned().collect();
            if chunk.is_empty() {
                return Ok(());
            }
            let mut tx = self.store.begin().await?;
            tx.append_log(&self.run, &chunk).await?;
            tx.commit().await?;
            locked(&self.unsaved).1.drain(..chunk.len());
        }
    }
}

/// One stage's part of the log.
pub struct StageLog {
    run: Arc<RunLog>,
    name: String,
    mask: Arc<Mask>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    unfinished: Vec<u8>,
    spent: usize,
    /// The latest of the lines past the limit, and how many of those there have been.
    tail: VecDeque<Vec<u8>>,
    overflow: usize,
}

impl StageLog {
    fn emit(&self, text: &[u8]) {
        let (at, stage, text) = (Timestamp::now(), self.name.clone(), self.mask.apply(text));
        let (last, lines) = &mut *locked(&self.run.unsaved);
        *last += 1;
        lines.push_back(LogLine { number: *last, at, stage, text });
        self.run.grown.notify_one();
    }

    fn take_line(&self, state: &mut State, length: usize) {
        let line = &state.unfinished[..length];
        if state.spent < STAGE_BYTES {
            state.spent += length + LINE_OVERHEAD;
            self.emit(line.strip_suffix(b"\r").unwrap_or(line));
        } else {
            state.overflow += 1;
            let mut kept =
                if state.tail.len() == TAIL_LINES { state.tail.pop_front() } else { None }
                    .unwrap_or_default();
            line.clone_into(&mut kept);
            state.tail.push_back(kept);
        }
        state.unfinished.drain(..length);
    }

    /// Where to cut a line that is too long: not inside a character, nor inside a secret.
    fn cut(&self, line: &[u8]) -> usize {
        let at = (0..4)
            .map(|back| LONGEST_LINE - back)
            .find(|&at| line[at] & 0xc0 != 0x80)
            .unwrap_or(LONGEST_LINE);
        let secrets = self.mask.find(&line[..LONGEST_LINE + self.mask.longest()]);
        secrets.into_iter().find(|&(start, end)| start < at && at < end).map_or(at, |(_, end)| end)
    }

    /// Ends the unfinished line, and writes out the lines that were kept from past the limit.
    pub fn settle(&self) {
        let state = &mut *locked(&self.state);
        if !state.unfinished.is_empty() {
            self.take_line(state, state.unfinished.len());
        }
        let dropped = std::mem::take(&mut state.overflow) - state.tail.len();
        if dropped > 0 {
            self.emit(
                format!(
                    "… {dropped} lines left out: a stage keeps {} MB of output",
                    STAGE_BYTES >> 20
                )
                .as_bytes(),
            );
        }
        state.tail.drain(..).for_each(|line| self.emit(&line));
    }

    /// The engine's own word on the stage, which no limit holds back.
    pub fn conclude(&self, text: &str) {
        self.settle();
        text.lines().for_each(|line| self.emit(line.as_bytes()));
    }
}

impl Output for StageLog {
    fn write(&self, bytes: &[u8]) {
        let state = &mut *locked(&self.state);
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let text = piece.strip_suffix(b"\n");
            state.unfinished.extend_from_slice(text.unwrap_or(piece));
            while state.unfinished.len() > LONGEST_LINE + self.mask.longest() {
                self.take_line(state, self.cut(&state.unfinished));
            }
            if text.is_some() {
                self.take_line(state, state.unfinished.len());
            }
        }
    }

    fn say(&self, text: &str) {
        let mid_line = !locked(&self.state).unfinished.is_empty();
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
        stage.settle();
        locked(&log.unsaved).1.iter().map(|line| line.text.clone()).collect()
    }

    #[tokio::test]
    async fn a_secret_is_masked_however_the_output_is_cut() {
        let bytewise =
            lines("hunter2", |log| "é hunter2\r\nend".bytes().for_each(|byte| log.write(&[byte])))
                .await;
        assert_eq!(bytewise, ["é ***", "end"]);
        for before in LONGEST_LINE - 8..=LONGEST_LINE {
            let long = format!("{}hunter2{}", "x".repeat(before), "é".repeat(LONGEST_LINE));
            let cut = lines("hunter2", |log| log.write(long.as_bytes())).await;
            assert!(cut.len() >= 3);
            assert_eq!(cut.concat(), long.replace("hunter2", "***"));
        }
    }

    #[tokio::test]
    async fn a_flood_keeps_its_start_and_its_end() {
        let line = "x".repeat(1000);
        let kept = lines("", |log| (0..20_000).for_each(|n| log.say(&format!("{n} {line}")))).await;
        assert!(kept.iter().map(String::len).sum::<usize>() < STAGE_BYTES);
        assert!(kept[0].starts_with("0 ") && kept[kept.len() - 1].starts_with("19999 "));
        let left_out = format!("… {} lines left out", 20_001 - kept.len());
        assert!(kept[kept.len() - TAIL_LINES - 1].starts_with(&left_out));
    }
}
