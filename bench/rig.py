"""Servers and load for the benchmarks: apps on one core, stores and wrk on another."""

import http.client
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"
APP_CPU, OTHER_CPU = (str(cpu) for cpu in sorted(os.sched_getaffinity(0))[:2])
NOBODY = 65534 if os.geteuid() == 0 else None


@dataclass
class Server:
    port: int
    pid: int

    def ask(self, method: str, target: str, cookie: str = "") -> tuple[str, str]:
        """Returns the reply's text and the cookies that it sets."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=3600)
        connection.request(method, target, headers={"Sec-Fetch-Site": "same-origin", "Cookie": cookie})
        reply = connection.getresponse()
        text = reply.read().decode()
        connection.close()
        if reply.status != 200:
            raise RuntimeError(f"{target}: {reply.status} {text}")
        return text, "; ".join(line.split(";")[0] for line in reply.headers.get_all("Set-Cookie", []))

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@dataclass
class Result:
    rate: float
    p99_ms: float
    max_ms: float


def free_port() -> int:
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        return int(spare.getsockname()[1])


@contextmanager
def serve(command: list[str], cpu: str, user: int | None = None, **variables: str) -> Iterator[Server]:
    """Runs a server on a free port or on PORT, which replaces {port} in its command and is in PORT."""
    port = int(variables.get("PORT") or free_port())
    process = subprocess.Popen(
        ["taskset", "-c", cpu, *(word.replace("{port}", str(port)) for word in command)],
        env={**os.environ, "PORT": str(port), **variables},
        stdout=subprocess.DEVNULL,
        user=user,
        cwd="/",
    )
    try:
        while True:
            with socket.socket() as attempt:
                if attempt.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if process.poll() is not None:
                raise RuntimeError(f"{command[0]} did not start")
            time.sleep(0.05)
        yield Server(port, process.pid)
    finally:
        process.send_signal(signal.SIGTERM)
        process.wait()


def postgres_program(name: str) -> str:
    return shutil.which(name) or str(max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}")))


def redis_cli(port: int | str, *command: str) -> str:
    return subprocess.check_output(["redis-cli", "-p", str(port), *command], text=True)


@contextmanager
def redis(*options: str) -> Iterator[int]:
    """A Redis that takes no snapshots, and its port."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["redis-server", "--port", "{port}", "--bind", "127.0.0.1", "--save", "", "--dir", folder]
        with serve([*command, *options], OTHER_CPU) as server:
            yield server.port


@contextmanager
def cluster() -> Iterator[str]:
    """Three primaries, and their URL."""
    with ExitStack() as stack:
        options = ["--cluster-enabled", "yes", "--cluster-port"]
        ports = [stack.enter_context(redis(*options, str(free_port()))) for _ in range(3)]
        nodes = [f"127.0.0.1:{port}" for port in ports]
        for port, slots in zip(ports, ["0 5460", "5461 10922", "10923 16383"], strict=True):
            redis_cli(port, "cluster", "addslotsrange", *slots.split())
            bus = redis_cli(port, "config", "get", "cluster-port").split()[1]
            redis_cli(ports[0], "cluster", "meet", "127.0.0.1", str(port), bus)
        while not all("state:ok" in redis_cli(port, "cluster", "info") for port in ports):
            time.sleep(0.1)
        yield f"redis+cluster://{','.join(nodes)}"


@contextmanager
def store(kind: str) -> Iterator[str]:
    """An empty store with its own default settings, and its URL."""
    with tempfile.TemporaryDirectory() as folder:
        if kind == "redis":
            with redis() as port:
                yield f"redis://127.0.0.1:{port}"
        elif kind == "redis-cluster":
            with cluster() as url:
                yield url
        elif kind == "postgres":
            os.chown(folder, NOBODY or -1, -1)
            setup = [postgres_program("initdb"), "-D", folder, "-U", "app", "-A", "trust", "-N", "--no-locale"]
            subprocess.run(setup, user=NOBODY, cwd="/", stdout=subprocess.DEVNULL, check=True)
            command = [postgres_program("postgres"), "-D", folder, "-p", "{port}", "-k", "", "-h", "127.0.0.1"]
            with serve([*command, "-c", "log_min_messages=panic"], OTHER_CPU, NOBODY) as server:
                ready = [postgres_program("pg_isready"), "-qh", "127.0.0.1", "-p", str(server.port), "-U", "app"]
                while subprocess.run(ready, check=False).returncode:
                    time.sleep(0.05)
                yield f"postgres://app@127.0.0.1:{server.port}/postgres"
        else:
            yield {"sqlite": f"sqlite:{folder}/bench.db", "files": folder}.get(kind, "memory:?max_bytes=8000000000")


def load(server: Server, mode: str, cookies: list[str], seconds: int) -> Result:
    """32 connections that take the cookies in turn. Any failed request fails the run."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("\n".join(cookies))
        file.flush()
        command = ["taskset", "-c", OTHER_CPU, "wrk", "-t1", "-c32", f"-d{seconds}s", "--timeout", "20s"]
        command += ["-s", str(ROOT / "bench/load.lua"), f"http://127.0.0.1:{server.port}", "--", mode, file.name]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rate, p99, most, errors = (float(word) for word in output.split("RESULT")[1].split())
    if errors:
        raise RuntimeError(f"{errors:.0f} requests failed:\n{output}")
    return Result(rate, p99, most)


def stored_bytes(url: str, server: Server) -> int:
    kind, _, rest = url.partition(":")
    if kind == "sqlite":
        return Path(rest).stat().st_size
    if kind.startswith("redis"):
        ports = [node.split(":")[1] for node in rest.removeprefix("//").split(",")]
        return sum(int(redis_cli(port, "info", "memory").split("used_memory:")[1].split()[0]) for port in ports)
    if kind == "postgres":
        query = "SELECT pg_total_relation_size('handstamp.handstamp_records')"
        return int(subprocess.check_output([postgres_program("psql"), "-XAtc", query, url]))
    return server.resident_bytes()
