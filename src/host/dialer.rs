//! Opens connections to one address, directly or through a relay.

use std::io;
use std::sync::Arc;

use tokio::io::AsyncWriteExt;

use super::address::Address;
use super::interface::{Connection, Host};

/// Opens connections to one address on a host.
#[derive(Clone)]
pub struct Dialer {
    pub host: Arc<dyn Host>,
    pub address: Address,
    /// The PROXY protocol header to send first if `address` is a relay. Otherwise it is empty.
    pub proxy_header: String,
}

impl Dialer {
    pub async fn open(&self) -> io::Result<Box<dyn Connection>> {
        let mut connection = self.host.connect(&self.address).await?;
        connection.write_all(self.proxy_header.as_bytes()).await?;
        Ok(connection)
    }
}
