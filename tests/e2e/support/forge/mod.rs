//! A fake forge for the owner `acme`, which rejects what the real forges are known to reject.
//!
//! It serves GitHub's API under `/api/v3`, GitLab's under `/api/v4`, Gitea's under `/api/v1`, and
//! real git everywhere else.

mod api;
mod github_app;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use ::http::{HeaderMap, Method, Response};
use bytes::Bytes;
use openssl::pkey::{PKey, Private};
use warp::Filter;

use super::*;

pub const TOKEN: &str = "forge-token-1234";
pub const INSTALLATION_TOKEN: &str = "ghs_installation.token";
pub const APP_ID: u64 = 4242;

pub struct Request {
    pub method: Method,
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

/// What the forge has been sent, and the settings with which a test makes it misbehave.
#[derive(Default)]
pub struct State {
    /// The commit statuses that were accepted, each with its `sha`.
    pub statuses: Vec<Value>,
    /// The deployments that were created, each with its `statuses`.
    pub deployments: Vec<Value>,
    pub hooks: Vec<Value>,
    /// While this is set, every API request is answered with 500.
    pub down: bool,
    /// How many requests were answered with 500.
    pub requests_while_down: usize,
    /// The next API requests are rate-limited, each for this many seconds.
    pub rate_limits: VecDeque<u64>,
    /// How many requests arrived before a rate limit had ended.
    pub requests_while_limited: usize,
    limited_until: Option<Instant>,
    /// The GitHub App's key.
    pub app_key: Option<PKey<Private>>,
    /// The request for each installation token. A token ends with its index in this list.
    pub grants: Vec<Value>,
    /// The permissions that the GitHub App lacks.
    pub missing_permissions: Vec<&'static str>,
    /// The repositories that anyone can clone.
    pub public: Vec<&'static str>,
    /// The `Authorization` header of each git request that had one.
    pub git_credentials: Vec<String>,
    /// By default GitHub and GitLab reject a webhook to loopback. Gitea accepts one, and never
    /// calls it.
    pub allows_local_hooks: bool,
    /// The branches that the token may not push to. GitLab accepts no status for them.
    pub protected: Vec<&'static str>,
    /// While this is set, every commit already has as many statuses as GitHub allows.
    pub is_at_status_limit: bool,
}

pub struct Forge {
    pub url: String,
    state: Arc<Mutex<State>>,
    _runtime: tokio::runtime::Runtime,
}

pub fn reply(status: u16, body: Value) -> Response<Vec<u8>> {
    Response::builder()
        .status(status)
        .header("content-type", "application/json")
        .body(body.to_string().into())
        .unwrap()
}

fn reject(status: u16, message: &str) -> Response<Vec<u8>> {
    reply(status, json!({"message": message}))
}

impl Forge {
    /// Starts a forge that serves the repositories in the folder of `cutover`.
    pub fn start(cutover: &Cutover) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::<Mutex<State>>::default();
        let root = cutover.path("");
        let shared = state.clone();
        let query = warp::query::raw().or(warp::any().map(String::new)).unify();
        let parts = warp::method()
            .and(warp::path::full())
            .and(query)
            .and(warp::header::headers_cloned())
            .and(warp::body::bytes());
        let routes = parts.map(move |method, path: warp::path::FullPath, query, headers, body| {
            let mut request = Request { method, path: path.as_str().into(), query, headers, body };
            if request.path.starts_with("/api/") {
                return shared.lock().unwrap().respond(&request);
            }
            shared.lock().unwrap().authorize_git(&mut request);
            git_server::answer(&root, &request)
        });
        runtime.spawn(warp::serve(routes).incoming(listener).run());
        Self { url, state, _runtime: runtime }
    }

    /// Adds an app whose repository is private on this forge.
    pub fn app<'a>(&self, cutover: &'a Cutover, name: &str, options: &str) -> App<'a> {
        let token = cutover.file("token", format!("{TOKEN}\n"));
        let options = format!(
            "--repo {}/acme/{name}.git --branch main --forge-token-file {token} {options}",
            self.url
        );
        cutover.app_from(name, Repo::new(cutover, name), &options)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The statuses of `commit` in `context`, oldest first.
    pub fn statuses(&self, commit: &Value, context: &str) -> Vec<Value> {
        let matches = |status: &&Value| status["sha"] == *commit && status["context"] == context;
        self.state().statuses.iter().filter(matches).cloned().collect()
    }

    /// Waits until the commit's latest status is `state`.
    #[track_caller]
    pub fn shows(&self, commit: &Value, context: &str, state: &str) -> Value {
        wait_for(&format!("{context} to be {state}"), || {
            self.statuses(commit, context).pop().filter(|last| last["state"] == state)
        })
    }
}
