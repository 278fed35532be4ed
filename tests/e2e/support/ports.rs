//! Hands out ports that no other test gets, even a test in another process.

use std::net::TcpListener;
use std::ops::Range;
use std::sync::Mutex;

/// These lie below the range from which the kernel picks ports for outgoing connections.
const ALL_PORTS: Range<u16> = 20_000..32_500;
const BLOCK_SIZE: u16 = 250;

/// Returns the first of `count` consecutive free ports.
pub fn ports(count: u16) -> u16 {
    static UNUSED: Mutex<Range<u16>> = Mutex::new(0..0);
    let mut unused = UNUSED.lock().unwrap();
    loop {
        if unused.len() < count.into() {
            *unused = claim_block();
        }
        let first = unused.start;
        unused.start += count;
        if (first..first + count).all(|port| listen(port).is_some()) {
            return first;
        }
    }
}

/// A process claims a block by listening on its first port until the process ends.
fn claim_block() -> Range<u16> {
    let mut starts = ALL_PORTS.step_by(BLOCK_SIZE.into());
    let claim = starts.find_map(listen).expect("every block of test ports is taken");
    let start = claim.local_addr().unwrap().port();
    std::mem::forget(claim);
    start + 1..start + BLOCK_SIZE
}

fn listen(port: u16) -> Option<TcpListener> {
    TcpListener::bind(("127.0.0.1", port)).ok()
}
