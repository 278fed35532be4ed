//! A TCP proxy in front of a host's sshd. It counts what Cutover sends, and can break connections.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct SshProxy {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    sent: AtomicUsize,
    connections: AtomicUsize,
    planned_failure: Mutex<Option<Failure>>,
}

struct Failure {
    /// The total of bytes sent at which the failure begins.
    after_bytes: usize,
    /// Whether every later connection is broken too.
    persists: bool,
}

impl SshProxy {
    pub fn start(ssh_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::<State>::default();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: state.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(sshd) = TcpStream::connect(("127.0.0.1", ssh_port)) else { continue };
                state.connections.fetch_add(1, SeqCst);
                let state = state.clone();
                let may_send = move |length| state.count_and_allow(length);
                forward(client.try_clone().unwrap(), sshd.try_clone().unwrap(), may_send);
                forward(sshd, client, |_| true);
            }
        });
        proxy
    }

    /// Returns the number of bytes that clients have sent.
    pub fn sent(&self) -> usize {
        self.state.sent.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    /// Breaks one connection, once clients have sent this many more bytes.
    pub fn disconnect_after(&self, bytes: usize) {
        self.plan(Some(Failure { after_bytes: self.sent() + bytes, persists: false }));
    }

    /// Breaks every connection until `restore`, once clients have sent this many more bytes.
    pub fn go_down_after(&self, bytes: usize) {
        self.plan(Some(Failure { after_bytes: self.sent() + bytes, persists: true }));
    }

    pub fn restore(&self) {
        self.plan(None);
    }

    fn plan(&self, failure: Option<Failure>) {
        *self.state.planned_failure.lock().unwrap() = failure;
    }
}

impl State {
    /// Counts bytes from a client, and returns whether they may pass.
    fn count_and_allow(&self, length: usize) -> bool {
        let sent = self.sent.fetch_add(length, SeqCst) + length;
        let mut planned = self.planned_failure.lock().unwrap();
        let fails = planned.as_ref().is_some_and(|failure| sent >= failure.after_bytes);
        if fails {
            planned.take_if(|failure| !failure.persists);
        }
        !fails
    }
}

/// Copies in a new thread, until either side closes or `allow` rejects a chunk of that length.
fn forward(mut from: TcpStream, mut to: TcpStream, allow: impl Fn(usize) -> bool + Send + 'static) {
    to.set_nodelay(true).ok();
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            if !allow(length) || to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        from.shutdown(Shutdown::Both).ok();
        to.shutdown(Shutdown::Both).ok();
    });
}
