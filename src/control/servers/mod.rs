//! Servers: adding, changing, checking, listing and removing them.

mod add;
mod change;
mod check;
mod https;
mod login;
mod remove;
mod settings;
mod swarm;
mod view;
