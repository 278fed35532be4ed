//! Git LFS, which libgit2 lacks: replaces pointer files with the content that they name.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::io::AsyncWriteExt;

use super::{Location, Remote};
use crate::model::text;

const MEDIA_TYPE: &str = "application/vnd.git-lfs+json";
const BATCH_SIZE: usize = 100;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize)]
pub struct Pointer {
    oid: String,
    size: u64,
}

impl Pointer {
    pub fn parse(content: &[u8]) -> Option<Self> {
        let rest = content
            .strip_prefix(b"version https://git-lfs.github.com/spec/v1")
            .filter(|_| content.len() < 1024)?;
        let field = |name: &str| {
            std::str::from_utf8(rest).ok()?.lines().find_map(|line| line.strip_prefix(name))
        };
        let oid = field("oid sha256:")
            .filter(|oid| oid.len() == 64 && oid.bytes().all(|b| b.is_ascii_hexdigit()))?;
        Some(Self { oid: oid.into(), size: field("size ")?.parse().ok()? })
    }
}

pub async fn replace_pointers(
    remote: &Remote,
    cache: &Path,
    files: &[(PathBuf, Pointer)],
) -> Result<()> {
    let stored_at = |pointer: &Pointer| match &remote.location {
        Location::Path(repo) => {
            let git_dir =
                Some(repo.join(".git")).filter(|dir| dir.is_dir()).unwrap_or_else(|| repo.clone());
            git_dir
                .join("lfs/objects")
                .join(&pointer.oid[..2])
                .join(&pointer.oid[2..4])
                .join(&pointer.oid)
        }
        _ => cache.join(&pointer.oid),
    };
    let is_missing = |pointer: &&Pointer| {
        stored_at(pointer).metadata().map(|stored| stored.len()).ok() != Some(pointer.size)
    };
    let missing = files.iter().map(|(_, pointer)| pointer).filter(is_missing);
    let missing: Vec<_> = missing
        .map(|pointer| (&pointer.oid, pointer))
        .collect::<BTreeMap<_, _>>()
        .into_values()
        .collect();
    if let (Some(origin), Some(slug)) = (remote.location.origin(), remote.location.slug()) {
        // `.lfsconfig` is not read: a repository's text never chooses where its token is sent.
        let endpoint = format!("{origin}/{slug}.git/info/lfs/objects/batch");
        for batch in missing.chunks(BATCH_SIZE) {
            let downloaded = download(remote, &endpoint, batch, cache).await;
            downloaded.with_context(|| format!("cannot fetch LFS content from {endpoint}"))?;
        }
    }
    for (path, pointer) in files {
        let fill = async {
            let mut content = tokio::fs::File::open(stored_at(pointer)).await?;
            let mut file = tokio::fs::File::create(path).await?;
            ensure!(
                tokio::io::copy(&mut content, &mut file).await? == pointer.size,
                "it has the wrong size"
            );
            Ok(file.flush().await?)
        };
        let name = path.file_name().unwrap_or_default().display();
        fill.await.with_context(|| {
            format!("the LFS content of {name} is missing: run `git lfs push --all`")
        })?;
    }
    Ok(())
}

#[derive(Deserialize)]
struct Batch {
    objects: Vec<Object>,
}

#[derive(Deserialize)]
struct Object {
    oid: String,
    actions: Option<Actions>,
    error: Option<Complaint>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Complaint {
    code: u16,
    message: String,
}

#[derive(Deserialize)]
struct Actions {
    download: Option<Link>,
}

#[derive(Deserialize)]
struct Link {
    href: url::Url,
    header: Option<HashMap<String, String>>,
}

async fn download(
    remote: &Remote,
    endpoint: &str,
    pointers: &[&Pointer],
    cache: &Path,
) -> Result<()> {
    let client = remote
        .reach
        .client_builder()
        .user_agent("git-lfs/cutover")
        .read_timeout(PATIENCE)
        .build()?;
    let signed_in = |request: reqwest::RequestBuilder| match &remote.login {
        Some((user, token)) => request.basic_auth(user, Some(token)),
        None => request,
    };
    let question = json!({"operation": "download", "transfers": ["basic"], "objects": pointers});
    let request =
        client.post(endpoint).header("accept", MEDIA_TYPE).header("content-type", MEDIA_TYPE);
    let answer = signed_in(request).body(question.to_string()).send().await?;
    let status = answer.status();
    if !status.is_success() {
        let said = answer.json::<Complaint>().await.unwrap_or_default().message;
        let advice = match status.as_u16() {
            401 | 403 => {
                ". If it needs a token that can read the repository, give one with --forge-token-file"
            }
            _ => "",
        };
        bail!("it answered {status} {}{advice}", text::shorten(&said, 300));
    }
    let batch: Batch = answer.json().await?;
    tokio::fs::create_dir_all(cache).await?;
    for Object { oid, actions, error } in batch.objects {
        if let Some(Complaint { code, message }) = error.filter(|error| error.code != 404) {
            bail!("it refused a file with {code} {}", text::shorten(&message, 300));
        }
        let pointer = pointers.iter().find(|pointer| pointer.oid == oid);
        let (Some(pointer), Some(link)) = (pointer, actions.and_then(|actions| actions.download))
        else {
            continue;
        };
        remote.reach.check_literal(&link.href)?;
        let headers = link.header.unwrap_or_default();
        let at_home = Some(link.href.origin().ascii_serialization()) == remote.location.origin();
        let mut request = client.get(link.href);
        if at_home && !headers.keys().any(|name| name.eq_ignore_ascii_case("authorization")) {
            request = signed_in(request);
        }
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        // A download's URL is often signed, so it stays out of the log.
        let response = request.send().await.and_then(reqwest::Response::error_for_status);
        save(response.map_err(reqwest::Error::without_url)?, pointer, cache).await?;
    }
    Ok(())
}

async fn save(mut response: reqwest::Response, pointer: &Pointer, cache: &Path) -> Result<()> {
    let (file, draft) = tempfile::NamedTempFile::new_in(cache)?.into_parts();
    let (mut file, mut digest, mut size) = (tokio::fs::File::from_std(file), Sha256::new(), 0);
    while let Some(chunk) = response
        .chunk()
        .await
        .map_err(reqwest::Error::without_url)?
        .filter(|_| size <= pointer.size)
    {
        size += chunk.len() as u64;
        digest.update(&chunk);
        file.write_all(&chunk).await?;
    }
    ensure!(
        hex::encode(digest.finalize()) == pointer.oid,
        "the content of {} does not match its name",
        pointer.oid
    );
    file.sync_all().await?;
    Ok(draft.persist(cache.join(&pointer.oid))?)
}
