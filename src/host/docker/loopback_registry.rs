//! Gets an image's last layers out of this machine's Docker, without the others.
//!
//! `docker save` writes out the whole image before it sends a byte. A push does not read a layer that
//! the registry says it has, so for the length of one push Cutover is a registry on loopback that has all.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{Seek, Write};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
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

use super::{Docker, RegistryCredentials};

const LARGEST_MANIFEST: usize = 4 << 20;
/// Docker asks about a small layer only if it has pushed it to the same name before, so the port is reused.
static PORT: AtomicU16 = AtomicU16::new(0);
/// The name is also what keeps the machine's other users out.
static REPOSITORY: LazyLock<String> =
    LazyLock::new(|| format!("cutover-{}", uuid::Uuid::now_v7().simple()));

#[derive(Default)]
struct Registry {
    dir: PathBuf,
    /// The digests that it admits to lacking.
    lacking: HashSet<String>,
    /// By their number while they arrive, and then by their digest.
    files: HashMap<String, File>,
    uploads: u32,
    manifest: Value,
}

/// An image's configuration and its layers, of which those that were not wanted have no file.
pub struct Parts {
    tag: String,
    config: File,
    layers: Vec<Option<File>>,
}

/// All of the image with this id and tag but its first `skipped` layers.
pub async fn take(
    docker: &Docker,
    id: &str,
    tag: &str,
    skipped: usize,
    dir: &Path,
) -> Result<Parts> {
    let listener = match TcpListener::bind((Ipv4Addr::LOCALHOST, PORT.load(Relaxed))).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?,
    };
    let address = listener.local_addr()?;
    PORT.store(address.port(), Relaxed);
    let registry = Arc::new(Mutex::new(Registry {
        dir: dir.into(),
        lacking: [id.to_owned()].into(),
        ..Registry::default()
    }));
    let (docker, id, tag, name) = (
        docker.clone(),
        id.to_owned(),
        RegistryCredentials::in_full(tag),
        format!("{address}/{}:image", *REPOSITORY),
    );
    // A task of its own, so that the name is removed even if the caller is cancelled.
    let taken = tokio::spawn(async move {
        let parts = tokio::select! {
            parts = push(&docker, &id, &name, skipped, &registry) => parts,
            () = serve(&listener, &registry) => Err(anyhow::anyhow!("cannot accept Docker's connection")),
        };
        docker.untag(&name).await?;
        parts.map(|(config, layers)| Parts { tag, config, layers })
    });
    taken.await?
}

/// Which digests the wanted layers have is known only from a push. So one that Docker did not send takes a second.
async fn push(
    docker: &Docker,
    id: &str,
    name: &str,
    skipped: usize,
    registry: &Mutex<Registry>,
) -> Result<(File, Vec<Option<File>>)> {
    for _ in 0..2 {
        docker.push(id, name).await?;
        let Registry { lacking, files, manifest, .. } = &mut *registry.lock().await;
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
        lacking.extend(wanted.into_iter().map(String::from));
    }
    bail!("Docker did not send every layer")
}

async fn serve(listener: &TcpListener, registry: &Arc<Mutex<Registry>>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).ok();
        let registry = registry.clone();
        let service = service_fn(move |request| answer(registry.clone(), request));
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    registry: Arc<Mutex<Registry>>,
    request: Request<Incoming>,
) -> Result<Response<Empty<Bytes>>> {
    let (head, mut body) = request.into_parts();
    let (base, status) =
        (format!("/v2/{}/", *REPOSITORY), |code: u16| Response::builder().status(code));
    let path: Vec<_> = head.uri.path().strip_prefix(&base).unwrap_or_default().split('/').collect();
    let uploading = |number: &str, length: u64| {
        let location = format!("{base}blobs/uploads/{number}");
        status(202)
            .header("location", location)
            .header("range", format!("0-{}", length.saturating_sub(1)))
    };
    let response = match (head.method.as_str(), &path[..]) {
        ("GET", _) if head.uri.path() == "/v2/" => {
            status(200).header("docker-distribution-api-version", "registry/2.0")
        }
        ("HEAD", ["blobs", digest]) => {
            let Registry { lacking, files, .. } = &*registry.lock().await;
            match files.get(*digest) {
                None if lacking.contains(*digest) => status(404),
                file => {
                    let length =
                        file.map_or(Ok(1), |file| file.metadata().map(|about| about.len()))?;
                    status(200)
                        .header("content-length", length)
                        .header("docker-content-digest", *digest)
                }
            }
        }
        ("POST", ["blobs", "uploads", ""]) => {
            let Registry { dir, files, uploads, .. } = &mut *registry.lock().await;
            *uploads += 1;
            files.insert(uploads.to_string(), tempfile::tempfile_in(dir)?);
            uploading(&uploads.to_string(), 0)
        }
        ("PATCH" | "PUT", ["blobs", "uploads", number]) => {
            let file =
                registry.lock().await.files.remove(*number).context("there is no such upload")?;
            let mut file = tokio::fs::File::from_std(file);
            while let Some(frame) = body.frame().await {
                file.write_all(frame?.data_ref().map_or(&[], |data| data)).await?;
            }
            file.flush().await?;
            let (file, query) = (file.into_std().await, head.uri.query().unwrap_or_default());
            let (name, response) =
                match form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "digest") {
                    Some((_, digest)) => {
                        (digest.to_string(), status(201).header("docker-content-digest", &*digest))
                    }
                    None => (number.to_string(), uploading(number, file.metadata()?.len())),
                };
            registry.lock().await.files.insert(name, file);
            response
        }
        ("PUT", ["manifests", _]) => {
            let manifest = Limited::new(body, LARGEST_MANIFEST)
                .collect()
                .await
                .map_err(anyhow::Error::from_boxed)?
                .to_bytes();
            registry.lock().await.manifest = serde_json::from_slice(&manifest)?;
            status(201).header(
                "docker-content-digest",
                format!("sha256:{}", hex::encode(Sha256::digest(&manifest))),
            )
        }
        _ => status(404),
    };
    Ok(response.body(Empty::new())?)
}

impl Parts {
    /// As an archive for `docker load`. The layers are compressed already.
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
