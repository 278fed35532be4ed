//! PostgreSQL databases for tests.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;

/// Creates an empty database on the server that `scripts/test` starts, and returns its URL.
pub fn new_database() -> String {
    let server = std::env::var("CUTOVER_TEST_POSTGRES")
        .expect("scripts/test starts PostgreSQL for this test");
    let name = format!("e2e_{}", uuid::Uuid::now_v7().simple());
    let create = format!("CREATE DATABASE {name}");
    output(Command::new("psql").args([&format!("{server}/postgres"), "-c", &create]));
    format!("{server}/{name}")
}

/// A PostgreSQL server for one test, which may stop it.
pub struct Postgres {
    dir: tempfile::TempDir,
    port: u16,
}

impl Postgres {
    pub fn new() -> Self {
        let postgres = Self { dir: tempfile::tempdir().unwrap(), port: ports(1) };
        std::fs::set_permissions(&postgres.dir, PermissionsExt::from_mode(0o777)).unwrap();
        output(&mut postgres.command("initdb -D data -U cutover -A trust --no-sync"));
        postgres.start();
        postgres
    }

    pub fn url(&self) -> String {
        format!("postgres://cutover@127.0.0.1:{}/postgres", self.port)
    }

    /// Prepares a PostgreSQL command. It refuses to run as root, so root runs it as `postgres`.
    fn command(&self, line: &str) -> Command {
        let script = format!(
            "PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH
             [ $(id -u) != 0 ] || set -- runuser -u postgres --
             exec \"$@\" {line}"
        );
        let mut command = Command::new("sh");
        command.args(["-c", &script]).current_dir(&self.dir);
        command
    }

    pub fn start(&self) {
        output(&mut self.command(&format!(
            "pg_ctl -D data -l log -w -o '-p {} -h 127.0.0.1 -k \"\"' start",
            self.port
        )));
    }

    /// Stops the server as a crash would.
    pub fn stop(&self) {
        self.command("pg_ctl -D data -m immediate -w stop").output().unwrap();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
