//! BuildKit's status updates as lines of a log.

use std::collections::HashSet;

use bollard::grpc::build::moby::buildkit::v1::StatusResponse;

use crate::host::Output;

pub struct Progress<'a> {
    out: &'a dyn Output,
    shown: HashSet<String>,
}

impl<'a> Progress<'a> {
    pub fn new(out: &'a dyn Output) -> Self {
        Self { out, shown: HashSet::new() }
    }

    pub fn show(&mut self, status: StatusResponse) {
        for step in status.vertexes {
            let has_begun = step.cached || step.started.is_some();
            if has_begun && !step.name.starts_with("[internal]") && self.shown.insert(step.digest) {
                self.out.say(&format!(
                    "{}{}",
                    step.name,
                    if step.cached { " (cached)" } else { "" }
                ));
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

/// A build's error without the layers of BuildKit that it came through.
pub fn tidy(error: &str) -> String {
    let layers = [
        "rpc error: code = Unknown desc = ",
        "failed to solve with frontend dockerfile.v0: ",
        "failed to create LLB definition: ",
        "failed to build LLB: ",
        "failed to solve: ",
    ];
    layers.iter().fold(error.trim().to_owned(), |error, layer| error.replace(layer, ""))
}
