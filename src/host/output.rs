//! The destination of progress messages and program output.

/// A log for the output of some work, such as a run's log.
pub trait Output: Send + Sync {
    /// Logs raw bytes from a program. They may end in the middle of a line or a character.
    fn write(&self, bytes: &[u8]);

    /// Logs a message from Cutover, which consists of whole lines.
    fn say(&self, text: &str);
}

/// Sends output to Cutover's own log, for work that belongs to no run.
pub struct ProcessLog;

impl Output for ProcessLog {
    fn write(&self, bytes: &[u8]) {
        self.say(&String::from_utf8_lossy(bytes));
    }

    fn say(&self, text: &str) {
        tracing::info!("{text}");
    }
}
