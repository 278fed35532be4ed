//! An app under test, with its repository, and its runs.

use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering};

use hmac::{Hmac, KeyInit, Mac};

use super::http::{self, Answer};
use super::*;

pub const SECRET: &str = "the-webhook-secret";

pub struct App<'a> {
    pub cutover: &'a Cutover,
    pub name: String,
    pub http_port: u16,
    repo: Repo,
}

impl Deref for App<'_> {
    type Target = Repo;

    fn deref(&self) -> &Repo {
        &self.repo
    }
}

pub fn sign(body: &[u8]) -> String {
    hex::encode(
        Hmac::<sha2::Sha256>::new_from_slice(SECRET.as_bytes())
            .unwrap()
            .chain_update(body)
            .finalize()
            .into_bytes(),
    )
}

/// Returns the headers that GitHub would send, with a new delivery id.
pub fn hook_headers(event: &str, body: &[u8]) -> Vec<(&'static str, String)> {
    static DELIVERIES: AtomicU32 = AtomicU32::new(0);
    vec![
        ("x-github-event", event.into()),
        ("x-github-delivery", format!("delivery-{}", DELIVERIES.fetch_add(1, Ordering::SeqCst))),
        ("x-hub-signature-256", format!("sha256={}", sign(body))),
    ]
}

impl Cutover {
    /// Adds an app on a new local repository with no hook, so the test delivers each push itself.
    pub fn app(&self, name: &str, options: &str) -> App<'_> {
        let repo = Repo::new(self, name);
        let location = format!("'{}'", repo.bare.display());
        self.app_from(name, repo, &format!("--repo {location} {options}"))
    }

    pub fn app_from(&self, name: &str, repo: Repo, options: &str) -> App<'_> {
        let secret_file = self.file(&format!("{name}.webhook-secret"), SECRET);
        self.ok(&format!("app add {name} --webhook-secret-file {secret_file} {options}"));
        App { cutover: self, name: name.into(), http_port: self.http_port, repo }
    }
}

impl<'a> App<'a> {
    /// Returns the same app, accessed through another node.
    pub fn at<'b>(&self, cutover: &'b Cutover) -> App<'b> {
        App { cutover, name: self.name.clone(), http_port: self.http_port, repo: self.repo.clone() }
    }

    pub fn post(&self, headers: &[(&str, String)], body: &[u8]) -> Answer {
        http::request(self.cutover.port, &format!("POST /hooks/{}", self.name), headers, body)
            .unwrap()
    }

    pub fn hook(&self, event: &str, payload: &Value) -> Answer {
        let body = payload.to_string();
        self.post(&hook_headers(event, body.as_bytes()), body.as_bytes())
    }

    #[track_caller]
    pub fn queued(&self, answer: Answer) -> Run<'a> {
        assert_eq!(answer.status, 202, "{}", answer.body);
        self.run(answer.json()["run_id"].as_str().unwrap())
    }

    #[track_caller]
    pub fn deliver(&self, push: &Value) -> Run<'a> {
        self.queued(self.hook("push", push))
    }

    /// Commits and pushes `version`, and delivers that push.
    #[track_caller]
    pub fn ship(&self, version: &str) -> Run<'a> {
        self.deliver(&self.push(version))
    }

    /// Delivers a push for which a run may exist already. Cutover polls the branches when a node
    /// starts or leaves, and may then find the push before its webhook arrives.
    pub fn deliver_or_find(&self, push: &Value) -> Run<'a> {
        self.run(self.hook("push", push).json()["run_id"].as_str().unwrap())
    }

    pub fn ship_or_find(&self, version: &str) -> Run<'a> {
        self.deliver_or_find(&self.push(version))
    }

    pub fn run(&self, id: &str) -> Run<'a> {
        Run { cutover: self.cutover, id: id.into() }
    }

    /// Returns the app's runs, newest first.
    pub fn runs(&self) -> Vec<Run<'a>> {
        let runs = self.cutover.api(&format!("apps/{}/runs", self.name));
        runs["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|run| self.run(run["id"].as_str().unwrap()))
            .collect()
    }

    /// Waits until the app has this many runs, and returns the newest.
    pub fn nth_run(&self, count: usize) -> Run<'a> {
        wait_for("a run", || Some(self.runs()).filter(|runs| runs.len() >= count)).remove(0)
    }

    pub fn view(&self) -> Value {
        self.cutover.api(&format!("apps/{}", self.name))
    }

    pub fn domain(&self) -> String {
        format!("{}.localhost", self.name)
    }
}

pub struct Run<'a> {
    pub(super) cutover: &'a Cutover,
    pub id: String,
}

impl Run<'_> {
    pub fn view(&self) -> Value {
        self.cutover.api(&format!("runs/{}", self.id))
    }

    pub fn state(&self) -> String {
        self.view()["state"].as_str().unwrap().into()
    }

    pub fn log(&self) -> String {
        self.cutover.ok(&format!("logs {}", self.id))
    }

    pub fn stage(&self, name: &str) -> Value {
        find_stage(&self.view(), name)
    }

    /// Returns the names of the stages that are in `state`, in the graph's order.
    pub fn stages(&self, state: &str) -> String {
        let stages = self.view()["stages"].take();
        let matching = stages.as_array().unwrap().iter().filter(|stage| stage["state"] == state);
        matching.map(|stage| stage["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    }

    #[track_caller]
    pub fn reaches(&self, stage: &str) -> &Self {
        wait_until(stage, || {
            let view = self.view();
            assert!(view["finished_at"].is_null(), "the run ended before {stage}:\n{}", self.log());
            find_stage(&view, stage)["state"] == "running"
        });
        self
    }

    #[track_caller]
    pub fn awaits_approval(&self) -> &Self {
        wait_until("the run to wait for approval", || {
            let view = self.view();
            assert!(view["finished_at"].is_null(), "the run ended:\n{}", self.log());
            view["awaiting_approval"] == true
        });
        self
    }

    /// Waits for the run to end in `state`, and returns the reason.
    #[track_caller]
    pub fn ends(&self, state: &str) -> String {
        let view = wait_for("the run to end", || {
            Some(self.view()).filter(|view| view["finished_at"].is_string())
        });
        assert_eq!(view["state"], state, "{}\n{}", view["reason"], self.log());
        view["reason"].as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn succeeds(&self) -> &Self {
        self.ends("succeeded");
        self
    }
}

/// Returns `null` if the run has no such stage.
fn find_stage(run: &Value, name: &str) -> Value {
    let mut stages = run["stages"].as_array().unwrap().iter();
    stages.find(|stage| stage["name"] == name).cloned().unwrap_or_default()
}
