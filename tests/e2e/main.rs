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
mod events;
mod forges;
mod git;
mod health;
mod hooks;
mod https;
mod library;
mod limits;
mod nodes;
mod order;
mod package;
mod queue;
mod recovery;
mod services;
mod ssh;
mod stages;
mod statuses;
mod strategies;
mod support;
mod swarm;
mod systemd;
mod traffic;
mod workers;
