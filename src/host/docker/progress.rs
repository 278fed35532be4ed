//! Progress messages for an upload.

use std::time::{Duration, Instant};

use crate::host::output::Output;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Logs how much of an upload has been sent, at most once in each [`PROGRESS_INTERVAL`].
pub struct UploadProgress<'a> {
    out: &'a dyn Output,
    to: &'a str,
    sent: u64,
    last_logged: Instant,
}

impl<'a> UploadProgress<'a> {
    /// `to` is the name of the destination.
    pub fn new(out: &'a dyn Output, to: &'a str) -> Self {
        Self { out, to, sent: 0, last_logged: Instant::now() }
    }

    /// Adds `bytes` to the amount sent.
    pub fn count(&mut self, bytes: usize) {
        self.sent += bytes as u64;
        if self.last_logged.elapsed() > PROGRESS_INTERVAL {
            self.finish("so far");
        }
    }

    /// Logs the amount sent, followed by `remark`.
    pub fn finish(&mut self, remark: &str) {
        self.last_logged = Instant::now();
        self.out.say(&format!("sent {:.2} MB to {}, {remark}", self.sent as f64 / 1e6, self.to));
    }
}
