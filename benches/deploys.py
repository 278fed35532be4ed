"""How soon a push or a rollback is live. The contenders take turns, and the first round is not counted."""

from __future__ import annotations

import time
from collections.abc import Callable

from rig import CADDY, ROUNDS, Cutover, Repo, Rig, await_version, free_port, report, request, sh, signed, timed, wait_for

# Blue-green with Caddy, as a careful person would write it for `webhook`.
SCRIPT = """#!/bin/bash
set -e
cd {dir}/checkout
git fetch -q origin main && git checkout -q FETCH_HEAD
docker build -q --label {label} -t {name}:script . >/dev/null
if grep -q :{blue} {caddyfile}; then old={blue} new={green}; else old={green} new={blue}; fi
docker run -d --init --label {label} --name {name}-$new -p 127.0.0.1:$new:8000 {name}:script >/dev/null
until curl -fso /dev/null http://127.0.0.1:$new/; do sleep 0.1; done
sed -i s/:$old/:$new/ {caddyfile}
{caddy} reload --config {caddyfile}
docker stop {name}-$old && docker rm {name}-$old || true
touch {dir}/done
"""

BOOT = 'mkdir -p /root/.ssh; echo "$KEY" >/root/.ssh/authorized_keys; exec /sbin/init'
HOST_OPTIONS = (
    "--cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt seccomp=unconfined --security-opt systempaths=unconfined "
    "--security-opt apparmor=unconfined --tmpfs /run --tmpfs /sys/fs/cgroup -v /var/lib/docker -e container=docker"
)


def in_turn(title: str, contenders: dict[str, Callable[[], float]], rounds: int = ROUNDS) -> None:
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(rounds + 1):
        for name, contender in contenders.items():
            # Some of Docker's storage drivers wait for the next full second to finish a layer, so all
            # contenders of a round start at the same point of one. The pause also lets Docker tidy up.
            time.sleep(0.3 + (number / rounds - time.time() - 0.3) % 1)
            samples[name].append(contender())
    report(title, "ms", {name: values[1:] for name, values in samples.items()})


def push_to(cutover: Cutover, repo: Repo) -> float:
    version, payload = repo.push()
    began = time.perf_counter()
    run = cutover.deliver(payload)
    await_version(cutover.http_port, "shop.localhost", version)
    took = (time.perf_counter() - began) * 1000
    cutover.finish(run)
    return took


def run_by_hand(rig: Rig, before: str, docker: str, port: int, version: str, bind: str) -> float:
    def work() -> None:
        sh(f"{before}; {docker} run -d --init --label {rig.label} --name {rig.name} -p {bind}:8000 {rig.name}:hand")
        await_version(port, "localhost", version)

    took = timed(work)
    sh(f"{docker} rm -f {rig.name}")
    return took


def push(rig: Rig) -> None:
    repo, cutover = Repo(rig, "shop", rig.base_image(110)), Cutover(rig).add_server()
    cutover.add_app("shop", repo)
    front, blue, green, direct = (free_port() for _ in range(4))
    caddyfile, script = rig.plain_caddy(front, green), rig.dir / "deploy.sh"
    places = {"dir": rig.dir, "label": rig.label, "name": rig.name, "caddy": CADDY, "caddyfile": caddyfile}
    script.write_text(SCRIPT.format(blue=blue, green=green, **places))
    sh(f"chmod +x {script}; git clone -q {repo.bare} {rig.dir}/checkout")
    webhook = rig.webhook(str(script))

    def by_script() -> float:
        version, payload = repo.push()

        def work() -> None:
            request(webhook, "POST /hooks/shop", *signed(payload))
            await_version(front, "localhost", version)

        took = timed(work)
        wait_for("the script to end", (rig.dir / "done").exists)
        (rig.dir / "done").unlink()
        return took

    def by_hand() -> float:
        build = f"docker build -q --label {rig.label} -t {rig.name}:hand {repo.work}"
        return run_by_hand(rig, build, "docker", direct, repo.push()[0], f"127.0.0.1:{direct}")

    contenders = {"Cutover": lambda: push_to(cutover, repo), "webhook and a script": by_script, "Docker by hand": by_hand}
    in_turn("Push to first response; one file changed, 110 MB image", contenders)


def add_host(rig: Rig, cutover: Cutover, direct: int) -> str:
    """Gives Cutover a server over SSH, whose port 81 is at `direct`. Returns the command for its Docker."""
    key, ssh_port = rig.dir / "identity", free_port()
    sh(f"ssh-keygen -q -t ed25519 -N '' -f {key}")
    ports = f"-p 127.0.0.1:{ssh_port}:22 -p 127.0.0.1:{cutover.http_port}:80 -p 127.0.0.1:{direct}:81"
    start = f'docker run -dt --label {rig.label} {HOST_OPTIONS} {ports} -e KEY="$(cat {key}.pub)"'
    sh(f"{start} cutover-test/host sh -c '{BOOT}'")
    # One connection for all of its commands, as Cutover has.
    sharing = f"-o ControlMaster=auto -o ControlPath={rig.dir}/ssh -o ControlPersist=20"
    trust = f"-o StrictHostKeyChecking=accept-new -o UserKnownHostsFile={rig.dir}/known_hosts"
    remote = f"ssh -F /dev/null {sharing} {trust} -i {key} -p {ssh_port} root@127.0.0.1 docker"
    wait_for("the host", lambda: sh(f"{remote} info >/dev/null 2>&1 && echo up || true"), 0.5)
    cutover.add_server(ssh=f"root@127.0.0.1:{ssh_port}", identity=key.read_text(), accept_host_key=True, http_port=80)
    return remote


def ssh(rig: Rig) -> None:
    repo, cutover, direct = Repo(rig, "shop", rig.base_image(110)), Cutover(rig), free_port()
    remote = add_host(rig, cutover, direct)
    cutover.add_app("shop", repo)

    def by_hand() -> float:
        build = f"docker build -q --label {rig.label} -t {rig.name}:hand {repo.work}"
        return run_by_hand(rig, f"{build}; docker save {rig.name}:hand | {remote} load", remote, direct, repo.push()[0], "81")

    contenders = {"Cutover": lambda: push_to(cutover, repo), "docker save | ssh docker load, run": by_hand}
    in_turn("The same over SSH", contenders)


def rollback(rig: Rig) -> None:
    base, cutover, direct = rig.base_image(110), Cutover(rig).add_server(), free_port()

    def contender(app: str, pipeline: str) -> Callable[[], float]:
        repo = Repo(rig, app, base)
        repo.write(".cutover.yml", pipeline)
        cutover.add_app(app, repo)
        versions = []
        for number in (1, 2):
            version, payload = repo.push()
            cutover.finish(cutover.deliver(payload, app))
            versions.append((number, version))

        def go_back() -> float:
            number, version = versions[0]
            versions.reverse()
            began = time.perf_counter()
            run = cutover.api(f"POST apps/{app}/rollback", {"to": number})["id"]
            await_version(cutover.http_port, f"{app}.localhost", version)
            took = (time.perf_counter() - began) * 1000
            cutover.finish(run)
            return took

        return go_back

    cold, warm = contender("cold", ""), contender("warm", "service: {keep_warm: true}")
    sh(f"docker build -q --label {rig.label} -t {rig.name}:hand {rig.dir}/cold")
    version = (rig.dir / "cold/version").read_text()

    def by_hand() -> float:
        return run_by_hand(rig, "true", "docker", direct, version, f"127.0.0.1:{direct}")

    in_turn("Rollback to first response", {"Cutover": cold, "docker run": by_hand})
    in_turn("The same with keep_warm", {"Cutover": warm, "docker run": by_hand})
