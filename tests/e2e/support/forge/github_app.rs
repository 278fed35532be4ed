//! The fake forge's GitHub App: its JWT, its installation tokens and their permissions.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ::http::Response;
use base64::prelude::*;
use openssl::hash::MessageDigest;
use openssl::sign::Verifier;
use serde_json::{Value, json};

use super::{APP_ID, INSTALLATION_TOKEN, Request, State, reject, reply};

impl State {
    /// Whether `authorization` carries a current JWT that was signed with the GitHub App's key.
    pub(super) fn is_github_app(&self, authorization: &str) -> bool {
        let check = || {
            let (signed, signature) = authorization.strip_prefix("Bearer ")?.rsplit_once('.')?;
            let claims = BASE64_URL_SAFE_NO_PAD.decode(signed.split_once('.')?.1).ok()?;
            let claims: Value = serde_json::from_slice(&claims).ok()?;
            let now = SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs();
            let is_current = claims["iat"].as_u64()? <= now
                && (now..=now + 600).contains(&claims["exp"].as_u64()?);
            let signature = BASE64_URL_SAFE_NO_PAD.decode(signature).ok()?;
            let mut verifier =
                Verifier::new(MessageDigest::sha256(), self.app_key.as_ref()?).ok()?;
            let is_signed = verifier.verify_oneshot(&signature, signed.as_bytes()).ok()?;
            Some(is_current && is_signed && claims["iss"].as_str()?.parse() == Ok(APP_ID))
        };
        check().unwrap_or_default()
    }

    pub(super) fn issue_token(&mut self, grant: Value) -> Response<Vec<u8>> {
        let is_requested = |permission: &&str| grant["permissions"][permission].is_string();
        if self.missing_permissions.iter().any(is_requested) {
            return reject(422, "The permissions requested are not granted to this installation.");
        } else if grant["repositories"][0] == "old-name" {
            return reject(
                422,
                "There is at least one repository that does not exist or is not accessible to the \
                 parent installation.",
            );
        }
        let token = format!("{INSTALLATION_TOKEN}{}", self.grants.len());
        self.grants.push(grant);
        let expiry =
            humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(3600));
        reply(201, json!({"token": token, "expires_at": expiry.to_string()}))
    }

    /// Whether `token` is an installation token that has `permission` in `repo`. A repository's id
    /// is its name.
    pub(super) fn permits(&self, token: &str, repo: &str, permission: &str) -> bool {
        let index = token.strip_prefix(INSTALLATION_TOKEN).and_then(|index| index.parse().ok());
        index.and_then(|index: usize| self.grants.get(index)).is_some_and(|grant| {
            let repos = grant["repositories"].as_array().or(grant["repository_ids"].as_array());
            let permissions = &grant["permissions"];
            repos.is_none_or(|repos| repos.contains(&repo.replace("old-name", "new-name").into()))
                && (permissions.is_null() || permissions[permission].is_string())
        })
    }

    /// If a git request may read its repository, gives it credentials that the git server accepts.
    pub(super) fn authorize_git(&mut self, request: &mut Request) {
        let authorization = request.header("authorization").to_owned();
        let credentials = BASE64_STANDARD.decode(authorization.trim_start_matches("Basic "));
        let credentials = String::from_utf8(credentials.unwrap_or_default()).unwrap();
        let repo = request.path.split('/').nth(2).unwrap_or_default().trim_end_matches(".git");
        let token = credentials.strip_prefix("x-access-token:").unwrap_or_default();
        if self.public.contains(&repo) || self.permits(token, repo, "contents") {
            let known = BASE64_STANDARD.encode(format!("x-access-token:{INSTALLATION_TOKEN}"));
            request.headers.insert("authorization", format!("Basic {known}").parse().unwrap());
        }
        if !authorization.is_empty() {
            self.git_credentials.push(authorization);
        }
    }
}
