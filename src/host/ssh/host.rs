//! Implements [`Host`] over SSH. File operations are shell scripts.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio::io::empty;
use tokio::sync::Semaphore;

use super::client::Client;
use super::login::Login;
use super::shell::{self, Privilege};
use super::{exec, tunnel};
use crate::host::address::Address;
use crate::host::interface::{Connection, Host};
use crate::host::script::script;
use crate::host::stdio::{Input, MAX_READ_BYTES, Sink};
use crate::model::SshLogin;

/// By default, sshd allows ten sessions on a connection. Tunnels do not count.
const MAX_CONCURRENT_COMMANDS: usize = 8;

/// A machine that Cutover reaches over SSH.
pub struct Ssh {
    client: Client,
    commands: Semaphore,
}

impl Ssh {
    /// Makes no connection yet. Connections are made from `via`, with the private key `identity`,
    /// and only to a host whose key has the fingerprint `host_key`.
    pub fn new(
        via: Arc<dyn Host>,
        login: &SshLogin,
        identity: &str,
        host_key: Option<String>,
    ) -> Result<Self> {
        let login = Login::new(login, identity, host_key)?;
        Ok(Self::with_client(Client::new(via, Arc::new(login))))
    }

    fn with_client(client: Client) -> Self {
        Self { client, commands: Semaphore::new(MAX_CONCURRENT_COMMANDS) }
    }

    fn user(&self) -> &str {
        &self.client.login.address.user
    }
}

#[async_trait]
impl Host for Ssh {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        tunnel::open(self, &self.client, address).await
    }

    async fn exec(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32> {
        let privilege = if self.is_root() { Privilege::AlreadyRoot } else { Privilege::Sudo };
        let line = shell::command_line(command, privilege)?;
        let _permit = self.commands.acquire().await?;
        exec::run(&self.client, line, input, sink).await
    }

    async fn create_symlinks(&self, dir: &Path, links: &[(String, String)]) -> Result<()> {
        let source = r#"cd "$1"
            shift
            while [ $# != 0 ]; do
                [ "$(readlink -- "$1")" = "$2" ] || ln -sfn -- "$2" "$1"
                shift 2
            done"#;
        let dir = dir.to_string_lossy();
        let mut arguments = vec![&*dir];
        arguments.extend(links.iter().flat_map(|(name, target)| [name.as_str(), target]));
        script(self, source, &arguments, empty()).await?;
        Ok(())
    }

    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()> {
        // The length is checked, because a broken connection looks like the end of the input.
        let source = r#"umask 022
            mkdir -p "${1%/*}"
            draft=$(mktemp "$1.XXXXXX")
            trap 'rm -f "$draft"' EXIT
            cat >"$draft"
            [ "$(wc -c <"$draft")" = "$3" ]
            chmod "$2" "$draft"
            sync "$draft"
            mv -f "$draft" "$1"
            sync "${1%/*}""#;
        let arguments =
            [&*path.to_string_lossy(), &format!("{mode:o}"), &content.len().to_string()];
        script(self, source, &arguments, content)
            .await
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(())
    }

    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>> {
        let source = r#"[ -e "$1" ] || exit 0
            wc -c <"$1"
            tail -c "+$2" "$1" | head -c "$3""#;
        let first_byte = offset.saturating_add(1).min(1 << 62).to_string();
        let arguments = [&*path.to_string_lossy(), &first_byte, &MAX_READ_BYTES.to_string()];
        let mut output = script(self, source, &arguments, empty()).await?;
        let Some(newline) = output.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let content = output.split_off(newline + 1);
        let length = String::from_utf8_lossy(&output).trim().parse()?;
        Ok(Some((length, content)))
    }

    async fn truncate(&self, path: &Path) -> Result<()> {
        script(self, r#": >"$1""#, &[&path.to_string_lossy()], empty()).await?;
        Ok(())
    }

    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()> {
        let arguments = [&*path.to_string_lossy(), &format!("{mode:o}"), self.user()];
        script(self, r#"install -d -m "$2" -o "$3" "$1""#, &arguments, empty()).await?;
        Ok(())
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        script(self, r#"rm -rf -- "$1""#, &[&path.to_string_lossy()], empty()).await?;
        Ok(())
    }

    fn is_root(&self) -> bool {
        self.user() == "root"
    }

    fn disconnect_count(&self) -> u64 {
        self.client.disconnect_count()
    }

    fn retry_login(&self) {
        self.client.retry_login();
    }

    fn dedicated(&self) -> Arc<dyn Host> {
        Arc::new(Self::with_client(self.client.dedicated()))
    }
}
