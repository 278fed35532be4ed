//! The result of a health check.

/// The result of one call of a health check, with a message for the log.
pub enum Answer {
    /// The instance is healthy.
    Passed(
        /// What the check saw, such as `GET / answered 200 OK`.
        String,
    ),
    /// The instance responded, but is not healthy.
    Failed(
        /// What is wrong. If the check never passes, the last such message is reported.
        String,
    ),
}
