//! Servers whose sshd, shell or sudo is not as Debian ships it.

use crate::support::*;

fn fingerprint(host: &Host, kind: &str) -> String {
    host.sh(&format!("ssh-keygen -lf /etc/ssh/ssh_host_{kind}_key.pub | cut -d' ' -f2"))
}

#[test]
fn a_hardened_sshd_is_signed_in_to_with_any_of_its_keys_pinned() {
    let cutover = Cutover::bare(&[]);
    let host = Host::debian_13_without_docker(&cutover);
    host.configure_sshd("KexAlgorithms ecdh-sha2-nistp384");
    host.add(&cutover, "web", "root");
    host.sh("cd /etc/ssh
        ssh-keygen -q -N '' -t ed25519 -f authority
        ssh-keygen -q -s authority -h -I web ssh_host_ed25519_key.pub");
    let certificate = "HostCertificate /etc/ssh/ssh_host_ed25519_key-cert.pub";
    for (settings, pinned) in [
        ("KexAlgorithms mlkem768x25519-sha256", "ed25519"),
        ("KexAlgorithms sntrup761x25519-sha512@openssh.com", "ed25519"),
        ("KexAlgorithms diffie-hellman-group16-sha512\nCiphers aes128-gcm@openssh.com", "ed25519"),
        ("KexAlgorithms diffie-hellman-group-exchange-sha256\nCiphers aes128-ctr", "ed25519"),
        (certificate, "ecdsa"),
        ("", "rsa"),
        (&format!("{certificate}\nHostKeyAlgorithms ssh-ed25519-cert-v01@openssh.com"), "ed25519"),
    ] {
        host.configure_sshd(settings);
        cutover.ok(&format!("server set web --host-key {}", fingerprint(&host, pinned)));
    }
    assert_has(cutover.ok("server check web"), "follows the route files");
}

#[test]
fn an_app_is_deployed_through_any_shell_whatever_it_prints_on_one_session_at_a_time() {
    let cutover = Cutover::bare(&[]);
    let host = Host::debian_13_without_docker(&cutover);
    host.configure_sshd("Banner /etc/issue.net\nMaxSessions 1\nRekeyLimit 20M");
    host.sh(r#"cd /home/deploy; mkdir -p .config/fish; usermod -s /usr/bin/tcsh deploy
        echo 'echo Welcome; printf 42; sh -c "echo Beware >&2"; umask 077' |
            tee .cshrc .bashrc >.config/fish/config.fish
        echo 'set -x; trap "echo Goodbye" EXIT' >>.bashrc; chown -R deploy .
        echo 'Defaults umask=077' >/etc/sudoers.d/umask"#);
    host.add(&cutover, "web", "deploy");
    let shop = host.app(&cutover, "shop", "");
    shop.as_systemd("replicas: 2, migrate: echo migrated");
    let log = shop.ship("v1").succeeds().log();
    assert_has(&log, "| migrated");
    assert_lacks(log, "Welcome");
    assert_eq!(shop.get("/"), "v1");

    for shell in ["tcsh", "fish", "bash"] {
        host.sh(&format!("usermod -s /usr/bin/{shell} deploy"));
        cutover.ok("server set web --accept-host-key");
        let exec = r#"app exec shop -- printf %s 'it'\''s !! \\ $HOME
é'"#;
        let ended = cutover.command(exec).output().unwrap();
        assert_eq!(text(&ended.stdout), "it's !! \\\\ $HOME\né", "{shell}");
        assert_eq!(text(&ended.stderr), "", "{shell}");
    }

    // A long-running command has the only session.
    let _long_command = Process(cutover.command("app exec shop -- sleep 600").spawn().unwrap());
    wait_until("the command", || host.try_sh("pgrep -fx 'sleep 600'").is_some());
    assert_eq!(cutover.ok("app exec shop -- echo beside"), "beside");
}

#[test]
fn each_setting_that_keeps_cutover_out_is_named() {
    let cutover = Cutover::bare(&[]);
    let host = Host::debian_13(&cutover, json!({}));
    let key = fingerprint(&host, "ed25519");
    let add =
        || cutover.fails(&format!("server add web {} --host-key {key}", host.options("deploy")));
    for (settings, cause) in [
        ("AllowTcpForwarding no", "set `AllowTcpForwarding local`"),
        ("DisableForwarding yes", "with no DisableForwarding"),
        ("AllowStreamLocalForwarding no", "set `AllowStreamLocalForwarding local`"),
        ("KexAlgorithms diffie-hellman-group14-sha1", "to KexAlgorithms in its sshd_config"),
        ("Ciphers aes128-cbc", "to Ciphers in its sshd_config"),
        ("PubkeyAuthentication no", "set `PubkeyAuthentication yes`"),
        ("AuthenticationMethods publickey,password", "it wants a second factor"),
        ("MaxSessions 0", "raise MaxSessions"),
        ("ForceCommand echo no entry", "runs no commands (no entry)"),
    ] {
        host.configure_sshd(settings);
        let error = add();
        assert_has(&error, cause);
        assert_lacks(error, "apt-get");
    }
    assert_lacks(host.sh("id deploy"), "docker");
    host.configure_sshd("");
    for (change, cause) in [
        ("sed -i 's/^/restrict /' /home/deploy/.ssh/authorized_keys", "take `restrict`"),
        ("echo 'Defaults requiretty' >/etc/sudoers.d/tty", "Defaults:deploy !requiretty"),
        ("usermod -s /usr/sbin/nologin deploy", "it needs a real shell"),
        ("chage -d 0 deploy", "run `chage"),
    ] {
        host.sh(change);
        assert_has(add(), cause);
    }
}

#[test]
fn a_refused_key_is_tried_so_seldom_that_openssh_10_does_not_block_the_address() {
    let cutover = Cutover::bare(&["--interval", "telemetry=1s"]);
    let host = Host::debian_13_without_docker(&cutover);
    host.add(&cutover, "web", "root");
    let shop = host.app(&cutover, "shop", "");
    shop.as_systemd("");
    shop.ship("v1").succeeds();

    host.sh("mv /root/.ssh/authorized_keys /root/keys");
    let before = host.proxy.connections();
    host.proxy.disconnect_after(0);
    wait_until("a login", || host.proxy.connections() > before);
    for _ in 0..8 {
        assert_has(cutover.fails("app exec shop true"), "it refused the identity");
    }
    let logins = host.proxy.connections() - before;
    assert!(logins <= 3, "{logins} logins");

    // A deploy does not wait for the pause to end.
    host.sh("mv /root/keys /root/.ssh/authorized_keys");
    shop.ship("v2").succeeds();
    assert_eq!(shop.get("/"), "v2");
    assert_lacks(host.sh("journalctl -u ssh"), "penalty: failed authentication");

    // An open connection keeps sshd's old settings, so Cutover must reconnect to get forwarding.
    host.configure_sshd("AllowTcpForwarding no");
    host.proxy.disconnect_after(0);
    wait_until("the cause", || {
        let checked = cutover.command("server check web").output().unwrap();
        text(&checked.stdout).contains("set `AllowTcpForwarding local`")
    });
    host.configure_sshd("");
    cutover.ok("server check web");
}
