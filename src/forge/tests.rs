//! Tests of webhook signatures, payload parsing and the classification of API errors.

use base64::prelude::*;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::*;
use crate::model::{RefUpdate, Timestamp, Trigger};

fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn is_signed(kind: ForgeKind, pairs: &[(&'static str, &str)], body: &str, secret: &str) -> bool {
    forge(kind).is_signed(
        &WebhookRequest { headers: headers(pairs), body: body.to_owned().into() },
        secret,
    )
}

fn change(kind: ForgeKind, event: &str, payload: Value) -> RefUpdate {
    match forge(kind).parse_event(event, payload.to_string().as_bytes()).unwrap() {
        WebhookEvent::Change(change) => change,
        WebhookEvent::Closed(reason) | WebhookEvent::Ignored(reason) => panic!("{reason}"),
    }
}

#[test]
fn only_githubs_documented_signature_is_accepted() {
    let signed = |claim: &str| {
        is_signed(
            ForgeKind::GitHub,
            &[("x-hub-signature-256", claim)],
            "Hello, World!",
            "It's a Secret to Everybody",
        )
    };
    let good = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
    assert!(signed(good));
    for bad in ["", "sha256=", &good[7..], &good[..69], &good.replace("17", "18")] {
        assert!(!signed(bad), "{bad}");
    }
}

#[test]
fn gitea_signs_the_json_inside_a_form() {
    let over = |text: &str| hex::encode(webhook::mac(b"s", &[text.as_bytes()]));
    let form = "payload=%7B%22a%22%3A+1%7D";
    for header in ["x-gitea-signature", "x-forgejo-signature"] {
        assert!(is_signed(ForgeKind::Gitea, &[(header, &over("{\"a\": 1}"))], form, "s"));
        assert!(!is_signed(ForgeKind::Gitea, &[(header, &over(form))], form, "s"));
        assert!(!is_signed(ForgeKind::Gitea, &[(header, "")], form, "s"));
    }
}

#[test]
fn gitlab_sends_its_token_or_a_fresh_signature() {
    let with_token = |token| is_signed(ForgeKind::GitLab, &[("x-gitlab-token", token)], "{}", "s");
    assert!(with_token("s") && !with_token("t") && !with_token(""));

    let signed_ago = |seconds: i64, key: &[u8]| {
        let time = (Timestamp::now().0 / 1000 - seconds).to_string();
        let mac =
            BASE64_STANDARD.encode(webhook::mac(key, &[format!("id.{time}.{{}}").as_bytes()]));
        let claims = format!("v1,AAAA v1,{mac}");
        let pairs =
            [("webhook-id", "id"), ("webhook-timestamp", &time), ("webhook-signature", &claims)];
        is_signed(
            ForgeKind::GitLab,
            &pairs,
            "{}",
            &format!("whsec_{}", BASE64_STANDARD.encode("key")),
        )
    };
    assert!(signed_ago(5, b"key") && !signed_ago(3600, b"key") && !signed_ago(5, b"other"));
}

#[test]
fn an_annotated_tag_is_read_as_its_commit() {
    let tag = "a".repeat(40);
    let commit = "b".repeat(40);
    let github = json!({"ref": "refs/tags/v1", "after": tag, "head_commit": {"id": commit}});
    let gitlab =
        json!({"ref": "refs/tags/v1", "after": tag, "checkout_sha": commit, "commits": null});
    for read in [
        change(ForgeKind::GitHub, "push", github),
        change(ForgeKind::GitLab, "Tag Push Hook", gitlab),
    ] {
        assert_eq!((read.event, read.commit.sha.as_str()), (Trigger::Tag, commit.as_str()));
    }
}

#[test]
fn a_pull_request_is_from_a_fork_unless_both_sides_are_one_repository() {
    let from = |head_repo: Value| {
        let side = |repo| json!({"ref": "main", "sha": "a".repeat(40), "repo": repo});
        let sides = json!({"head": side(head_repo), "base": side(json!({"id": 1}))});
        change(
            ForgeKind::GitHub,
            "pull_request",
            json!({"action": "opened", "number": 7, "pull_request": sides}),
        )
    };
    assert_eq!(from(json!({"id": 1})).git_ref, "refs/pull/7/head");
    assert_eq!(
        [json!({"id": 1}), json!({"id": 2}), Value::Null].map(|repo| from(repo).fork),
        [false, true, true]
    );
}

#[test]
fn a_payload_cannot_inject_a_refspec() {
    let push = json!({"ref": "refs/heads/a:refs/heads/main", "after": "a".repeat(40)}).to_string();
    assert!(
        forge(ForgeKind::GitHub)
            .parse_event("push", push.as_bytes())
            .unwrap_err()
            .contains("git ref")
    );
}

#[test]
fn rate_limits_are_distinguished_from_other_errors() {
    let classify = |status, pairs: &[(&'static str, &str)], message: &str| {
        let status = StatusCode::from_u16(status).unwrap();
        let body = json!({"message": message});
        match ForgeError::from_response("POST", status, &headers(pairs), &body) {
            ForgeError::RateLimited(_, wait) => format!("wait {}0", wait.as_secs() / 10),
            ForgeError::Transient(_) => "transient".into(),
            ForgeError::Denied(_) => "denied".into(),
            ForgeError::Permanent(_) => "permanent".into(),
        }
    };
    let reset = (Timestamp::now().0 / 1000 + 505).to_string();
    assert_eq!(classify(403, &[("retry-after", "30")], ""), "wait 30");
    assert_eq!(
        classify(403, &[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", &reset)], ""),
        "wait 500"
    );
    assert_eq!(
        classify(403, &[("x-ratelimit-remaining", "9"), ("x-ratelimit-reset", &reset)], ""),
        "denied"
    );
    assert_eq!(classify(403, &[], "You have exceeded a secondary rate limit"), "wait 60");
    assert_eq!(classify(429, &[], ""), "wait 60");
    assert_eq!(
        [500, 409, 422].map(|status| classify(status, &[], "")),
        ["transient", "transient", "permanent"]
    );
}

#[test]
fn api_addresses_follow_from_the_repositorys_host() {
    assert_eq!(forge(ForgeKind::GitHub).api_url("https://github.com"), "https://api.github.com");
    assert_eq!(
        forge(ForgeKind::GitHub).api_url("https://git.example.com"),
        "https://git.example.com/api/v3"
    );
    assert_eq!(
        ["gitlab.example.com", "codeberg.org", "example.com"].map(guess),
        [Some(ForgeKind::GitLab), Some(ForgeKind::Gitea), None]
    );
}

#[cfg(feature = "corpus")]
#[test]
fn every_public_sample_is_read_as_the_event_that_it_is() {
    let corpus = std::path::PathBuf::from(std::env::var("CUTOVER_CORPUS").unwrap());
    let github = |event| (format!("octokit-webhooks/{event}"), ForgeKind::GitHub);
    let others =
        [("gitlab", ForgeKind::GitLab), ("gitea", ForgeKind::Gitea), ("forgejo", ForgeKind::Gitea)];
    let folders = ["create", "delete", "ping", "pull_request", "push"].map(github);
    let mut changes = 0;
    for (folder, kind) in
        folders.into_iter().chain(others.map(|(name, kind)| (format!("woodpecker/{name}"), kind)))
    {
        for path in
            std::fs::read_dir(corpus.join(&folder)).unwrap().map(|entry| entry.unwrap().path())
        {
            let bytes = std::fs::read(&path).unwrap();
            let sample: Value = serde_json::from_slice(&bytes).unwrap();
            let (event, expected) = corpus_expectation(&folder, &sample);
            let read = match forge(kind)
                .parse_event(event, &bytes)
                .unwrap_or_else(|error| panic!("{path:?}: {error}"))
            {
                WebhookEvent::Change(change) => Some((change.git_ref, json!(change.commit.sha))),
                WebhookEvent::Closed(_) | WebhookEvent::Ignored(_) => None,
            };
            assert_eq!(read, expected, "{path:?}");
            changes += usize::from(read.is_some());
        }
    }
    assert!(changes >= 20, "only {changes} samples held a change");
}

/// The event that a sample was sent as, and the ref and commit that it should be read as.
#[cfg(feature = "corpus")]
fn corpus_expectation<'a>(folder: &'a str, sample: &Value) -> (&'a str, Option<(String, Value)>) {
    let pushed = |commit: &Value| {
        if commit.as_str()?.chars().all(|digit| digit == '0') {
            return None;
        }
        Some((sample["ref"].as_str().unwrap().to_owned(), commit.clone()))
    };
    let request = &sample["object_attributes"];
    match sample["object_kind"].as_str() {
        Some("push") => ("Push Hook", pushed(&sample["after"])),
        Some("tag_push") => ("Tag Push Hook", pushed(&sample["checkout_sha"])),
        Some(_) => {
            let built = request["action"] == "open"
                || request["action"] == "reopen"
                || request["oldrev"].is_string();
            let head = (
                format!("refs/merge-requests/{}/head", request["iid"]),
                request["last_commit"]["id"].clone(),
            );
            ("Merge Request Hook", built.then_some(head))
        }
        None if sample["pull_request"].is_object() => {
            let built = ["opened", "reopened", "synchronize", "synchronized"]
                .iter()
                .any(|action| sample["action"] == *action);
            let head = (
                format!("refs/pull/{}/head", sample["number"]),
                sample["pull_request"]["head"]["sha"].clone(),
            );
            ("pull_request", built.then_some(head))
        }
        None if sample["after"].is_string() => ("push", pushed(&sample["after"])),
        None => (folder.strip_prefix("octokit-webhooks/").unwrap_or("create"), None),
    }
}
