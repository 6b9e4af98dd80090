"""Who takes part in each row of the comparison, and how each is started."""

from contextlib import AbstractContextManager, ExitStack

from rig import APP_CPU, OTHER_CPU, RELEASE, ROOT, Server, serve, store

SESSIONS = 2000
DATA = 200
LAST = "0c2d3f2"
PEERS = {
    "memory": ["tower-sessions", "bare"],
    "sqlite": ["tower-sessions"],
    "redis": ["tower-sessions", "actix-session"],
    "actix-redis": ["actix-session"],
    "postgres": ["tower-sessions"],
    "php-sqlite": ["files"],
    "php-redis": ["phpredis"],
}


def cases(row: str) -> list[str]:
    """In PHP, `start` is a plain session_start() that changes nothing. `hot` is writes to one session."""
    return [*(["start"] if row.startswith("php-") else []), "read", "write", "hot"]


def php(lines: list[str], save_path: str, **variables: str) -> AbstractContextManager[Server]:
    lines = [*lines, f'session.save_path="{save_path}"', "session.gc_probability=0"]
    command = [str(ROOT / "scripts/serve-php"), str(ROOT / "probe/php"), *lines]
    return serve(command, f"{APP_CPU},{OTHER_CPU}", None, APP_CPU=APP_CPU, WEB_CPU=OTHER_CPU, **variables)


def app(row: str, name: str, url: str, wrapper: str = "") -> AbstractContextManager[Server]:
    """Starts a contender. `wrapper` is a command, such as valgrind, to run it under."""
    build = RELEASE
    if name == LAST:
        name, build = "handstamp", ROOT / ".tools/releases" / LAST / "release"
    if not row.startswith("php-"):
        command = [str(build / "probe")] if name == "handstamp" else [str(RELEASE / "handstamp-bench"), name]
        if row.startswith("actix-") and name == "handstamp":
            command.append("actix")
        return serve([*wrapper.split(), *command], APP_CPU, STORE=url, WORKERS="1")
    lines = {
        "handstamp": [f"extension={build}/libhandstamp_php.so", "session.save_handler=handstamp"],
        "phpredis": ["extension=igbinary", "extension=redis", "session.save_handler=redis"],
        "files": [],
    }[name]
    variables = {"FPM_WRAPPER": wrapper, "WORKERS": "2"} if wrapper else {}
    return php(lines, url.replace("redis://", "tcp://") if name == "phpredis" else url, **variables)


def own_store(stack: ExitStack, row: str, name: str) -> str:
    return stack.enter_context(store("files" if name == "files" else row.split("-")[-1]))


def start_sessions(server: Server, count: int = SESSIONS) -> list[str]:
    """Returns their Cookie headers."""
    return [server.ask("POST", f"/set?k=pad&v={'x' * DATA}")[1] or "none=1" for _ in range(count)]
