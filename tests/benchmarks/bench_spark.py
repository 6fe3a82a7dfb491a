"""Spark in local mode with a 4 GB heap, from file to file, as whole commands."""

import shutil
import sys

from tests.benchmarks.harness import (
    FOLDER,
    Row,
    budget,
    command,
    population,
    shuffled,
    timed,
)

OUT = FOLDER / "spark-run"
MANY = 20_000_000
SPARK = ("--engine", "spark", "--spark-conf", "spark.driver.memory=4g")
PEAK = """
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""
COMMAND = """
import re, sys
from persincent_spark.cli.main import run_process
assert not run_process(sys.argv[1:])
"""
DATAFRAME = """
import re, sys
from persincent_spark import solve
from persincent_spark.engines.spark import session
spark = session.find(settings={"spark.driver.memory": "4g"})
with solve(spark.read.parquet(sys.argv[1]), float(sys.argv[2])) as run:
    run.save(sys.argv[3])
session.stop_started()
"""


def watched(program, *arguments, **options):
    """The program's seconds, and the peak megabytes of its own Python process."""
    shutil.rmtree(OUT, ignore_errors=True)
    said = []
    words = sys.executable, "-c", program + PEAK, *arguments
    seconds = timed(lambda: said.append(command(*words, **options)))
    print(said[0].err, file=sys.stderr)
    return seconds, int(said[0].out.split()[-1]) / 1000


def job(table, individuals, *flags, **options):
    words = "solve", table, "--budget", budget(individuals), "--out", OUT, *flags
    return watched(COMMAND, *words, **options)


def floor(table):
    shutil.rmtree(OUT, ignore_errors=True)
    return timed(lambda: command(sys.executable, "-m", "tests.benchmarks.spark_peers", table, OUT))


def rows():
    table, mixed, work = population(MANY), shuffled(MANY), f"Spark, {MANY:,} individuals"
    seconds, memory = job(table, MANY, *SPARK)
    least = floor(table)
    yield Row(f"{work}, grouped Parquet", seconds, "the floor", least, 0.75)
    head, _ = job(table, MANY, *SPARK, "--curve-to", 2 * budget(MANY))
    yield Row("The same, `--curve-to` twice the budget", head, "the floor", least, 0.75)
    frame, _ = watched(DATAFRAME, table, budget(MANY), OUT)
    yield Row("The same rows as a DataFrame, whole curve", frame, "the floor", least, 2)
    yield Row(
        "The same rows shuffled", job(mixed, MANY, *SPARK)[0], "their floor", floor(mixed), 1.5
    )
    _, small = job(population(2_000_000), 2_000_000, *SPARK)
    yield Row(f"{work}: the driver's Python", memory, "2,000,000 individuals", small, 1.5, "MB")
    local, peak = job(table, MANY, "--engine", "local")
    work = f"The command in process, {MANY:,} individuals"
    yield Row(work, local, "Spark", seconds, 1)
    _, small_peak = job(population(2_000_000), 2_000_000, "--engine", "local")
    yield Row("Its peak memory", peak, "2,000,000 individuals", small_peak, 10, "MB")
    shutil.rmtree(OUT)
