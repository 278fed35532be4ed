//! Tests that reach across the modules.

mod fuzz;
mod imports;
