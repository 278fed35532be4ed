//! A machine over SSH. One connection carries its commands, its files, and tunnels to its sockets.

mod backoff;
mod exec;
mod link;
mod login;
mod shell;
mod tunnel;

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use link::Link;
use login::Login;
pub use login::UnpinnedKey;
use tokio::sync::Semaphore;

use super::{Address, Connection, Host, Input, LARGEST_READ, Sink, script};
use crate::model::SshLogin;

/// sshd allows ten sessions on a connection by default. Tunnels do not count.
const MOST_COMMANDS: usize = 8;

pub struct Ssh {
    link: Link,
    commands: Semaphore,
}

impl Ssh {
    pub fn new(
        via: Arc<dyn Host>,
        login: &SshLogin,
        identity: &str,
        host_key: Option<String>,
    ) -> Result<Self> {
        Ok(Self::on(Link::new(via, Arc::new(Login::new(login, identity, host_key)?))))
    }

    fn on(link: Link) -> Self {
        Self { link, commands: Semaphore::new(MOST_COMMANDS) }
    }

    fn user(&self) -> &str {
        &self.link.login.address.user
    }
}

#[async_trait]
impl Host for Ssh {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        self.tunnel(address).await
    }

    async fn exec(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32> {
        self.run(command, input, sink).await
    }

    async fn link(&self, dir: &Path, links: &[(String, String)]) -> Result<()> {
        let steps = r#"cd "$1"; shift
        while [ $# != 0 ]; do [ "$(readlink -- "$1")" = "$2" ] || ln -sfn -- "$2" "$1"; shift 2; done"#;
        let (dir, names) =
            (dir.to_string_lossy(), links.iter().flat_map(|(name, target)| [name, target]));
        let arguments: Vec<_> = [&*dir].into_iter().chain(names.map(String::as_str)).collect();
        script(self, steps, &arguments, &[][..]).await.map(drop)
    }

    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()> {
        // The length is checked, because a link that breaks looks like the end of the input.
        let steps = r#"umask 022; mkdir -p "${1%/*}"; draft=$(mktemp "$1.XXXXXX"); trap 'rm -f "$draft"' EXIT
            cat >"$draft"; [ "$(wc -c <"$draft")" = "$3" ]; chmod "$2" "$draft"; sync "$draft"; mv -f "$draft" "$1"; sync "${1%/*}""#;
        let arguments =
            [&*path.to_string_lossy(), &format!("{mode:o}"), &content.len().to_string()];
        script(self, steps, &arguments, content)
            .await
            .map(drop)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>> {
        let steps = r#"[ -e "$1" ] || exit 0; wc -c <"$1"; tail -c "+$2" "$1" | head -c "$3""#;
        let arguments = [
            &*path.to_string_lossy(),
            &offset.saturating_add(1).min(1 << 62).to_string(),
            &LARGEST_READ.to_string(),
        ];
        let mut answer = script(self, steps, &arguments, &[][..]).await?;
        let Some(end) = answer.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let content = answer.split_off(end + 1);
        Ok(Some((String::from_utf8_lossy(&answer).trim().parse()?, content)))
    }

    async fn truncate(&self, path: &Path) -> Result<()> {
        script(self, r#": >"$1""#, &[&path.to_string_lossy()], &[][..]).await.map(drop)
    }

    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()> {
        let arguments = [&*path.to_string_lossy(), &format!("{mode:o}"), self.user()];
        script(self, r#"install -d -m "$2" -o "$3" "$1""#, &arguments, &[][..]).await.map(drop)
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        script(self, r#"rm -rf -- "$1""#, &[&path.to_string_lossy()], &[][..]).await.map(drop)
    }

    fn is_root(&self) -> bool {
        self.user() == "root"
    }

    fn disconnect_count(&self) -> u64 {
        self.link.disconnect_count()
    }

    fn retry_login(&self) {
        self.link.retry_login();
    }

    fn dedicated(&self) -> Arc<dyn Host> {
        Arc::new(Self::on(self.link.another()))
    }
}
