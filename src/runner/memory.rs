//! Keeps the process small.
#![allow(unsafe_code)]

use std::time::Duration;

const TRIM_INTERVAL: Duration = Duration::from_secs(2);

/// No error is ever shown with its backtrace, and to capture one reads megabytes of tables. Panics keep theirs.
pub fn skip_error_backtraces() {
    if std::env::var_os("RUST_LIB_BACKTRACE").is_none() {
        // SAFETY: no other thread exists yet.
        unsafe { std::env::set_var("RUST_LIB_BACKTRACE", "0") };
    }
}

/// Left to itself, glibc comes to keep freed blocks of up to 32 MB, in a pool for each thread. A few
/// large bodies would then stay resident several times over, and the more so the more cores there are.
pub fn limit_pools() {
    // SAFETY: it takes no pointer, and no other thread exists yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// By itself it returns only the end of a pool, and what a deploy has freed lies all over them.
pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        // SAFETY: it takes no pointer, and locks each pool in turn.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
