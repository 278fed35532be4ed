//! Apps: adding, changing and listing them.

mod credential_scope;
mod credentials;
mod forge_link;
mod forge_setup;
mod repository;
mod save;
mod settings;
mod view;
