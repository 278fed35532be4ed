//! Tests that reach across the modules.

mod fixture;
mod fuzz;
mod http;
mod imports;
mod removed_server;
mod unfinished;
