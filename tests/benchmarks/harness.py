"""What the benchmarks share: populations, timers, and the rows of the table."""

import sys
import time
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from tests.support import ROOT, run_process

FOLDER = ROOT / "out" / "benchmarks"
PAPER = 221_571
PERSINCENT = (sys.executable, "-m", "persincent_spark")


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


@dataclass(frozen=True)
class Row:
    """`measured` over `reference` should be at most `most`."""

    work: str
    measured: float
    against: str
    reference: float
    most: float
    unit: str = "s"

    @property
    def ratio(self):
        return self.measured / self.reference

    def __str__(self):
        is_time = self.unit in ("s", "ms")
        faster = self.ratio < 1 and is_time
        times = 1 / self.ratio if faster else self.ratio
        words = "faster" if faster else "as long" if is_time else "as much"
        return (
            f"| {self.work} | {number(self.measured)} {self.unit} | {self.against} "
            f"| {number(self.reference)} {self.unit} | {times:.{int(times < 10)}f} times {words} |"
        )


def population(individuals: int) -> Path:
    """A synthetic population, generated once and kept."""
    path = FOLDER / f"synthetic-{individuals}.parquet"
    if not path.exists():
        command(*PERSINCENT, "generate", "--individuals", individuals, "--seed", 1, "--out", path)
    return path


def shuffled(individuals: int) -> Path:
    """The columns of that population that `solve` reads, with its rows in random order."""
    path = FOLDER / f"shuffled-{individuals}.parquet"
    if not path.exists():
        names = ["individual", "alternative", "utility", "social", "group"]
        file = pq.ParquetFile(population(individuals), read_dictionary=["alternative", "group"])
        table = file.read(names).combine_chunks()
        table = table.take(np.random.default_rng(1).permutation(len(table)))
        pq.write_table(table, path, row_group_size=300_000, store_schema=False)
    return path


def budget(individuals: int) -> float:
    """The paper's budget, in proportion."""
    return round(1800 * individuals / PAPER)


def has_maq(work: str) -> bool:
    if not (found := find_spec("maq")):
        print(f"skipped, since grf-labs/maq is not importable: {work}", file=sys.stderr)
    return bool(found)


def timed(work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(times: int, *works) -> list[float]:
    """The least time of each, taking turns so that a noisy spell hits them all."""
    rounds = [[timed(work) for work in works] for _ in range(times)]
    return [min(column) for column in zip(*rounds, strict=True)]


def command(*words, timeout=1500, **options):
    result = run_process(*words, timeout=timeout, **options)
    if result.status:
        raise RuntimeError(f"{' '.join(map(str, words))} failed:\n{result.err[-3000:]}")
    return result
