//! A server: a container with real systemd, sshd and Docker, of which only ports 22 and 80 can be reached.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use super::*;

pub struct Host {
    pub id: String,
    pub http_port: u16,
    pub link: Link,
    ssh_port: u16,
}

const BOOT: &str = "useradd -m -p '*' deploy 2>/dev/null; echo 'deploy ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/deploy
    for home in /root /home/deploy; do mkdir -p $home/.ssh; echo \"$KEY\" >$home/.ssh/authorized_keys; done
    [ -z \"$DAEMON\" ] || { mkdir -p /etc/docker; echo \"$DAEMON\" >/etc/docker/daemon.json; }
    for unit in $MASKED; do ln -sf /dev/null /etc/systemd/system/$unit; done
    exec /sbin/init";

const DOCKER_UNITS: &str = "docker.service docker.socket containerd.service";

impl Host {
    pub fn with_docker(cutover: &Cutover) -> Self {
        let host = Self::boot(cutover, "cutover-test/host", "", "");
        host.await_docker();
        host
    }

    /// A Swarm's only machine, added as the server `web`.
    pub fn swarm_of_one(cutover: &Cutover) -> Self {
        let host = Self::with_docker(cutover);
        host.sh(&format!("docker swarm init --advertise-addr {}", host.address()));
        cutover.ok(&format!("server add web --swarm {} --accept-host-key", host.options("root")));
        host
    }

    pub fn without_docker(cutover: &Cutover) -> Self {
        Self::boot(cutover, "cutover-test/host", DOCKER_UNITS, "")
    }

    /// With Docker 26 and the containerd store, unless `settings` for its daemon.json say otherwise.
    pub fn debian_13(cutover: &Cutover, settings: Value) -> Self {
        // With a tmpfs there, what is mounted under /tmp would vanish.
        let host = Self::boot(cutover, "cutover-test/host-13", "tmp.mount", &daemon_json(settings));
        host.await_docker();
        host
    }

    pub fn debian_13_without_docker(cutover: &Cutover) -> Self {
        Self::boot(cutover, "cutover-test/host-13", &format!("tmp.mount {DOCKER_UNITS}"), "")
    }

    /// Restarts a Debian 13 host's Docker with other settings.
    pub fn configure_docker(&self, settings: Value) {
        self.sh(&format!(
            "echo '{}' >/etc/docker/daemon.json; systemctl reset-failed; systemctl restart docker",
            daemon_json(settings)
        ));
    }

    /// Restarts sshd with these settings in place of the last ones. Open connections stay as they are.
    pub fn configure_sshd(&self, settings: &str) {
        self.sh(&format!(
            "echo '{settings}' >/etc/ssh/sshd_config.d/test.conf; systemctl reset-failed; systemctl restart ssh"
        ));
    }

    fn await_docker(&self) {
        wait_until("the host's Docker", || self.try_sh("docker info").is_some());
    }

    fn boot(cutover: &Cutover, image: &str, masked: &str, daemon: &str) -> Self {
        if !cutover.path("identity").exists() {
            generate_key(&cutover.path("identity"));
        }
        let (key, ssh_port) =
            (text(&std::fs::read(cutover.path("identity.pub")).unwrap()), ports(2));
        let options = format!(
            "run -dt --label {} --cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt seccomp=unconfined \
             --security-opt systempaths=unconfined --security-opt apparmor=unconfined --tmpfs /run --tmpfs /sys/fs/cgroup \
             -v /var/lib/docker -v /var/lib/containerd -e container=docker -p 127.0.0.1:{ssh_port}:22 -p 127.0.0.1:{}:80",
            cutover.label(),
            ssh_port + 1,
        );
        let variables =
            [format!("KEY={key}"), format!("MASKED={masked}"), format!("DAEMON={daemon}")];
        let id = output(
            Command::new("docker")
                .args(options.split_whitespace())
                .args(variables.iter().flat_map(|variable| ["-e", variable]))
                .args([image, "sh", "-c", BOOT]),
        );
        let host = Self { id, http_port: ssh_port + 1, link: Link::to(ssh_port), ssh_port };
        host.await_sshd();
        host
    }

    pub fn await_sshd(&self) {
        let greets = || {
            TcpStream::connect(("127.0.0.1", self.ssh_port))
                .and_then(|mut stream| stream.read_exact(&mut [0; 4]))
        };
        wait_until("sshd", || greets().is_ok());
    }

    /// The options of `server add`, but for the host key.
    pub fn options(&self, user: &str) -> String {
        format!(
            "--ssh {user}@127.0.0.1:{} --identity identity --caddy-image cutover-test/caddy",
            self.link.port
        )
    }

    pub fn add(&self, cutover: &Cutover, name: &str, user: &str) {
        cutover.ok(&format!("server add {name} {} --accept-host-key", self.options(user)));
    }

    pub fn app<'a>(&self, cutover: &'a Cutover, name: &str, options: &str) -> App<'a> {
        let mut app = cutover.app(name, options);
        app.http_port = self.http_port;
        app
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        docker(&["exec", &self.id, "sh", "-ec", script])
    }

    pub fn try_sh(&self, script: &str) -> Option<String> {
        let ended =
            Command::new("docker").args(["exec", &self.id, "sh", "-ec", script]).output().unwrap();
        ended.status.success().then(|| text(&ended.stdout))
    }

    pub fn load(&self, images: &[&str]) {
        let line =
            format!("docker save {} | docker exec -i {} docker load", images.join(" "), self.id);
        output(Command::new("sh").args(["-c", &line]));
    }

    /// As other hosts reach it.
    pub fn address(&self) -> String {
        docker(&[
            "inspect",
            "-f",
            "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
            &self.id,
        ])
    }

    /// With no warning to anything on it.
    pub fn cut_power(&self) {
        docker(&["restart", "-t", "0", &self.id]);
    }
}

fn daemon_json(settings: Value) -> String {
    // Nothing listens at the proxy's address, so no public registry can be asked.
    let mut all = json!({
        "features": {"containerd-snapshotter": true},
        "proxies": {"https-proxy": "http://127.0.0.1:1"},
    });
    all.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    all.to_string()
}

/// The way to a host's sshd, which counts what Cutover sends, and can be cut.
pub struct Link {
    port: u16,
    state: Arc<LinkState>,
}

#[derive(Default)]
struct LinkState {
    sent: AtomicUsize,
    connections: AtomicUsize,
    /// The count of bytes at which the link breaks, and whether it then stays down.
    breaks_at: Mutex<Option<(usize, bool)>>,
}

impl LinkState {
    /// Whether the link breaks now.
    fn breaks(&self) -> bool {
        let mut breaks_at = self.breaks_at.lock().unwrap();
        let reached = breaks_at.is_some_and(|(at, _)| self.sent.load(SeqCst) >= at);
        breaks_at.take_if(|(_, stays_down)| reached && !*stays_down);
        reached
    }
}

impl Link {
    fn to(ssh_port: u16) -> Self {
        let (listener, state) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<LinkState>::default());
        let link = Self { port: listener.local_addr().unwrap().port(), state: state.clone() };
        let pump = |mut from: TcpStream, mut to: TcpStream, counted: Option<Arc<LinkState>>| {
            to.set_nodelay(true).ok();
            std::thread::spawn(move || {
                let mut buffer = vec![0; 64 << 10];
                while let Ok(length @ 1..) = from.read(&mut buffer) {
                    let breaks = counted.as_ref().is_some_and(|state| {
                        state.sent.fetch_add(length, SeqCst);
                        state.breaks()
                    });
                    if breaks || to.write_all(&buffer[..length]).is_err() {
                        break;
                    }
                }
                (from.shutdown(Shutdown::Both).ok(), to.shutdown(Shutdown::Both).ok())
            })
        };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", ssh_port)) else { continue };
                state.connections.fetch_add(1, SeqCst);
                pump(near.try_clone().unwrap(), far.try_clone().unwrap(), Some(state.clone()));
                pump(far, near, None);
            }
        });
        link
    }

    pub fn sent(&self) -> usize {
        self.state.sent.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    pub fn break_after(&self, more_bytes: usize, stays_down: bool) {
        *self.state.breaks_at.lock().unwrap() = Some((self.sent() + more_bytes, stays_down));
    }

    pub fn mend(&self) {
        *self.state.breaks_at.lock().unwrap() = None;
    }
}
