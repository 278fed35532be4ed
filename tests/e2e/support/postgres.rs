//! A PostgreSQL server of one test's own, which it may stop.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;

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

    /// PostgreSQL refuses to run as root.
    fn command(&self, line: &str) -> Command {
        let script = format!(
            "PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; [ $(id -u) != 0 ] || set -- runuser -u postgres --; exec \"$@\" {line}"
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

    /// As a crash would.
    pub fn stop(&self) {
        self.command("pg_ctl -D data -m immediate -w stop").output().unwrap();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
