//! Exports only the top layers of an image from the local Docker daemon.
//!
//! `docker save` writes out the whole image before it sends a byte. A push, however, does not read
//! a layer that the registry says it has. So for the length of one push, Cutover acts as a registry
//! on loopback that claims to have every layer but the wanted ones.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{Seek, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::response::Builder as ResponseBuilder;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use super::client::Docker;
use super::credentials::RegistryCredentials;

const MAX_MANIFEST_BYTES: usize = 4 << 20;
const DIGEST_HEADER: &str = "docker-content-digest";
/// The port is reused, because Docker asks whether a registry has a small layer only if it has
/// pushed that layer to the same name before.
static PORT: AtomicU16 = AtomicU16::new(0);
/// The repository's name is random, which keeps the machine's other users out of the registry.
static REPOSITORY: LazyLock<String> =
    LazyLock::new(|| format!("cutover-{}", uuid::Uuid::now_v7().simple()));

/// An image's configuration and some of its layers.
pub struct PartialImage {
    tag: String,
    config: File,
    /// The layers from the bottom up. A skipped layer has no file.
    layers: Vec<Option<File>>,
}

/// Exports the image with this `id` and `tag` without its first `skipped` layers, into temporary
/// files in `dir`.
pub async fn export(
    docker: &Docker,
    id: &str,
    tag: &str,
    skipped: usize,
    dir: &Path,
) -> Result<PartialImage> {
    let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, PORT.load(Relaxed))).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
    };
    let address = listener.local_addr()?;
    PORT.store(address.port(), Relaxed);
    let registry = Arc::new(Mutex::new(Registry {
        dir: dir.into(),
        missing: [id.to_owned()].into(),
        ..Registry::default()
    }));
    let docker = docker.clone();
    let id = id.to_owned();
    let tag = RegistryCredentials::with_default_tag(tag);
    let name = format!("{address}/{}:image", *REPOSITORY);
    // Spawned so that the temporary name is removed even if the caller is cancelled.
    let exported = tokio::spawn(async move {
        let pushed = tokio::select! {
            pushed = push(&docker, &id, &name, skipped, &registry) => pushed,
            () = serve(&listener, &registry) => {
                Err(anyhow::anyhow!("cannot accept Docker's connection"))
            }
        };
        docker.untag(&name).await?;
        pushed.map(|(config, layers)| PartialImage { tag, config, layers })
    });
    exported.await?
}

/// Pushes the image, and returns its configuration and its layers. Only a push reveals the digests
/// of the wanted layers, so it takes a second push to get any that Docker did not send at first.
async fn push(
    docker: &Docker,
    id: &str,
    name: &str,
    skipped: usize,
    registry: &Mutex<Registry>,
) -> Result<(File, Vec<Option<File>>)> {
    for _ in 0..2 {
        docker.push(id, name).await?;
        let Registry { missing, files, manifest, .. } = &mut *registry.lock().await;
        let listed = manifest["layers"].as_array().context("Docker sent no manifest")?;
        let wanted: Vec<_> =
            listed.iter().skip(skipped).filter_map(|layer| layer["digest"].as_str()).collect();
        if wanted.iter().all(|digest| files.contains_key(*digest)) {
            let mut layers: Vec<_> = (0..skipped).map(|_| None).collect();
            for digest in wanted {
                layers.push(Some(files[digest].try_clone()?));
            }
            return Ok((files.remove(id).context("Docker sent no configuration")?, layers));
        }
        missing.extend(wanted.into_iter().map(String::from));
    }
    bail!("Docker did not send every layer")
}

impl PartialImage {
    /// Writes an archive for `docker load`. The layers are already compressed.
    pub fn pack(self, writer: impl Write) -> Result<()> {
        let names: Vec<_> = (0..self.layers.len()).map(|number| format!("{number}.tar")).collect();
        let manifest =
            json!([{"Config": "config.json", "RepoTags": [self.tag], "Layers": names}]).to_string();
        let mut archive = tar::Builder::new(std::io::BufWriter::with_capacity(64 << 10, writer));
        let mut header = tar::Header::new_gnu();
        header.set_mode(0o644);
        header.set_size(manifest.len() as u64);
        archive.append_data(&mut header, "manifest.json", manifest.as_bytes())?;
        let layers =
            names.iter().zip(self.layers).filter_map(|(name, file)| Some((name.as_str(), file?)));
        for (name, mut file) in layers.chain([("config.json", self.config)]) {
            file.rewind()?;
            archive.append_file(name, &mut file)?;
        }
        Ok(archive.into_inner()?.flush()?)
    }
}

/// The state of the registry.
#[derive(Default)]
struct Registry {
    dir: PathBuf,
    /// The digests that the registry reports as missing. It claims to have all others.
    missing: HashSet<String>,
    /// The blobs, by upload number while they are arriving, and then by digest.
    files: HashMap<String, File>,
    upload_count: u32,
    manifest: Value,
}

async fn serve(listener: &TcpListener, registry: &Arc<Mutex<Registry>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).ok();
        let registry = registry.clone();
        let service = service_fn(move |request| handle(registry.clone(), request));
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// Handles the part of the registry API that a push uses.
async fn handle(
    registry: Arc<Mutex<Registry>>,
    request: Request<Incoming>,
) -> Result<Response<Empty<Bytes>>> {
    let (head, body) = request.into_parts();
    let path = head.uri.path().strip_prefix(&format!("/v2/{}/", *REPOSITORY)).unwrap_or_default();
    let path: Vec<_> = path.split('/').collect();
    let response = match (head.method.as_str(), &path[..]) {
        ("GET", _) if head.uri.path() == "/v2/" => {
            status(200).header("docker-distribution-api-version", "registry/2.0")
        }
        ("HEAD", ["blobs", digest]) => registry.lock().await.check_blob(digest)?,
        ("POST", ["blobs", "uploads", ""]) => registry.lock().await.start_upload()?,
        ("PATCH" | "PUT", ["blobs", "uploads", number]) => {
            continue_upload(&registry, number, head.uri.query().unwrap_or_default(), body).await?
        }
        ("PUT", ["manifests", _]) => put_manifest(&registry, body).await?,
        _ => status(404),
    };
    Ok(response.body(Empty::new())?)
}

impl Registry {
    fn check_blob(&self, digest: &str) -> Result<ResponseBuilder> {
        let length = match self.files.get(digest) {
            Some(file) => file.metadata()?.len(),
            None if self.missing.contains(digest) => return Ok(status(404)),
            None => 1,
        };
        Ok(status(200).header("content-length", length).header(DIGEST_HEADER, digest))
    }

    fn start_upload(&mut self) -> Result<ResponseBuilder> {
        self.upload_count += 1;
        let number = self.upload_count.to_string();
        self.files.insert(number.clone(), tempfile::tempfile_in(&self.dir)?);
        Ok(upload_in_progress(&number, 0))
    }
}

/// Appends `body` to an upload. A `digest` in the query marks the upload as complete.
async fn continue_upload(
    registry: &Mutex<Registry>,
    number: &str,
    query: &str,
    mut body: Incoming,
) -> Result<ResponseBuilder> {
    let file = registry.lock().await.files.remove(number).context("there is no such upload")?;
    let mut file = tokio::fs::File::from_std(file);
    while let Some(frame) = body.frame().await {
        file.write_all(frame?.data_ref().map_or(&[], |data| data)).await?;
    }
    file.flush().await?;
    let file = file.into_std().await;

    let digest = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "digest");
    let (name, response) = match digest {
        Some((_, digest)) => (digest.to_string(), status(201).header(DIGEST_HEADER, &*digest)),
        None => (number.to_string(), upload_in_progress(number, file.metadata()?.len())),
    };
    registry.lock().await.files.insert(name, file);
    Ok(response)
}

async fn put_manifest(registry: &Mutex<Registry>, body: Incoming) -> Result<ResponseBuilder> {
    let body = Limited::new(body, MAX_MANIFEST_BYTES).collect().await;
    let manifest = body.map_err(anyhow::Error::from_boxed)?.to_bytes();
    registry.lock().await.manifest = serde_json::from_slice(&manifest)?;
    let digest = format!("sha256:{}", hex::encode(Sha256::digest(&manifest)));
    Ok(status(201).header(DIGEST_HEADER, digest))
}

fn upload_in_progress(number: &str, length: u64) -> ResponseBuilder {
    status(202)
        .header("location", format!("/v2/{}/blobs/uploads/{number}", *REPOSITORY))
        .header("range", format!("0-{}", length.saturating_sub(1)))
}

fn status(code: u16) -> ResponseBuilder {
    Response::builder().status(code)
}
