//! The names of Cutover's files and identifiers in Caddy. Existing servers depend on all of them.

use crate::model::{Caddy, Server, Slot};

/// Where a managed Caddy's folder is mounted in its container.
pub const CONTAINER_DIR: &str = "/cutover";

/// The file in the route folder that Caddy is asked to read, to show that it can read route files.
pub const READ_TEST_FILE: &str = ".readable";
/// The file in the route folder that contains the dynamic route table.
pub const DYNAMIC_TABLE_FILE: &str = ".late";
/// The file in the route folder that Caddy logs requests to.
pub const REQUEST_LOG_FILE: &str = ".requests";
/// The file in the route folder that contains the root certificate of a private ACME directory.
pub const ACME_ROOT_FILE: &str = ".acme-root";

/// The file in the route folder that contains the latest fence used to write the app's route file.
pub fn fence_file(app: &str) -> String {
    format!(".{app}.fence")
}

/// The file in the route folder that contains the port of a slot's Swarm tasks. The port can
/// differ between releases.
pub fn upstream_port_file(app: &str, slot: Slot) -> String {
    format!(".{app}.{slot}")
}

/// The path under which Caddy sees the file `name` in the route folder.
pub fn path_in_caddy(server: &Server, name: &str) -> String {
    match server.caddy {
        Caddy::Container { .. } => format!("{CONTAINER_DIR}/routes/{name}"),
        _ => format!("{}/{name}", server.route_dir),
    }
}

/// The placeholder that Caddy replaces with the content of the file `name` in the route folder.
pub fn file_placeholder(server: &Server, name: &str) -> String {
    format!("{{file.{}}}", path_in_caddy(server, name))
}

/// The prefix of the `@id` of everything that Cutover adds to this server's Caddy configuration.
pub fn id_prefix(server: &Server) -> String {
    format!("cutover-{}", server.entity.id.short())
}

/// The host name of the probe route, which tells local callers what Caddy reads in a route file.
pub fn probe_host(server: &Server) -> String {
    format!("{}.internal", id_prefix(server))
}

/// The name of a managed Caddy's container or systemd unit.
pub fn process_name(server: &Server) -> String {
    format!("cutover-caddy-{}-{}", server.name, server.entity.id.short())
}
