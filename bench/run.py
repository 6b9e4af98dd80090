"""The benchmarks. Each prints the rows of a table in docs/performance.md."""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from statistics import median

from chart import draw
from contenders import LAST, PEERS, SESSIONS, app, cases, own_store, php, start_sessions
from counts import counts
from pages import APPS, pages
from proxy import proxy
from rig import APP_CPU, RELEASE, ROOT, Result, Server, load, serve, store
from scale import LARGE, scale
from soak import SOAKED, soak


def middle(results: list[Result]) -> Result:
    return Result(median(r.rate for r in results), median(r.p99_ms for r in results), max(r.max_ms for r in results))


def compare(row: str, seconds: int, rounds: int, others: list[str]) -> dict[str, float]:
    """Takes turns among the contenders, and returns our rate over the best peer's."""
    with ExitStack() as stack:
        contenders = {}
        for name in ["handstamp", *others, *PEERS[row]]:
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
            for name in others:
                pairs = zip(runs["handstamp"], runs[name], strict=True)
                cells.append(f"{median(ours.rate / theirs.rate for ours, theirs in pairs):.2f} of {name}")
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
    kinds = ["peers", "counts", "scale", "sizes", "behaviour", "guard", "pages", "soak", "proxy"]
    parser.add_argument("what", choices=kinds)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(PEERS)}")
    parser.add_argument("--seconds", type=int, default=3, help="of each run")
    parser.add_argument("--rounds", type=int, default=5, help="of which the median is taken")
    parser.add_argument("--beside-last-release", action="store_true", help=f"let a build of {LAST} take turns too")
    parser.add_argument("--sessions", type=int, help="in the larger store of scale, in place of each kind's own size")
    parser.add_argument("--minutes", type=int, default=30, help="of the soak")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    parser.add_argument("--profiles", type=Path, help="keep callgrind's profiles of the counts in this folder")
    args = parser.parse_args()
    known = [row for row in PEERS if args.what in ("peers", "counts", "sizes") or not row.startswith("php-")]
    known = [row for row in known if args.what == "peers" or not row.startswith("actix-")]
    known = {"scale": list(LARGE), "soak": SOAKED, "proxy": ["rates", "memory"], "pages": list(APPS)}.get(args.what, known)
    if set(args.rows) - set(known):
        sys.exit(f"the rows are {', '.join(known)}")
    others = [LAST] if args.beside_last_release else []
    if args.what == "proxy":
        proxy(args.rows, args.seconds, args.rounds)
        return
    if args.what == "pages":
        for row in args.rows or known:
            pages(row, args.rounds)
        return
    if args.what == "soak":
        soak(args.rows or known, args.minutes)
        return
    if args.what == "guard":
        for kind in args.rows or ["sqlite", "redis"]:
            guard(kind, args.seconds, args.rounds)
        return
    if args.what == "counts":
        for row in args.rows or known:
            counts(row, others, args.profiles)
        return
    if args.what == "sizes":
        for row in args.rows or known:
            sizes(row, args.rounds)
        return
    if args.what != "peers":
        for kind in args.rows or known:
            if args.what == "scale":
                scale(kind, args.sessions or LARGE[kind], args.seconds, args.rounds)
            else:
                behaviour(kind)
        return
    ratios = {
        row: compare(row, args.seconds, args.rounds, [] if row.startswith("actix-") else others)
        for row in args.rows or known
    }
    if args.chart:
        args.chart.write_text(draw(ratios))


if __name__ == "__main__":
    main()
