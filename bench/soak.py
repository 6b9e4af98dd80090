"""Steady logins, expiry and revocation on every store and front at once, to see whether anything keeps growing."""

import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from rig import APP_CPU, OTHER_CPU, RELEASE, ROOT, Server, postgres_program, serve, store, stored_bytes

SOAKED = ["memory", "sqlite", "redis", "postgres", "php-sqlite", "php-redis", "php-postgres"]
VISITS_A_SECOND = 10
USERS = 50
LIMITS = {"IDLE": "30", "ABSOLUTE": "120", "RENEW": "10", "GRACE": "3"}


class Sample(NamedTuple):
    """In bytes, but for the files."""

    store: int
    log: int
    memory: int
    files: int


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def log_bytes(url: str) -> int:
    if url.startswith("postgres:"):
        query = "SELECT sum(size) FROM pg_ls_waldir()"
        return int(subprocess.check_output([postgres_program("psql"), "-XAtc", query, url]))
    return Path(f"{url.removeprefix('sqlite:')}-wal").stat().st_size if url.startswith("sqlite:") else 0


def sample(url: str, server: Server) -> Sample:
    processes = [Path(f"/proc/{pid}") for pid in family(server.pid)]
    memory = sum(int((it / "status").read_text().split("RssAnon:")[1].split()[0]) * 1024 for it in processes)
    files = sum(len(list((it / "fd").iterdir())) for it in processes)
    return Sample(stored_bytes(url, server), log_bytes(url), memory, files)


def visit(server: Server, chance: random.Random) -> None:
    """A visitor stores a value and logs in. Most then let the session expire."""
    cookie = server.ask("POST", f"/set?k=a&v={'x' * chance.randrange(2000)}")[1]
    cookie = server.ask("POST", f"/login?user=u{chance.randrange(USERS)}", cookie)[1]
    for _ in range(3):
        server.ask("POST", "/incr?k=n", cookie)
    server.ask("POST", chance.choices(["/incr?k=n", "/logout", "/logout-others"], [80, 18, 2])[0], cookie)


def run(row: str, minutes: int) -> str:
    """Returns the row of the table: the largest sample in each third of the time."""
    with ExitStack() as stack:
        url = stack.enter_context(store(row.removeprefix("php-")))
        command = [str(RELEASE / "probe")]
        if row.startswith("php-"):
            command = [str(ROOT / "probe/php/serve"), f"extension={RELEASE}/libhandstamp_php.so"]
        server = stack.enter_context(serve(command, f"{APP_CPU},{OTHER_CPU}", None, STORE=url, WORKERS="4", **LIMITS))
        chance, began = random.Random(1), time.monotonic()
        thirds: list[list[Sample]] = [[], [], []]
        for second in range(minutes * 60):
            for _ in range(VISITS_A_SECOND):
                visit(server, chance)
            if second % 10 == 9:
                revoke = ["--store", url, "sessions", "revoke", "--user", f"u{chance.randrange(USERS)}"]
                if row != "memory":
                    subprocess.run([RELEASE.parent / "debug/handstamp", *revoke], capture_output=True, check=True)
                # A short-lived child may be gone before it is read.
                with suppress(FileNotFoundError, IndexError):
                    thirds[second // (minutes * 20)].append(sample(url, server))
            time.sleep(max(0.0, began + second + 1 - time.monotonic()))
    peaks = [Sample(*map(max, zip(*third, strict=True))) for third in thirds]
    sizes = [", ".join(f"{peak[field] / 2**20:.1f}" for peak in peaks) for field in range(3)]
    return f"| {row} | {' | '.join(sizes)} | {', '.join(str(peak.files) for peak in peaks)} |"


def soak(rows: list[str], minutes: int) -> None:
    with ThreadPoolExecutor(len(rows)) as pool:
        for result in [pool.submit(run, row, minutes) for row in rows]:
            print(result.result(), flush=True)
