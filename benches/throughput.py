"""Acknowledgements and proxied requests a second, and what a reload of Caddy loses."""

from __future__ import annotations

import re
import selectors
import signal
import socket
import subprocess
import time
import uuid
from collections.abc import Callable
from functools import partial

from rig import ROUNDS, Cutover, Repo, Rig, free_port, report, sh, signed

CONNECTIONS = 32
PUSHES = 3000


def pushes(port: int, count: int = PUSHES) -> list[bytes]:
    """Whole requests, each for a commit that follows the one before."""
    commits, requests = [uuid.uuid4().hex + "00000000" for _ in range(count + 1)], []
    for before, after in zip(commits, commits[1:]):
        head = {"id": after, "message": "Change one thing", "author": {"name": "Bench"}}
        headers, body = signed({"ref": "refs/heads/main", "before": before, "after": after, "head_commit": head})
        headers |= {"host": f"127.0.0.1:{port}", "content-length": str(len(body))}
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        requests.append(f"POST /hooks/shop HTTP/1.1\r\n{fields}\r\n".encode() + body)
    return requests


def send_all(port: int, requests: list[bytes], status: bytes) -> float:
    """Each connection sends the next request when it has an answer. Returns how many were answered a second."""
    selector, waiting, unanswered = selectors.DefaultSelector(), iter(requests), len(requests)
    connections = [socket.create_connection(("127.0.0.1", port)) for _ in range(CONNECTIONS)]
    began = time.perf_counter()
    for connection in connections:
        selector.register(connection, selectors.EVENT_READ, connection)
        connection.sendall(next(waiting))
    while unanswered:
        for key, _ in selector.select():
            # Both servers write a short answer in one piece.
            answer = key.data.recv(65536)
            assert answer.split()[1] == status, answer
            unanswered -= 1
            key.data.sendall(next(waiting, b""))
    rate = len(requests) / (time.perf_counter() - began)
    for connection in connections:
        connection.close()
    return rate


def acknowledgements(rig: Rig) -> None:
    samples: dict[str, list[float]] = {"Cutover": [], "webhook": []}
    for _ in range(ROUNDS):
        with Rig() as own:
            cutover, repo = Cutover(own).add_server(), Repo(own, "shop")
            cutover.add_app("shop", repo)
            samples["Cutover"].append(send_all(cutover.port, pushes(cutover.port), b"202"))
            assert cutover.api("GET apps/shop/runs")["total"] == PUSHES
        with Rig() as own:
            port = own.webhook("/bin/true")
            samples["webhook"].append(send_all(port, pushes(port), b"200"))
    report(f"Acknowledgements, {CONNECTIONS} connections, {PUSHES} pushes to one app", "/s", samples)


def serving(rig: Rig, apps: int, first_port: int = 14000) -> tuple[Cutover, Repo]:
    """A Cutover with this many apps, of which `shop`, the last, is live."""
    cutover, repo = Cutover(rig).add_server(first_port=first_port), Repo(rig, f"shop-{apps}")
    for name in [f"app{number}" for number in range(1, apps)] + ["shop"]:
        cutover.add_app(name, repo)
    cutover.ship(repo)
    return cutover, repo


def proxy(rig: Rig) -> None:
    (one, _), (many, _), plain = serving(rig, 1), serving(rig, 200, 15000), free_port()
    rig.plain_caddy(plain, one.api("GET apps/shop")["servers"][0]["blue_ports"][0])
    one.api("PUT apps/shop/domains/late.localhost")
    ports = {
        "Cutover's routes, 1 app": (one.http_port, "shop"),
        "plain reverse_proxy": (plain, "shop"),
        "200 apps": (many.http_port, "shop"),
        "a domain added with no reload": (one.http_port, "late"),
    }
    samples: dict[str, list[float]] = {name: [] for name in ports}
    for _ in range(3 * ROUNDS):
        for name, (port, host) in ports.items():
            said = sh(f"wrk -t1 -c{CONNECTIONS} -d1s -H 'Host: {host}.localhost' http://127.0.0.1:{port}/")
            assert "Non-2xx" not in said, said
            samples[name].append(float(said.split("Requests/sec:")[1].split()[0]))
    report(f"Requests through Caddy, {CONNECTIONS} connections", "/s", samples)


def lost_during(cutover: Cutover, changes: list[Callable[[], object]], is_fresh: bool) -> str:
    target = [f"-disable-keepalive={is_fresh}", "-host", "shop.localhost", f"http://127.0.0.1:{cutover.http_port}/"]
    command = ["hey", "-z", "5m", "-c", str(CONNECTIONS), "-q", "40", "-m", "POST", "-d", "order=1", *target]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
        try:
            for change in changes:
                time.sleep(0.25)
                change()
        finally:
            load.send_signal(signal.SIGINT)
        answered, _, errors = load.communicate()[0].partition("Error distribution")
    statuses = {status: int(count) for status, count in re.findall(r"\[(\d+)\]\s+(\d+) responses", answered)}
    sent = sum(statuses.values()) + sum(map(int, re.findall(r"^\s+\[(\d+)\]", errors, re.MULTILINE)))
    return f"{sent - statuses['200']:>10} of {sent}"


def reloads(_: Rig) -> None:
    print(f"\nAnother app's POSTs that are lost, {CONNECTIONS} connections")
    for connections in ["kept", "fresh"]:
        with Rig() as rig:
            cutover, repo = serving(rig, 1)
            apps = [f"new{number}" for number in range(16)]
            rounds: dict[str, list[Callable[[], object]]] = {
                "16 apps added": [partial(cutover.add_app, app, repo) for app in apps],
                "16 domains added": [partial(cutover.api, f"PUT apps/shop/domains/{app}.shop.localhost") for app in apps],
                "16 reloads": [partial(cutover.api, f"PATCH apps/{app}", {"domains": [f"*.{app}.localhost"]}) for app in apps],
            }
            for name, changes in rounds.items():
                print(f"  {f'{name}, {connections}':<36}{lost_during(cutover, changes, connections == 'fresh')}", flush=True)
