"""The benchmarks. Each prints the rows of a table in docs/performance.md."""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from statistics import median

from chart import draw
from contenders import DATA, PEERS, SESSIONS, app, cases, own_store, php, start_sessions
from counts import counts
from rig import APP_CPU, RELEASE, ROOT, Result, Server, load, postgres_program, serve, store

LOGINS = 5000


def middle(results: list[Result]) -> Result:
    return Result(median(r.rate for r in results), median(r.p99_ms for r in results), max(r.max_ms for r in results))


def compare(row: str, seconds: int, rounds: int) -> dict[str, float]:
    """Takes turns among the contenders, and returns our rate over the best peer's."""
    with ExitStack() as stack:
        contenders = {}
        for name in ["handstamp", *PEERS[row]]:
            server = stack.enter_context(app(row, name, own_store(stack, row, name)))
            cookies = start_sessions(server)
            contenders[name] = (server, cookies)
            load(server, "write", cookies, 1)
        ratios = {}
        for case in cases(row):
            mode, count = ("write", 1) if case == "hot" else (case, SESSIONS)
            runs: dict[str, list[Result]] = {name: [] for name in contenders}
            for _ in range(rounds):
                for name, (server, cookies) in contenders.items():
                    runs[name].append(load(server, mode, cookies[:count], seconds))
            best = max(middle(runs[name]).rate for name in PEERS[row] if name != "bare")
            ratios[case] = middle(runs["handstamp"]).rate / best
            cells = [f"{name} {middle(r).rate:,.0f}/s, p99 {middle(r).p99_ms:.1f} ms" for name, r in runs.items()]
            print(f"| {row} | {case} | {ratios[case]:.2f} | {' | '.join(cells)} |", flush=True)
        for name, (server, cookies) in contenders.items():
            if name != "bare" and not server.ask("GET", "/get?k=a", cookies[-1])[0].isdigit():
                raise RuntimeError(f"{name} did not keep what was written")
    return ratios


def behaviour(kind: str) -> None:
    """Four things that browsers do, and what is then left of a value."""
    for name in ("handstamp", "tower-sessions"):
        with store(kind) as url, app(kind, name, url) as server, ThreadPoolExecutor(48) as pool:
            counter, leaver, renewer = (server.ask("POST", "/set?k=a&v=0")[1] for _ in range(3))
            wait([pool.submit(server.ask, "POST", "/incr?k=a&hold=5", counter) for _ in range(48)])
            slow = pool.submit(server.ask, "POST", "/incr?k=a&hold=500", leaver)
            time.sleep(0.2)
            server.ask("POST", "/logout", leaver)
            wait([slow])
            server.ask("POST", "/renew", renewer)
            cases = {"48 increments": counter, "slow write at logout": leaver, "lost reply at ID change": renewer}
            cases["neighbour Köln"] = f"city={'Köln'.encode().decode('latin-1')}; {counter}"
            cells = [f"{case}: {server.ask('GET', '/get?k=a', cookie)[0]}" for case, cookie in cases.items()]
            print(f"| {kind} | {name} | {' | '.join(cells)} |")


def stored_bytes(url: str, server: Server) -> int:
    kind, _, rest = url.partition(":")
    if kind == "sqlite":
        return Path(rest).stat().st_size
    if kind == "redis":
        info = subprocess.check_output(["redis-cli", "-u", url, "info", "memory"], text=True)
        return int(info.split("used_memory:")[1].split()[0])
    if kind == "postgres":
        query = "SELECT pg_total_relation_size('handstamp.handstamp_records')"
        return int(subprocess.check_output([postgres_program("psql"), "-XAtc", query, url]))
    return server.resident_bytes()


def scale(kind: str, seconds: int, rounds: int) -> None:
    """100,000 sessions beside 1,000,000, then a collection under load, then invented IDs."""
    with ExitStack() as stack:
        stores = {}
        for size in (100_000, 1_000_000):
            url = stack.enter_context(store(kind))
            server = stack.enter_context(app(kind, "filled", url))
            empty = stored_bytes(url, server)
            cookies = server.ask("POST", f"/fill/0/{size}/{size // SESSIONS}")[0].split()
            stores[size] = (server, cookies, (stored_bytes(url, server) - empty) / size - DATA)
        runs: dict[tuple[int, str], list[float]] = {}
        for _ in range(rounds):
            for size, (server, cookies, _) in stores.items():
                runs.setdefault((size, "list"), []).append(float(server.ask("POST", f"/list/{size}")[0]))
                for mode in ("write", "read"):
                    runs.setdefault((size, mode), []).append(load(server, mode, cookies, seconds).rate)
        # Each login adds a session, so these come last, and are few beside the smaller store.
        for turn in range(rounds):
            for size, (server, _, _) in stores.items():
                first = size + turn * LOGINS
                started = time.perf_counter()
                server.ask("POST", f"/fill/{first}/{first + LOGINS}/{LOGINS}")
                runs.setdefault((size, "login"), []).append(LOGINS / (time.perf_counter() - started))
        for size, (_, _, overhead) in stores.items():
            rates = " | ".join(f"{case} {median(runs[size, case]):,.0f}/s" for case in ("read", "write", "login"))
            print(f"| {kind} | {size:,} | {rates} | {median(runs[size, 'list']):.0f} µs | {overhead:.0f} B |")

        server, cookies, _ = stores[1_000_000]
        server.ask("POST", "/fill-expired/2000000/2100000/100000")
        calm = load(server, "write", cookies, seconds)
        with ThreadPoolExecutor() as pool:
            busy = pool.submit(load, server, "write", cookies, seconds)
            time.sleep(0.2)
            removed = server.ask("POST", "/gc")[0]
        print(f"| {kind} | collecting {removed} | slowest {busy.result().max_ms:.0f} ms, else {calm.max_ms:.0f} ms |")

        load(server, "invented", cookies, 1)
        before = server.resident_bytes()
        flood = load(server, "invented", cookies, seconds).rate * seconds
        print(f"| {kind} | {flood:,.0f} invented IDs | {server.resident_bytes() - before:+,} B |", flush=True)


def sizes(row: str, rounds: int) -> None:
    """What it costs to change one small value in a large session, each size in a new process."""
    cells = []
    for mebibytes in (1, 4, 16, 30):
        with store(row.removeprefix("php-")) as url:
            running: AbstractContextManager[Server]
            if row.startswith("php-"):
                lines = [f"extension={RELEASE}/libhandstamp_php.so", "session.save_handler=handstamp"]
                command = [str(ROOT / "scripts/serve-php"), str(ROOT / "bench/php"), *lines, "memory_limit=-1"]
                running = serve([*command, f'session.save_path="{url}"'], APP_CPU, WORKERS="1")
            else:
                running = app(row, "filled", url)
            with running as server:
                cookie = server.ask("POST", f"/grow/{mebibytes}")[1]
                times = []
                for _ in range(rounds):
                    started = time.perf_counter()
                    server.ask("POST", "/incr?k=n", cookie)
                    times.append(time.perf_counter() - started)
                status = server.ask("POST", "/status")[0]
                peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
                cells.append(f"{median(times) * 1000:.0f} ms, {peak:.0f} MiB")
    print(f"| {row} | {' | '.join(cells)} |", flush=True)


def guard(kind: str, seconds: int, rounds: int) -> None:
    """What the guard adds to a request of an app that keeps its sessions in files."""
    with ExitStack() as stack:
        ours = [f"extension={RELEASE}/libhandstamp_php.so", "handstamp.guard_handlers=On"]
        contenders = {}
        for name, lines in {"files": [], "guard": ours, "user_key": [*ours, "handstamp.user_key=who"]}.items():
            lines = [*lines, f'handstamp.store="{stack.enter_context(store(kind))}"']
            server = stack.enter_context(php(lines, stack.enter_context(store("files"))))
            cookies = start_sessions(server)
            contenders[name] = (server, cookies)
            load(server, "write", cookies, 1)
        for mode in ("read", "write"):
            runs: dict[str, list[float]] = {name: [] for name in contenders}
            for _ in range(rounds):
                for name, (server, cookies) in contenders.items():
                    runs[name].append(1e6 / load(server, mode, cookies, seconds).rate)
            alone = median(runs.pop("files"))
            added = [f"{name} adds {median(times) - alone:.0f} µs" for name, times in runs.items()]
            print(f"| {kind} | {mode} | files {alone:.0f} µs | {' | '.join(added)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("what", choices=["peers", "counts", "scale", "sizes", "behaviour", "guard"])
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(PEERS)}")
    parser.add_argument("--seconds", type=int, default=3, help="of each run")
    parser.add_argument("--rounds", type=int, default=5, help="of which the median is taken")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    parser.add_argument("--profiles", type=Path, help="keep callgrind's profiles of the counts in this folder")
    args = parser.parse_args()
    known = [row for row in PEERS if args.what in ("peers", "counts", "sizes") or not row.startswith("php-")]
    if set(args.rows) - set(known):
        sys.exit(f"the rows are {', '.join(known)}")
    if args.what == "guard":
        for kind in args.rows or ["sqlite", "redis"]:
            guard(kind, args.seconds, args.rounds)
        return
    if args.what == "counts":
        for row in args.rows or known:
            counts(row, args.profiles)
        return
    if args.what == "sizes":
        for row in args.rows or known:
            sizes(row, args.rounds)
        return
    if args.what != "peers":
        for kind in args.rows or known:
            scale(kind, args.seconds, args.rounds) if args.what == "scale" else behaviour(kind)
        return
    ratios = {row: compare(row, args.seconds, args.rounds) for row in args.rows or known}
    if args.chart:
        args.chart.write_text(draw(ratios))


if __name__ == "__main__":
    main()
