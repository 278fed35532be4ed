//! 32 connections of POSTs through Caddy: half kept alive, and half made anew for each request.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use super::http::Connection;
use super::{App, wait_until};

const MOST_REQUESTS_EACH: usize = 100_000;
/// Leaves two cores some time for the deploys.
const PAUSE: Duration = Duration::from_millis(10);
/// Docker's proxy takes one of 28,000 ports for each connection to a test host, and has it back only
/// after a minute. At this pace, the fresh ones hold at most 19,200.
const PORT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Tally {
    /// Good answers, by their body.
    answered: BTreeMap<String, usize>,
    lost: Vec<String>,
}

pub struct Load {
    tally: Arc<Mutex<Tally>>,
    stop: Arc<AtomicBool>,
    senders: Vec<JoinHandle<()>>,
}

impl Load {
    pub fn on(app: &App) -> Self {
        let (tally, stop) = (Arc::<Mutex<Tally>>::default(), Arc::<AtomicBool>::default());
        let sender = |number: usize| {
            let (tally, stop, port, host) =
                (tally.clone(), stop.clone(), app.http_port, [("host", app.domain())]);
            let (keeps, is_local) = (number.is_multiple_of(2), port == app.cutover.http_port);
            let pause = if keeps || is_local { PAUSE } else { PORT_PAUSE };
            std::thread::spawn(move || {
                let mut kept: Option<Connection> = None;
                for _ in (0..MOST_REQUESTS_EACH).take_while(|_| !stop.load(Ordering::SeqCst)) {
                    let answer = kept.take().map_or_else(|| Connection::open(port), Ok).and_then(
                        |mut connection| {
                            let answer = connection.send("POST /", &host, b"order=1")?;
                            kept = keeps.then_some(connection);
                            Ok(answer)
                        },
                    );
                    match answer {
                        Ok(answer) if answer.status == 200 => {
                            *tally.lock().unwrap().answered.entry(answer.body).or_default() += 1
                        }
                        other => tally.lock().unwrap().lost.push(format!("{other:?}")),
                    }
                    std::thread::sleep(pause);
                }
            })
        };
        let senders = (0..32).map(sender).collect();
        let load = Self { tally, stop, senders };
        wait_until("the load to arrive", || !load.tally.lock().unwrap().answered.is_empty());
        load
    }

    pub fn sees(&self, version: &str) {
        wait_until(version, || self.tally.lock().unwrap().answered.contains_key(version));
    }

    /// Stops, asserts that no request was lost, and returns the versions that answered.
    #[track_caller]
    pub fn finish(mut self) -> Vec<String> {
        self.stop.store(true, Ordering::SeqCst);
        self.senders.drain(..).for_each(|sender| sender.join().unwrap());
        let Tally { answered, lost } = &*self.tally.lock().unwrap();
        let sent = answered.values().sum::<usize>() + lost.len();
        println!("{sent} requests sent, {} lost", lost.len());
        assert!(
            lost.is_empty(),
            "{} of {sent} requests were lost, the first so: {}",
            lost.len(),
            lost[0]
        );
        answered.keys().cloned().collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
    }
}
