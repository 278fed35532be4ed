//! Tests of the real HTTP server, CLI, engine and background workers on the in-memory servers.
//!
//! Git repositories, webhook signatures and SQLite are real. Docker, Caddy and the forge are fakes.
//! A test belongs here unless it needs a container, Caddy or the `cutover` executable.

mod access;
mod audit;
mod branches;
mod checks;
mod events;
mod forges;
mod github_app;
mod hooks;
mod order;
mod paging;
mod queue;
mod slow_server;
mod statuses;
mod support;
mod tenants;
mod tokens;
mod workloads;
