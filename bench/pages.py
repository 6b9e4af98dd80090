"""Real pages of unmodified PHP apps, for a logged-in user, with Handstamp and without."""

import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from rig import APP_CPU, OTHER_CPU, RELEASE, ROOT, Server, free_port, serve

BROWSER = {"Sec-Fetch-Site": "same-origin", "Sec-Fetch-Mode": "navigate", "Sec-Fetch-Dest": "document"}
DOVECOT = """base_dir = {home}/run\nstate_dir = {home}/state\nlog_path = {home}/log\nprotocols = imap\nlisten = 127.0.0.1
ssl = no\ndisable_plaintext_auth = no\nmail_location = maildir:{home}/mail\nfirst_valid_uid = 1
default_login_user = {user}\ndefault_internal_user = {user}\ndefault_internal_group = {group}
passdb {{\ndriver = static\nargs = password=pw\n}}
userdb {{\ndriver = static\nargs = uid={user} gid={group} home={home}/home\n}}
service anvil {{\nchroot =\n}}
service imap-login {{\nchroot =\ninet_listener imap {{\nport = {port}\n}}\n}}
"""


@dataclass
class App:
    """An installed app. Only a logged-in user's `page` has the text `proof`."""

    root: str
    lines: list[str]
    protection: list[str]
    login: str
    form: dict[str, str]
    page: str
    proof: str


class Browser:
    """One connection, and a cookie jar."""

    def __init__(self, server: Server) -> None:
        self.connection = HTTPConnection("127.0.0.1", server.port)
        self.jar: dict[str, str] = {}

    def ask(self, target: str, form: dict[str, str] | None = None) -> str:
        headers = {**BROWSER, "Cookie": "; ".join(f"{name}={value}" for name, value in self.jar.items())}
        if form:
            headers["Content-Type"] = "application/x-www-form-urlencoded"
        self.connection.request("POST" if form else "GET", target, urlencode(form) if form else None, headers)
        reply = self.connection.getresponse()
        for line in reply.headers.get_all("Set-Cookie", []):
            name, _, value = line.split(";")[0].partition("=")
            self.jar[name] = value
        return reply.read().decode()

    def log_in(self, app: App) -> None:
        hidden = re.findall(r'<input type="hidden" name="(\w+)" value="([^"]*)"', self.ask(app.login))
        self.ask(app.login, dict(hidden) | app.form)

    def time_page(self, app: App) -> float:
        started = time.perf_counter()
        if app.proof not in self.ask(app.page):
            raise RuntimeError(f"{app.page} does not show a logged-in user")
        return time.perf_counter() - started


def extensions(names: str) -> list[str]:
    return [f"extension={name}" for name in names.split()]


@contextmanager
def dokuwiki(home: Path) -> Iterator[App]:
    for name in ["pages", "attic", "media", "media_attic", "meta", "media_meta", "cache", "index", "locks", "tmp", "log"]:
        (home / "data" / name).mkdir(parents=True)
    settings = f"['savedir' => '{home}/data', 'useacl' => 1, 'updatecheck' => 0, 'dnslookups' => 0]"
    files = {
        "prepend.php": f"<?php define('DOKU_CONF', '{home}/');",
        "local.php": f"<?php $conf = {settings} + $conf;",
        "acl.auth.php": "*\t@ALL\t1\n*\t@user\t8\n",
        "users.auth.php": "ann:5f4dcc3b5aa765d61d8327deb882cf99:Ann:ann@example.org:user\n",
        "data/pages/start.txt": "====== Notes ======\n" + "Some **bold** text, and a [[link]].\n\n" * 20,
    }
    for name, text in files.items():
        (home / name).write_text(text)
    lines = [*extensions("ctype xml"), f"auto_prepend_file={home}/prepend.php"]
    protection = ["session.save_handler=handstamp", 'handstamp.user_key="*.auth.user"']
    form = {"u": "ann", "p": "password"}
    yield App("/usr/share/dokuwiki", lines, protection, "/doku.php?do=login", form, "/doku.php?id=start", "Logged in as")


@contextmanager
def roundcube(home: Path) -> Iterator[App]:
    user, group = (subprocess.check_output(["id", flag], text=True).strip() for flag in ("-un", "-gn"))
    # Dovecot refuses to keep mail as root.
    user, group = ("nobody", "nogroup") if user == "root" else (user, group)
    home.chmod(0o777)
    port = str(free_port())
    (home / "dovecot.conf").write_text(DOVECOT.format(home=home, user=user, group=group, port=port))
    for name in ("defaults.inc.php", "mimetypes.php"):
        (home / name).symlink_to(Path("/etc/roundcube") / name)
    with serve(["dovecot", "-Fc", str(home / "dovecot.conf")], OTHER_CPU, None, PORT=port) as imap:
        (home / "config.inc.php").write_text(
            f"<?php $config = ['db_dsnw' => 'sqlite:///{home}/mail.db', 'imap_host' => '127.0.0.1:{imap.port}', "
            f"'des_key' => 'only for tests, 24 long.', 'log_dir' => '{home}', 'temp_dir' => '{home}', 'plugins' => []];"
        )
        lines = extensions("ctype xml dom mbstring intl iconv pdo pdo_sqlite")
        protection = ["handstamp.guard_handlers=On", "handstamp.user_key=username"]
        form = {"_user": "ann", "_pass": "pw"}
        root = "/var/lib/roundcube/public_html"
        yield App(root, lines, protection, "/?_task=login", form, "/?_task=settings", "Preferences")


APPS = {"dokuwiki": dokuwiki, "roundcube": roundcube}


def pages(name: str, rounds: int) -> None:
    """Loads the page from both servers in turn, one request at a time, so that both meet the same noise."""
    with ExitStack() as stack:
        visits = []
        for is_protected in (False, True):
            home = stack.enter_context(tempfile.TemporaryDirectory())
            app = stack.enter_context(APPS[name](Path(home)))
            ours = [f"extension={RELEASE}/libhandstamp_php.so", *app.protection] if is_protected else []
            command = [str(ROOT / "scripts/serve-php"), app.root, *app.lines, *ours, "session.gc_probability=0"]
            variables = {"APP_CPU": APP_CPU, "WEB_CPU": OTHER_CPU, "WORKERS": "4", "ROUNDCUBE_CONFIG_DIR": home}
            browser = Browser(stack.enter_context(serve(command, f"{APP_CPU},{OTHER_CPU}", None, **variables)))
            browser.log_in(app)
            if any(cookie.endswith("-hs") for cookie in browser.jar) != is_protected:
                raise RuntimeError("only the protected server must set Handstamp's cookie")
            visits.append((browser, app))
        times = [[browser.time_page(app) for browser, app in visits] for _ in range(400 * rounds)]
        alone, protected = (median(column) * 1000 for column in zip(*times, strict=True))
        print(f"| {name} | {alone / protected:.2f} | {protected:.2f} ms | {alone:.2f} ms alone |", flush=True)
