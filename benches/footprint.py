"""Memory and CPU: idle, with huge images and logs, under floods, and over many deploys."""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import time

from deploys import add_host
from rig import Cutover, Repo, Rig, free_port, report, request, sh, signed, timed, wait_for
from throughput import serving

DEPLOYS = int(os.environ.get("DEPLOYS", "300"))
# Long enough to take in a round of the reconciler.
IDLE_SECONDS = 90
# The default limit on descriptors, and 256 MB of memory for data.
CAPS = ["prlimit", "--nofile=1024", f"--data={256 << 20}"]


def show(name: str, value: float, unit: str) -> None:
    print(f"  {name:<36}{value:>10.2f} {unit}", flush=True)


def idle(rig: Rig) -> None:
    cutover, _ = serving(rig, 1)
    before, resident = cutover.cpu_seconds(), []
    for _ in range(IDLE_SECONDS):
        time.sleep(1)
        resident.append(cutover.megabytes())
    report(f"Idle for {IDLE_SECONDS} s, after one deploy of one app", "MB", {"resident": resident})
    show("of that, not pages of a file", cutover.megabytes("RssAnon"), "MB")
    show("CPU", (cutover.cpu_seconds() - before) / IDLE_SECONDS * 100, "% of a core")


def huge(rig: Rig) -> None:
    print("\nThe most that is resident")
    cutover, repo = Cutover(rig, under=CAPS).add_server(), Repo(rig, "shop")
    cutover.add_app("shop", repo)
    repo.write(".cutover.yml", "stages:\n  flood: {run: 'yes $(seq 40) | head -c 1000000000', before: upload}")
    cutover.ship(repo)
    show("a 1 GB log", cutover.megabytes("VmHWM"), "MB")
    cutover, repo = Cutover(rig, under=CAPS), Repo(rig, "huge", rig.base_image(1000))
    add_host(rig, cutover, free_port())
    cutover.add_app("shop", repo)
    cutover.ship(repo)
    show("a 1 GB image, over SSH", cutover.megabytes("VmHWM"), "MB")


def flood(rig: Rig) -> None:
    cutover = Cutover(rig, under=CAPS).add_server()
    cutover.add_app("shop", Repo(rig, "shop"))
    stop = threading.Event()

    def pester(announced: int, sent: int, kept: int) -> None:
        head = f"POST /hooks/shop HTTP/1.1\r\nhost: x\r\ncontent-length: {announced}\r\n\r\n".encode()
        whole, connections = head + b"x" * sent, []
        for _ in range(20_000):
            if stop.wait(0.001):
                break
            with contextlib.suppress(OSError):
                connections.append(socket.create_connection(("127.0.0.1", cutover.port)))
                connections[-1].sendall(whole)
            if len(connections) > kept:
                connections.pop(0).close()
        for connection in connections:
            connection.close()

    shapes = [(25 << 20, 24 << 20, 20), (1000, 1, 700), (100, 100, 50)]
    pests = [threading.Thread(target=pester, args=shape) for shape in shapes]
    for pest in pests:
        pest.start()
    times, statuses = [], []
    for _ in range(200):
        time.sleep(0.05)
        ping = signed({"ref": "refs/heads/other", "after": "1" * 40})
        times.append(timed(lambda: statuses.append(request(cutover.port, "POST /hooks/shop", *ping)[0])))
    stop.set()
    for pest in pests:
        pest.join()
    report("Signed pushes amid unsigned ones that are huge, that stall and that are many", "ms", {"answered in": times})
    show("not answered, of 200", sum(status != 200 for status in statuses), "")
    show("the most that was resident", cutover.megabytes("VmHWM"), "MB")
    show("unsigned deliveries on record", cutover.api("GET apps/shop/deliveries")["total"] - statuses.count(200), "")


def soak(rig: Rig) -> None:
    keep = ["--keep-releases", "3", "--keep-runs", "20", "--keep-cache", "20s", "--interval", "gc=5s"]
    cutover, repo = Cutover(rig, *keep).add_server(), Repo(rig, "shop")
    cutover.add_app("shop", repo)
    dockerfile = (repo.work / "Dockerfile").read_text()
    faults = {3: ("mode", "crash"), 6: ("Dockerfile", dockerfile + "RUN false"), 9: (".cutover.yml", "stages: [")}
    print(f"\n{DEPLOYS} deploys, of which three in ten fail\n  deploys  resident MB  descriptors  containers  images  data MB")

    def collections() -> int:
        return int(next(worker["runs"] for worker in cutover.api("GET workers")["items"] if worker["name"] == "gc"))

    for number in range(1, DEPLOYS + 1):
        fault = faults.get(number % 10)
        for name, text in [("mode", ""), ("Dockerfile", dockerfile), (".cutover.yml", ""), *([fault] if fault else [])]:
            repo.write(name, text)
        cutover.ship(repo, state="failed" if fault else "succeeded")
        if number % 50 == 0:
            runs = collections()
            wait_for("the clean-up", lambda: collections() > runs + 1)
            counts = [sh(f"docker {kind} -q --filter label={cutover.label} | wc -l") for kind in ["ps -a", "images"]]
            descriptors = len(os.listdir(f"/proc/{cutover.process.pid}/fd"))
            disk = int(sh(f"du -sk {cutover.data}").split()[0]) / 1000
            held = f"{cutover.megabytes():>13.1f}{descriptors:>13}"
            print(f"  {number:>7}{held}{counts[0]:>12}{counts[1]:>8}{disk:>9.1f}", flush=True)
