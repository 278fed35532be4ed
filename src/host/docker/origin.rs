//! Finds out whether a daemon's copy of an image came from a registry or was built locally.

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result};
use bollard::models::ImageInspect;
use futures_util::TryStreamExt;
use serde::Deserialize;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::client::Docker;
use super::credentials::RegistryCredentials;
use super::images::is_in_containerd;

/// The annotation in which containerd lists the Docker Hub repositories that an image was pulled
/// from or pushed to.
const HUB_SOURCE: &str = "containerd.io/distribution.source.docker.io";

#[derive(Deserialize)]
struct Index {
    manifests: Option<Vec<Descriptor>>,
}

#[derive(Deserialize)]
struct Descriptor {
    #[serde(default)]
    annotations: HashMap<String, String>,
}

impl Docker {
    /// Whether `image`, which this daemon calls `name`, is from the repository in that name. If it
    /// is not, a pull could replace it with an unrelated image that has the same name.
    pub async fn is_from_registry(&self, name: &str, image: &ImageInspect) -> Result<bool> {
        let wanted = repository(name);
        if !is_in_containerd(image) {
            let mut digests = image.repo_digests.iter().flatten();
            return Ok(digests.any(|digest| repository(digest) == wanted));
        }
        // In the containerd store every image has a digest. Only an export tells where it is from.
        if RegistryCredentials::named_in(name).is_some() {
            return Ok(true);
        }
        let export = Box::pin(self.api.export_image(name).map_err(io::Error::other));
        let archive = SyncIoBridge::new(StreamReader::new(export));
        let sources = tokio::task::spawn_blocking(move || hub_sources(archive)).await?;
        let sources = sources.with_context(|| {
            format!("cannot tell where {name} came from: to pull it, name it docker.io/{name}")
        })?;
        Ok(sources.iter().any(|source| repository(source) == wanted))
    }
}

/// Reads the [`HUB_SOURCE`] annotations in an exported image.
fn hub_sources(archive: impl Read) -> Result<Vec<String>> {
    for entry in tar::Archive::new(archive).entries()? {
        let entry = entry?;
        if entry.path()? == Path::new("index.json") {
            let index: Index = serde_json::from_reader(entry)?;
            let manifests = index.manifests.iter().flatten();
            let lists = manifests.filter_map(|manifest| manifest.annotations.get(HUB_SOURCE));
            return Ok(lists.flat_map(|list| list.split(',')).map(String::from).collect());
        }
    }
    Ok(Vec::new())
}

/// An image's name without its tag or digest, and without Docker Hub's optional prefixes.
fn repository(name: &str) -> &str {
    let name = name.split_once('@').map_or(name, |(name, _)| name);
    let name = match name.rsplit_once(':') {
        Some((name, tag)) if !tag.contains('/') => name,
        _ => name,
    };
    let name = match name.split_once('/') {
        Some((host, path)) if RegistryCredentials::canonical(host) == "docker.io" => path,
        _ => name,
    };
    name.strip_prefix("library/").unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_repository_is_the_same_one() {
        for name in ["nginx", "nginx:1", "library/nginx@sha256:0", "docker.io/library/nginx:1"] {
            assert_eq!(repository(name), "nginx");
        }
        for name in ["localhost:5000/acme/shop", "localhost:5000/acme/shop:1@sha256:0"] {
            assert_eq!(repository(name), "localhost:5000/acme/shop");
        }
    }
}
