//! Retries and polling: how long to wait between attempts, and when to give up.

use std::time::Duration;

use tokio::time::Instant;

/// A schedule of delays between attempts, with an optional time limit.
///
/// The limit is checked between attempts. So there is always a first attempt, and no attempt is
/// cut short: put `tokio::time::timeout` around an attempt that could hang.
#[derive(Clone, Copy)]
pub struct Retry {
    first_delay: Duration,
    next_delay: Duration,
    max_delay: Duration,
    deadline: Option<Instant>,
}

impl Retry {
    /// Waits the same time after every attempt.
    pub fn every(delay: Duration) -> Self {
        Self::doubling(delay, delay)
    }

    /// Waits twice as long after each attempt, up to `max_delay`.
    pub fn doubling(first_delay: Duration, max_delay: Duration) -> Self {
        Self { first_delay, next_delay: first_delay, max_delay, deadline: None }
    }

    /// Gives up after the first attempt that ends `timeout` or more after this call.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(timeout), ..self }
    }

    /// Goes back to the first delay, for use after a success. The time limit stays.
    pub fn reset(&mut self) {
        self.next_delay = self.first_delay;
    }

    /// Whether the time limit has passed.
    pub fn is_expired(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Sleeps for the next delay, for a loop that neither [`Self::run`] nor [`Self::poll`] fits.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.take_delay()).await;
    }

    fn take_delay(&mut self) -> Duration {
        let delay = self.next_delay;
        self.next_delay = self.max_delay.min(delay.saturating_mul(2));
        delay
    }

    /// Repeats `attempt` while it fails with a transient error, and returns its last result.
    pub async fn run<T, E, F: Future<Output = Result<T, E>>>(
        mut self,
        mut attempt: impl FnMut() -> F,
        is_transient: impl Fn(&E) -> bool,
    ) -> Result<T, E> {
        loop {
            match attempt().await {
                Err(error) if is_transient(&error) && !self.is_expired() => {}
                result => return result,
            }
            self.wait().await;
        }
    }

    /// Repeats `check` until it gives a value or fails. Returns `None` if the time runs out first.
    pub async fn poll<T, F: Future<Output = anyhow::Result<Option<T>>>>(
        mut self,
        mut check: impl FnMut() -> F,
    ) -> anyhow::Result<Option<T>> {
        loop {
            match check().await? {
                None if !self.is_expired() => {}
                value => return Ok(value),
            }
            self.wait().await;
        }
    }
}

/// Repeats `attempt` until it succeeds, with no time limit. Each error is passed to `report`.
pub async fn forever<T, E, F: Future<Output = Result<T, E>>>(
    delay: Duration,
    mut attempt: impl FnMut() -> F,
    report: impl Fn(E),
) -> T {
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => report(error),
        }
        tokio::time::sleep(delay).await;
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::{Ready, ready};

    use anyhow::anyhow;

    use super::*;

    const MS: Duration = Duration::from_millis(1);

    /// An attempt that gives each of `results` in turn, and panics if it is called once more.
    fn scripted<T>(results: impl IntoIterator<Item = T>) -> impl FnMut() -> Ready<T> {
        let mut results = results.into_iter();
        move || ready(results.next().expect("one attempt too many"))
    }

    #[test]
    fn delays_double_up_to_the_maximum_until_a_reset() {
        let mut retry = Retry::doubling(MS, 5 * MS);
        assert_eq!([(); 5].map(|()| retry.take_delay().as_millis()), [1, 2, 4, 5, 5]);
        retry.reset();
        assert_eq!(retry.take_delay(), MS);

        let mut fixed = Retry::every(MS);
        assert_eq!([(); 3].map(|()| fixed.take_delay()), [MS; 3]);
    }

    #[tokio::test]
    async fn only_transient_errors_are_retried() {
        let is_busy = |error: &&str| *error == "busy";
        let succeeds = scripted([Err("busy"), Err("busy"), Ok(7)]);
        assert_eq!(Retry::every(MS).run(succeeds, is_busy).await, Ok(7));
        let fails = scripted([Err("busy"), Err("denied"), Ok(7)]);
        assert_eq!(Retry::every(MS).run(fails, is_busy).await, Err("denied"));
    }

    #[tokio::test]
    async fn an_expired_limit_still_allows_one_attempt() {
        let retry = Retry::every(MS).timeout(Duration::ZERO);
        assert_eq!(retry.run(scripted([Err::<(), _>("busy")]), |_| true).await, Err("busy"));
        assert_eq!(retry.poll(scripted([Ok(Some(7))])).await.unwrap(), Some(7));
    }

    #[tokio::test]
    async fn polling_ends_with_a_value_an_error_or_the_time_limit() {
        let found = Retry::every(MS).poll(scripted([Ok(None), Ok(Some(7))])).await;
        assert_eq!(found.unwrap(), Some(7));

        let fails = scripted([Ok(None), Err(anyhow!("gone")), Ok(Some(7))]);
        assert_eq!(Retry::every(MS).poll(fails).await.unwrap_err().to_string(), "gone");

        let started = Instant::now();
        let never = Retry::every(MS).timeout(20 * MS).poll(|| ready(Ok(None::<()>))).await;
        assert_eq!(never.unwrap(), None);
        assert!(started.elapsed() >= 20 * MS);
    }

    #[tokio::test]
    async fn forever_reports_each_error() {
        let sum = Cell::new(0);
        let attempt = scripted([Err(1), Err(2), Ok("done")]);
        assert_eq!(forever(MS, attempt, |error| sum.set(sum.get() + error)).await, "done");
        assert_eq!(sum.get(), 3);
    }
}
