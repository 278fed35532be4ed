//! The parts of deploying that combine several adapters. Stages, workers and use cases share them.

pub mod admin_token;
mod app_server;
mod connections;
pub mod environment;
mod fault;
mod grpc_health;
pub mod journal;
mod listening;
mod locked_app;
pub mod mask;
mod node;
pub mod page_check;
mod pipeline_file;
mod plugins;
mod ports;
pub mod probe;
mod public_url;
pub mod readiness;
mod replica_set;
pub mod repos;
pub mod routing;
mod services;
mod traffic_stats;
mod worker_statuses;

pub use app_server::{AppServer, each};
pub use connections::{ConnectionPool, Connections};
pub use fault::Fault;
pub use locked_app::LockedApp;
pub use pipeline_file::read_pipeline;
pub use plugins::Plugins;
pub use ports::PortAllocator;
pub use public_url::public_url;
pub use replica_set::ReplicaSet;
pub use services::{ListenAddress, Services};
pub use traffic_stats::TrafficStats;
