//! The options of use cases that the API takes from the query string.

/// Options for removing an app or a server.
#[derive(Clone, Copy)]
pub struct RemovalOptions {
    /// Also deletes the data: an app's volumes and storage folder, or a managed Caddy's files.
    pub purge: bool,
    /// Continues if a server or its node is unreachable, and leaves that server as it is.
    pub force: bool,
}

/// Options for restarting an app, or starting a stopped one.
#[derive(Clone, Copy)]
pub struct RestartOptions {
    /// Makes a new release of the live artifact, with the app's current variables.
    pub apply: bool,
}

/// Options for setting or removing a secret.
#[derive(Clone, Copy)]
pub struct SecretOptions {
    /// Selects the secrets of branch and pull request checks, instead of the production ones.
    pub for_checks: bool,
}
