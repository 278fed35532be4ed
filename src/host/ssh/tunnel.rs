//! Tunnels to a host's sockets, and telling one that sshd forbids from one at which nothing listens.

use std::io;
use std::sync::atomic::Ordering;

use russh::ChannelOpenFailure;

use super::Ssh;
use super::link::{Opened, Session};
use crate::host::{Address, Connection, script};

const NO_FORWARDING: &str = "set `AllowTcpForwarding local` in its sshd_config, with no \
    DisableForwarding or PermitOpen, and take `restrict`, `no-port-forwarding` and `permitopen` off \
    the key in authorized_keys";
const NO_SOCKET_FORWARDING: &str = "set `AllowStreamLocalForwarding local` in its sshd_config";

impl Ssh {
    pub(super) async fn tunnel(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        let unreachable = |cause| io::Error::new(io::ErrorKind::HostUnreachable, cause);
        let opened = self.link.open(Some(address)).await;
        let Opened { session, channel } =
            opened.map_err(|error| unreachable(format!("{error:#}")))?;
        let is_socket = matches!(address, Address::Unix(_));
        let ban = match channel {
            Ok(channel) => {
                if is_socket {
                    session.socket_ban.set(None).ok();
                }
                return Ok(Box::new(channel.into_stream()));
            }
            Err(ChannelOpenFailure::AdministrativelyProhibited) => Some(NO_FORWARDING),
            Err(_) if is_socket => *session.socket_ban.get_or_init(|| self.ban(&session)).await,
            Err(_) => None,
        };
        let Some(advice) = ban else {
            return Err(io::Error::new(io::ErrorKind::ConnectionRefused, "connection refused"));
        };
        session.is_restricted.store(true, Ordering::SeqCst);
        let login = &self.link.login.address;
        Err(unreachable(format!("the sshd of {login} forbids a tunnel to {address}: {advice}")))
    }

    /// For a Unix socket sshd gives the same answer whatever is wrong. It says more about a port,
    /// such as 0, at which nothing can listen.
    async fn ban(&self, session: &Session) -> Option<&'static str> {
        if let Err(russh::Error::ChannelOpenFailure(
            ChannelOpenFailure::AdministrativelyProhibited,
        )) = session.open(Some(&Address::loopback(0))).await
        {
            return Some(NO_FORWARDING);
        }
        let steps = r#"sshd -T -C "user=$1,host=localhost,addr=127.0.0.1" |
            grep -Eqx 'allowstreamlocalforwarding (no|remote)'"#;
        let is_off = script(self, steps, &[self.user()], &[][..]).await.is_ok();
        is_off.then_some(NO_SOCKET_FORWARDING)
    }
}
