//! An app's Docker volumes: those in `service.volumes`, and those that its image declares.
//!
//! Docker cannot rename a volume, and a copy would miss what the live release writes meanwhile.
//! So when the data is already in a volume with another name, the new name is an *alias*: an empty
//! volume whose label `cutover.source` names the volume to mount.

mod anonymous;
mod named;
mod owner;

pub use anonymous::CopyMode;
pub use named::{CopyUp, Volumes, is_temporary, kept_paths};
