//! The [`Router`](super::Router) for Caddy.
//!
//! | Job | Files |
//! |---|---|
//! | Implement the trait | `router`, `sync` |
//! | Reach Caddy and its route folder | `client`, `admin` |
//! | Start and remove Caddy | `lifecycle`, `external`, `managed`, `container`, `systemd` |
//! | Generate JSON | `config`, `routes`, `proxy`, `dynamic`, `tls`, `overlay`, `json` |
//! | Configure and parse the request log | `request_log` |
//! | Shared definitions | `features`, `names` |
//!
//! Managed and external Caddy differ in two places: `features` lists what is configured
//! differently, and `lifecycle` has the operations that differ.
//!
//! # Reading the generated configuration
//!
//! `golden.json` is the whole configuration of a managed Caddy in a container, and a test keeps it
//! current. It serves `shop` over HTTPS and `blog` over plain HTTP. Its ports start at 65530,
//! which leaves room for just one reserved route, where a real server has 16.
//!
//! Caddy tries a list of routes in order. The HTTP listener, `cutover_80`, has these:
//!
//! 1. The *probe*, for the host `cutover-ID.internal`. It answers `/APP` with what Caddy reads in
//!    that route file, which is how Cutover verifies a switch.
//! 2. `/.permission`, where Caddy asks itself whether to get a certificate for a dynamic domain.
//! 3. For a domain that the configuration does not list, a lookup in the dynamic route table,
//!    `.late`. The result is a route key, in the variable `cutover_berth`.
//! 4. One route for each site, matched by domain or by route key. `shop` redirects to HTTPS,
//!    `blog` is proxied, and `.spare-65534` is the reserved route.
//! 5. The redirect to HTTPS for dynamic domains, and then a 404.
//! 6. `cutover_sites`, which no request reaches. It records the sites for Cutover to read back.
//!
//! The HTTPS listener, `cutover_443`, has only the lookup, the sites and the 404.
//!
//! A proxied site first reads its route file, `{file.…/APP}`, into the variable `cutover_port`.
//! If that is not a single port, the request gets a bucket, at random or from its cookie, and the
//! bucket's port replaces the variable. The `reverse_proxy` for that port then takes the request.
//! If there is none, the answer is 503.
//!
//! Three handlers in a row that set, read and delete the header `Cutover-Scratch` are one string
//! operation: a table lookup, or a conversion to lower case. See `json`.
//!
//! Any change to this output, even to a name, reloads every user's Caddy after an upgrade. That
//! is why some names in it differ from those in the code.

mod admin;
mod client;
mod config;
mod container;
mod dynamic;
mod external;
mod features;
mod json;
mod lifecycle;
mod managed;
mod names;
mod overlay;
mod proxy;
mod request_log;
mod router;
mod routes;
mod sync;
mod systemd;
#[cfg(test)]
mod tests;
mod tls;

pub use overlay::dialer;
pub use router::Caddy;
