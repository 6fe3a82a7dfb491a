"""The command with congestion against the plain one, on each engine."""

import json
import sys

import pandas as pd

from tests.benchmarks.bench_spark import OUT, SPARK, job
from tests.benchmarks.harness import FOLDER, Row, population
from tests.congestion.roads import at_capacity, on_roads

INDIVIDUALS, ROADS = 2_000_000, 1000


def inputs():
    """The synthetic commuters, with 50 roads in each zone that are at capacity today."""
    table, facilities = FOLDER / "on-roads.parquet", FOLDER / "roads.csv"
    if not facilities.exists():
        people = pd.read_parquet(population(INDIVIDUALS))
        people = on_roads(people, people.group * 100 + people.individual % (ROADS // 20))
        people.to_parquet(table, row_group_size=300_000)
        at_capacity(people, 0.15).to_csv(facilities, index=False)
    return table, facilities


def rows():
    table, facilities = inputs()
    engines = ("In process", ("--engine", "local"), 3, 15), ("Spark", SPARK, 1, 6)
    for name, flags, times, most in engines:
        both = flags, ("--congestion", facilities, *flags)
        turns = [[job(table, INDIVIDUALS, *each) for each in both] for _ in range(times)]
        plain, ours = map(min, zip(*turns, strict=True))
        summary = json.loads((OUT / "summary.json").read_text())
        found = summary["congestion"]
        assert len(found.pop("facilities")) == ROADS and found["settled"]
        print(f"gain {summary['welfare_gain']:,.3f}, {found}", file=sys.stderr)
        work = f"{name}, 2 million individuals and 1,000 facilities"
        yield Row(work, ours[0], "the plain command", plain[0], most)
        memory = "Its driver's Python" if name == "Spark" else "Its peak memory"
        yield Row(memory, ours[1], "the plain command", plain[1], 2, "MB")
