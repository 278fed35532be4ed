//! A server's reverse proxy, and the route files that tell it where each app's requests go.
//!
//! Reloading Caddy drops requests. So its configuration lists all of an app's ports in advance,
//! and chooses among them by a route file that Caddy reads for each request. To switch traffic,
//! Cutover only renames a new route file into place.

mod caddy;
mod interface;
mod route;
mod site;

pub use caddy::{Caddy, dialer};
pub use interface::{Certificates, LoggedRequest, Router, Switching};
pub use route::Route;
pub use site::Site;
