//! Validates the settings of a new server, and fills in the defaults.

use super::swarm;
use crate::control::requests::NewServer;
use crate::control::{Caller, Control, Problem, Result};
use crate::host::Address;
use crate::model::{Caddy, Entity, Https, Server, names};

const DEFAULT_CADDY_IMAGE: &str = "caddy:2";
const DEFAULT_FIRST_PORT: u16 = 4000;
/// Cutover's folder on a machine that it reaches over SSH.
const REMOTE_DIR: &str = "/var/lib/cutover-server";

impl Control {
    /// Builds the server that `request` describes. This neither contacts nor stores it.
    pub(super) fn new_server(&self, caller: Caller, request: &NewServer) -> Result<Server> {
        let NewServer { name, ssh, identity, host_key, .. } = request;
        names::name(name)?;
        if let Some(host_key) = host_key {
            names::fingerprint(host_key)?;
        }
        let entity = Entity::new();
        let root = match ssh {
            Some(_) => REMOTE_DIR.into(),
            None => self.services.data.display().to_string(),
        };
        let folder = |parent: &str| format!("{root}/{parent}/{name}-{}", entity.id.short());
        let (caddy, route_dir) = caddy_settings(request, folder)?;

        let http_port = request.http_port.unwrap_or(80);
        let https_port = request.https_port.unwrap_or(443);
        let first_port = request.first_port.unwrap_or(DEFAULT_FIRST_PORT);
        if [http_port, https_port, first_port].contains(&0) || http_port == https_port {
            return Err(Problem::Invalid(
                "ports must be from 1 to 65535, and the HTTP and HTTPS ports must differ".into(),
            ));
        }

        let mut server = Server {
            entity,
            tenant_id: caller.tenant,
            name: name.clone(),
            node: ssh.is_none().then(|| self.services.node.name.clone()),
            swarm: swarm::settings(request)?,
            ssh: ssh.clone(),
            host_key: host_key.clone(),
            identity: None,
            http_port,
            https_port,
            first_port,
            caddy,
            route_dir,
            https: Https::default(),
        };
        match identity {
            // A local Swarm manager uses the identity to log in to the Swarm's other machines.
            Some(identity) if ssh.is_some() || request.swarm => {
                self.store.encrypt_identity(&mut server, identity)?;
            }
            None if ssh.is_none() => {}
            _ => return Err(Problem::Invalid("--ssh and --identity go together".into())),
        }
        Ok(server)
    }
}

/// Returns the server's Caddy and the folder for its route files. `folder` gives the path of the
/// server's own folder under a given parent.
fn caddy_settings(
    request: &NewServer,
    folder: impl Fn(&str) -> String,
) -> Result<(Caddy, String), String> {
    match (&request.caddy_image, &request.caddy_admin, &request.route_dir) {
        (image, None, None) => {
            let image = image.as_deref().unwrap_or(DEFAULT_CADDY_IMAGE);
            names::image(image)?;
            let dir = folder("private/caddy");
            let route_dir = format!("{dir}/routes");
            Ok((Caddy::Container { image: image.into(), dir }, route_dir))
        }
        (None, Some(admin), route_dir) => {
            admin.parse::<Address>()?;
            let route_dir = route_dir.clone().unwrap_or_else(|| folder("routes"));
            if !route_dir.starts_with('/') || route_dir.contains(['{', '}', '\\']) {
                return Err(format!(
                    "--route-dir must be an absolute path with no braces, not `{route_dir}`"
                ));
            }
            Ok((Caddy::External { admin: admin.clone() }, route_dir))
        }
        _ => Err("give either --caddy-image, or --caddy-admin with an optional --route-dir".into()),
    }
}
