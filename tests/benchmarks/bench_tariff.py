"""The command `offer --rule tariff` with 100 cells against a menu, and its driver's memory."""

import json

from tests.benchmarks.bench_spark import COMMAND, OUT, SPARK, watched
from tests.benchmarks.harness import Row, budget, population

INDIVIDUALS, MANY = 2_000_000, 8_000_000
TARIFF = ("--rule", "tariff", "--by", "group,distance", "--bands", "distance=2,5,10,20")


def offer(individuals, *flags):
    words = "offer", population(individuals), "--budget", budget(individuals), "--out", OUT
    return watched(COMMAND, *words, "--round-to", 0.05, *flags)


def rows():
    for name, flags, times in (("in process", ("--engine", "local"), 3), ("Spark", SPARK, 2)):
        turns = [[offer(INDIVIDUALS, *flags, *rule) for rule in ((), TARIFF)] for _ in range(times)]
        menu, tariff = map(min, zip(*turns, strict=True))
        assert len(json.loads((OUT / "summary.json").read_text())["tariff"]) == 100
        yield Row(f"A tariff of 100 cells, 2 million, {name}", tariff[0], "a menu", menu[0], 2)
    _, memory = offer(MANY, *SPARK, *TARIFF)
    yield Row("Its driver's Python, for 8 million", memory, "2 million", tariff[1], 1.5, "MB")
