//! A bare repository and a clone of it, driven by real git.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::*;

/// The image with busybox, and `server` from `tests/apps`.
pub const IMAGE: &str = "cutover-test/app";

#[derive(Clone)]
pub struct Repo {
    pub bare: PathBuf,
    pub work: PathBuf,
}

impl Repo {
    /// Creates the repository, with a Dockerfile that is not yet committed.
    pub fn new(cutover: &Cutover, name: &str) -> Self {
        let repo =
            Self { bare: cutover.path(&format!("acme/{name}.git")), work: cutover.path(name) };
        repo.dockerfile("");
        repo.git("init -q -b main");
        repo.git(&format!("init -q --bare -b main '{}'", repo.bare.display()));
        repo.git(&format!("remote add origin '{}'", repo.bare.display()));
        repo
    }

    pub fn git_command(&self, line: &str) -> Command {
        let mut git = Command::new("git");
        git.args([
            "-c",
            "user.name=Test",
            "-c",
            "user.email=test@localhost",
            "-c",
            "protocol.file.allow=always",
        ]);
        git.args(shlex::split(line).unwrap()).current_dir(&self.work);
        git.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
        git
    }

    #[track_caller]
    pub fn git(&self, line: &str) -> String {
        output(&mut self.git_command(line))
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> &Self {
        let path = self.work.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    /// Writes the usual Dockerfile, with `more` at its end.
    pub fn dockerfile(&self, more: &str) -> &Self {
        self.write(
            "Dockerfile",
            format!("FROM {IMAGE}\nCOPY . /app\nEXPOSE 8000\nCMD [\"server\"]\n{more}\n"),
        )
    }

    pub fn pipeline(&self, yaml: &str) -> &Self {
        self.write(".cutover.yml", yaml)
    }

    /// Makes the app a systemd service, with these further settings.
    pub fn as_systemd(&self, service: &str) {
        self.dockerfile("RUN cp /bin/server /app/ && chmod 4755 /app/server");
        self.pipeline(&format!("extends: systemd\nservice: {{command: ./server, {service}}}"));
    }

    /// Commits everything, with `message`'s first word as the version, and returns the commit.
    pub fn commit(&self, message: &str) -> String {
        self.write("version", message.split(' ').next().unwrap());
        self.git("add -A");
        self.git(&format!("commit -q --allow-empty -m '{message}'"));
        self.git("rev-parse HEAD")
    }

    /// Commits, pushes the current branch, and returns the payload that GitHub would send.
    pub fn push(&self, message: &str) -> Value {
        self.commit(message);
        self.push_ref(&self.git("symbolic-ref HEAD"))
    }

    /// Commits as the head of a pull request to main, and returns the payload that opens it.
    pub fn open_pull_request(&self, number: u32, message: &str) -> Value {
        let commit = self.commit(message);
        self.git(&format!("push -qf origin HEAD:refs/pull/{number}/head"));
        let side = json!({"ref": "main", "sha": commit, "repo": {"id": 1}});
        json!({"action": "opened", "number": number, "pull_request": {"head": side, "base": side}})
    }

    pub fn open_pull_request_from_fork(&self, number: u32, message: &str) -> Value {
        let mut payload = self.open_pull_request(number, message);
        payload["pull_request"]["head"]["repo"]["id"] = json!(2);
        payload
    }

    /// Force-pushes a ref, and returns the payload that GitHub would send.
    pub fn push_ref(&self, git_ref: &str) -> Value {
        let before = self
            .git(&format!("ls-remote origin {git_ref}"))
            .get(..40)
            .map_or("0".repeat(40), String::from);
        self.git(&format!("push -qf origin {git_ref}"));
        let commit = self.git(&format!("rev-parse {git_ref}^{{commit}}"));
        let message = self.git(&format!("log -1 --format=%B {commit}"));
        json!({
            "ref": git_ref,
            "before": before,
            "after": self.git(&format!("rev-parse {git_ref}")),
            "head_commit": {"id": commit, "message": message},
            // No address in a payload is ever used.
            "repository": {"clone_url": "decoy://shop.git", "statuses_url": "decoy://statuses"},
        })
    }
}
