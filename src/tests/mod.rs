//! Tests that reach across the modules.

mod fixture;
mod fuzz;
mod imports;
mod removed_server;
mod unfinished;
