//! Tests of the engine on the in-memory servers.

mod fixture;
mod invariants;
mod misbehaviour;
mod scenario;
mod sweep;
