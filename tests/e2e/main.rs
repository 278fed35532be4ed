//! The real binary against real Docker, Caddy, git and sshd. Only forges are fakes.
//! `scripts/test` makes the images and tools that these tests need.

#![allow(clippy::unwrap_used)]

mod access;
mod build;
mod caddy;
mod checks;
mod commands;
mod dashboard;
mod deploys;
mod django;
mod engine_faults;
mod events;
mod git;
mod health;
mod hooks;
mod hosts;
mod https;
mod images;
mod library;
mod limits;
mod logins;
mod nodes;
mod order;
mod package;
mod queue;
mod recovery;
mod released;
mod services;
mod signals;
mod ssh;
mod stages;
mod statuses;
mod strategies;
mod support;
mod swarm;
mod systemd;
mod traffic;
mod undo;
mod upgrade;
mod variables;
mod workers;
