"""How the rates and the size change with the number of sessions."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from statistics import median

from contenders import DATA, SESSIONS, app
from rig import load, store, stored_bytes

LARGE = {"memory": 10**6, "sqlite": 10**7, "redis": 10**7, "redis-cluster": 10**6, "postgres": 10**6}
LOGINS = 5000


def scale(kind: str, large: int, seconds: int, rounds: int) -> None:
    """100,000 sessions beside many more, then a collection under load, then invented IDs."""
    with ExitStack() as stack:
        stores = {}
        for size in (100_000, large):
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

        server, cookies, _ = stores[large]
        server.ask("POST", f"/fill-expired/{2 * large}/{2 * large + 100_000}/100000")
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
