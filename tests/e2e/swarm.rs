//! Apps on a Swarm of two hosts.

use crate::support::load::Load;
use crate::support::*;

/// A Swarm to whose nodes Cutover sends images itself.
static SWARM: Shared<Swarm> = Shared::new(start_swarm);

/// A Swarm whose nodes pull images from a registry on the manager.
static REGISTRY_SWARM: Shared<Swarm> = Shared::new(start_registry_swarm);

struct Swarm {
    manager: Host,
    worker: Host,
}

impl Swarm {
    /// Boots both hosts and makes one the manager. The worker has not joined yet.
    fn boot(cutover: &Cutover) -> Self {
        let swarm = std::thread::scope(|scope| {
            let worker = scope.spawn(|| Host::with_docker(cutover));
            Self { manager: Host::with_docker(cutover), worker: worker.join().unwrap() }
        });
        assert_has(cutover.fails(&swarm.add_command()), "is not a Swarm manager");
        swarm.manager.init_swarm();
        swarm
    }

    fn add_command(&self) -> String {
        format!("server add web --swarm {} --accept-host-key", self.manager.options("root"))
    }

    fn registry(&self) -> String {
        format!("{}:5000", self.manager.address())
    }

    /// Returns how many of the app's tasks run on the manager, and on the worker.
    fn tasks(&self, app: &App) -> [usize; 2] {
        [&self.manager, &self.worker].map(|host| tasks_on(host, app))
    }

    /// Returns a line for each of the app's services, with its name and replica counts.
    fn services(&self, app: &App) -> String {
        let format = "{{.Name}} {{.Replicas}}";
        let filter = format!("label=cutover.app={}", app.name);
        self.manager.sh(&format!("docker service ls -f {filter} --format '{format}'"))
    }
}

fn tasks_on(host: &Host, app: &App) -> usize {
    host.sh(&format!("docker ps -qf label=cutover.app={}", app.name)).lines().count()
}

/// The worker joins after the server was added, so deploys fail until its host key is accepted.
fn start_swarm() -> Fixture<Swarm> {
    let cutover = Cutover::bare(&["--keep-releases", "2", "--interval", "gc=4s"]);
    let swarm = Swarm::boot(&cutover);
    cutover.ok(&swarm.add_command());
    swarm.worker.join_swarm(&swarm.manager);

    let early = swarm.manager.app(&cutover, "early", "");
    early.pipeline(&two_replicas(""));
    assert_has(early.ship("v1").ends("failed"), "cutover server set web --accept-nodes");
    assert_has(cutover.fails("server check web"), "FAIL  swarm");
    cutover.ok("server set web --accept-nodes");
    Fixture { cutover, hosts: swarm }
}

/// Returns a pipeline file with these further keys of `service`.
fn two_replicas(more: &str) -> String {
    format!("extends: swarm\nservice: {{replicas: 2, health: {{path: /up}}, {more}}}")
}

#[test]
fn a_swarm_deploys_fails_and_rolls_back_under_load() {
    let fixture = SWARM.get();
    let Fixture { cutover, hosts: swarm } = &*fixture;
    let shop = swarm.manager.app(cutover, "shop", "");
    shop.pipeline(&two_replicas(""));
    shop.ship("v1").succeeds();

    let load = Load::on(&shop);
    // The new version listens on another port, and an open request to the old one outlasts the two
    // seconds that Swarm would give it.
    shop.pipeline(&format!("{}\n{GATE_BEFORE_SWITCH}", two_replicas("port: 8001, drain: 2m")));
    let run = shop.ship("v2");
    run.reaches("gate");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| shop.get("/sleep/8"));
        wait_until("the request to arrive", || shop.get("/held") == "1");
        assert_has(run.open("gate").succeeds().log(), "for 1 of 2 layers");
        assert_eq!(slow.join().unwrap(), "v1");
    });

    shop.pipeline(&two_replicas("strategy: rolling"));
    shop.ship("v3").succeeds();

    shop.write("mode", "crash").pipeline(&two_replicas(""));
    let crashed = shop.ship("crashes");
    assert_has(crashed.ends("failed"), "exited");
    assert_has(crashed.log(), "cannot open the ledger");

    let canary = "strategy: canary, canary: {steps: 50, hold: 1s, max_slowdown: 1000}";
    shop.write("mode", "").pipeline(&two_replicas(canary));
    assert_has(shop.ship("v4").succeeds().log(), "the canary passed");

    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v3");
    assert_eq!(load.finish(), ["v1", "v2", "v3", "v4"]);
    assert_eq!(swarm.services(&shop).lines().count(), 1);
    assert_eq!(swarm.tasks(&shop), [1, 1]);
    for host in [&swarm.manager, &swarm.worker] {
        wait_until("old images to be removed", || {
            host.sh("docker images -q cutover/shop").lines().count() <= 3
        });
    }
}

#[test]
fn a_swarm_migrates_spreads_replicas_and_passes_variables_unchanged() {
    let fixture = SWARM.get();
    let Fixture { cutover, hosts: swarm } = &*fixture;
    let blog = swarm.manager.app(cutover, "blog", "");
    cutover.ok("env set blog 'TEXT={{.Node.ID}} {'");
    blog.pipeline(&two_replicas("migrate: echo migrated $CUTOVER_RELEASE"));
    blog.push("v1");
    assert_has(cutover.ok("deploy blog"), "| migrated v1");
    assert_eq!(swarm.tasks(&blog), [1, 1]);
    assert_eq!(blog.get("/env/TEXT"), "{{.Node.ID}} {");
    assert!(swarm.services(&blog).ends_with("-blue 2/2"));
    assert_eq!(cutover.ok("app logs blog").matches("| starting v1").count(), 2);
}

#[test]
fn a_swarm_serves_and_deploys_without_its_worker() {
    let Fixture { cutover, hosts: swarm } = &SWARM.exclusive();
    let wiki = swarm.manager.app(cutover, "wiki", "");
    wiki.pipeline(&two_replicas(""));
    wiki.ship("v1").succeeds();
    assert_eq!(swarm.tasks(&wiki), [1, 1]);

    docker(&["stop", "-t", "0", &swarm.worker.id]);
    wait_until("Swarm to move the task", || tasks_on(&swarm.manager, &wiki) == 2);
    wait_until("every request to be answered", || (0..20).all(|_| wiki.visit("/").body == "v1"));
    wiki.ship("v2").succeeds();
    assert_eq!(wiki.get("/"), "v2");
}

fn start_registry_swarm() -> Fixture<Swarm> {
    let cutover = Cutover::bare(&["--interval", "reconciler=2s"]);
    let swarm = Swarm::boot(&cutover);
    let registry = swarm.registry();
    swarm.manager.sh(&format!("echo '{HTPASSWD}' >/htpasswd"));
    swarm.manager.start_registry("auth: {htpasswd: {realm: test, path: /htpasswd}}");
    let settings = json!({"insecure-registries": [registry]});
    for host in [&swarm.manager, &swarm.worker] {
        host.sh(&format!(
            "mkdir -p /etc/docker
             echo '{settings}' >/etc/docker/daemon.json
             systemctl reload docker"
        ));
        wait_until("Docker to reload", || host.sh("docker info 2>&1").contains(&registry));
    }
    swarm.worker.join_swarm(&swarm.manager);
    cutover.ok(&format!("{} --image-registry {registry}", swarm.add_command()));
    cutover.file("password", "hunter22");
    Fixture { cutover, hosts: swarm }
}

fn app_with_registry_login<'a>(fixture: &'a Fixture<Swarm>, name: &str) -> App<'a> {
    let registry = fixture.hosts.registry();
    let login = format!("--registry robot@{registry} --registry-password-file password");
    fixture.hosts.manager.app(&fixture.cutover, name, &login)
}

/// Returns a pipeline file for a web process and a worker that run only where `constraint` is met.
fn constrained(constraint: &str) -> String {
    format!(
        r#"extends: swarm
service:
  constraints: [{constraint}]
  strategy: recreate
  health: {{kind: tcp}}
  workers: {{jobs: {{command: sleep 999}}}}
stages:
  smoke:
    run: |
      a=${{CUTOVER_INSTANCE_URL#*//}}
      (printf "GET / HTTP/1.0\r\n\r\n"; sleep 1) | nc ${{a%:*}} ${{a#*:}} | grep "200 OK"
    needs: health
    before: switch"#
    )
}

#[test]
fn with_a_registry_nodes_pull_the_image_and_constraints_are_obeyed() {
    let fixture = REGISTRY_SWARM.get();
    let Fixture { cutover, hosts: swarm } = &*fixture;
    let shop = app_with_registry_login(&fixture, "shop");
    shop.pipeline(&constrained("node.role == worker"));
    let pushing = format!("pushing {}/cutover/shop:", swarm.registry());
    assert_has(shop.ship("v1").succeeds().log(), &pushing);
    assert_eq!(shop.get("/"), "v1");
    assert_eq!(swarm.tasks(&shop), [0, 2]);
    assert_eq!(cutover.ok("app exec shop -- sh -c 'echo $CUTOVER_INSTANCE'"), "blue.1");

    shop.pipeline(&constrained("node.labels.tier == none"));
    assert_has(shop.ship("nowhere").ends("failed"), "no suitable node");
    shop.wait_until_serving("v1");

    shop.pipeline(&constrained("node.role == manager"));
    shop.ship("v2").succeeds();
    assert_eq!(shop.get("/"), "v2");
    assert_eq!(swarm.tasks(&shop), [2, 0]);
}

#[test]
fn with_a_registry_removed_services_are_recreated_and_systemd_is_refused() {
    let fixture = REGISTRY_SWARM.get();
    let Fixture { cutover, hosts: swarm } = &*fixture;
    let blog = app_with_registry_login(&fixture, "blog");
    blog.pipeline(&constrained("node.role == manager"));
    blog.ship("v1").succeeds();
    blog.ship("v2").succeeds();

    swarm.manager.sh("docker service rm $(docker service ls -qf label=cutover.app=blog)");
    cutover.event("drift.repaired", "green is not there");
    wait_until("both services", || swarm.services(&blog).matches(" 1/1").count() == 2);
    blog.wait_until_serving("v2");

    blog.as_systemd("");
    assert_has(blog.ship("unit").ends("failed"), "web is a Swarm, which runs no systemd services");
}

#[test]
fn with_a_registry_removing_the_server_leaves_nothing_behind() {
    let fixture = REGISTRY_SWARM.exclusive();
    let wiki = app_with_registry_login(&fixture, "wiki");
    wiki.pipeline(&constrained("node.role == worker"));
    wiki.ship("v1").succeeds();
    wiki.pipeline(&constrained("node.role == manager"));
    wiki.ship("v2").succeeds();
    fixture.cutover.ok("app remove wiki --yes");
    fixture.cutover.ok("server remove web --yes --purge");
    let leftovers = fixture.hosts.manager.sh("docker service ls -q
         docker ps -aq
         docker network ls -qf label=cutover.server
         docker images | grep -E 'cutover/(shop|blog|wiki)' || true");
    assert_eq!(leftovers, "");
}
