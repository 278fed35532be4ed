//! Apps on a Swarm of two hosts.

use crate::support::load::Load;
use crate::support::*;

struct Swarm {
    manager: Host,
    worker: Host,
}

impl Swarm {
    fn new(cutover: &Cutover) -> Self {
        let (manager, worker) = (Host::with_docker(cutover), Host::with_docker(cutover));
        let refused = cutover.fails(&format!(
            "server add web --swarm {} --accept-host-key",
            manager.options("root")
        ));
        assert_has(refused, "is not a Swarm manager");
        manager.sh(&format!("docker swarm init --advertise-addr {}", manager.address()));
        Self { manager, worker }
    }

    fn join(&self) {
        let token = self.manager.sh("docker swarm join-token -q worker");
        self.worker
            .sh(&format!("docker swarm join --token {token} {}:2377", self.manager.address()));
        wait_until("the worker", || {
            self.manager.sh("docker node ls").matches("Ready").count() == 2
        });
    }

    fn add(&self, cutover: &Cutover, options: &str) {
        cutover.ok(&format!(
            "server add web --swarm {} --accept-host-key {options}",
            self.manager.options("root")
        ));
    }

    /// How many run on the manager, and on the worker.
    fn tasks(&self) -> [usize; 2] {
        [&self.manager, &self.worker]
            .map(|host| host.sh("docker ps -qf label=cutover.app").lines().count())
    }

    fn services(&self) -> String {
        self.manager.sh("docker service ls --format '{{.Name}} {{.Replicas}}'")
    }
}

#[test]
fn a_swarm_deploys_under_load_and_serves_on_without_its_worker() {
    let cutover = Cutover::bare(&["--keep-releases", "2", "--interval", "gc=2s"]);
    let swarm = Swarm::new(&cutover);
    swarm.add(&cutover, "");
    swarm.join();
    let shop = swarm.manager.app(&cutover, "shop", "");
    let service = |more: &str| {
        format!("extends: swarm\nservice: {{replicas: 2, health: {{path: /up}}, {more}}}")
    };
    shop.pipeline(&service("migrate: echo migrated $CUTOVER_RELEASE"));
    assert_has(shop.ship("v1").ends("failed"), "cutover server set web --accept-nodes");
    assert_has(cutover.fails("server check web"), "FAIL  swarm");
    cutover.ok("server set web --accept-nodes");
    cutover.ok("env set shop 'TEXT={{.Node.ID}} {'");
    assert_has(cutover.ok("deploy shop"), "| migrated v1");
    assert_eq!((swarm.tasks(), shop.get("/env/TEXT").as_str()), ([1, 1], "{{.Node.ID}} {"));
    assert!(swarm.services().ends_with("-blue 2/2"));
    assert_eq!(cutover.ok("app logs shop").matches("| starting v1").count(), 2);

    let load = Load::on(&shop);
    // On another port, and with a request that outlasts the two seconds that Swarm would give it.
    shop.pipeline(&format!("{}\n{GATE_BEFORE_SWITCH}", service("port: 8001, drain: 2m")));
    let run = shop.ship("v2");
    run.reaches("gate");
    std::thread::scope(|scope| {
        let slow = scope.spawn(|| shop.get("/sleep/8"));
        wait_until("the request to arrive", || shop.get("/held") == "1");
        assert_has(run.open("gate").succeeds().log(), "for 1 of 2 layers");
        assert_eq!(slow.join().unwrap(), "v1");
    });
    shop.pipeline(&service("strategy: rolling"));
    shop.ship("v3").succeeds();
    shop.write("mode", "crash").pipeline(&service(""));
    let crashed = shop.ship("crashes");
    assert_has(crashed.ends("failed"), "exited");
    assert_has(crashed.log(), "cannot open the ledger");
    shop.write("mode", "")
        .pipeline(&service("strategy: canary, canary: {steps: 50, hold: 1s, max_slowdown: 1000}"));
    assert_has(shop.ship("v4").succeeds().log(), "the canary passed");
    cutover.ok("rollback shop");
    assert_eq!(shop.get("/"), "v3");
    assert_eq!(load.finish(), ["v1", "v2", "v3", "v4"]);
    assert_eq!((swarm.services().lines().count(), swarm.tasks()), (1, [1, 1]));
    for host in [&swarm.manager, &swarm.worker] {
        wait_until("old images to go", || {
            host.sh("docker images -q cutover/shop").lines().count() <= 3
        });
    }

    docker(&["stop", "-t", "0", &swarm.worker.id]);
    wait_until("Swarm to move the task", || {
        swarm.manager.sh("docker ps -qf label=cutover.app | wc -l") == "2"
    });
    wait_until("every request to be answered", || (0..20).all(|_| shop.visit("/").body == "v3"));
    shop.pipeline(&service(""));
    shop.ship("v5").succeeds();
    assert_eq!(shop.get("/"), "v5");
}

#[test]
fn a_swarm_pulls_from_a_registry_keeps_to_constraints_and_is_mended_and_cleared() {
    let cutover = Cutover::bare(&["--interval", "reconciler=2s"]);
    let swarm = Swarm::new(&cutover);
    let registry = format!("{}:5000", swarm.manager.address());
    docker(&[
        "cp",
        &tool("registry/usr/bin/docker-registry").to_string_lossy(),
        &format!("{}:/usr/local/bin", swarm.manager.id),
    ]);
    swarm.manager.sh(&format!("echo '{HTPASSWD}' >/htpasswd"));
    swarm.manager.sh(
        "echo '{version: 0.1, storage: {filesystem: {rootdirectory: /registry}}, http: {addr: \":5000\"},
                auth: {htpasswd: {realm: test, path: /htpasswd}}}' >/registry.yml
         systemd-run /usr/local/bin/docker-registry serve /registry.yml",
    );
    for host in [&swarm.manager, &swarm.worker] {
        host.sh(&format!(r#"mkdir -p /etc/docker; echo '{{"insecure-registries": ["{registry}"]}}' >/etc/docker/daemon.json; systemctl reload docker"#));
        wait_until("Docker to reload", || host.sh("docker info 2>&1").contains(&registry));
    }
    swarm.join();
    swarm.add(&cutover, &format!("--image-registry {registry}"));
    let password = cutover.file("password", "hunter22");
    let login = format!("--registry robot@{registry} --registry-password-file {password}");
    let shop = swarm.manager.app(&cutover, "shop", &login);
    let service = |constraint: &str| {
        format!(
            "extends: swarm\nservice: {{constraints: [{constraint}], strategy: recreate, health: {{kind: tcp}}, workers: {{jobs: {{command: sleep 999}}}}}}\n\
             stages:\n  smoke: {{run: 'a=${{CUTOVER_INSTANCE_URL#*//}}; (printf \"GET / HTTP/1.0\\r\\n\\r\\n\"; sleep 1) | nc ${{a%:*}} ${{a#*:}} | grep \"200 OK\"', needs: health, before: switch}}"
        )
    };
    shop.pipeline(&service("node.role == worker"));
    assert_has(shop.ship("v1").succeeds().log(), &format!("pushing {registry}/cutover/shop:"));
    assert_eq!((shop.get("/").as_str(), swarm.tasks()), ("v1", [0, 2]));
    assert_eq!(cutover.ok("app exec shop -- sh -c 'echo $CUTOVER_INSTANCE'"), "blue.1");

    shop.pipeline(&service("node.labels.tier == none"));
    assert_has(shop.ship("nowhere").ends("failed"), "no suitable node");
    shop.comes_to_serve("v1");
    shop.pipeline(&service("node.role == manager"));
    shop.ship("v2").succeeds();
    assert_eq!((shop.get("/").as_str(), swarm.tasks()), ("v2", [2, 0]));

    swarm.manager.sh("docker service rm $(docker service ls -q)");
    cutover.event("drift.repaired", "green is not there");
    wait_until("both services", || swarm.services().matches(" 1/1").count() == 2);
    shop.comes_to_serve("v2");

    shop.as_systemd("");
    assert_has(shop.ship("unit").ends("failed"), "web is a Swarm, which runs no systemd services");
    cutover.ok("app remove shop --yes");
    cutover.ok("server remove web --yes --purge");
    assert_eq!(swarm.manager.sh("docker service ls -q; docker ps -aq; docker network ls -qf label=cutover.server; docker images | grep cutover/shop || true"), "");
}
