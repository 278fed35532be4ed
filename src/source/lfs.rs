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
/// A pointer file is smaller than this.
const MAX_POINTER_BYTES: usize = 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// The content of a pointer file, which stands in for a large file in a commit.
#[derive(Clone, Serialize)]
pub struct Pointer {
    /// The SHA-256 of the large file, in hex.
    oid: String,
    size: u64,
}

impl Pointer {
    /// Returns `None` if `content` is not a pointer file.
    pub fn parse(content: &[u8]) -> Option<Self> {
        if content.len() >= MAX_POINTER_BYTES {
            return None;
        }
        let rest = content.strip_prefix(b"version https://git-lfs.github.com/spec/v1")?;
        let rest = std::str::from_utf8(rest).ok()?;
        let field = |name: &str| rest.lines().find_map(|line| line.strip_prefix(name));
        let oid = field("oid sha256:")
            .filter(|oid| oid.len() == 64 && oid.bytes().all(|b| b.is_ascii_hexdigit()))?;
        Some(Self { oid: oid.into(), size: field("size ")?.parse().ok()? })
    }

    /// Where the large file is kept: in a local repository's own LFS store, or else in `cache`.
    fn content_path(&self, location: &Location, cache: &Path) -> PathBuf {
        let Location::Path(repo) = location else { return cache.join(&self.oid) };
        let dot_git = repo.join(".git");
        let git_dir = if dot_git.is_dir() { &dot_git } else { repo };
        git_dir.join("lfs/objects").join(&self.oid[..2]).join(&self.oid[2..4]).join(&self.oid)
    }
}

/// Overwrites each pointer file in `files` with its content, downloading what `cache` lacks.
pub async fn replace_pointers(
    remote: &Remote,
    cache: &Path,
    files: &[(PathBuf, Pointer)],
) -> Result<()> {
    let mut missing = BTreeMap::new();
    for (_, pointer) in files {
        let stored = pointer.content_path(&remote.location, cache).metadata();
        if !stored.is_ok_and(|stored| stored.len() == pointer.size) {
            missing.insert(&pointer.oid, pointer);
        }
    }
    let missing: Vec<_> = missing.into_values().collect();
    if let (Some(origin), Some(slug)) = (remote.location.origin(), remote.location.slug()) {
        // `.lfsconfig` is not read, so that a commit cannot choose where the token is sent.
        let endpoint = format!("{origin}/{slug}.git/info/lfs/objects/batch");
        for batch in missing.chunks(BATCH_SIZE) {
            let downloaded = download(remote, &endpoint, batch, cache).await;
            downloaded.with_context(|| format!("cannot fetch LFS content from {endpoint}"))?;
        }
    }
    for (path, pointer) in files {
        let name = path.file_name().unwrap_or_default().display();
        let content = pointer.content_path(&remote.location, cache);
        copy_content(&content, path, pointer.size).await.with_context(|| {
            format!("the LFS content of {name} is missing: run `git lfs push --all`")
        })?;
    }
    Ok(())
}

async fn copy_content(from: &Path, to: &Path, size: u64) -> Result<()> {
    let mut content = tokio::fs::File::open(from).await?;
    let mut file = tokio::fs::File::create(to).await?;
    ensure!(tokio::io::copy(&mut content, &mut file).await? == size, "it has the wrong size");
    Ok(file.flush().await?)
}

/// A response from the LFS batch API.
#[derive(Deserialize)]
struct Batch {
    objects: Vec<Object>,
}

#[derive(Deserialize)]
struct Object {
    oid: String,
    actions: Option<Actions>,
    error: Option<ServerError>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ServerError {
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

/// Downloads the content of one batch of pointers into `cache`.
async fn download(
    remote: &Remote,
    endpoint: &str,
    pointers: &[&Pointer],
    cache: &Path,
) -> Result<()> {
    let client = remote
        .egress
        .client_builder()
        .user_agent("git-lfs/cutover")
        .read_timeout(READ_TIMEOUT)
        .build()?;
    let authenticate = |request: reqwest::RequestBuilder| match &remote.http_credentials {
        Some((user, token)) => request.basic_auth(user, Some(token)),
        None => request,
    };
    let body = json!({"operation": "download", "transfers": ["basic"], "objects": pointers});
    let request =
        client.post(endpoint).header("accept", MEDIA_TYPE).header("content-type", MEDIA_TYPE);
    let response = authenticate(request).body(body.to_string()).send().await?;
    let status = response.status();
    if !status.is_success() {
        let message = response.json::<ServerError>().await.unwrap_or_default().message;
        let advice = match status.as_u16() {
            401 | 403 => {
                ". If it needs a token that can read the repository, give one with \
                 --forge-token-file"
            }
            _ => "",
        };
        bail!("it answered {status} {}{advice}", text::shorten(&message, 300));
    }
    let batch: Batch = response.json().await?;
    tokio::fs::create_dir_all(cache).await?;
    for Object { oid, actions, error } in batch.objects {
        if let Some(ServerError { code, message }) = error.filter(|error| error.code != 404) {
            bail!("it refused a file with {code} {}", text::shorten(&message, 300));
        }
        let pointer = pointers.iter().find(|pointer| pointer.oid == oid);
        let (Some(pointer), Some(link)) = (pointer, actions.and_then(|actions| actions.download))
        else {
            continue;
        };
        remote.egress.check_literal(&link.href)?;
        let headers = link.header.unwrap_or_default();
        let is_same_origin =
            Some(link.href.origin().ascii_serialization()) == remote.location.origin();
        let mut request = client.get(link.href);
        if is_same_origin && !headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"))
        {
            request = authenticate(request);
        }
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        // A download's URL is often signed, so it stays out of the log.
        let response = request.send().await.and_then(reqwest::Response::error_for_status);
        save(response.map_err(reqwest::Error::without_url)?, pointer, cache).await?;
    }
    Ok(())
}

/// Writes a download into `cache`, if its digest matches the pointer.
async fn save(mut response: reqwest::Response, pointer: &Pointer, cache: &Path) -> Result<()> {
    let (file, temp_path) = tempfile::NamedTempFile::new_in(cache)?.into_parts();
    let mut file = tokio::fs::File::from_std(file);
    let mut digest = Sha256::new();
    let mut size = 0;
    while let Some(chunk) = response.chunk().await.map_err(reqwest::Error::without_url)? {
        if size > pointer.size {
            break;
        }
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
    Ok(temp_path.persist(cache.join(&pointer.oid))?)
}
