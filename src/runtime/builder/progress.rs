//! Turns BuildKit's status updates into lines of a log.

use std::collections::HashSet;

use bollard::grpc::build::moby::buildkit::v1::StatusResponse;

use crate::host::Output;

pub struct Progress<'a> {
    out: &'a dyn Output,
    /// The digests of the steps that have been logged.
    shown: HashSet<String>,
}

impl<'a> Progress<'a> {
    pub fn new(out: &'a dyn Output) -> Self {
        Self { out, shown: HashSet::new() }
    }

    pub fn show(&mut self, status: StatusResponse) {
        for step in status.vertexes {
            let has_started = step.cached || step.started.is_some();
            if has_started && !step.name.starts_with("[internal]") && self.shown.insert(step.digest)
            {
                let suffix = if step.cached { " (cached)" } else { "" };
                self.out.say(&format!("{}{suffix}", step.name));
            }
        }
        for log in status.logs {
            self.out.write(&log.msg);
        }
        for warning in status.warnings {
            self.out.say(&format!("warning: {}", String::from_utf8_lossy(&warning.short)));
        }
    }
}

/// Removes the prefixes that BuildKit's components add to a build's error.
pub fn strip_error_prefixes(error: &str) -> String {
    let prefixes = [
        "rpc error: code = Unknown desc = ",
        "failed to solve with frontend dockerfile.v0: ",
        "failed to create LLB definition: ",
        "failed to build LLB: ",
        "failed to solve: ",
    ];
    prefixes.iter().fold(error.trim().to_owned(), |error, prefix| error.replace(prefix, ""))
}
