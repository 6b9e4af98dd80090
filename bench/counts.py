"""What one request costs the app, in counts that a noisy machine does not change."""

import re
import shutil
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

from contenders import PEERS, app, cases, own_store, start_sessions
from rig import Server

REQUESTS = 320
SESSIONS = 64
WRITERS = 32
CALLGRIND = "valgrind -q --tool=callgrind --trace-children=yes --instr-atstart=no --compress-strings=no"
ALLOCATION = re.compile(r"^cfn=(?:malloc|calloc|realloc|posix_memalign)\ncalls=(\d+)", re.MULTILINE)
values = count(1_000_000)


def send(server: Server, case: str, cookies: list[str]) -> None:
    """Sends one request for each cookie, one after the other, on one connection."""
    with closing(HTTPConnection("127.0.0.1", server.port)) as connection:
        for cookie in cookies:
            reads = {"start": "/start?k=a", "read": "/get?k=a"}
            method, target = ("GET", reads[case]) if case in reads else ("POST", f"/set?k=a&v={next(values)}")
            connection.putrequest(method, target, skip_accept_encoding=True)
            connection.putheader("Sec-Fetch-Site", "same-origin")
            connection.putheader("Cookie", cookie)
            connection.endheaders()
            reply = connection.getresponse()
            text = reply.read()
            if reply.status != 200:
                raise RuntimeError(f"{target}: {reply.status} {text!r}")


def play(server: Server, case: str, cookies: list[str]) -> None:
    if case != "hot":
        send(server, case, cookies * (REQUESTS // SESSIONS))
        return
    with ThreadPoolExecutor(WRITERS) as pool:
        list(pool.map(lambda _: send(server, case, cookies[:1] * (REQUESTS // WRITERS)), range(WRITERS)))


def children(pid: int) -> list[int]:
    return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


def processes(server: Server) -> list[int]:
    """The app itself, or else php-fpm's workers."""
    return [worker for child in children(server.pid) for worker in children(child)] or [server.pid]


def tell_callgrind(server: Server, *command: str) -> None:
    for pid in processes(server):
        subprocess.run(["vgdb", f"--pid={pid}", *command], capture_output=True, check=True)


def own_cost(profile: str, prefix: str) -> int:
    """The instructions of the functions with this prefix, none of which calls another."""
    blocks = (block for block in profile.split("\nfn=") if block.startswith(prefix))
    return sum(int(cost) for block in blocks for cost in re.findall(r"^[\d+*-]+ (\d+)$", block, re.MULTILINE))


def own_work(row: str, name: str, profiles: Path | None) -> dict[str, str]:
    """Instructions outside the kernel, and calls of the C library's allocator.

    SHA-256 is counted apart, because valgrind hides the processor's own instructions for it.
    """
    cells = {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        wrapper = f"{CALLGRIND} --callgrind-out-file={folder}/out.%p"
        server = stack.enter_context(app(row, name, own_store(stack, row, name), wrapper))
        cookies = start_sessions(server, SESSIONS)
        send(server, "write", cookies)
        tell_callgrind(server, "instrumentation", "on")
        for case in cases(row):
            send(server, case, cookies)
            tell_callgrind(server, "zero")
            play(server, case, cookies)
            tell_callgrind(server, "dump")
            instructions = allocations = hashing = 0
            for index, dump in enumerate(folder.glob("out.*.*")):
                text = dump.read_text()
                instructions += int(text.rpartition("totals:")[2])
                allocations += sum(map(int, ALLOCATION.findall(text)))
                hashing += own_cost(text, "sha2::sha256::")
                if profiles:
                    shutil.copy(dump, profiles / f"{row}.{name}.{case}.{index}")
                dump.unlink()
            work = f"{(instructions - hashing) / REQUESTS:,.0f} instructions, and {hashing / REQUESTS:,.0f} in SHA-256"
            cells[case] = f"{work} | {allocations / REQUESTS:.0f} allocations"
    return cells


def outside_work(row: str, name: str) -> dict[str, str]:
    """System calls, and those among them that send something to the store's port."""
    cells = {}
    with ExitStack() as stack:
        url = own_store(stack, row, name)
        server = stack.enter_context(app(row, name, url))
        cookies = start_sessions(server, SESSIONS)
        send(server, "write", cookies)
        pids = processes(server)
        to_store = re.compile(rf"(?:send\w*|writev?)\(\d+<TCP:\[[\d.:]+->127.0.0.1:{urlsplit(url).port}]")
        for case in cases(row):
            with tempfile.NamedTemporaryFile("r") as log:
                command = ["strace", "-f", "-yy", "-s0", "-o", log.name, *(f"-p{pid}" for pid in pids)]
                with subprocess.Popen(command, stderr=subprocess.PIPE) as tracer:
                    assert tracer.stderr
                    for _ in pids:
                        # It prints one line for each process that it has attached to.
                        tracer.stderr.readline()
                    play(server, case, cookies)
                    tracer.terminate()
                    tracer.communicate()
                text = log.read()
            calls = Counter(re.findall(r"^\d+ +(\w+)\(", text, re.MULTILINE))
            most = ", ".join(f"{call} {times / REQUESTS:.1f}" for call, times in calls.most_common(8))
            trips = len(to_store.findall(text)) / REQUESTS
            cells[case] = f"{calls.total() / REQUESTS:.1f} system calls | {trips:.2f} round trips | {most}"
    return cells


def counts(row: str, others: list[str], profiles: Path | None) -> None:
    for name in ["handstamp", *others, *PEERS[row]]:
        own, outside = own_work(row, name, profiles), outside_work(row, name)
        for case in cases(row):
            print(f"| {row} | {case} | {name} | {own[case]} | {outside[case]} |", flush=True)
