//! Keeps requests to a tenant's URLs from reaching private addresses (SSRF protection).

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, anyhow, ensure};
use reqwest::dns::{Name, Resolve, Resolving};
use reqwest::redirect::Policy;
use url::{Host, Url};

use crate::model::Tenant;

/// Which addresses Cutover may connect to on a tenant's behalf.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EgressPolicy {
    Anywhere,
    PublicOnly,
}

/// The egress policy forbids the named host.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} is not a public address. The operator can allow that with \
     `cutover tenant set NAME --allow-private true`"
)]
pub struct EgressDenied(pub String);

impl EgressPolicy {
    pub fn of(tenant: &Tenant) -> Self {
        if tenant.allow_private { Self::Anywhere } else { Self::PublicOnly }
    }

    /// Checks the URL's host if it is an IP address. [`Self::client`] checks names as it connects.
    pub fn check_literal(self, url: &Url) -> Result<(), EgressDenied> {
        let address = match url.host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            _ => return Ok(()),
        };
        if self == Self::Anywhere || is_public(address) {
            Ok(())
        } else {
            Err(EgressDenied(address.to_string()))
        }
    }

    /// Checks every address that the URL's host has now.
    pub async fn check(self, url: &Url) -> Result<()> {
        self.check_literal(url)?;
        if let (Self::PublicOnly, Some(Host::Domain(name))) = (self, url.host()) {
            public_addresses(name).await?;
        }
        Ok(())
    }

    /// A client that follows no redirect, and connects only to the addresses that it has checked.
    pub fn client(self) -> Result<&'static reqwest::Client> {
        fn build(policy: EgressPolicy) -> reqwest::Result<reqwest::Client> {
            policy.client_builder().redirect(Policy::none()).build()
        }
        static ANYWHERE: LazyLock<reqwest::Result<reqwest::Client>> =
            LazyLock::new(|| build(EgressPolicy::Anywhere));
        static PUBLIC_ONLY: LazyLock<reqwest::Result<reqwest::Client>> =
            LazyLock::new(|| build(EgressPolicy::PublicOnly));
        let client = if self == Self::Anywhere { &ANYWHERE } else { &PUBLIC_ONLY };
        client.as_ref().map_err(|error| anyhow!("cannot set up HTTPS: {error}"))
    }

    /// A builder for a client that applies this policy to DNS results and to redirects.
    pub fn client_builder(self) -> reqwest::ClientBuilder {
        let checked =
            move |attempt: reqwest::redirect::Attempt| match self.check_literal(attempt.url()) {
                Err(denied) => attempt.error(denied),
                Ok(()) => Policy::default().redirect(attempt),
            };
        let builder = reqwest::Client::builder()
            .user_agent(concat!("cutover/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::custom(checked));
        // A proxy would resolve the name itself, which would bypass the check.
        if self == Self::Anywhere {
            builder
        } else {
            builder.no_proxy().dns_resolver(Arc::new(PublicResolver))
        }
    }
}

struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(
            async move { Ok(Box::new(public_addresses(name.as_str()).await?.into_iter()) as _) },
        )
    }
}

async fn public_addresses(name: &str) -> Result<Vec<SocketAddr>> {
    let found: Vec<_> = tokio::net::lookup_host((name, 0))
        .await
        .with_context(|| format!("cannot resolve {name}"))?
        .collect();
    ensure!(found.iter().all(|address| is_public(address.ip())), EgressDenied(name.into()));
    Ok(found)
}

fn is_public(address: IpAddr) -> bool {
    let v6 = match address.to_canonical() {
        IpAddr::V6(v6) => v6,
        IpAddr::V4(v4) => {
            let special = matches!(
                v4.octets(),
                [0 | 224.., ..] | [100, 64..=127, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            return !(special
                || v4.is_loopback()
                || v4.is_private()
                || v4.is_link_local()
                || v4.is_documentation());
        }
    };
    let embeds_public = |high: u16, low: u16| {
        is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
    };
    match v6.segments() {
        // NAT64 and 6to4 carry an IPv4 address.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embeds_public(high, low),
        [0x2001, 0 | 0xdb8, ..] => false,
        [first, ..] => first & 0xe000 == 0x2000,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_addresses_are_recognised_in_every_notation() {
        let passes = |host: &str| {
            EgressPolicy::PublicOnly
                .check_literal(&format!("http://{host}/").parse().unwrap())
                .is_ok()
        };
        let private = "127.0.0.1 127.1 2130706433 0x7f.1 0.0.0.0 10.1.2.3 172.16.0.1 \
            172.31.255.255 192.168.1.1 169.254.169.254 100.64.0.1 198.18.0.1 224.0.0.1 \
            255.255.255.255 [::1] [::] [fe80::1] [fd00::1] [ff02::1] [::ffff:10.0.0.1] \
            [::127.0.0.1] [64:ff9b::a00:1] [2002:7f00:1::] [2001:db8::1]";
        assert_eq!(private.split_whitespace().find(|host| passes(host)), None);
        let public =
            "1.1.1.1 172.32.0.1 100.128.0.1 [2606:4700::1] [::ffff:8.8.8.8] [64:ff9b::808:808]";
        assert_eq!(public.split(' ').find(|host| !passes(host)), None);
    }

    #[tokio::test]
    async fn a_name_for_loopback_is_refused_before_any_connection_is_made() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url: Url =
            format!("http://localhost:{}/", listener.local_addr().unwrap().port()).parse().unwrap();
        assert!(EgressPolicy::PublicOnly.check(&url).await.unwrap_err().is::<EgressDenied>());
        let denied =
            EgressPolicy::PublicOnly.client().unwrap().get(url.clone()).send().await.unwrap_err();
        assert!(format!("{:#}", anyhow::Error::new(denied)).contains("not a public address"));
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err() && EgressPolicy::Anywhere.check(&url).await.is_ok());
    }
}
