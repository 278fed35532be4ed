//! Load for an app: POST requests through Caddy on 32 connections. Half of the connections are kept
//! alive, and the other half are opened for each request.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::http::{Answer, Connection};
use super::{App, wait_until};

const CONNECTIONS: u32 = 32;
const MAX_REQUESTS_PER_CONNECTION: usize = 100_000;
/// The connections take turns, so this pause gives one request about every 6 ms.
const NORMAL_PAUSE: Duration = Duration::from_millis(200);
/// This pause gives about one request each millisecond, which takes most of a core.
const HEAVY_PAUSE: Duration = Duration::from_millis(25);

/// What the connections share with the test.
#[derive(Default)]
struct State {
    /// The number of successful responses, by their body.
    answered: Mutex<BTreeMap<String, usize>>,
    lost: Mutex<Vec<String>>,
    stop: AtomicBool,
}

pub struct Load {
    state: Arc<State>,
    threads: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn on(app: &App) -> Self {
        Self::start(app, NORMAL_PAUSE)
    }

    /// Use this only for an app on the local server. For an app on a `Host`, Docker's proxy takes
    /// one of 28,000 ports for each connection, and gets it back only after a minute.
    pub fn heavy(app: &App) -> Self {
        Self::start(app, HEAVY_PAUSE)
    }

    fn start(app: &App, pause: Duration) -> Self {
        let state = Arc::<State>::default();
        let spawn_client = |number: u32| {
            let client = Client {
                port: app.http_port,
                domain: app.domain(),
                keep_alive: number.is_multiple_of(2),
                connection: None,
            };
            let state = state.clone();
            thread::spawn(move || {
                thread::sleep(pause * number / CONNECTIONS);
                client.send_until_stopped(&state, pause);
            })
        };
        let threads = (0..CONNECTIONS).map(spawn_client).collect();
        let load = Self { state, threads };
        wait_until("the load to arrive", || !load.state.answered.lock().unwrap().is_empty());
        load
    }

    /// Waits until a request has been answered by this version.
    pub fn sees(&self, version: &str) {
        wait_until(version, || self.state.answered.lock().unwrap().contains_key(version));
    }

    /// Stops, asserts that no request was lost, and returns the versions that answered.
    #[track_caller]
    pub fn finish(mut self) -> Vec<String> {
        self.state.stop.store(true, Ordering::SeqCst);
        for thread in self.threads.drain(..) {
            thread.join().unwrap();
        }
        let answered = self.state.answered.lock().unwrap();
        let lost = self.state.lost.lock().unwrap();
        let sent = answered.values().sum::<usize>() + lost.len();
        println!("{sent} requests sent, {} lost", lost.len());
        assert!(lost.is_empty(), "{} of {sent} requests lost; the first: {}", lost.len(), lost[0]);
        answered.keys().cloned().collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.state.stop.store(true, Ordering::SeqCst);
    }
}

struct Client {
    port: u16,
    domain: String,
    keep_alive: bool,
    connection: Option<Connection>,
}

impl Client {
    fn send_until_stopped(mut self, state: &State, pause: Duration) {
        for _ in 0..MAX_REQUESTS_PER_CONNECTION {
            if state.stop.load(Ordering::SeqCst) {
                return;
            }
            match self.send() {
                Ok(response) if response.status == 200 => {
                    *state.answered.lock().unwrap().entry(response.body).or_default() += 1;
                }
                other => state.lost.lock().unwrap().push(format!("{other:?}")),
            }
            thread::sleep(pause);
        }
    }

    fn send(&mut self) -> io::Result<Answer> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::open(self.port)?,
        };
        let response = connection.send("POST /", &[("host", self.domain.clone())], b"order=1")?;
        if self.keep_alive {
            self.connection = Some(connection);
        }
        Ok(response)
    }
}
