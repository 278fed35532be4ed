"""What the benchmarks share: processes, ports, repositories and a Cutover, all removed at the end."""

from __future__ import annotations

import contextlib
import hmac
import http.client
import itertools
import json
import os
import shlex
import socket
import statistics
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
BINARY = os.environ["CUTOVER_BINARY"]
CADDY = str(Path(os.environ["CUTOVER_TOOLS"], "caddy"))
ROUNDS = int(os.environ.get("ROUNDS", "11"))
SECRET = "the-webhook-secret"
APP_IMAGE = "cutover-test/app"
PORTS = itertools.count(12000)


def sh(line: str, cwd: Path | None = None) -> str:
    ended = subprocess.run(["bash", "-eo", "pipefail", "-c", line], cwd=cwd, capture_output=True, text=True)
    if ended.returncode != 0:
        raise RuntimeError(f"{line}\n{ended.stdout}{ended.stderr}")
    return ended.stdout.strip()


def free_port() -> int:
    for port in PORTS:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError


def request(port: int, line: str, headers: dict[str, str], body: bytes = b"") -> tuple[int, str]:
    """The status is 0 if there is no answer."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        try:
            method, path = line.split()
            connection.request(method, path, body, headers)
            answer = connection.getresponse()
            return answer.status, answer.read().decode()
        except (OSError, http.client.HTTPException):
            return 0, ""


def wait_for(what: str, look: Callable[[], T | None], pause: float = 0.05) -> T:
    deadline = time.monotonic() + 600
    while not (found := look()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)
    return found


def await_version(port: int, host: str, version: str) -> None:
    wait_for(version, lambda: request(port, "GET /", {"host": host}) == (200, version), 0.005)


def timed(work: Callable[[], object]) -> float:
    """In milliseconds."""
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) * 1000


def report(title: str, unit: str, samples: dict[str, list[float]]) -> None:
    """Each row's median and range, and the first row's median as a ratio of it."""
    print(f"\n{title}")
    first = statistics.median(next(iter(samples.values())))
    for name, values in samples.items():
        median = statistics.median(values)
        spread = f"{min(values):.1f} to {max(values):.1f}, n={len(values)}"
        ratio = f"{first / median:.2f}" if median else "-"
        print(f"  {name:<36}{median:>10.1f} {unit:<5} ({spread})  ratio {ratio}", flush=True)


def signed(payload: dict[str, Any]) -> tuple[dict[str, str], bytes]:
    body = json.dumps(payload).encode()
    headers = {
        "content-type": "application/json",
        "x-github-event": "push",
        "x-github-delivery": str(uuid.uuid4()),
        "x-hub-signature-256": "sha256=" + hmac.new(SECRET.encode(), body, "sha256").hexdigest(),
    }
    return headers, body


class Rig(contextlib.ExitStack):
    """A folder and a Docker label of one benchmark's own."""

    def __init__(self) -> None:
        super().__init__()
        self.dir = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cutover-bench-")))
        self.name = f"bench-{uuid.uuid4().hex[:8]}"
        self.label = f"cutover.bench={self.name}"
        self.callback(self.remove_labelled, self.label)

    @staticmethod
    def remove_labelled(label: str) -> None:
        for listing, removal in [("ps -a", "rm -fv"), ("network ls", "network rm"), ("images", "rmi -f")]:
            sh(f"docker {listing} -q --filter label={label} | uniq | xargs -r docker {removal} || true")

    def spawn(self, command: Sequence[str]) -> subprocess.Popen[bytes]:
        log = self.enter_context(open(self.dir / "log", "ab"))
        homes = {"XDG_CONFIG_HOME": str(self.dir), "XDG_DATA_HOME": str(self.dir)}
        process = subprocess.Popen(command, cwd=self.dir, stdout=log, stderr=log, env=os.environ | homes)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def base_image(self, megabytes: int) -> str:
        """The test app, and a layer of random bytes."""
        tag = f"{self.name}-base"
        recipe = f"FROM {APP_IMAGE}\nRUN head -c {megabytes}000000 /dev/urandom >/{self.name}"
        sh(f"echo {shlex.quote(recipe)} | docker build -q --label {self.label} -t {tag} -")
        return tag

    def plain_caddy(self, port: int, upstream: int) -> Path:
        """Starts a Caddy with one `reverse_proxy`, in a container as Cutover's is, and returns its Caddyfile."""
        file = self.dir / "Caddyfile"
        site = f":{port} {{\nreverse_proxy 127.0.0.1:{upstream}\n}}\n"
        file.write_text(f"{{\nadmin 127.0.0.1:{free_port()}\n}}\n{site}")
        options = f"--label {self.label} --network host -v {self.dir}:{self.dir}"
        sh(f"docker run -d {options} cutover-test/caddy caddy run --config {file}")
        wait_for("Caddy", lambda: request(port, "GET /", {})[0])
        return file

    def webhook(self, command: str) -> int:
        """Starts Debian's `webhook`, which runs `command` for each signed push, and returns its port."""
        signature = {"source": "header", "name": "X-Hub-Signature-256"}
        rule = {"match": {"type": "payload-hmac-sha256", "secret": SECRET, "parameter": signature}}
        port = free_port()
        file = self.dir / f"hooks-{port}.json"
        file.write_text(json.dumps([{"id": "shop", "execute-command": command, "trigger-rule": rule}]))
        self.spawn([os.environ["WEBHOOK_BINARY"], "-hooks", str(file), "-ip", "127.0.0.1", "-port", str(port)])
        wait_for("webhook", lambda: request(port, "GET /", {})[0])
        return port


class Repo:
    def __init__(self, rig: Rig, name: str, base: str = APP_IMAGE) -> None:
        self.work, self.bare, self.head = rig.dir / name, rig.dir / f"{name}.git", "0" * 40
        sh(f"git init -q -b main {self.work}; git init -q --bare -b main {self.bare}")
        self.write("Dockerfile", f'FROM {base}\nCOPY . /app\nEXPOSE 8000\nCMD ["server"]\n')
        self.write(".dockerignore", ".git\n")

    def write(self, name: str, text: str) -> None:
        (self.work / name).write_text(text)

    def push(self) -> tuple[str, dict[str, Any]]:
        """Pushes a version that no cache has seen, and returns it with its webhook's payload."""
        version, before = uuid.uuid4().hex, self.head
        self.write("version", version)
        commit = "git -c user.name=Bench -c user.email=bench@localhost commit -qm change"
        self.head = sh(f"git add -A; {commit}; git push -q {self.bare} main; git rev-parse HEAD", self.work)
        return version, {"ref": "refs/heads/main", "before": before, "after": self.head}


class Cutover:
    def __init__(self, rig: Rig, *options: str, under: Sequence[str] = ()) -> None:
        self.port, self.http_port = free_port(), free_port()
        self.data = rig.dir / f"data-{self.port}"
        listen = ["--listen", f"127.0.0.1:{self.port}", "--data", str(self.data)]
        self.process = rig.spawn([*under, BINARY, "serve", *listen, *options])
        wait_for("Cutover", lambda: request(self.port, "GET /healthz", {})[0])
        self.token = (self.data / "admin.token").read_text().strip()
        self.label = f"cutover.installation={self.api('GET status')['installation']}"
        rig.callback(rig.remove_labelled, self.label)
        rig.callback(self.process.kill)

    def api(self, line: str, body: dict[str, Any] | None = None) -> Any:
        target, bearer = line.replace(" ", " /api/v1/"), {"authorization": f"Bearer {self.token}"}
        status, answer = request(self.port, target, bearer, json.dumps(body or {}).encode())
        assert 200 <= status < 300, f"{line}: {answer}"
        return json.loads(answer)

    def add_server(self, **settings: Any) -> Cutover:
        """This machine, unless the settings say otherwise."""
        ports = {"http_port": self.http_port, "https_port": free_port(), "first_port": 14000}
        self.api("POST servers", {"name": "web", "caddy_image": "cutover-test/caddy:latest"} | ports | settings)
        return self

    def add_app(self, name: str, repo: Repo) -> None:
        self.api("POST apps", {"name": name, "repo": str(repo.bare), "branch": "main", "webhook_secret": SECRET})

    def deliver(self, payload: dict[str, Any], app: str = "shop") -> str:
        status, answer = request(self.port, f"POST /hooks/{app}", *signed(payload))
        assert status == 202, answer
        return str(json.loads(answer)["run_id"])

    def finish(self, run: str, state: str = "succeeded") -> Any:
        wait_for(run, lambda: bool(self.api(f"GET runs/{run}")["finished_at"]))
        view = self.api(f"GET runs/{run}")
        assert view["state"] == state, view["reason"]
        return view

    def ship(self, repo: Repo, app: str = "shop", state: str = "succeeded") -> Any:
        return self.finish(self.deliver(repo.push()[1], app), state)

    def megabytes(self, field: str = "VmRSS") -> float:
        """`VmHWM` is the most that has ever been resident."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6

    def cpu_seconds(self) -> float:
        """With that of the commands which it has run."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
        return sum(map(int, fields[13:17])) / os.sysconf("SC_CLK_TCK")
