//! Real repositories: private, nested, large and damaged.

use std::fs;
use std::process::{Command, Stdio};

use crate::support::forge::{Forge, TOKEN};
use crate::support::*;

#[test]
fn a_private_submodule_is_at_its_pinned_commit_and_no_credentials_are_left_behind() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "");
    let library = Repo::new(&cutover, "library");
    library.push("pinned");
    shop.git("submodule add -q ../library.git vendor/library");
    library.push("later");
    shop.dockerfile("RUN find /app -name .git | wc -l >/gits");
    let log = shop.ship("v1").succeeds().log();
    assert_eq!(
        [shop.get("/file/app/vendor/library/version"), shop.get("/file/gits")],
        ["pinned", "0\n"]
    );
    assert_lacks(log + &cutover.server_log(), TOKEN);
    let found =
        Command::new("grep").args(["-rlF", TOKEN]).arg(cutover.path("data")).output().unwrap();
    assert_eq!(text(&found.stdout), "");

    shop.git(&format!(
        "config -f .gitmodules submodule.vendor/library.url '{}'",
        library.bare.display()
    ));
    assert_has(shop.ship("v2").ends("failed"), "its URL is a path on Cutover's machine");
    cutover
        .ok(&format!("app set shop --forge-token-file {}", cutover.file("wrong", "wrong-token")));
    assert_has(cutover.fails("deploy shop"), "it refused the token");
}

#[test]
fn lfs_files_hold_their_real_bytes_or_the_run_fails() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    for app in [forge.app(&cutover, "hosted", ""), cutover.app("local", "")] {
        app.git("lfs install --local");
        app.git("lfs track *.bin");
        app.write("assets/model.bin", "the real bytes");
        let push = app.push("v1");
        assert_has(app.git("show HEAD:assets/model.bin"), "oid sha256:");
        app.deliver(&push).succeeds();
        assert_eq!(app.get("/file/app/assets/model.bin"), "the real bytes");

        app.write("assets/model.bin", "never uploaded");
        let push = app.push("v2");
        fs::remove_dir_all(app.bare.join("lfs/objects")).unwrap();
        assert_has(app.deliver(&push).ends("failed"), "LFS content");
    }
}

#[test]
fn an_annotated_tags_commit_is_built_and_gets_the_status() {
    let cutover = Cutover::start();
    let forge = Forge::start(&cutover);
    let shop = forge.app(&cutover, "shop", "--forge github --github-deployments false");
    shop.pipeline("deploy_tags: [v*]\nwhen: {event: tag}");
    assert_eq!(shop.ship("untagged").ends("cancelled"), "skipped: only on tag");

    let commit = json!(shop.commit("tagged [skip ci]"));
    shop.git("tag -a v1 -m release");
    let push = shop.push_ref("refs/tags/v1");
    assert_ne!(push["after"], commit);
    assert_eq!(shop.deliver(&push).succeeds().view()["commit_sha"], commit);
    forge.shows(&commit, "cutover/shop", "success");

    shop.git("tag v0 HEAD~");
    assert_has(
        shop.deliver(&shop.push_ref("refs/tags/v0")).ends("cancelled"),
        "is already deployed",
    );
    assert_eq!(shop.get("/"), "tagged");
    assert_eq!(forge.state().deployments.len(), 0);
}

#[test]
fn a_damaged_mirror_heals_itself() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.ship("v0").succeeds();
    let mirror =
        fs::read_dir(cutover.path("data/private/mirrors")).unwrap().next().unwrap().unwrap().path();
    let damages = [
        "for pack in objects/pack/*.pack; do chmod +w $pack; echo rubbish >$pack; done",
        "rm -r objects/pack/*",
        "echo rubbish >refs/heads/main",
        "touch refs/heads/main.lock",
        "rm HEAD; echo '[' >config",
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        output(Command::new("sh").args(["-ec", damage]).current_dir(&mirror));
        shop.ship(&number.to_string()).succeeds();
        assert_eq!(shop.get("/"), number.to_string());
    }
}

/// Starts an sshd on loopback that accepts `deploy-key`. Also returns its host key's fingerprint.
fn sshd(cutover: &Cutover, port: u16, host_key: &str) -> (Process, String) {
    let fingerprint = generate_key(&cutover.path(host_key));
    (sshd_with(cutover, port, host_key, ""), fingerprint)
}

fn sshd_with(cutover: &Cutover, port: u16, host_key: &str, settings: &str) -> Process {
    let quoted = |name| format!("\"{}\"", cutover.path(name).display());
    let config = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {}\nAuthorizedKeysFile {}\nStrictModes no\n\
         PidFile none\nPasswordAuthentication no\nUsePAM yes\n{settings}\n",
        quoted(host_key),
        quoted("deploy-key.pub"),
    );
    cutover.file("sshd_config", config);
    let sshd = Command::new("/usr/sbin/sshd")
        .args(["-De", "-f"])
        .arg(cutover.path("sshd_config"))
        .stderr(Stdio::null())
        .spawn();
    wait_until("sshd", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    Process(sshd.unwrap())
}

/// Returns the repository's URL at the sshd on `port`, through a path that has no space in it.
fn ssh_url(repo: &Repo, port: u16) -> (String, tempfile::TempDir) {
    let served = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(&repo.bare, served.path().join("shop.git")).unwrap();
    let user = output(Command::new("id").arg("-un"));
    (format!("ssh://{user}@127.0.0.1:{port}{}/shop.git", served.path().display()), served)
}

#[test]
fn a_deploy_key_clones_over_ssh_from_a_host_whose_key_is_pinned() {
    let cutover = Cutover::start();
    let port = ports(1);
    generate_key(&cutover.path("deploy-key"));
    generate_key(&cutover.path("other-key"));
    let (server, fingerprint) = sshd(&cutover, port, "host-key");
    let repo = Repo::new(&cutover, "shop");
    repo.push("v0");
    let (url, _served) = ssh_url(&repo, port);
    let add = |options: &str| cutover.fails(&format!("app add shop --repo {url} {options}"));
    assert_has(add("--deploy-key-file deploy-key"), &format!("--repo-host-key {fingerprint}"));
    assert_has(add("--deploy-key-file other-key --accept-host-key"), "it refused the deploy key");
    assert_has(add("--deploy-key-file deploy-key.pub"), "must be the private half");

    let shop = cutover.app_from(
        "shop",
        repo,
        &format!("--repo {url} --deploy-key-file deploy-key --accept-host-key"),
    );
    shop.ship("v1").succeeds();
    drop(server);
    let (_server, changed) = sshd(&cutover, port, "new-host-key");
    assert_has(
        shop.ship("v2").ends("failed"),
        &format!("its SSH host key is {changed}, but {fingerprint} is pinned"),
    );
    cutover.ok(&format!("app set shop --repo-host-key {changed}"));
    cutover.ok("deploy shop");
    assert_eq!(shop.get("/"), "v2");
}

#[test]
fn a_git_host_with_a_certificate_is_known_by_the_key_in_it() {
    let cutover = Cutover::start();
    generate_key(&cutover.path("deploy-key"));
    generate_key(&cutover.path("authority"));
    let repo = Repo::new(&cutover, "shop");
    repo.push("v0");
    let keygen = |line: String| {
        let arguments = shlex::split(&line).unwrap();
        output(Command::new("ssh-keygen").args(arguments).current_dir(cutover.path("")))
    };
    for kind in ["ed25519", "ecdsa", "rsa"] {
        keygen(format!("-q -t {kind} -N '' -f {kind}"));
        keygen(format!("-q -s authority -h -I git -n 127.0.0.1 {kind}.pub"));
        let listed = keygen(format!("-lf {kind}.pub"));
        let fingerprint = listed.split(' ').nth(1).unwrap();
        let certificate = cutover.path(&format!("{kind}-cert.pub"));
        let port = ports(1);
        let settings = format!("HostCertificate \"{}\"", certificate.display());
        let _server = sshd_with(&cutover, port, kind, &settings);
        let (url, _served) = ssh_url(&repo, port);
        let add = format!("app add {kind} --repo {url} --deploy-key-file deploy-key");
        assert_has(cutover.fails(&add), &format!("--repo-host-key {fingerprint}"));
        let wrong = format!("{add} --repo-host-key SHA256:{}", "A".repeat(43));
        assert_has(cutover.fails(&wrong), &format!("its SSH host key is {fingerprint}, but"));
        cutover.ok(&format!("{add} --repo-host-key {fingerprint}"));
        assert_eq!(cutover.api(&format!("apps/{kind}"))["branch"], "main");
    }
}

#[test]
fn a_git_hosts_login_that_git_cannot_use_is_named_as_the_cause() {
    let cutover = Cutover::start();
    generate_key(&cutover.path("deploy-key"));
    generate_key(&cutover.path("host-key"));
    let repo = Repo::new(&cutover, "shop");
    repo.push("v0");
    for (settings, cause) in [
        ("KexAlgorithms sntrup761x25519-sha512@openssh.com", "to its KexAlgorithms"),
        ("ForceCommand echo Welcome; eval \"$SSH_ORIGINAL_COMMAND\"", "the login prints something"),
    ] {
        let port = ports(1);
        let _server = sshd_with(&cutover, port, "host-key", settings);
        let (url, _served) = ssh_url(&repo, port);
        let add = format!("app add shop --repo {url} --deploy-key-file deploy-key");
        assert_has(cutover.fails(&format!("{add} --accept-host-key")), cause);
    }
}

#[test]
fn a_reftable_or_sha256_repository_is_refused_with_its_cause() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.push("v1");
    // Debian 12's git cannot make a reftable repository, so only its settings are written.
    for setting in ["core.repositoryformatversion 1", "extensions.refStorage reftable"] {
        shop.git(&format!("config -f '{}/config' {setting}", shop.bare.display()));
    }
    let migrate = "git refs migrate --ref-format=files";
    assert_has(cutover.fails("deploy shop"), migrate);
    assert_has(cutover.fails(&format!("app add other --repo '{}'", shop.bare.display())), migrate);
    let hook = cutover.command("notify").env("GIT_DIR", &shop.bare).output().unwrap();
    assert_has(text(&hook.stderr), migrate);

    let wide = Repo { bare: cutover.path("wide"), work: cutover.path("wide") };
    wide.pipeline("stages:\n  test: {run: 'true', image: cutover-test/app}").dockerfile("");
    wide.git("init -q -b main --object-format=sha256");
    wide.commit("v1");
    generate_key(&cutover.path("deploy-key"));
    let port = ports(1);
    let _server = sshd(&cutover, port, "host-key");
    let (url, _served) = ssh_url(&wide, port);
    for repo in [
        format!("'{}'", wide.bare.display()),
        format!("{url} --deploy-key-file deploy-key --accept-host-key"),
    ] {
        let error = cutover.fails(&format!("app add other --repo {repo}"));
        assert_has(&error, "it uses SHA-256 object names");
        assert_lacks(error, "check the URL");
    }
    let tried = cutover.command("pipeline run").current_dir(&wide.work).output().unwrap();
    assert_has(text(&tried.stderr), "with the files that git ignores");
}
