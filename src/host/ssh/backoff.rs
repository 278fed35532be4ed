//! How long to leave a host alone after it has refused a login.
//!
//! From OpenSSH 9.8, sshd blocks an address whose logins fail too often, and fail2ban does so anywhere.

use std::time::{Duration, Instant};

/// More than the five seconds of penalty that sshd gives for a failed login, so that these never add up.
const SHORTEST: Duration = Duration::from_secs(6);
const FIRST: Duration = Duration::from_secs(15);
const LONGEST: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Backoff(Option<Refusal>);

struct Refusal {
    at: Instant,
    pause: Duration,
    cause: String,
    /// Someone is waiting for the host, and may have mended it.
    is_cut_short: bool,
}

impl Backoff {
    /// How long to wait before the next login, or else why there is to be none yet.
    pub fn delay(&self, now: Instant) -> Result<Duration, String> {
        let Some(refusal) = &self.0 else { return Ok(Duration::ZERO) };
        let elapsed = now.saturating_duration_since(refusal.at);
        if refusal.is_cut_short || elapsed >= refusal.pause {
            return Ok(SHORTEST.saturating_sub(elapsed));
        }
        Err(format!(
            "{}. It is tried again within {} s, or by `cutover server check`",
            refusal.cause,
            refusal.pause.as_secs()
        ))
    }

    pub fn refused(&mut self, now: Instant, cause: String) {
        let pause = self.0.as_ref().map_or(FIRST, |last| (last.pause * 4).min(LONGEST));
        self.0 = Some(Refusal { at: now, pause, cause, is_cut_short: false });
    }

    pub fn accepted(&mut self) {
        self.0 = None;
    }

    /// Allows one login before the pause is over.
    pub fn cut_short(&mut self) {
        if let Some(refusal) = &mut self.0 {
            refusal.is_cut_short = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_that_keeps_refusing_is_tried_ever_less_often() {
        let start = Instant::now();
        let mut backoff = Backoff::default();
        let mut tried_at = Vec::new();
        for second in 0..1000 {
            let now = start + Duration::from_secs(second);
            if backoff.delay(now).is_ok() {
                tried_at.push(second);
                backoff.refused(now, "no".into());
            }
        }
        assert_eq!(tried_at, [0, 15, 75, 315, 615, 915]);
    }

    #[test]
    fn a_pause_that_is_cut_short_still_outlasts_the_penalty() {
        let now = Instant::now();
        let mut backoff = Backoff::default();
        backoff.refused(now, "no".into());
        backoff.cut_short();
        assert_eq!(backoff.delay(now), Ok(SHORTEST));
        backoff.refused(now, "no".into());
        assert!(backoff.delay(now + SHORTEST).is_err());
        backoff.accepted();
        assert_eq!(backoff.delay(now), Ok(Duration::ZERO));
    }
}
