//! An SQLite database for a test that stops Cutover and starts it again.

use std::path::Path;

use crate::store::{Store, Vault};

/// Opens or creates `cutover.db` in `folder`.
///
/// It does not take the lock that keeps other processes out. A child process of any other test
/// holds this process's open files until it calls `exec`, so a restart could find the lock taken.
pub async fn open_store(folder: &Path) -> Store {
    let file = folder.join("cutover.db");
    std::fs::File::options().append(true).create(true).open(&file).unwrap();
    let store = Store::open_unlocked(&format!("sqlite:{}", file.display())).await.unwrap();
    store.with_vault(Vault::new(&"0".repeat(64)).unwrap())
}
