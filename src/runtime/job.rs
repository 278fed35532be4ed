//! A repository's own commands, in a container with no host mount and no Docker socket.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bollard::models::{
    ContainerCreateBody, EndpointSettings, HealthStatusEnum, HostConfig, HostConfigLogConfig,
    Mount, MountType, NetworkCreateRequest, NetworkingConfig,
};
use bollard::query_parameters::{
    AttachContainerOptions, ListNetworksOptions, UploadToContainerOptions,
};
use futures_util::future::try_join_all;
use sha2::{Digest, Sha256};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::io::{ReaderStream, SyncIoBridge};
use tokio_util::task::AbortOnDropHandle;

use super::builder::context::{self, Entry};
use super::{assignments, shell_command, task};
use crate::host::docker::{self, Docker, api_error, optional};
use crate::host::{self, Dialer, Output};
use crate::model::{Script, Variables};
use crate::pipeline::Sidecar;

pub const WORKSPACE: &str = "/workspace";
const READY_POLL: Duration = Duration::from_millis(200);

pub struct Job<'a> {
    /// Names the job's container and its network, which it shares only with its services.
    pub name: String,
    pub image: &'a str,
    pub script: &'a Script,
    pub env: Variables,
    /// A checkout to copy into the container, and the folder in it to start in.
    pub checkout: Option<(&'a Path, &'a str)>,
    pub caches: &'a [String],
    /// Jobs with the same scope share a cache folder's content. With none, nothing is kept.
    pub cache_scope: Option<String>,
    pub services: &'a BTreeMap<String, Sidecar>,
    /// An instance, for the job to reach at `CUTOVER_INSTANCE_URL`.
    pub instance: Option<Dialer>,
}

impl Job<'_> {
    /// Returns the script's exit code. Call [`remove`] afterwards, however this ends.
    pub async fn run(&self, docker: &Docker, out: &dyn Output) -> Result<i64> {
        let config = docker.ensure_image(self.image, out).await?.config.unwrap_or_default();
        let labels = Some(docker.labels(&[("job", &self.name)]));
        let network =
            NetworkCreateRequest { name: self.name.clone(), labels, ..Default::default() };
        docker.api.create_network(network).await.map_err(api_error)?;
        try_join_all(
            self.services
                .iter()
                .map(|(alias, sidecar)| self.start_service(docker, alias, sidecar, out)),
        )
        .await?;

        let workdir = match self.checkout {
            Some((_, dir)) => Path::new(WORKSPACE).join(dir),
            None => config.working_dir.filter(|dir| !dir.is_empty()).unwrap_or("/".into()).into(),
        };
        let caches: Vec<PathBuf> =
            self.caches.iter().map(|path| workdir.join(path).components().collect()).collect();
        let mut env = self.env.clone();
        let mut _tunnel = None;
        if let Some(dialer) = &self.instance {
            let (address, task) = self.tunnel(docker, dialer.clone()).await?;
            env.insert("CUTOVER_INSTANCE_URL".into(), format!("http://{address}"));
            _tunnel = Some(task);
        }
        let mut body = self.body(docker, self.image, &env);
        body.working_dir = Some(workdir.to_string_lossy().into());
        let host = body.host_config.get_or_insert_default();
        host.mounts = Some(self.cache_mounts(docker, &caches).await?);
        // The output is read as it comes, so Docker need not write it to disk as well.
        host.log_config = Some(HostConfigLogConfig { typ: Some("none".into()), config: None });

        let as_root = matches!(
            config.user.as_deref().unwrap_or_default().split(':').next(),
            Some("" | "root" | "0")
        );
        let prepare = || async {
            self.upload(docker, &caches, as_root).await?;
            let options = AttachContainerOptions {
                stream: true,
                stdout: true,
                stderr: true,
                ..Default::default()
            };
            docker.api.attach_container(&self.name, Some(options)).await.map_err(api_error)
        };
        let attached = task::launch(docker, &self.name, body, self.script.text(), prepare).await?;
        task::follow(docker, &self.name, attached.output, out).await
    }

    /// Listens at this machine's address on the job's network, and passes connections on to `door`.
    async fn tunnel(
        &self,
        docker: &Docker,
        dialer: Dialer,
    ) -> Result<(SocketAddr, AbortOnDropHandle<()>)> {
        let network = docker.api.inspect_network(&self.name, None).await.map_err(api_error)?;
        let gateway = network
            .ipam
            .and_then(|ipam| ipam.config?.into_iter().next()?.gateway)
            .context("the job's network has no gateway")?;
        let listener = TcpListener::bind((gateway, 0)).await;
        let listener = listener.context(
            "a stage can reach the new instance only when the builder is on Cutover's machine",
        )?;
        let address = listener.local_addr()?;
        let serve = async move {
            let mut open = JoinSet::new();
            while let Ok((mut from, _)) = listener.accept().await {
                let dialer = dialer.clone();
                while open.try_join_next().is_some() {}
                open.spawn(async move {
                    tokio::io::copy_bidirectional(&mut from, &mut dialer.open().await?).await
                });
            }
        };
        Ok((address, AbortOnDropHandle::new(tokio::spawn(serve))))
    }

    fn body(&self, docker: &Docker, image: &str, env: &Variables) -> ContainerCreateBody {
        let host = HostConfig {
            network_mode: Some(self.name.clone()),
            log_config: docker.log_config(),
            ulimits: docker.ulimits(),
            ..Default::default()
        };
        ContainerCreateBody {
            image: Some(image.into()),
            env: Some(assignments(env)),
            labels: Some(docker.labels(&[("job", &self.name)])),
            host_config: Some(host),
            ..Default::default()
        }
    }

    async fn cache_mounts(&self, docker: &Docker, caches: &[PathBuf]) -> Result<Vec<Mount>> {
        let mut mounts = Vec::new();
        for path in caches.iter().map(|path| path.to_string_lossy()) {
            // A volume with no name is empty, and goes with its container.
            let mut source = None;
            if let Some(scope) = &self.cache_scope {
                let name = format!(
                    "cutover-cache-{scope}-{}",
                    hex::encode(&Sha256::digest(path.as_bytes())[..6])
                );
                docker.create_volume(&name, &[("cache", scope)]).await?;
                source = Some(name);
            }
            mounts.push(Mount {
                typ: Some(MountType::VOLUME),
                source,
                target: Some(path.into()),
                ..Default::default()
            });
        }
        Ok(mounts)
    }

    /// Copies the checkout in. The files are root's, so for any other user they are made writable.
    async fn upload(&self, docker: &Docker, caches: &[PathBuf], as_root: bool) -> Result<()> {
        let checkout = self.checkout.map(|(checkout, _)| checkout.to_owned());
        let mut folders = if as_root { Vec::new() } else { caches.to_vec() };
        folders.extend(checkout.iter().map(|_| WORKSPACE.into()));
        if folders.is_empty() {
            return Ok(());
        }
        let (reader, writer) = tokio::io::duplex(256 << 10);
        let writer = SyncIoBridge::new(writer);
        let packed = tokio::task::spawn_blocking(move || {
            pack(writer, &folders, checkout.as_deref(), as_root)
        });
        let options = UploadToContainerOptions { path: "/".into(), ..Default::default() };
        let archive = bollard::body_try_stream(ReaderStream::with_capacity(reader, 64 << 10));
        let api = docker.api.clone().with_timeout(Duration::from_secs(3600));
        api.upload_to_container(&self.name, Some(options), archive).await.map_err(api_error)?;
        packed.await?.context("cannot copy the checkout")
    }

    async fn start_service(
        &self,
        docker: &Docker,
        alias: &str,
        sidecar: &Sidecar,
        out: &dyn Output,
    ) -> Result<()> {
        docker.ensure_image(&sidecar.image, out).await?;
        let name = format!("{alias}.for.{}", self.name);
        let mut body = self.body(docker, &sidecar.image, &sidecar.env);
        body.entrypoint = sidecar.run.as_ref().map(|script| shell_command(script.text()));
        let endpoint = EndpointSettings { aliases: Some(vec![alias.into()]), ..Default::default() };
        body.networking_config = Some(NetworkingConfig {
            endpoints_config: Some([(self.name.clone(), endpoint)].into()),
        });
        docker.create(&name, body).await?;
        docker.start(&name).await?;
        out.say(&format!("waiting for the service {alias}"));
        loop {
            let container = docker
                .container(&name)
                .await?
                .with_context(|| format!("the service {alias} was removed"))?;
            if let Some(code) = docker::exit_code(&container) {
                out.write(docker.last_output(&name, 30).await.as_bytes());
                bail!("the service {alias} exited with code {code}");
            }
            let health = container.state.and_then(|state| state.health?.status);
            let ready = match &sidecar.ready {
                Some(script) => {
                    let (name, command) = (&name, &shell_command(script.text()));
                    let (code, ..) = host::collect(|sink| async move {
                        task::exec(docker, name, command, &[], &sink).await
                    })
                    .await;
                    code.is_ok_and(|code| code == 0)
                }
                None => !matches!(
                    health,
                    Some(HealthStatusEnum::STARTING | HealthStatusEnum::UNHEALTHY)
                ),
            };
            if ready {
                return Ok(());
            }
            tokio::time::sleep(READY_POLL).await;
        }
    }
}

fn pack(
    writer: impl std::io::Write,
    folders: &[PathBuf],
    checkout: Option<&Path>,
    as_root: bool,
) -> Result<()> {
    let mut archive = tar::Builder::new(writer);
    let header = |kind, mode: u32, size| {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(mode & 0o777 | if as_root { 0 } else { 0o666 });
        header.set_size(size);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(u64::try_from(crate::model::Timestamp::now().0 / 1000).unwrap_or(0));
        header
    };
    for folder in folders {
        archive.append_data(
            &mut header(tar::EntryType::Directory, 0o755, 0),
            folder.strip_prefix("/")?,
            std::io::empty(),
        )?;
    }
    let entries =
        checkout.map(|checkout| context::list(checkout, &Default::default())).transpose()?;
    for Entry { name, source, metadata } in entries.into_iter().flatten() {
        let (path, mode) = (
            Path::new(&WORKSPACE[1..]).join(name),
            std::os::unix::fs::MetadataExt::mode(&metadata),
        );
        if metadata.is_symlink() {
            archive.append_link(
                &mut header(tar::EntryType::Symlink, mode, 0),
                path,
                source.read_link()?,
            )?;
        } else if metadata.is_dir() {
            archive.append_data(
                &mut header(tar::EntryType::Directory, mode, 0),
                path,
                std::io::empty(),
            )?;
        } else {
            archive.append_data(
                &mut header(tar::EntryType::Regular, mode, metadata.len()),
                path,
                std::fs::File::open(source)?,
            )?;
        }
    }
    Ok(archive.finish()?)
}

/// The names of this installation's jobs that have not been cleared.
pub async fn list(docker: &Docker) -> Result<Vec<String>> {
    let own = docker.labels(&[]).into_iter().map(|(key, value)| format!("{key}={value}"));
    let filters = Some([("label".to_owned(), own.collect())].into());
    let networks =
        docker.api.list_networks(Some(ListNetworksOptions { filters })).await.map_err(api_error)?;
    Ok(networks.into_iter().filter_map(|network| network.labels?.remove("cutover.job")).collect())
}

/// Removes the job's containers and its network, as far as they exist.
pub async fn remove(docker: &Docker, name: &str) -> Result<()> {
    let containers = docker.containers_with("job", name).await?;
    try_join_all(
        containers
            .iter()
            .filter_map(|container| container.id.as_deref())
            .map(|id| docker.remove(id)),
    )
    .await?;
    optional(docker.api.remove_network(name).await).map(drop)
}
