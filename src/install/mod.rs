//! Work on an installation as a whole: opening its data folder, making and restoring backups, and
//! the temporary installation of a local run.

mod backup;
mod installation;
mod local_run;

pub use backup::BackupOptions;
pub use installation::{Home, Installation};
pub use local_run::LocalRun;
