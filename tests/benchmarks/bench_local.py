"""In process, from a table in memory to the allocation and the curve, checks included."""

import sys
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from persincent_spark import solve
from tests.benchmarks.harness import PAPER, Row, best_of, budget, command, has_maq, population

COLUMNS = ["individual", "alternative", "utility", "social"]

PEAK_MEMORY = """
import re, sys, pandas, pyarrow.parquet
from persincent_spark import solve
from tests.benchmarks.bench_local import COLUMNS, whole_job
def resident(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
own = resident("VmRSS")
table = pyarrow.parquet.read_table(sys.argv[1], columns=COLUMNS)
pyarrow.default_memory_pool().release_unused()
open("/proc/self/clear_refs", "w").write("5")  # the peak so far is the Parquet reader's
whole_job(table, 2_000_000)
print(resident("VmHWM") - own, table.nbytes)
"""


def whole_job(table, individuals, kernel="auto"):
    run = solve(table, budget(individuals), engine="local", kernel=kernel)
    return run.allocation, run.curve


def as_matrices(table):
    """maq's input: a row per individual, of positive costs and of gains over her default."""
    ids, utility, social = (table[name].to_numpy() for name in ("individual", "utility", "social"))
    _, first, owner = np.unique(ids, return_index=True, return_inverse=True)
    place = np.arange(len(ids)) - first[owner]
    shape = len(first), place.max() + 1
    worth, gain = np.full(shape, -np.inf), np.full(shape, -np.inf)
    worth[owner, place], gain[owner, place] = utility, social
    default = worth.argmax(axis=1)[:, None]
    others = np.arange(shape[1]) != default
    cost = (np.take_along_axis(worth, default, 1) - worth)[others].reshape(shape[0], -1)
    gain = (gain - np.take_along_axis(gain, default, 1))[others].reshape(shape[0], -1)
    return np.where(np.isinf(cost), -1.0, gain), np.where(np.isinf(cost), 1.0, cost)


def against_maq(work, table, individuals, times):
    if not has_maq(work):
        return
    from maq import MAQ

    gain, cost = as_matrices(table)
    theirs = MAQ().fit(gain, cost, gain).path_gain_[-1] * individuals
    assert np.isclose(theirs, solve(table).summary.welfare_gain, rtol=1e-7), "not the same problem"
    solve(table, kernel="compiled")  # loaded, as it is after a process's first 4 million rows
    ours, theirs = best_of(
        7, lambda: whole_job(table, individuals), lambda: MAQ().fit(gain, cost, gain)
    )
    yield Row(work, ours, "maq's `fit`", theirs, 1 / times)


def many_alternatives(individuals, each):
    rng, rows = np.random.default_rng(1), individuals * each
    ids = np.repeat(np.arange(individuals), each), np.tile(np.arange(each), individuals)
    return pa.table([*ids, rng.gumbel(0, 5, rows), -rng.lognormal(0, 1, rows)], COLUMNS)


def one_long_hull(size):
    cost = np.random.default_rng(1).permutation(size).astype(float)
    table = pa.table(
        [np.zeros(size, int), np.arange(size), -cost, cost * (2 * size - cost)], COLUMNS
    )
    assert solve(table).summary.total_steps == size - 1
    return lambda: whole_job(table, 1)


def rows():
    for individuals in (PAPER, 2_000_000):
        table = pq.read_table(population(individuals), columns=COLUMNS)
        yield from against_maq(
            f"In process, {individuals:,} individuals",
            table,
            individuals,
            2 if individuals == PAPER else 3,
        )
        text = pc.binary_join_element_wise("person-", table["individual"].cast(pa.string()), "")
        mixed = table.set_column(0, "individual", text)
        mixed = mixed.take(np.random.default_rng(1).permutation(len(table)))
        times = best_of(3, *(lambda t=t, n=individuals: whole_job(t, n) for t in (mixed, table)))
        yield Row(
            "The same, text ids and shuffled rows", times[0], "sorted integer ids", times[1], 4
        )
    ours, numpy = best_of(3, *(partial(whole_job, table, 2_000_000, k) for k in ("auto", "numpy")))
    yield Row("In process, 2,000,000 individuals", ours, "the NumPy kernel", numpy, 1)
    wide = many_alternatives(200_000, 50)
    yield from against_maq("In process, 200,000 individuals with 50 alternatives", wide, 200_000, 3)
    long, short = best_of(7, one_long_hull(100_000), one_long_hull(10_000))
    yield Row("One hull of 100,000 alternatives", long, "one of 10,000", short, 15)
    measured = command(sys.executable, "-c", PEAK_MEMORY, population(2_000_000)).out
    peak, size = (int(word) / 1e6 for word in measured.split())
    work = "In process, 2,000,000 individuals: peak memory, input included"
    yield Row(work, peak, "the input's Arrow size", size, 4, "MB")
