//! Runs a job's script in its container.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bollard::models::{HostConfigLogConfig, Mount, MountType};
use bollard::query_parameters::AttachContainerOptions;
use futures_util::future::try_join_all;
use sha2::{Digest, Sha256};

use super::network::Network;
use super::services;
use super::workspace::{self, User, WORKSPACE};
use crate::host::docker::{Docker, api_error};
use crate::host::{Dialer, Output};
use crate::model::{Script, Variables};
use crate::pipeline::Sidecar;
use crate::runtime::container_io;

/// A script to run in a container, with its files, caches and services.
pub struct Job<'a> {
    /// The name of the job's container. Its services and its network are labelled with it.
    pub name: String,
    pub image: &'a str,
    pub script: &'a Script,
    pub env: Variables,
    /// A checkout to copy into the container, and the folder in it where the script starts.
    pub checkout: Option<(&'a Path, &'a str)>,
    /// The folders whose content is kept between jobs.
    pub caches: &'a [String],
    /// Jobs with the same scope share their caches. With no scope, nothing is kept.
    pub cache_scope: Option<String>,
    /// The containers that run beside the job, by host name.
    pub services: &'a BTreeMap<String, Sidecar>,
    /// An instance of the app, which the job can reach at `CUTOVER_INSTANCE_URL`.
    pub instance: Option<Dialer>,
}

impl Job<'_> {
    /// Runs the script, and returns its exit code. Call [`remove`](super::remove) afterwards,
    /// whatever the result.
    pub async fn run(&self, docker: &Docker, out: &dyn Output) -> Result<i64> {
        let config = docker.ensure_image(self.image, out).await?.config.unwrap_or_default();
        let network = Network::create(docker, &self.name).await?;
        let services = self.services.iter();
        try_join_all(
            services.map(|(alias, sidecar)| services::start(&network, alias, sidecar, out)),
        )
        .await?;

        let mut env = self.env.clone();
        // The tunnel stays open until the job has ended.
        let tunnel = match &self.instance {
            Some(dialer) => Some(network.tunnel(dialer.clone()).await?),
            None => None,
        };
        if let Some(tunnel) = &tunnel {
            env.insert("CUTOVER_INSTANCE_URL".into(), format!("http://{}", tunnel.address));
        }

        let workdir = match self.checkout {
            Some((_, dir)) => Path::new(WORKSPACE).join(dir),
            None => config.working_dir.filter(|dir| !dir.is_empty()).unwrap_or("/".into()).into(),
        };
        let caches: Vec<PathBuf> =
            self.caches.iter().map(|path| workdir.join(path).components().collect()).collect();
        let mut body = network.container_body(self.image, &env);
        body.working_dir = Some(workdir.to_string_lossy().into());
        let host = body.host_config.get_or_insert_default();
        host.mounts = Some(self.cache_mounts(docker, &caches).await?);
        // The output is streamed, so Docker need not write it to disk as well.
        host.log_config = Some(HostConfigLogConfig { typ: Some("none".into()), config: None });

        let user = User::parse(config.user.as_deref().unwrap_or_default());
        let prepare = || async {
            let checkout = self.checkout.map(|(checkout, _)| checkout);
            workspace::upload(docker, &self.name, checkout, &caches, user).await?;
            let options = AttachContainerOptions {
                stream: true,
                stdout: true,
                stderr: true,
                ..Default::default()
            };
            docker.api.attach_container(&self.name, Some(options)).await.map_err(api_error)
        };
        let attached =
            container_io::launch(docker, &self.name, body, self.script.text(), prepare).await?;
        container_io::follow(docker, &self.name, attached.output, out).await
    }

    /// A volume mount for each cache folder. Named volumes are created if they are missing.
    async fn cache_mounts(&self, docker: &Docker, caches: &[PathBuf]) -> Result<Vec<Mount>> {
        let mut mounts = Vec::new();
        for path in caches.iter().map(|path| path.to_string_lossy()) {
            // An anonymous volume starts empty, and is removed with its container.
            let mut source = None;
            if let Some(scope) = &self.cache_scope {
                let path_hash = hex::encode(&Sha256::digest(path.as_bytes())[..6]);
                let name = format!("cutover-cache-{scope}-{path_hash}");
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
}
