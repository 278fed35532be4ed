//! The fake forge's private repositories: real `git http-backend`, and LFS downloads.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use ::http::Response;
use base64::prelude::*;

use super::forge::{INSTALLATION_TOKEN, Request, TOKEN, reply};
use super::{Value, json};

pub fn answer(root: &Path, request: &Request) -> Response<Vec<u8>> {
    let logins =
        [("x-access-token", TOKEN), ("oauth2", TOKEN), ("x-access-token", INSTALLATION_TOKEN)];
    let is_sent = |(user, token): (&str, &str)| {
        request.header("authorization")
            == format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{token}")))
    };
    if !logins.into_iter().any(is_sent) {
        return Response::builder()
            .status(401)
            .header("www-authenticate", "Basic realm=\"git\"")
            .body(Vec::new())
            .unwrap();
    }
    match request.path.split_once("/info/lfs/objects/") {
        Some((repo, "batch")) => {
            let link = |object: &Value| {
                let href = format!(
                    "http://{}{repo}/info/lfs/objects/{}",
                    request.header("host"),
                    object["oid"].as_str().unwrap()
                );
                json!({
                    "oid": object["oid"],
                    "size": object["size"],
                    "actions": {"download": {"href": href}},
                })
            };
            let asked: Value = serde_json::from_slice(&request.body).unwrap();
            let objects: Vec<_> = asked["objects"].as_array().unwrap().iter().map(link).collect();
            reply(200, json!({"objects": objects}))
        }
        Some((repo, oid)) => {
            let stored =
                root.join(format!(".{repo}/lfs/objects/{}/{}/{oid}", &oid[..2], &oid[2..4]));
            std::fs::read(stored).map_or_else(|_| reply(404, json!({})), Response::new)
        }
        None => backend(root, request),
    }
}

fn backend(root: &Path, request: &Request) -> Response<Vec<u8>> {
    let mut git = Command::new("git")
        .arg("http-backend")
        .env("GIT_PROJECT_ROOT", root)
        .env("GIT_HTTP_EXPORT_ALL", "1")
        .env("PATH_INFO", &request.path)
        .env("QUERY_STRING", &request.query)
        .env("REQUEST_METHOD", request.method.as_str())
        .env("CONTENT_TYPE", request.header("content-type"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    git.stdin.take().unwrap().write_all(&request.body).unwrap();
    let output = git.wait_with_output().unwrap().stdout;
    let end_of_head = output.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap();
    let mut response = Response::builder();
    for (name, value) in std::str::from_utf8(&output[..end_of_head])
        .unwrap()
        .lines()
        .filter_map(|line| line.split_once(": "))
    {
        response = if name == "Status" {
            response.status(&value[..3])
        } else {
            response.header(name, value)
        };
    }
    response.body(output[end_of_head + 4..].into()).unwrap()
}
