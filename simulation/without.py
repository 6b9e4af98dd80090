"""Takes out each security rule in turn, and fails unless a check objects. Run it with `scripts/simulate without`.

A copy of the tree is built once, with a switch around each expression of rules.toml.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CORE = Path("crates/handstamp-core/src")
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "without"
COPY = TARGET / "source"
OF_RUST = {"honest": 10000, "robbed": 3500, "bound": 3000, "bound-robbed": 1050, "copied": 4000, "posing": 2100}
OF_RUST |= {"hashed": 2000}
OF_PHP = {"guard": 5000, "handler": 5000}
OF_PROXY = {"proxy-robbed": 3000, "proxy": 5000}
PACKAGES = ["--workspace", "--exclude", "handstamp-bench"]
SWITCH = """
pub(crate) fn without(rule: &str) -> bool {
    static RULE: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| std::env::var("WITHOUT").unwrap_or_default());
    *RULE == rule
}
"""


class Rule(NamedTuple):
    """An expression in core, what stands in its place when it is taken out, and the test for it, if any."""

    name: str
    file: str
    code: str
    instead: str
    test: str | None = None


def switched(source: str, rule: Rule) -> str:
    """The source with a switch around the rule's expression, however that is laid out."""
    pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", rule.code)))
    matches = list(re.finditer(pattern, source))
    if len(matches) != 1:
        sys.exit(f"rules.toml: the code of {rule.name!r} is in {rule.file} {len(matches)} times, and must be once")
    start, end = matches[0].span()
    switch = f'(if crate::without("{rule.name}") {{ {rule.instead} }} else {{ {source[start:end]} }})'
    return source[:start] + switch + source[end:]


def cargo(*arguments: str, rule: str = "", check: bool = False) -> bool:
    """Runs Cargo in the copy, and says whether that succeeded. Only what is checked prints anything."""
    variables = {**os.environ, "WITHOUT": rule, "CARGO_TARGET_DIR": str(TARGET)}
    result = subprocess.run(["cargo", "--quiet", *arguments], cwd=COPY, env=variables, capture_output=not check, check=check)
    return result.returncode == 0


def build(sources: dict[str, str]) -> None:
    """Builds the simulation and the tests in a copy of the tree that has these sources."""
    shutil.rmtree(COPY, ignore_errors=True)
    shutil.copytree(ROOT, COPY, ignore=shutil.ignore_patterns("target", ".*"))
    for file, source in sources.items():
        (COPY / CORE / file).write_text(source)
    library = COPY / CORE / "lib.rs"
    library.write_text("#![allow(unused)]\n" + library.read_text() + SWITCH)
    cargo("build", "--profile", "simulation", "-p", "handstamp-simulation", check=True)
    cargo("build", *PACKAGES, "--lib", "--bins", "--tests", check=True)


def fails(check: list[str], rule: str) -> bool:
    """Whether this check of the simulation fails without this rule."""
    command = [str(TARGET / "simulation/simulate"), *check]
    return subprocess.run(command, env={"WITHOUT": rule}, capture_output=True, check=False).returncode != 0


def batches(counts: dict[str, int], divisor: int = 1) -> list[list[str]]:
    """The simulation's arguments for each of these kinds of history."""
    return [[kind, str(count // divisor)] for kind, count in counts.items()]


def objection(rule: Rule) -> str | None:
    """The first check that fails without this rule."""
    if rule.test:
        return None if cargo("test", *PACKAGES, "--tests", "--", rule.test, rule=rule.name) else rule.test
    counts, search = (OF_PHP, []) if rule.file.startswith("rules/app_id") else (OF_RUST | OF_PHP, [["explore"]])
    if rule.file.startswith("rules/sealed"):
        counts, search = OF_PROXY, []
    # Most rules are missed within the first tenth, which saves time.
    checks = batches(counts, 10) + search + batches(counts)
    return next((check[0] for check in checks if fails(check, rule.name)), None)


def main(names: list[str]) -> None:
    """Tries the rules with these names, or all. `--check` only makes sure that each can still be found."""
    table = tomllib.loads((ROOT / "simulation/rules.toml").read_text())
    rules = [Rule(name, **fields) for name, fields in table.items()]
    sources = {rule.file: (ROOT / CORE / rule.file).read_text() for rule in rules}
    for rule in rules:
        sources[rule.file] = switched(sources[rule.file], rule)
    if names == ["--check"]:
        return
    if unknown := [name for name in names if name not in table]:
        sys.exit(f"rules.toml has no rule {unknown[0]!r}")
    rules = [rule for rule in rules if not names or rule.name in names]
    build(sources)
    tests = sorted({rule.test for rule in rules if rule.test})
    is_broken = any(fails(check, "") for check in [*batches(OF_RUST | OF_PHP | OF_PROXY), ["explore"]])
    if is_broken or (tests and not cargo("test", *PACKAGES, "--tests", "--", *tests)):
        sys.exit("the checks fail with every rule in place")
    unnoticed = 0
    for rule in rules:
        found = objection(rule)
        unnoticed += found is None
        print(f"{rule.name}: {found or 'NOT NOTICED'}", flush=True)
    if unnoticed:
        sys.exit(f"no check objects to {unnoticed} of {len(rules)} rules being taken out; give each a test, or remove it")


if __name__ == "__main__":
    main(sys.argv[1:])
