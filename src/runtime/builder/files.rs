//! Serves the Dockerfile and the context to BuildKit, by the protocol that `docker build` uses.
//!
//! BuildKit opens one call for each folder that it wants. We list the folder, one STAT packet for
//! each entry and an empty one at the end. It asks for files by their number in that list, and
//! each is sent as DATA packets and an empty one. Its FIN is echoed.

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

/// The name under which the Dockerfile is served, whatever its own.
pub const DOCKERFILE: &str = "Dockerfile";
const IGNORE_FILE: &str = ".dockerignore";
const CHUNK: usize = 64 << 10;
/// Go's file modes, which differ from Unix's.
const GO_FOLDER: u32 = 1 << 31;
const GO_SYMLINK: u32 = 1 << 27;

type Packets = mpsc::Sender<Result<Packet, Status>>;

pub struct Files {
    dockerfile: Arc<[Entry]>,
    context: Arc<[Entry]>,
    _written: tempfile::TempPath,
}

impl Files {
    pub fn gather(context: &Path, dockerfile: &str, ignore_file: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| {
            Ignore::parse(&text::decode(&std::fs::read(path)?).map_err(|mistake| anyhow!(mistake))?)
        };
        let ignore = ignore_file.map(read).transpose().context(IGNORE_FILE)?.unwrap_or_default();
        let entries = context::list(context, &ignore)?;
        if let Some(entry) = entries.iter().find(|entry| entry.name.to_str().is_none()) {
            bail!(
                "BuildKit cannot take {:?}, whose name is not UTF-8: rename or ignore it",
                entry.name
            );
        }
        let written = tempfile::NamedTempFile::new()?.into_temp_path();
        std::fs::write(&written, dockerfile)?;
        let dockerfile = Entry {
            name: DOCKERFILE.into(),
            source: written.to_path_buf(),
            metadata: written.metadata()?,
        };
        Ok(Self { dockerfile: [dockerfile].into(), context: entries.into(), _written: written })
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
        // More than was asked for does no harm, but the whole context is too much for one file.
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
        let (packets, sent) = mpsc::channel(16);
        tokio::spawn(async move {
            let served = tokio::try_join!(
                list(&entries, &packets),
                answer(&entries, request.into_inner(), &packets)
            );
            if let Err(error) = served {
                packets.send(Err(Status::internal(format!("{error:#}")))).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(sent)))
    }

    async fn tar_stream(
        &self,
        _: Request<Streaming<Packet>>,
    ) -> Result<Response<Self::TarStreamStream>, Status> {
        super::session::not_offered()
    }
}

async fn send(packets: &Packets, kind: PacketType, packet: Packet) -> Result<()> {
    packets
        .send(Ok(Packet { r#type: kind.into(), ..packet }))
        .await
        .ok()
        .context("BuildKit hung up")
}

async fn list(entries: &[Entry], packets: &Packets) -> Result<()> {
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
            stat.mode |= GO_FOLDER;
        } else {
            stat.size = metadata.len().try_into()?;
        }
        if metadata.is_symlink() {
            stat.mode |= GO_SYMLINK;
            stat.linkname = source.read_link()?.to_string_lossy().into();
        }
        send(packets, PacketType::PacketStat, Packet { stat: Some(stat), ..Default::default() })
            .await?;
    }
    send(packets, PacketType::PacketStat, Packet::default()).await
}

async fn answer(
    entries: &[Entry],
    mut requests: Streaming<Packet>,
    packets: &Packets,
) -> Result<()> {
    while let Some(request) = requests.message().await? {
        match request.r#type() {
            PacketType::PacketReq => {
                let entry =
                    entries.get(request.id as usize).filter(|entry| entry.metadata.is_file());
                let mut file = tokio::fs::File::open(
                    &entry.context("BuildKit asked for a file that was not listed")?.source,
                )
                .await?;
                loop {
                    let mut data = Vec::with_capacity(CHUNK);
                    let read = file.read_buf(&mut data).await?;
                    send(
                        packets,
                        PacketType::PacketData,
                        Packet { id: request.id, data, ..Default::default() },
                    )
                    .await?;
                    if read == 0 {
                        break;
                    }
                }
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
