"""What ten times as much costs. Each ratio is the larger case over the smaller."""

from __future__ import annotations

import os
from collections.abc import Callable
from datetime import datetime
from typing import Any

from deploys import push_to
from rig import BINARY, Cutover, Repo, Rig, report, sh, timed, wait_for
from throughput import pushes, send_all, serving


def compare(what: str, small: int, measure: Callable[[Rig, int], dict[str, list[float]]]) -> None:
    results = {}
    for size in (10 * small, small):
        with Rig() as rig:
            results[size] = measure(rig, size)
    for name in results[small]:
        report(name, "ms", {f"{size} {what}": samples[name] for size, samples in results.items()})


def claim_time(run: Any) -> float:
    started, created = (datetime.fromisoformat(run[key]) for key in ("started_at", "created_at"))
    return (started - created).total_seconds() * 1000


def everyday(cutover: Cutover, repo: Repo, listing: str) -> dict[str, list[float]]:
    deploys = [push_to(cutover, repo) for _ in range(7)]
    return {
        f"Listing 20 {listing.split('/')[-1]}": [timed(lambda: cutover.api(f"GET {listing}?limit=20")) for _ in range(50)],
        "From queued to claimed": [claim_time(run) for run in cutover.api("GET apps/shop/runs?limit=7")["items"]],
        "Push to first response": deploys,
    }


def apps(rig: Rig, count: int) -> dict[str, list[float]]:
    return everyday(*serving(rig, count), "apps")


def history(rig: Rig, count: int) -> dict[str, list[float]]:
    cutover, repo = Cutover(rig, "--keep-runs", "1000000").add_server(), Repo(rig, "shop")
    cutover.add_app("shop", repo)
    send_all(cutover.port, pushes(cutover.port, count), b"202")
    wait_for("the queue to empty", lambda: (queue := cutover.api("GET servers/web"))["queued"] == 0 and not queue["running"])
    return everyday(cutover, repo, "apps/shop/runs")


def stages(rig: Rig, count: int) -> dict[str, list[float]]:
    """A chain of stages that their conditions leave out, so that only Cutover's own work counts."""
    cutover, repo = serving(rig, 1)
    stage = "  s{}: {{run: 'true', needs: {}, when: {{branch: other}}}}\n"
    repo.write(".cutover.yml", "stages:\n" + "".join(stage.format(n, f"s{n - 1}" if n else "build") for n in range(count)))
    checks = [timed(lambda: sh(f"{BINARY} pipeline check {repo.work}")) for _ in range(7)]
    return {"Checking the pipeline": checks, "Push to first response": [push_to(cutover, repo) for _ in range(7)]}


def repository(rig: Rig, count: int) -> dict[str, list[float]]:
    cutover, repo = serving(rig, 1)
    for number in range(count):
        repo.write(f"file{number}", os.urandom(2500).hex())
    cutover.ship(repo)
    return {"Push to first response": [push_to(cutover, repo) for _ in range(5)]}


def growth(_: Rig) -> None:
    compare("apps", 20, apps)
    compare("runs of history", 3000, history)
    compare("stages", 40, stages)
    compare("files of 5 kB", 500, repository)
