//! Compiles a pipeline file into a validated graph of stages. This module does no I/O.
//!
//! Compiling has four phases:
//!
//! 1. `yaml` parses the text into a tree that records where each value is.
//! 2. `validate` checks the tree against the schema of the types in `spec`.
//! 3. `compile` merges the file over the built-in pipeline that it extends.
//! 4. `settings` checks the `service` section, and `rules` builds and checks the graph.
//!
//! Each phase continues after an error, so that all of a file's errors are reported at once.

mod compile;
mod diagnostics;
pub mod dotenv;
pub mod draw;
mod graph;
mod kinds;
mod plan;
mod rules;
pub mod schedule;
mod schema;
mod settings;
mod spec;
#[cfg(test)]
mod tests;
mod validate;
mod waves;
mod when;
mod yaml;

pub use compile::{Compiled, MAX_FILE_BYTES, built_in, compile, compile_with_default};
pub use diagnostics::Diagnostics;
pub use kinds::{Kind, PluginNames, Scope};
pub use plan::{Pipeline, Step};
pub use schema::json_schema;
pub use spec::Sidecar;
pub use when::WhenContext;

/// The names that a pipeline file can have. An app must not have both.
pub const FILE_NAMES: [&str; 2] = [".cutover.yml", ".cutover.yaml"];

/// Pairs of a file name and the built-in pipeline that is the default for an app with that file.
/// The first match wins.
pub const BY_MARKER_FILE: [(&str, &str); 2] = [("Dockerfile", "container"), ("mix.exs", "elixir")];
