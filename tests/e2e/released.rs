//! The commands, routes, pipeline keys and library items that have been released.
