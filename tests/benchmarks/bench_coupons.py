"""`solve` with redemption, against the same steps with each offer's mean as a certain cost."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from persincent_spark import solve
from tests.benchmarks.bench_spark import COMMAND, OUT, SPARK, watched
from tests.benchmarks.harness import FOLDER, Row, best_of
from tests.coupons.shops import Shop

CUSTOMERS, BUDGET = 2_000_000, 800_000
WAYS = ({"cost": "mean"}, {"redemption": "use"})


def offers():
    long = Shop.of(np.random.default_rng(1), CUSTOMERS).long().drop(columns="country")
    long = long.assign(mean=long.cost * long.use).sort_values("individual", kind="stable")
    return pa.Table.from_pandas(long, preserve_index=False)


def rows():
    table, path = offers(), FOLDER / "coupons.parquet"
    FOLDER.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, row_group_size=300_000)
    certain, by_chance = best_of(
        9, *(lambda way=way: solve(table, BUDGET, **way).allocation for way in WAYS)
    )
    yield Row("Redemption, 2 million, from Arrow", by_chance, "certain costs", certain, 1.25)

    def command(way, flags):
        ((name, column),) = way.items()
        words = "solve", path, "--budget", BUDGET, f"--{name}", column, "--out", OUT
        return watched(COMMAND, *words, *flags)[0]

    for name, flags, times in (("in process", ("--engine", "local"), 5), ("Spark", SPARK, 3)):
        turns = [[command(way, flags) for way in WAYS] for _ in range(times)]
        certain, by_chance = map(min, zip(*turns, strict=True))
        yield Row(f"The command, {name}", by_chance, "certain costs", certain, 1.25)
