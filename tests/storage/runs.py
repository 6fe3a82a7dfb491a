"""Runs that write to an object store, and are stopped on the way."""

import subprocess
import sys
from contextlib import contextmanager

from persincent_spark import load, verify
from tests.support import CASES, environment
from tests.tables.reading import HEADER

INPUT = CASES / "commuters.csv"
ODD = "at=2026-01-05T10%3A00 é?#[a]+&"

# The real command. Before a change to the store whose number, or part of whose description, is
# the next of the stops, it waits for a line of input.
PAUSING = """
import itertools, sys, threading
from persincent_spark.cli.main import run_process
from persincent_spark.sizes import SIZES
from persincent_spark.storage import files
stops, numbers = sys.argv[1].split(","), itertools.count(1)
SIZES.lock_beat_seconds = float(sys.argv[2])
class Watched:
    def __init__(self, system):
        self.system = system
    def __getattr__(self, name):
        method = getattr(self.system, name)
        def change(*paths, **options):
            if stops and threading.current_thread() is threading.main_thread():
                stop, number = stops[0], next(numbers)
                if stop == str(number) if stop.isdigit() else stop in " ".join(paths):
                    print("paused", flush=True)
                    sys.stdin.readline()
                    del stops[0]
            return method(*paths, **options)
        return change if name.startswith(("open_output", "copy", "delete")) else method
start = files.ArrowStorage.__init__
files.ArrowStorage.__init__ = lambda self, system, *more: start(self, Watched(system), *more)
sys.exit(run_process(sys.argv[3:]))
"""


@contextmanager
def paused(stops, *flags, beat=0.5):
    words = [str(word) for word in (sys.executable, "-c", PAUSING, stops, beat, *flags)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, text=True, env=environment(), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def started(stops, budget, out, beat=0.5):
    flags = ["solve", INPUT, "--budget", budget, "--out", out, "--overwrite", "--json", "--quiet"]
    return paused(stops, *flags, beat=beat)


def run_files(name):
    tables = (f"{table}/part-00000.parquet" for table in ("allocation", "curve", "starts"))
    return sorted(f"{name}/{file}" for file in (*tables, "checksums.json", "summary.json"))


def one_row(name):
    return f"{HEADER}{name},car,1,1\n"


def killed_at(changes, bucket, cli):
    """The budgets of the runs that are found after a kill at each of these changes."""
    out, budgets = f"{bucket.uri}/run", []
    for change in changes:
        assert cli("solve", INPUT, "--budget", 4, "--out", out, "--overwrite").status == 0
        with started(change, 9, out) as process:
            if process.stdout.readline() != "paused\n":
                break
            process.kill()
        if "run/summary.json" in bucket.files():
            assert verify(out).failures == []
        assert "pass --overwrite" in cli("solve", INPUT, "--out", out).err
        assert bucket.files() == run_files("run")
        assert verify(out).failures == []
        budgets.append(load(out).summary.budget)
    return budgets
