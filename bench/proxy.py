"""The proxy beside nginx and oauth2-proxy, and its memory under large bodies and idle sockets."""

import http.client
import resource
import socket
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rig import APP_CPU, OTHER_CPU, RELEASE, ROOT, Server, free_port, load, redis, redis_cli, serve

BROWSERS = 2000
SOCKETS = 5000
LARGE = 2 << 30
APP = """keepalive_requests 100000000; location / { return 200 "ok"; }
    location /login { add_header Set-Cookie "sessionid=$request_id; HttpOnly; Path=/";
        add_header Handstamp-User $arg_user; return 200 "ok"; }"""


@contextmanager
def nginx(cpu: str, server_lines: str, http_lines: str = "") -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder:
        port = free_port()
        paths = " ".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"])
        Path(folder, "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events { worker_connections 4096; }\n"
            f"http {{ access_log off; {paths} {http_lines} server {{ listen 127.0.0.1:{port}; {server_lines} }} }}"
        )
        with serve(["nginx", "-e", "stderr", "-c", "nginx.conf", "-p", folder], cpu, None, PORT=str(port)) as server:
            yield server


@contextmanager
def handstamp(upstream: int, store: str = "") -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder:
        command = [str(RELEASE / "handstamp"), "proxy", "--listen", "127.0.0.1:{port}"]
        command += ["--upstream", f"http://127.0.0.1:{upstream}"]
        with serve(command, APP_CPU, None, XDG_STATE_HOME=folder, HANDSTAMP_STORE=store) as server:
            yield server


@contextmanager
def oauth2_proxy(upstream: int) -> Iterator[Server]:
    """It logs users in from a file, so no provider is ever asked."""
    with tempfile.NamedTemporaryFile("w") as users:
        users.write("".join(f"u{number}:{{SHA}}GpHWL3ymc5liWkNopqtdSjuqYHM=\n" for number in range(BROWSERS)))
        users.flush()
        options = f"""http-address=127.0.0.1:{{port}} upstream=http://127.0.0.1:{upstream} htpasswd-file={users.name}
            provider=github client-id=none client-secret=none email-domain=* cookie-secret=0123456789abcdef
            request-logging=false auth-logging=false standard-logging=false"""
        program = ROOT / ".tools/oauth2-proxy/bin/oauth2-proxy"
        with serve([str(program), *(f"--{option}" for option in options.split())], APP_CPU) as server:
            yield server


def log_in(server: Server, target: str, number: int) -> str:
    connection = http.client.HTTPConnection("127.0.0.1", server.port)
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    connection.request("POST", f"{target}?user=u{number}", f"username=u{number}&password=pw", headers)
    cookies = "; ".join(line.split(";")[0] for line in connection.getresponse().headers.get_all("Set-Cookie", []))
    connection.close()
    if not cookies:
        raise RuntimeError(f"{target} has set no cookie")
    return cookies


def rates(seconds: int, rounds: int) -> None:
    with ExitStack() as stack:
        app = stack.enter_context(nginx(OTHER_CPU, APP)).port
        passing = 'keepalive_requests 100000000; proxy_http_version 1.1; proxy_set_header Connection "";'
        passing += "proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $remote_addr;"
        passing += "proxy_set_header X-Forwarded-Proto $scheme; location / { proxy_pass http://app; }"
        upstream = f"upstream app {{ server 127.0.0.1:{app}; keepalive 64; keepalive_requests 100000000; }}"
        contenders = {
            "handstamp": (stack.enter_context(handstamp(app)), "/login"),
            "nginx": (stack.enter_context(nginx(APP_CPU, passing, upstream)), "/login"),
            "oauth2-proxy": (stack.enter_context(oauth2_proxy(app)), "/oauth2/sign_in"),
        }
        jars = {name: [log_in(*it, number) for number in range(BROWSERS)] for name, it in contenders.items()}
        for name, (server, _) in contenders.items():
            for cookies in jars[name]:
                server.ask("GET", "/", cookies)
        results = [
            {name: load(server, "read", jars[name], seconds) for name, (server, _) in contenders.items()}
            for _ in range(rounds)
        ]
        print("| Proxy | Requests/s | p99, ms | Our rate divided by this |")
        for name in contenders:
            rate, p99 = (statistics.median(getattr(it[name], field) for it in results) for field in ["rate", "p99_ms"])
            ratio = statistics.median(it["handstamp"].rate / it[name].rate for it in results)
            print(f"| {name} | {rate:,.0f} | {p99:.1f} | {ratio:.2f} |")


def read_head(connection: socket.socket) -> bytes:
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := connection.recv(1)):
        head += byte
    return head


def move(connection: socket.socket, sends: bool) -> None:
    left, piece = LARGE, bytes(1 << 20)
    while left:
        moved = connection.send(piece[:left]) if sends else len(connection.recv(min(left, 1 << 20)))
        if not moved:
            raise RuntimeError("the body was cut short")
        left -= moved


def slow_app(listener: socket.socket) -> None:
    """It takes a large body and then sends one, accepts WebSockets, or logs a user in."""
    sockets = []
    while True:
        connection, _ = listener.accept()
        head = read_head(connection)
        if b"/socket" in head:
            connection.sendall(b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
            sockets.append(connection)
            continue
        if b"/large" in head:
            move(connection, sends=False)
            connection.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % LARGE)
            move(connection, sends=True)
        else:
            connection.sendall(b"HTTP/1.1 200 OK\r\nConnection: close\r\nSet-Cookie: a=1; HttpOnly\r\n\r\n")
        connection.close()


def memory() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    listener = socket.create_server(("127.0.0.1", 0))
    threading.Thread(target=slow_app, args=[listener], daemon=True).start()
    with handstamp(listener.getsockname()[1]) as server, socket.create_connection(("127.0.0.1", server.port)) as client:
        client.sendall(b"POST /large HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % LARGE)
        move(client, sends=True)
        read_head(client)
        move(client, sends=False)
        peak = int(Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0])
        print(f"2 GiB up and down: at most {peak / 1024:.1f} MiB resident")
    with redis() as store, handstamp(listener.getsockname()[1], f"redis://127.0.0.1:{store}") as server:
        jars = [server.ask("GET", "/")[1] for _ in range(SOCKETS)]
        before, sockets = server.resident_bytes(), []
        for cookies in jars:
            sockets.append(socket.create_connection(("127.0.0.1", server.port)))
            upgrade = f"Connection: Upgrade\r\nUpgrade: websocket\r\nCookie: {cookies}"
            sockets[-1].sendall(f"GET /socket HTTP/1.1\r\nHost: a\r\n{upgrade}\r\n\r\n".encode())
            if b" 101 " not in read_head(sockets[-1]):
                raise RuntimeError("a socket was refused")
        time.sleep(5)
        redis_cli(store, "config", "resetstat")
        time.sleep(30)
        calls = int(redis_cli(store, "info", "stats").split("total_commands_processed:")[1].split()[0])
        each = (server.resident_bytes() - before) / SOCKETS / 1024
        print(f"{SOCKETS:,} idle WebSockets: {each:.1f} KiB each, and {calls / 30:.1f} calls to Redis a second for all")


def proxy(rows: list[str], seconds: int, rounds: int) -> None:
    if "memory" not in rows:
        rates(seconds, rounds)
    if "rates" not in rows:
        memory()
