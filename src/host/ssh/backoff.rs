//! How long to wait before the next login, after a host has refused one.
//!
//! Since OpenSSH 9.8, sshd blocks an address whose logins fail too often. fail2ban does the same
//! with any version.

use std::time::{Duration, Instant};

/// This is longer than sshd's five-second penalty for a failed login, so penalties never add up.
const MIN_DELAY: Duration = Duration::from_secs(6);
const FIRST_DELAY: Duration = Duration::from_secs(15);
const MAX_DELAY: Duration = Duration::from_secs(300);

/// The last refused login, unless one has succeeded since.
#[derive(Default)]
pub struct Backoff(Option<Failure>);

struct Failure {
    at: Instant,
    delay: Duration,
    cause: String,
    /// Whether a user is waiting for the host, and may have fixed it.
    may_retry_early: bool,
}

impl Backoff {
    /// Returns how long to sleep before logging in, or an error if no login is allowed yet.
    pub fn delay(&self, now: Instant) -> Result<Duration, String> {
        let Some(failure) = &self.0 else { return Ok(Duration::ZERO) };
        let elapsed = now.saturating_duration_since(failure.at);
        if failure.may_retry_early || elapsed >= failure.delay {
            return Ok(MIN_DELAY.saturating_sub(elapsed));
        }
        Err(format!(
            "{}. It is tried again within {} s, or by `cutover server check`",
            failure.cause,
            failure.delay.as_secs()
        ))
    }

    pub fn record_failure(&mut self, now: Instant, cause: String) {
        let delay = self.0.as_ref().map_or(FIRST_DELAY, |last| (last.delay * 4).min(MAX_DELAY));
        self.0 = Some(Failure { at: now, delay, cause, may_retry_early: false });
    }

    pub fn record_success(&mut self) {
        self.0 = None;
    }

    /// Allows one login before the delay is over.
    pub fn allow_early_retry(&mut self) {
        if let Some(failure) = &mut self.0 {
            failure.may_retry_early = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_keeps_refusing_is_tried_less_and_less_often() {
        let start = Instant::now();
        let mut backoff = Backoff::default();
        let mut tried_at = Vec::new();
        for second in 0..1000 {
            let now = start + Duration::from_secs(second);
            if backoff.delay(now).is_ok() {
                tried_at.push(second);
                backoff.record_failure(now, "no".into());
            }
        }
        assert_eq!(tried_at, [0, 15, 75, 315, 615, 915]);
    }

    #[test]
    fn an_early_retry_still_waits_out_the_penalty() {
        let now = Instant::now();
        let mut backoff = Backoff::default();
        backoff.record_failure(now, "no".into());
        backoff.allow_early_retry();
        assert_eq!(backoff.delay(now), Ok(MIN_DELAY));
        backoff.record_failure(now, "no".into());
        assert!(backoff.delay(now + MIN_DELAY).is_err());
        backoff.record_success();
        assert_eq!(backoff.delay(now), Ok(Duration::ZERO));
    }
}
