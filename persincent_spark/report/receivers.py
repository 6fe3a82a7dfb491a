"""Who is paid: incentives against gains, binned and sampled, and the totals by a column."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, PEOPLE, SPENT
from persincent_spark.allocation.exact_totals import HEADS, is_paid, paid
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.segments import Floats, Hashes, Ints
from persincent_spark.report.breakdown import KEY, Breakdown

BINS = 40
MOST_DOTS = 3500
AXES = ("incentive", "gain")


@dataclass(frozen=True)
class Spread:
    """Histograms and a sample of those who are paid. Row 0 is incentives, and row 1 gains."""

    edges: Floats
    people: Floats  # in each bin: all who are paid
    dots: Floats  # those with the smallest hashes


@dataclass(frozen=True)
class _Sample:
    counts: Ints
    hashes: Hashes
    dots: Floats

    @classmethod
    def of(cls, counts: Ints, hashes: Hashes, dots: Floats) -> "_Sample":
        kept = np.argsort(hashes)[:MOST_DOTS]
        return cls(counts, hashes[kept], dots[:, kept])

    def merge(self, other: "_Sample") -> "_Sample":
        hashes, dots = np.append(self.hashes, other.hashes), np.hstack([self.dots, other.dots])
        return self.of(self.counts + other.counts, hashes, dots)


def _binned(edges: Floats, shifted: pa.Table) -> _Sample:
    dots = np.stack([arrays.to_numpy(shifted[axis]) for axis in AXES])
    counts = np.zeros((len(AXES), BINS), dtype=np.int64)
    for row, bounds, values in zip(counts, edges, dots, strict=True):
        places = np.searchsorted(bounds[1:-1], values, side="right")
        np.add.at(row, places, arrays.to_numpy(shifted[HEADS]))
    return _Sample.of(counts, arrays.hashes(shifted["individual"]), dots)


def spread(totalled: Frame, grids: Grids) -> Spread:
    """Bin and sample those who are paid, of whom there must be one."""
    shifted = paid(totalled).select(["individual", *AXES, HEADS])
    aggregates: Aggregates = {f"{op} {a}": (op, a) for a in AXES for op in ("min", "max")}
    ends = shifted.total([], aggregates).fetch().to_pylist()[0]
    spans = [(min(ends[f"min {axis}"], 0.0), max(ends[f"max {axis}"], 0.0)) for axis in AXES]
    edges = np.stack(
        [np.linspace(low, high if high > low else 1.0, BINS + 1) for low, high in spans]
    )
    part = shifted.fold(partial(_binned, edges), _Sample.merge)
    assert part is not None
    return Spread(edges, grids.people.values(part.counts), part.dots)


def by_column(totalled: Frame, column: str, pinned: Sequence[Any] = ()) -> Breakdown:
    """The totals of each value, in grid units. PEOPLE are those who are paid."""
    amounts = {SPENT: col(SPENT), HEADS: col(HEADS), GAINED: col(GAINED)}
    amounts[PEOPLE] = is_paid(totalled).choose(col(HEADS), 0)
    return Breakdown.of(totalled.select({KEY: col(column)} | amounts), [*amounts], pinned)
