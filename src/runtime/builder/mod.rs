//! Produces an app's image: builds one with BuildKit, or adopts one that was built elsewhere.

mod adopt;
mod arguments;
mod artifact;
mod build;
mod cache;
mod commands;
pub(super) mod context;
mod dial;
mod files;
pub mod ignore;
mod progress;
mod session;

pub use adopt::adopt;
pub use arguments::declared_arguments;
pub use build::{Build, BuildFailed, build};
pub use cache::{Trace, prune_cache};
