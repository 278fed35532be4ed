//! What Cutover configures differently in a managed and an external Caddy.

use crate::model::Server;

/// What Cutover may do with a server's Caddy. Other files ask this, and not which kind it is.
#[derive(Clone, Copy)]
pub struct Features {
    /// Whether unknown domains get a 404. An external Caddy has its own sites to try.
    pub answers_unknown_domains: bool,
    /// Whether apps and domains can be added with no reload, through dynamic routes.
    pub has_dynamic_routes: bool,
    /// Whether a sample of every site's requests is logged. If not, only the requests of an
    /// observed route are logged.
    pub logs_all_sites: bool,
    /// Whether Caddy rotates the request log. If not, Cutover truncates it. An external Caddy may
    /// have no permission to create files in the route folder.
    pub rotates_request_log: bool,
    /// Whether the route folder is inside a private folder, with the admin socket and the
    /// certificates.
    pub has_private_dir: bool,
}

const MANAGED: Features = Features {
    answers_unknown_domains: true,
    has_dynamic_routes: true,
    logs_all_sites: true,
    rotates_request_log: true,
    has_private_dir: true,
};

const EXTERNAL: Features = Features {
    answers_unknown_domains: false,
    has_dynamic_routes: false,
    logs_all_sites: false,
    rotates_request_log: false,
    has_private_dir: false,
};

impl Features {
    pub fn of(server: &Server) -> Self {
        if server.has_external_caddy() { EXTERNAL } else { MANAGED }
    }
}
