//! The kinds of process and of task that exist.

use super::kind::{ProcessKind, TaskKind};

pub const PROCESS_KINDS: &[&dyn ProcessKind] = &[
    &super::replicas::Replicas,
    #[cfg(test)]
    &super::test_cache::Cache,
];

pub const TASK_KINDS: &[&dyn TaskKind] = &[
    &super::migration::Migration,
    #[cfg(test)]
    &super::test_dump::Dump,
];
