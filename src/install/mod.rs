//! Work on an installation as a whole, with no running server: opening its data folder, backups,
//! and the throwaway installation of a local run.

mod backup;
mod installation;
mod local_run;

pub use backup::BackupOptions;
pub use installation::{Home, Installation};
pub use local_run::LocalRun;
