//! Serves the Dockerfile and the context to BuildKit, by the protocol that `docker build` uses.
//!
//! BuildKit opens one call for each folder that it wants. Cutover lists the folder, with one STAT
//! packet for each entry and an empty one at the end. BuildKit then requests files by their index
//! in that list. Each file is sent as DATA packets, followed by an empty one. BuildKit ends the
//! call with a FIN packet, which Cutover echoes.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use bollard::grpc::build::fsutil::types::packet::PacketType;
use bollard::grpc::build::fsutil::types::{Packet, Stat};
use bollard::grpc::build::moby::filesync::v1::file_sync_server::FileSync;
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::context::{self, Entry};
use super::ignore::Ignore;
use crate::model::text;

/// The name under which the Dockerfile is served, whatever its real name is.
pub const DOCKERFILE: &str = "Dockerfile";
const IGNORE_FILE: &str = ".dockerignore";
const CHUNK_BYTES: usize = 64 << 10;
// These are bits of Go's file mode, which differs from Unix's.
const GO_MODE_DIR: u32 = 1 << 31;
const GO_MODE_SYMLINK: u32 = 1 << 27;

type Packets = mpsc::Sender<Result<Packet, Status>>;

/// The files that one build can request.
pub struct Files {
    dockerfile: Arc<[Entry]>,
    context: Arc<[Entry]>,
    /// The Dockerfile's temporary copy, which is deleted when this is dropped.
    _temp_file: tempfile::TempPath,
}

impl Files {
    /// Lists the `context` folder, and writes the `dockerfile` text to a temporary file.
    pub fn list(context: &Path, dockerfile: &str, ignore_file: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| {
            Ignore::parse(&text::decode(&std::fs::read(path)?).map_err(|error| anyhow!(error))?)
        };
        let ignore = ignore_file.map(read).transpose().context(IGNORE_FILE)?.unwrap_or_default();
        let entries = context::list(context, &ignore)?;
        if let Some(entry) = entries.iter().find(|entry| entry.name.to_str().is_none()) {
            bail!(
                "BuildKit cannot use {:?}, whose name is not UTF-8: rename or ignore it",
                entry.name
            );
        }
        let temp_file = tempfile::NamedTempFile::new()?.into_temp_path();
        std::fs::write(&temp_file, dockerfile)?;
        let dockerfile = Entry {
            name: DOCKERFILE.into(),
            source: temp_file.to_path_buf(),
            metadata: temp_file.metadata()?,
        };
        Ok(Self { dockerfile: [dockerfile].into(), context: entries.into(), _temp_file: temp_file })
    }
}

#[async_trait::async_trait]
impl FileSync for Files {
    type DiffCopyStream = ReceiverStream<Result<Packet, Status>>;
    type TarStreamStream = Self::DiffCopyStream;

    async fn diff_copy(
        &self,
        request: Request<Streaming<Packet>>,
    ) -> Result<Response<Self::DiffCopyStream>, Status> {
        let values = |key| {
            request
                .metadata()
                .get_all(key)
                .iter()
                .filter_map(|value| value.to_str().ok())
                .collect::<Vec<_>>()
        };
        // Listing more than was requested is harmless, but wasteful if only one file is wanted.
        let entries = match (values("dir-name").as_slice(), values("followpaths").as_slice()) {
            (["dockerfile"], _) => self.dockerfile.clone(),
            (["context"], [IGNORE_FILE]) => self
                .context
                .iter()
                .filter(|entry| entry.name == Path::new(IGNORE_FILE))
                .cloned()
                .collect(),
            (["context"], _) => self.context.clone(),
            (other, _) => return Err(Status::not_found(format!("there is no folder {other:?}"))),
        };
        let (packets, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            let served = tokio::try_join!(
                send_listing(&entries, &packets),
                serve_requests(&entries, request.into_inner(), &packets)
            );
            if let Err(error) = served {
                packets.send(Err(Status::internal(format!("{error:#}")))).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn tar_stream(
        &self,
        _: Request<Streaming<Packet>>,
    ) -> Result<Response<Self::TarStreamStream>, Status> {
        Err(Status::unimplemented("Cutover does not offer this method"))
    }
}

async fn send(packets: &Packets, kind: PacketType, packet: Packet) -> Result<()> {
    packets
        .send(Ok(Packet { r#type: kind.into(), ..packet }))
        .await
        .ok()
        .context("BuildKit closed the connection")
}

async fn send_listing(entries: &[Entry], packets: &Packets) -> Result<()> {
    for Entry { name, source, metadata } in entries {
        let mut stat = Stat {
            path: name.to_string_lossy().into(),
            mode: metadata.mode() & 0o777,
            mod_time: metadata
                .mtime()
                .saturating_mul(1_000_000_000)
                .saturating_add(metadata.mtime_nsec()),
            ..Default::default()
        };
        if metadata.is_dir() {
            stat.mode |= GO_MODE_DIR;
        } else {
            stat.size = metadata.len().try_into()?;
        }
        if metadata.is_symlink() {
            stat.mode |= GO_MODE_SYMLINK;
            stat.linkname = source.read_link()?.to_string_lossy().into();
        }
        send(packets, PacketType::PacketStat, Packet { stat: Some(stat), ..Default::default() })
            .await?;
    }
    send(packets, PacketType::PacketStat, Packet::default()).await
}

async fn serve_requests(
    entries: &[Entry],
    mut requests: Streaming<Packet>,
    packets: &Packets,
) -> Result<()> {
    while let Some(request) = requests.message().await? {
        match request.r#type() {
            PacketType::PacketReq => {
                let entry =
                    entries.get(request.id as usize).filter(|entry| entry.metadata.is_file());
                let entry = entry.context("BuildKit asked for a file that was not listed")?;
                send_file(request.id, &entry.source, packets).await?;
            }
            PacketType::PacketFin => {
                return send(packets, PacketType::PacketFin, Packet::default()).await;
            }
            PacketType::PacketErr => bail!("{}", String::from_utf8_lossy(&request.data)),
            PacketType::PacketStat | PacketType::PacketData => {}
        }
    }
    Ok(())
}

async fn send_file(id: u32, path: &Path, packets: &Packets) -> Result<()> {
    let mut file = tokio::fs::File::open(path).await?;
    loop {
        let mut data = Vec::with_capacity(CHUNK_BYTES);
        let length = file.read_buf(&mut data).await?;
        send(packets, PacketType::PacketData, Packet { id, data, ..Default::default() }).await?;
        if length == 0 {
            return Ok(());
        }
    }
}
