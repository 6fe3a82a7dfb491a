"""Spark in local mode with a 4 GB heap, from file to file, as whole commands."""

import shutil
import sys

from tests.benchmarks.harness import FOLDER, Row, budget, command, population, timed

OUT = FOLDER / "spark-run"
# The only setting of the socket or of batches that the command changes, back at Spark's default.
DEFAULTS = ("--spark-conf", "spark.sql.execution.arrow.maxBytesPerBatch=64MB")
WATCHED = """
import re, sys
from persincent_spark.cli.main import run_process
status = run_process(sys.argv[1:])
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def job(individuals, *flags):
    """The command's seconds, and the peak megabytes of the driver's Python."""
    shutil.rmtree(OUT, ignore_errors=True)
    words = [sys.executable, "-c", WATCHED, "solve", population(individuals), "--out", OUT]
    words += ["--budget", budget(individuals), "--engine", "spark", *flags]
    said = []
    seconds = timed(lambda: said.append(command(*words, "--spark-conf", "spark.driver.memory=4g")))
    print(said[0].err, file=sys.stderr)
    return seconds, int(said[0].out.split()[-1]) / 1000


def floor(individuals):
    shutil.rmtree(OUT, ignore_errors=True)
    words = (sys.executable, "-m", "tests.benchmarks.spark_peers", population(individuals), OUT)
    return timed(lambda: command(*words))


def rows():
    small, small_memory = job(2_000_000)
    yield Row("Spark, 2,000,000 individuals", small, "the floor", floor(2_000_000), 4)
    least, runs = floor(20_000_000), []
    for label, flags in (
        ("first run", ()),
        ("second run", ()),
        ("third run, Spark's batch size", DEFAULTS),
    ):
        runs.append(job(20_000_000, *flags))
        yield Row(f"Spark, 20,000,000 individuals, {label}", runs[-1][0], "the floor", least, 3)
    slowest, memory = map(max, zip(*runs, strict=True))
    yield Row("The slowest of those", slowest, "2,000,000 individuals", small, 12)
    yield Row(
        "Their driver's Python memory", memory, "2,000,000 individuals", small_memory, 1.5, "MB"
    )
    shutil.rmtree(OUT)
