//! The host names that health checks send, and advice for an app that rejects them.

use crate::model::App;

const MAX_DOMAINS: usize = 10;

/// Returns the app's domains as a visitor would send them. There is always at least one.
pub fn domains(app: &App) -> Vec<String> {
    let domains = app.domains.iter().take(MAX_DOMAINS);
    let hosts: Vec<_> = domains.map(|domain| domain.replace('*', "health")).collect();
    if hosts.is_empty() { vec!["localhost".into()] } else { hosts }
}

/// Whether `status` is one that frameworks use for a host name that they do not know.
pub fn is_bad_host(status: u16) -> bool {
    matches!(status, 400 | 421)
}

/// Returns advice if `status` can mean that the app does not accept `domain`.
pub fn host_advice(status: u16, domain: &str) -> Option<String> {
    (is_bad_host(status) || status == 403)
        .then(|| format!("see that {domain} is among the app's allowed hosts"))
}
