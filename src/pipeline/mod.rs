//! From a pipeline file's bytes to a checked graph of stages. No I/O.
//!
//! The phases are `yaml` (text to a tree with places), `shape` (the tree against the schema of
//! the types in `spec`), `compile` (merging with the inherited file) and `rules` (the graph).
//! Each phase goes on past a mistake, so that all of a file's mistakes are reported at once.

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
mod shape;
mod spec;
#[cfg(test)]
mod tests;
mod when;
mod yaml;

pub use compile::{Compiled, MAX_FILE_BYTES, built_in, compile, compile_with_default};
pub use diagnostics::Diagnostics;
pub use kinds::{Kind, PluginNames, Scope};
pub use plan::{Pipeline, Step};
pub use schema::json_schema;
pub use spec::Sidecar;
pub use when::WhenContext;

/// The names under which a pipeline file is looked for.
pub const FILE_NAMES: [&str; 2] = [".cutover.yml", ".cutover.yaml"];

/// The built-in pipeline for a folder with no pipeline file, by a file that it has.
pub const BY_MARKER_FILE: [(&str, &str); 2] = [("Dockerfile", "container"), ("mix.exs", "elixir")];
