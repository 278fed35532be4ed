//! A remote server: a container with real systemd, sshd and Docker. Only its ports 22 and 80 can be
//! reached.

use std::io::Read;
use std::net::TcpStream;
use std::process::Command;
use std::sync::Mutex;

use super::ssh_proxy::SshProxy;
use super::*;

pub struct Host {
    pub id: String,
    pub http_port: u16,
    pub proxy: SshProxy,
    ssh_port: u16,
}

const BOOT: &str = r#"
    useradd -m -p '*' deploy 2>/dev/null
    echo 'deploy ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/deploy
    for home in /root /home/deploy; do
        mkdir -p $home/.ssh
        echo "$KEY" >$home/.ssh/authorized_keys
    done
    [ -z "$DAEMON" ] || { mkdir -p /etc/docker; echo "$DAEMON" >/etc/docker/daemon.json; }
    for unit in $MASKED; do ln -sf /dev/null /etc/systemd/system/$unit; done
    exec /sbin/init"#;

const DOCKER_UNITS: &str = "docker.service docker.socket containerd.service";

impl Host {
    pub fn with_docker(cutover: &Cutover) -> Self {
        let host = Self::boot(cutover, "cutover-test/host", "", "");
        host.await_docker();
        host
    }

    /// Boots a Swarm's only machine, and adds it as the server `web`.
    pub fn swarm_of_one(cutover: &Cutover) -> Self {
        let host = Self::with_docker(cutover);
        host.init_swarm();
        cutover.ok(&format!("server add web --swarm {} --accept-host-key", host.options("root")));
        host
    }

    pub fn without_docker(cutover: &Cutover) -> Self {
        Self::boot(cutover, "cutover-test/host", DOCKER_UNITS, "")
    }

    /// Boots a host with Docker 26 and the containerd store. `settings` go into its daemon.json.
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

    /// Restarts sshd with these settings in place of the last ones. Open connections stay open.
    pub fn configure_sshd(&self, settings: &str) {
        self.sh(&format!(
            "echo '{settings}' >/etc/ssh/sshd_config.d/test.conf; systemctl reset-failed; \
             systemctl restart ssh"
        ));
    }

    fn await_docker(&self) {
        // The command returns when Docker is ready, which costs less than polling it.
        wait_until("the host's Docker", || self.try_sh("systemctl start docker").is_some());
    }

    fn boot(cutover: &Cutover, image: &str, masked: &str, daemon: &str) -> Self {
        let key = public_key(cutover);
        let ssh_port = ports(2);
        let options = format!(
            "run -dt --label {} --cap-add SYS_ADMIN --cap-add NET_ADMIN \
             --security-opt seccomp=unconfined --security-opt systempaths=unconfined \
             --security-opt apparmor=unconfined --tmpfs /run --tmpfs /sys/fs/cgroup \
             -v /var/lib/docker -v /var/lib/containerd -e container=docker \
             -p 127.0.0.1:{ssh_port}:22 -p 127.0.0.1:{}:80",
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
        let host = Self { id, http_port: ssh_port + 1, proxy: SshProxy::start(ssh_port), ssh_port };
        host.await_sshd();
        host
    }

    pub fn await_sshd(&self) {
        let sends_banner = || {
            TcpStream::connect(("127.0.0.1", self.ssh_port))
                .and_then(|mut stream| stream.read_exact(&mut [0; 4]))
        };
        wait_until("sshd", || sends_banner().is_ok());
    }

    /// Returns the options of `server add`, except for the host key.
    pub fn options(&self, user: &str) -> String {
        format!(
            "--ssh {user}@127.0.0.1:{} --identity identity --caddy-image cutover-test/caddy",
            self.proxy.port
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

    /// Returns the address at which other hosts reach this one.
    pub fn address(&self) -> String {
        docker(&[
            "inspect",
            "-f",
            "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}",
            &self.id,
        ])
    }

    pub fn init_swarm(&self) {
        self.sh(&format!("docker swarm init --advertise-addr {}", self.address()));
    }

    /// Joins the manager's Swarm as its second node.
    pub fn join_swarm(&self, manager: &Host) {
        let token = manager.sh("docker swarm join-token -q worker");
        self.sh(&format!("docker swarm join --token {token} {}:2377", manager.address()));
        wait_until("the worker", || manager.sh("docker node ls").matches("Ready").count() == 2);
    }

    /// Starts an image registry on port 5000. `settings` are further keys of its YAML file.
    pub fn start_registry(&self, settings: &str) {
        let program = tool("registry/usr/bin/docker-registry");
        docker(&["cp", &program.to_string_lossy(), &format!("{}:/usr/local/bin", self.id)]);
        let config = format!(
            "version: 0.1\n\
             storage: {{filesystem: {{rootdirectory: /registry}}}}\n\
             http: {{addr: \":5000\"}}\n\
             {settings}"
        );
        self.sh(&format!(
            "echo '{config}' >/registry.yml
             systemd-run /usr/local/bin/docker-registry serve /registry.yml"
        ));
        wait_until("the registry", || self.sh("ss -Hltn sport 5000").contains("LISTEN"));
    }

    /// Restarts the host with no warning to anything on it.
    pub fn cut_power(&self) {
        docker(&["restart", "-t", "0", &self.id]);
    }
}

/// Returns the public half of the file `identity`, which all hosts of one Cutover accept.
fn public_key(cutover: &Cutover) -> String {
    // Several hosts may boot at the same time.
    static GENERATING: Mutex<()> = Mutex::new(());
    let _lock = GENERATING.lock().unwrap();
    if !cutover.path("identity").exists() {
        generate_key(&cutover.path("identity"));
    }
    text(&std::fs::read(cutover.path("identity.pub")).unwrap())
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
