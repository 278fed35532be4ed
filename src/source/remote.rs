//! A remote repository: where it is, and the credentials that Cutover has for it.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail};
use git2::Direction;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::Location;
use super::connection::{Attempt, proxy};
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::CommitSha;

/// A repository to fetch from, with what is needed to connect to it.
#[derive(Clone)]
pub struct Remote {
    pub location: Location,
    /// The addresses that the repository's tenant may connect to.
    pub egress: EgressPolicy,
    /// The user name and token for HTTP.
    pub http_credentials: Option<(String, String)>,
    /// The private key for SSH.
    pub deploy_key: Option<String>,
    /// The `SHA256:…` fingerprint that an SSH host must have. Without one, `known_hosts` decides.
    pub host_key: Option<String>,
}

/// The branches that a repository advertises.
pub struct Heads {
    pub default_branch: Option<String>,
    /// The commit at the tip of each branch, by the branch's short name.
    pub branches: BTreeMap<String, CommitSha>,
}

impl Remote {
    /// Fails if the tenant's egress policy forbids the repository's location.
    pub(super) async fn check_egress(&self) -> Result<()> {
        match self.location.url() {
            Some(url) => self.egress.check(url).await,
            None if self.egress == EgressPolicy::Anywhere => Ok(()),
            None => Err(EgressDenied("a path on Cutover's machine".into()).into()),
        }
    }

    /// Opens this remote in `repo`. A redirect could bypass the egress policy, so redirects are
    /// turned off for a restricted tenant. libgit2 reads that setting only from a repository.
    pub(super) fn open_in<'r>(&self, repo: &'r git2::Repository) -> Result<git2::Remote<'r>> {
        let mut config = repo.config()?;
        let redirects = if self.egress == EgressPolicy::Anywhere { "initial" } else { "false" };
        if config.get_string("http.followRedirects").unwrap_or("initial".into()) != redirects {
            config.set_str("http.followRedirects", redirects)?;
        }
        Ok(repo.remote_anonymous(&self.location.to_string())?)
    }

    /// Lists the repository's branches, without fetching them.
    pub async fn heads(&self) -> Result<Heads> {
        self.check_egress().await?;
        let remote = self.clone();
        tokio::task::spawn_blocking(move || remote.list_heads()).await?
    }

    fn list_heads(&self) -> Result<Heads> {
        let attempt = Attempt::new(self, CancellationToken::new());
        let scratch = tempfile::tempdir()?;
        let repo = git2::Repository::init_bare(&scratch)?;
        let mut remote = self.open_in(&repo)?;
        let connection = remote
            .connect_auth(Direction::Fetch, Some(attempt.callbacks()), Some(proxy()))
            .map_err(|error| attempt.explain(&error))?;
        let heads = connection.list()?;
        let tip = |head: &git2::RemoteHead| {
            Some((branch_name(head.name())?, head.oid().to_string().parse().ok()?))
        };
        let branches: BTreeMap<_, _> = heads.iter().filter_map(tip).collect();
        let advertised = heads.iter().find_map(|head| branch_name(head.symref_target()?));
        let default_branch = advertised.or_else(|| match branches.len() {
            0 => self.unborn_branch(),
            1 => branches.keys().next().cloned(),
            _ => None,
        });
        Ok(Heads { default_branch, branches })
    }

    /// The default branch of a repository with no commits. Such a repository advertises nothing,
    /// but the `HEAD` of a local one can be read directly.
    fn unborn_branch(&self) -> Option<String> {
        let Location::Path(path) = &self.location else { return None };
        let repo = git2::Repository::open(path).ok()?;
        branch_name(repo.find_reference("HEAD").ok()?.symbolic_target().ok()??)
    }

    /// The remote for the submodule at `url`. Anyone who can commit chooses that URL, so
    /// credentials go only to the same host, and only a local repository may name a local path.
    pub(super) fn for_submodule(&self, url: &str) -> Result<Self> {
        let location = if url.starts_with("./") || url.starts_with("../") {
            self.location
                .join(url)
                .context("its URL cannot be resolved against the repository's")?
        } else {
            url.parse().map_err(|error: String| anyhow!(error))?
        };
        let location = match (self.location.url(), location.url()) {
            (Some(_), None) => bail!("its URL is a path on Cutover's machine"),
            // On the same host, use the protocol that the app has credentials for.
            (Some(own), Some(other))
                if own.host() == other.host()
                    && (own.scheme() == "ssh") != (other.scheme() == "ssh") =>
            {
                let path = format!("/{}", other.path().trim_start_matches('/'));
                self.location
                    .join(&path)
                    .context("its URL cannot be resolved against the repository's")?
            }
            _ => location,
        };
        let endpoint =
            |url: &Url| (url.scheme().to_owned(), url.host_str().map(String::from), url.port());
        if location.url().map(endpoint) == self.location.url().map(endpoint) {
            return Ok(Self { location, ..self.clone() });
        }
        Ok(Self {
            location,
            egress: self.egress,
            http_credentials: None,
            deploy_key: None,
            host_key: None,
        })
    }
}

fn branch_name(git_ref: &str) -> Option<String> {
    git_ref.strip_prefix("refs/heads/").map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_egress_policy_applies_to_an_scp_style_address() {
        let remote = Remote {
            egress: EgressPolicy::PublicOnly,
            location: "git@localhost:shop.git".parse().unwrap(),
            http_credentials: None,
            deploy_key: None,
            host_key: None,
        };
        let error = remote.check_egress().await.unwrap_err();
        assert!(error.to_string().contains("is not a public address"), "{error}");
    }

    #[test]
    fn a_submodule_gets_credentials_only_on_the_same_host() {
        let location = "https://example.com/acme/shop.git".parse().unwrap();
        let parent = Remote {
            egress: EgressPolicy::Anywhere,
            location,
            http_credentials: Some(("u".into(), "t".into())),
            deploy_key: None,
            host_key: None,
        };
        let resolve = |url| {
            parent
                .for_submodule(url)
                .map(|remote| (remote.location.to_string(), remote.http_credentials.is_some()))
        };
        for same in
            ["../lib.git", "https://example.com/acme/lib.git", "git@example.com:acme/lib.git"]
        {
            assert_eq!(resolve(same).unwrap(), ("https://example.com/acme/lib.git".into(), true));
        }
        for other in [
            "https://example.org/a.git",
            "http://example.com/a.git",
            "https://example.com:8443/a.git",
        ] {
            assert_eq!(resolve(other).unwrap(), (other.into(), false));
        }
        assert!(
            resolve("/srv/git/other.git").is_err() && resolve("file:///srv/git/other.git").is_err()
        );
    }
}
