"""A pacer's `choose`: against that of the last release, and with a ledger against SQLite alone."""

import io
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from itertools import count
from pathlib import Path

from persincent_spark import solve
from tests.benchmarks.harness import FOLDER, Row, best_of, command
from tests.serving.weeks import COSTS, HOURS, Caps, Week
from tests.support import ROOT, environment

RELEASE, CALLS, TURNS = "99eca35", 5000, 9
# It runs under either version, each with a policy that it has made itself.
TIMING = f"""
import sys, time
from tests.benchmarks.bench_serving import CASES, Week
policy = CASES[sys.argv[1]]().policy()
arrivals = list(Week.of(1, {CALLS}).arrivals())
def timed():
    pacer, began = policy.paced({CALLS}, {CALLS}), time.perf_counter()
    for who, options, _, region in arrivals:
        pacer.choose(who, options, region=region)
    return time.perf_counter() - began
print(min(timed() for _ in range(3)))
"""
CASES = {
    "a budget": lambda: solve(Week.of(0).table(), 40_000, costs=COSTS),
    "a stock too": lambda: Caps().run(Week.of(0)),
    "20 caps": lambda: Caps(region=2400).run(Week.of(0)),
}


def released():
    """A folder with that release's package."""
    folder = FOLDER / RELEASE
    if not folder.exists():
        words = ["git", "archive", RELEASE, "persincent_spark"]
        archive = subprocess.run(words, cwd=ROOT, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def in_memory(name):
    def seconds(folder):
        env = environment(PYTHONPATH=f"{folder}:{ROOT}")
        return float(command(sys.executable, "-c", TIMING, name, env=env, cwd=folder).out)

    turns = [[seconds(folder) for folder in (ROOT, released())] for _ in range(3)]
    now, then = (min(each) / CALLS * 1000 for each in zip(*turns, strict=True))
    return Row(f"`Pacer.choose`, {name}", now, f"release {RELEASE}", then, 1.5, "ms")


def on_disk(name, folder):
    policy, arrivals = CASES[name]().policy(), list(Week.of(1, CALLS).arrivals())
    paths = (Path(folder) / f"{name} {at}.db" for at in count())

    def paced():
        with policy.paced(CALLS, start=0, end=HOURS, ledger=next(paths)) as pacer:
            for who, options, hour, region in arrivals:
                pacer.choose(who, options, at=hour, region=region)

    def bare():
        with closing(sqlite3.connect(next(paths))) as connection:
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute("CREATE TABLE offers (individual, alternative)")
            for who, *_ in arrivals:
                connection.execute("INSERT INTO offers VALUES (?, ?)", (who, "five"))
                connection.commit()

    ours, theirs = (each / CALLS * 1000 for each in best_of(TURNS, paced, bare))
    return Row(f"With a ledger, {name}", ours, "one insert and commit", theirs, 2, "ms")


def rows():
    FOLDER.mkdir(parents=True, exist_ok=True)
    yield from map(in_memory, CASES)
    with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
        yield from (on_disk(name, folder) for name in CASES)
