//! Reduces the process's resident memory.
#![allow(unsafe_code)]

use std::time::Duration;

const TRIM_INTERVAL: Duration = Duration::from_secs(2);

/// Stops errors from capturing backtraces. Capturing one reads megabytes of tables, and no error is
/// ever printed with its backtrace. Panics keep their backtraces.
pub fn disable_error_backtraces() {
    if std::env::var_os("RUST_LIB_BACKTRACE").is_none() {
        // SAFETY: no other thread exists yet.
        unsafe { std::env::set_var("RUST_LIB_BACKTRACE", "0") };
    }
}

/// Limits how much freed memory glibc's allocator keeps.
///
/// By default it grows to keep freed blocks of up to 32 MB, in an arena for each thread. A few
/// large request bodies would then stay resident several times over, and more so with more cores.
pub fn limit_malloc_arenas() {
    // SAFETY: `mallopt` takes no pointer, and no other thread exists yet.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 2);
    }
}

/// Returns freed memory to the kernel at an interval, forever. On its own, glibc returns only the
/// end of an arena, and the memory that a deploy frees is spread all through the arenas.
pub async fn trim_periodically() {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        // SAFETY: `malloc_trim` takes no pointer, and locks each arena while it trims it.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0);
        }
    }
}
