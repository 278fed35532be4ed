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
    for unit in $MASKED; do ln -sf /dev/null /etc/systemd/system/$unit; done
    exec /sbin/init";

impl Host {
    pub fn with_docker(cutover: &Cutover) -> Self {
        let host = Self::boot(cutover, "");
        wait_until("the host's Docker", || host.try_sh("docker info").is_some());
        host
    }

    pub fn without_docker(cutover: &Cutover) -> Self {
        Self::boot(cutover, "docker.service docker.socket containerd.service")
    }

    fn boot(cutover: &Cutover, masked: &str) -> Self {
        if !cutover.path("identity").exists() {
            generate_key(&cutover.path("identity"));
        }
        let (key, ssh_port) =
            (text(&std::fs::read(cutover.path("identity.pub")).unwrap()), ports(2));
        let options = format!(
            "run -dt --label {} --cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt seccomp=unconfined \
             --security-opt systempaths=unconfined --security-opt apparmor=unconfined --tmpfs /run --tmpfs /sys/fs/cgroup \
             -v /var/lib/docker -e container=docker -p 127.0.0.1:{ssh_port}:22 -p 127.0.0.1:{}:80",
            cutover.label(),
            ssh_port + 1,
        );
        let variables = ["-e", &format!("KEY={key}"), "-e", &format!("MASKED={masked}")];
        let id =
            output(Command::new("docker").args(options.split_whitespace()).args(variables).args([
                "cutover-test/host",
                "sh",
                "-c",
                BOOT,
            ]));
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
