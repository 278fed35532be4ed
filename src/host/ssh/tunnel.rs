//! Opens SSH tunnels to a host's sockets. If that fails, it finds out whether sshd forbids the
//! tunnel or nothing is listening.

use std::io;
use std::sync::atomic::Ordering;

use russh::ChannelOpenFailure::AdministrativelyProhibited;
use tokio::io::empty;

use super::client::{Client, Opened, Session};
use crate::host::address::Address;
use crate::host::interface::{Connection, Host};
use crate::host::script::script;

const FORWARDING_ADVICE: &str = "set `AllowTcpForwarding local` in its sshd_config, with no \
    DisableForwarding or PermitOpen, and take `restrict`, `no-port-forwarding` and `permitopen` \
    off the key in authorized_keys";
const SOCKET_FORWARDING_ADVICE: &str = "set `AllowStreamLocalForwarding local` in its sshd_config";

/// Opens a tunnel to `address` on `host`, which `client` is connected to.
pub async fn open(
    host: &dyn Host,
    client: &Client,
    address: &Address,
) -> io::Result<Box<dyn Connection>> {
    let login = &client.login.address;
    let unreachable = |cause| io::Error::new(io::ErrorKind::HostUnreachable, cause);
    let opened = client.open(Some(address)).await;
    let Opened { session, channel } = opened.map_err(|error| unreachable(format!("{error:#}")))?;
    let is_socket = matches!(address, Address::Unix(_));
    let advice = match channel {
        Ok(channel) => {
            if is_socket {
                session.socket_restriction.set(None).ok();
            }
            return Ok(Box::new(channel.into_stream()));
        }
        Err(AdministrativelyProhibited) => Some(FORWARDING_ADVICE),
        Err(_) if is_socket => {
            let find = || find_socket_restriction(host, &session, &login.user);
            *session.socket_restriction.get_or_init(find).await
        }
        Err(_) => None,
    };
    let Some(advice) = advice else {
        return Err(io::Error::new(io::ErrorKind::ConnectionRefused, "connection refused"));
    };
    session.is_restricted.store(true, Ordering::SeqCst);
    Err(unreachable(format!("the sshd of {login} forbids a tunnel to {address}: {advice}")))
}

/// Returns advice if sshd's settings forbid tunnels to Unix sockets.
///
/// sshd reports every failure for a Unix socket in the same way. It is more specific about a TCP
/// port, so this asks for port 0, on which nothing can listen.
async fn find_socket_restriction(
    host: &dyn Host,
    session: &Session,
    user: &str,
) -> Option<&'static str> {
    let tcp = session.open(Some(&Address::loopback(0))).await;
    if matches!(tcp, Err(russh::Error::ChannelOpenFailure(AdministrativelyProhibited))) {
        return Some(FORWARDING_ADVICE);
    }
    let source = r#"sshd -T -C "user=$1,host=localhost,addr=127.0.0.1" |
        grep -Eqx 'allowstreamlocalforwarding (no|remote)'"#;
    let is_disabled = script(host, source, &[user], empty()).await.is_ok();
    is_disabled.then_some(SOCKET_FORWARDING_ADVICE)
}
