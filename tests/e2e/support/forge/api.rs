//! The fake forge's REST APIs: commit statuses, deployments and webhooks.

use std::time::{Duration, Instant};

use ::http::Response;
use serde_json::{Value, json};

use super::{INSTALLATION_TOKEN, Request, State, TOKEN, reject, reply};

/// GitHub's 422, whose reason is only in `errors`.
fn invalid(resource: &str, field: &str, message: &str) -> Response<Vec<u8>> {
    let error = json!({"resource": resource, "code": "custom", "field": field, "message": message});
    reply(422, json!({"message": "Validation Failed", "errors": [error]}))
}

impl State {
    pub(super) fn respond(&mut self, request: &Request) -> Response<Vec<u8>> {
        if let Some(response) = self.simulate_outage() {
            return response;
        }
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let path: Vec<_> = request.path.split('/').skip(2).collect();
        let authorization = request.header("authorization");
        let bearer = authorization.strip_prefix("Bearer ").unwrap_or_default();
        let permission = match path.get(4) {
            Some(&"hooks") => "repository_hooks",
            other => other.unwrap_or(&"metadata"),
        };
        let is_signed_in = match path[0] {
            "v3" => bearer == TOKEN || bearer.starts_with(INSTALLATION_TOKEN),
            "v4" => request.header("private-token") == TOKEN,
            _ => authorization == format!("token {TOKEN}"),
        };
        let is_app = self.is_github_app(authorization);
        match (request.method.as_str(), &path[..]) {
            (_, ["v3", ..]) if request.header("user-agent").is_empty() => {
                reject(403, "User-Agent is required")
            }
            ("GET", ["v3", "repos", "acme", _, "installation"]) if is_app => {
                reply(200, json!({"id": 7}))
            }
            ("POST", ["v3", "app", "installations", "7", "access_tokens"]) if is_app => {
                self.issue_token(body)
            }
            _ if !is_signed_in => reject(401, "Bad credentials"),
            (_, ["v3", "repos", "acme", repo, ..])
                if bearer != TOKEN && !self.permits(bearer, repo, permission) =>
            {
                reject(403, "Resource not accessible by integration")
            }
            (_, ["v3", "repos", "acme", "old-name", ..]) => {
                let location = request.path.replace("old-name", "new-name");
                let redirect = Response::builder().status(307).header("location", location);
                redirect.body(Vec::new()).unwrap()
            }
            (method, path) => self.route(method, path, body),
        }
    }

    /// The response to any request while the forge is rate-limiting or down.
    fn simulate_outage(&mut self) -> Option<Response<Vec<u8>>> {
        if self.limited_until.is_some_and(|until| Instant::now() < until) {
            self.requests_while_limited += 1;
        }
        if let Some(seconds) = self.rate_limits.pop_front() {
            self.limited_until = Some(Instant::now() + Duration::from_secs(seconds));
            let mut response = reject(403, "You have exceeded a secondary rate limit");
            response.headers_mut().insert("retry-after", seconds.into());
            Some(response)
        } else if self.down {
            self.requests_while_down += 1;
            Some(reject(500, "Server Error"))
        } else {
            None
        }
    }

    /// Handles a request that has been authorised.
    fn route(&mut self, method: &str, path: &[&str], body: Value) -> Response<Vec<u8>> {
        match (method, path) {
            ("POST", [version @ ("v3" | "v1"), "repos", "acme", _, "statuses", sha]) => {
                self.add_github_status(version, sha, body)
            }
            ("POST", ["v4", "projects", project, "statuses", sha])
                if project.starts_with("acme%2F") =>
            {
                self.add_gitlab_status(sha, body)
            }
            ("POST", ["v3", "repos", "acme", _, "deployments"]) => self.add_deployment(body),
            ("POST", ["v3", "repos", "acme", _, "deployments", id, "statuses"]) => {
                let statuses = &mut self.deployments[id.parse::<usize>().unwrap()]["statuses"];
                statuses.as_array_mut().unwrap().push(body);
                reply(201, json!({}))
            }
            ("GET", ["v3", "repos", "acme", repo]) => reply(200, json!({"id": repo})),
            _ => self.route_hooks(method, path, body),
        }
    }

    fn route_hooks(&mut self, method: &str, path: &[&str], body: Value) -> Response<Vec<u8>> {
        let is_local = |url: &&Value| url.to_string().contains("//127.");
        let is_forbidden_url =
            !self.allows_local_hooks && [&body["url"], &body["config"]["url"]].iter().any(is_local);
        match (method, path) {
            (_, ["v3", ..]) if is_forbidden_url => invalid(
                "Hook",
                "url",
                "url is not supported because it isn't reachable over the public Internet \
                 (127.0.0.1)",
            ),
            (_, ["v4", ..]) if is_forbidden_url => {
                reply(422, json!({"error": "Invalid url given"}))
            }
            ("GET", [.., "hooks"]) => reply(200, json!(self.hooks)),
            ("POST", ["v1", .., "hooks"]) if body["type"].is_null() => {
                reject(422, "[Type]: Required")
            }
            ("POST", [.., "hooks"]) => {
                let id = self.hooks.last().map_or(0, |last| last["id"].as_u64().unwrap() + 1);
                self.put_hook(id, body)
            }
            ("DELETE", [.., "hooks", id]) => {
                self.hooks.retain(|hook| hook["id"].as_u64() != id.parse().ok());
                reply(200, json!({}))
            }
            // Gitea's edit leaves the secret as it was.
            ("PATCH", ["v1", .., "hooks", _]) => reply(200, json!({})),
            ("PATCH", ["v3", .., "hooks", id]) | ("PUT", ["v4", .., "hooks", id]) => {
                self.put_hook(id.parse().unwrap(), body)
            }
            _ => reject(404, "Not Found"),
        }
    }

    fn add_github_status(
        &mut self,
        version: &str,
        sha: &str,
        mut status: Value,
    ) -> Response<Vec<u8>> {
        let description = status["description"].as_str().unwrap_or_default();
        let is_bad_description =
            description.chars().count() > 140 || description.chars().any(|c| c.len_utf8() == 4);
        let is_known_state =
            matches!(status["state"].as_str(), Some("pending" | "success" | "failure" | "error"));
        if (version == "v3" && is_bad_description) || !is_known_state {
            return invalid("Status", "description", "description or state is not valid");
        } else if self.is_at_status_limit {
            let errors = "Validation failed: This SHA and context has reached the maximum number \
                          of statuses.";
            return reply(422, json!({"message": "Validation Failed", "errors": errors}));
        }
        status["sha"] = sha.into();
        self.statuses.push(status);
        reply(201, json!({}))
    }

    fn add_gitlab_status(&mut self, sha: &str, mut status: Value) -> Response<Vec<u8>> {
        if self.protected.iter().any(|branch| status["ref"] == *branch) {
            return reject(403, "403 Forbidden");
        }
        status["sha"] = sha.into();
        status["context"] = status["name"].clone();
        let last = self
            .statuses
            .iter()
            .rfind(|last| ["sha", "name", "ref"].iter().all(|key| last[key] == status[key]));
        match (
            last.and_then(|last| last["state"].as_str()),
            status["state"].as_str().unwrap_or_default(),
        ) {
            (Some("pending" | "running"), "pending") | (Some("running"), "running") => {
                reject(400, "Cannot transition status")
            }
            (_, "pending" | "running" | "success" | "failed" | "canceled" | "skipped") => {
                self.statuses.push(status);
                reply(201, json!({}))
            }
            _ => reject(400, "state does not have a valid value"),
        }
    }

    fn add_deployment(&mut self, mut deployment: Value) -> Response<Vec<u8>> {
        if deployment["auto_merge"] != false {
            return reject(202, "Auto-merged main into the ref on deployment.");
        } else if deployment["required_contexts"] != json!([]) {
            return reject(409, "Conflict: Commit status checks failed");
        }
        deployment["statuses"] = json!([]);
        self.deployments.push(deployment);
        reply(201, json!({"id": self.deployments.len() - 1}))
    }

    fn put_hook(&mut self, id: u64, mut hook: Value) -> Response<Vec<u8>> {
        hook["id"] = id.into();
        self.hooks.retain(|known| known["id"] != id);
        self.hooks.push(hook);
        reply(201, json!({"id": id}))
    }
}
