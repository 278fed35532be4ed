//! A fake forge for the owner `acme`, which refuses what the real ones are known to refuse.
//! It has GitHub's API under `/api/v3`, GitLab's under `/api/v4`, Gitea's under `/api/v1`, and real git.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use ::http::{HeaderMap, Method, Response};
use base64::prelude::*;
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

#[derive(Default)]
pub struct State {
    /// Each with its `sha`.
    pub statuses: Vec<Value>,
    /// Each with its `statuses`.
    pub deployments: Vec<Value>,
    pub hooks: Vec<Value>,
    /// While set, every API request is answered with 500.
    pub down: bool,
    pub refused: usize,
    /// Seconds that the next API requests are told to wait.
    pub limits: VecDeque<u64>,
    /// Requests that came while they had been told to wait.
    pub impatient: usize,
    limited_until: Option<Instant>,
    pub app_key: Option<PKey<Private>>,
    /// What each installation token was asked for with. Its index is the end of the token.
    pub grants: Vec<Value>,
    /// The permissions that the GitHub App lacks.
    pub withheld: Vec<&'static str>,
    /// The repositories that anyone can clone.
    pub public: Vec<&'static str>,
    /// The `Authorization` of each git request that had one.
    pub git_logins: Vec<String>,
    /// By default GitHub and GitLab take no webhook to loopback. Gitea does, and never calls it.
    pub allows_local_hooks: bool,
    /// The branches that the token may not push to. GitLab takes no status for them.
    pub protected: Vec<&'static str>,
    /// While set, a commit has all the statuses that GitHub allows.
    pub is_full: bool,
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

fn refuse(status: u16, message: &str) -> Response<Vec<u8>> {
    reply(status, json!({"message": message}))
}

/// GitHub's 422, whose reason is only in `errors`.
fn invalid(resource: &str, field: &str, message: &str) -> Response<Vec<u8>> {
    let error = json!({"resource": resource, "code": "custom", "field": field, "message": message});
    reply(422, json!({"message": "Validation Failed", "errors": [error]}))
}

impl Forge {
    pub fn start(cutover: &Cutover) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (state, root): (Arc<Mutex<State>>, PathBuf) = (Arc::default(), cutover.path(""));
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
                return shared.lock().unwrap().answer(&request);
            }
            shared.lock().unwrap().admit_to_git(&mut request);
            git_server::answer(&root, &request)
        });
        runtime.spawn(warp::serve(routes).incoming(listener).run());
        Self { url, state, _runtime: runtime }
    }

    /// An app whose repository is private on this forge.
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

impl State {
    /// Whether `token` is an installation's, and may do this in `repo`. A repository's id is its name.
    fn permits(&self, token: &str, repo: &str, permission: &str) -> bool {
        let index = token.strip_prefix(INSTALLATION_TOKEN).and_then(|index| index.parse().ok());
        index.and_then(|index: usize| self.grants.get(index)).is_some_and(|grant| {
            let repos = grant["repositories"].as_array().or(grant["repository_ids"].as_array());
            let permissions = &grant["permissions"];
            repos.is_none_or(|repos| repos.contains(&repo.replace("old-name", "new-name").into()))
                && (permissions.is_null() || permissions[permission].is_string())
        })
    }

    fn grant(&mut self, asked: Value) -> Response<Vec<u8>> {
        if self.withheld.iter().any(|permission| asked["permissions"][permission].is_string()) {
            return refuse(422, "The permissions requested are not granted to this installation.");
        } else if asked["repositories"][0] == "old-name" {
            return refuse(
                422,
                "There is at least one repository that does not exist or is not accessible to the parent installation.",
            );
        }
        let token = format!("{INSTALLATION_TOKEN}{}", self.grants.len());
        self.grants.push(asked);
        let expiry =
            humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(3600));
        reply(201, json!({"token": token, "expires_at": expiry.to_string()}))
    }

    /// Gives a request that may read its repository the login that the git server knows.
    fn admit_to_git(&mut self, request: &mut Request) {
        let authorization = request.header("authorization").to_owned();
        let login = text(
            &BASE64_STANDARD.decode(authorization.trim_start_matches("Basic ")).unwrap_or_default(),
        );
        let repo = request.path.split('/').nth(2).unwrap_or_default().trim_end_matches(".git");
        let token = login.strip_prefix("x-access-token:").unwrap_or_default();
        if self.public.contains(&repo) || self.permits(token, repo, "contents") {
            let known = BASE64_STANDARD.encode(format!("x-access-token:{INSTALLATION_TOKEN}"));
            request.headers.insert("authorization", format!("Basic {known}").parse().unwrap());
        }
        self.git_logins.extend(Some(authorization).filter(|sent| !sent.is_empty()));
    }

    fn answer(&mut self, request: &Request) -> Response<Vec<u8>> {
        self.impatient +=
            usize::from(self.limited_until.is_some_and(|until| Instant::now() < until));
        if let Some(seconds) = self.limits.pop_front() {
            self.limited_until = Some(Instant::now() + Duration::from_secs(seconds));
            let mut refusal = refuse(403, "You have exceeded a secondary rate limit");
            refusal.headers_mut().insert("retry-after", seconds.into());
            return refusal;
        } else if self.down {
            self.refused += 1;
            return refuse(500, "Server Error");
        }
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let path: Vec<_> = request.path.split('/').skip(2).collect();
        let authorization = request.header("authorization");
        let bearer = authorization.strip_prefix("Bearer ").unwrap_or_default();
        let permission = match path.get(4) {
            Some(&"hooks") => "repository_hooks",
            other => other.unwrap_or(&"metadata"),
        };
        let is_local_hook = !self.allows_local_hooks
            && [&body["url"], &body["config"]["url"]]
                .iter()
                .any(|url| url.to_string().contains("//127."));
        let signed_in = match path[0] {
            "v3" => bearer == TOKEN || bearer.starts_with(INSTALLATION_TOKEN),
            "v4" => request.header("private-token") == TOKEN,
            _ => authorization == format!("token {TOKEN}"),
        };
        match (request.method.as_str(), &path[..]) {
            (_, ["v3", ..]) if request.header("user-agent").is_empty() => {
                refuse(403, "User-Agent is required")
            }
            ("GET", ["v3", "repos", "acme", _, "installation"]) if self.is_app(authorization) => {
                reply(200, json!({"id": 7}))
            }
            ("POST", ["v3", "app", "installations", "7", "access_tokens"])
                if self.is_app(authorization) =>
            {
                self.grant(body)
            }
            _ if !signed_in => refuse(401, "Bad credentials"),
            (_, ["v3", "repos", "acme", repo, ..])
                if bearer != TOKEN && !self.permits(bearer, repo, permission) =>
            {
                refuse(403, "Resource not accessible by integration")
            }
            (_, ["v3", "repos", "acme", "old-name", ..]) => {
                let location = request.path.replace("old-name", "new-name");
                Response::builder()
                    .status(307)
                    .header("location", location)
                    .body(Vec::new())
                    .unwrap()
            }
            ("POST", [version @ ("v3" | "v1"), "repos", "acme", _, "statuses", sha]) => {
                self.github_status(version, sha, body)
            }
            ("POST", ["v4", "projects", project, "statuses", sha])
                if project.starts_with("acme%2F") =>
            {
                self.gitlab_status(sha, body)
            }
            ("POST", ["v3", "repos", "acme", _, "deployments"]) => self.deployment(body),
            ("POST", ["v3", "repos", "acme", _, "deployments", id, "statuses"]) => {
                let statuses = &mut self.deployments[id.parse::<usize>().unwrap()]["statuses"];
                statuses.as_array_mut().unwrap().push(body);
                reply(201, json!({}))
            }
            ("GET", ["v3", "repos", "acme", repo]) => reply(200, json!({"id": repo})),
            (_, ["v3", ..]) if is_local_hook => invalid(
                "Hook",
                "url",
                "url is not supported because it isn't reachable over the public Internet (127.0.0.1)",
            ),
            (_, ["v4", ..]) if is_local_hook => reply(422, json!({"error": "Invalid url given"})),
            ("GET", [.., "hooks"]) => reply(200, json!(self.hooks)),
            ("POST", ["v1", .., "hooks"]) if body["type"].is_null() => {
                refuse(422, "[Type]: Required")
            }
            ("POST", [.., "hooks"]) => self
                .hook(self.hooks.last().map_or(0, |last| last["id"].as_u64().unwrap() + 1), body),
            ("DELETE", [.., "hooks", id]) => {
                self.hooks.retain(|hook| hook["id"].as_u64() != id.parse().ok());
                reply(200, json!({}))
            }
            // Gitea's edit leaves the secret as it was.
            ("PATCH", ["v1", .., "hooks", _]) => reply(200, json!({})),
            ("PATCH", ["v3", .., "hooks", id]) | ("PUT", ["v4", .., "hooks", id]) => {
                self.hook(id.parse().unwrap(), body)
            }
            _ => refuse(404, "Not Found"),
        }
    }

    fn github_status(&mut self, version: &str, sha: &str, mut status: Value) -> Response<Vec<u8>> {
        let description = status["description"].as_str().unwrap_or_default();
        let unfit =
            description.chars().count() > 140 || description.chars().any(|c| c.len_utf8() == 4);
        if (version == "v3" && unfit)
            || !["pending", "success", "failure", "error"]
                .iter()
                .any(|state| status["state"] == *state)
        {
            return invalid("Status", "description", "description or state is not valid");
        } else if self.is_full {
            let errors = "Validation failed: This SHA and context has reached the maximum number of statuses.";
            return reply(422, json!({"message": "Validation Failed", "errors": errors}));
        }
        status["sha"] = sha.into();
        self.statuses.push(status);
        reply(201, json!({}))
    }

    fn gitlab_status(&mut self, sha: &str, mut status: Value) -> Response<Vec<u8>> {
        if self.protected.iter().any(|branch| status["ref"] == *branch) {
            return refuse(403, "403 Forbidden");
        }
        (status["sha"], status["context"]) = (sha.into(), status["name"].clone());
        let last = self
            .statuses
            .iter()
            .rfind(|last| ["sha", "name", "ref"].iter().all(|key| last[key] == status[key]));
        match (
            last.and_then(|last| last["state"].as_str()),
            status["state"].as_str().unwrap_or_default(),
        ) {
            (Some("pending" | "running"), "pending") | (Some("running"), "running") => {
                refuse(400, "Cannot transition status")
            }
            (_, "pending" | "running" | "success" | "failed" | "canceled" | "skipped") => {
                self.statuses.push(status);
                reply(201, json!({}))
            }
            _ => refuse(400, "state does not have a valid value"),
        }
    }

    fn deployment(&mut self, mut deployment: Value) -> Response<Vec<u8>> {
        if deployment["auto_merge"] != false {
            return refuse(202, "Auto-merged main into the ref on deployment.");
        } else if deployment["required_contexts"] != json!([]) {
            return refuse(409, "Conflict: Commit status checks failed");
        }
        deployment["statuses"] = json!([]);
        self.deployments.push(deployment);
        reply(201, json!({"id": self.deployments.len() - 1}))
    }

    fn hook(&mut self, id: u64, mut hook: Value) -> Response<Vec<u8>> {
        hook["id"] = id.into();
        self.hooks.retain(|known| known["id"] != id);
        self.hooks.push(hook);
        reply(201, json!({"id": id}))
    }

    fn is_app(&self, authorization: &str) -> bool {
        let check = || {
            let (signed, signature) = authorization.strip_prefix("Bearer ")?.rsplit_once('.')?;
            let claims: Value = serde_json::from_slice(
                &BASE64_URL_SAFE_NO_PAD.decode(signed.split_once('.')?.1).ok()?,
            )
            .ok()?;
            let now = SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs();
            let timely = claims["iat"].as_u64()? <= now
                && (now..=now + 600).contains(&claims["exp"].as_u64()?);
            let mut verifier = openssl::sign::Verifier::new(
                openssl::hash::MessageDigest::sha256(),
                self.app_key.as_ref()?,
            )
            .ok()?;
            let genuine = verifier
                .verify_oneshot(&BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?, signed.as_bytes())
                .ok()?;
            Some(timely && genuine && claims["iss"].as_str()?.parse() == Ok(APP_ID))
        };
        check() == Some(true)
    }
}
