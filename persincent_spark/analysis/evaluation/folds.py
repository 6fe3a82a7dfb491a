"""Totals by fold, as the bootstrap takes them, and what they say of the estimate's worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.exact_totals import sums
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, require_count
from persincent_spark.kernels.bootstrap import FOLDS, Resamples, carrying_folds
from persincent_spark.kernels.draws import LARGEST_SEED
from persincent_spark.kernels.segments import Array, Floats, Ints

FOLD = "fold"
MOST_GROUPS = 1_000
FEW_FOLDS, FEW_CARRYING = 30, 15
TOO_MANY_GROUPS = f"there are over {MOST_GROUPS:,} groups, so no results are given by group"


@dataclass(frozen=True)
class Bootstrap:
    """The arguments that say how to resample, checked."""

    replicates: int
    seed: int

    def __post_init__(self) -> None:
        count = require_count("replicates", self.replicates, least=20, most=10_000)
        object.__setattr__(self, "replicates", count)
        object.__setattr__(self, "seed", require_count("seed", self.seed, most=LARGEST_SEED))

    def resamples(self, heads: Array) -> Resamples:
        """For a sample with this many people in each fold."""
        if np.count_nonzero(heads) < 2:
            raise InputError("a standard error needs more than one individual, or one cluster")
        return Resamples.of(heads, self.replicates, self.seed)


def no_events(header: str) -> InputError:
    """The error for outcomes that are all the same, which would give 0 with no error."""
    return InputError(
        f"everyone has the same value in the column {header!r}: there are too few events to tell "
        "what the policy gains"
    )


def added_up(columns: Mapping[str, Any], keys: Sequence[str]) -> pa.Table:
    """One batch's integer columns, totalled by `keys`, so that less is left for the engine."""
    values = [name for name in columns if name not in keys]
    totals = (
        pa.table(columns).group_by(keys, use_threads=False).aggregate([(n, "sum") for n in values])
    )
    return pa.table({k: totals[k] for k in keys} | {n: totals[f"{n}_sum"] for n in values})


def by_fold(frame: Frame, key: str, values: pa.Array, names: Sequence[str]) -> dict[str, Ints]:
    """Each column's totals, with a row for each fold and a column for each of `values`."""
    keys = [FOLD, key] if key in frame.schema.names else [FOLD]
    found = frame.total(keys, sums(*names)).fetch()
    place = np.zeros(len(found), dtype=np.int64)
    if key in keys:
        place = arrays.to_numpy(pc.index_in(arrays.as_type(found[key], values.type), values))
    totals = {name: np.zeros((FOLDS, len(values)), dtype=np.int64) for name in names}
    for name in names:
        totals[name][arrays.to_numpy(found[FOLD]), place] = arrays.to_numpy(found[name])
    return totals


def doubts(heads: Array, estimates: Sequence[Floats], least_chance: float = 1.0) -> list[str]:
    """Why the intervals may be wrong, for estimates with these totals by fold."""
    if (filled := np.count_nonzero(heads)) < FEW_FOLDS:
        return [f"about {filled} individuals or clusters are too few for a sound interval"]
    carrying = min(carrying_folds(each, heads) for each in estimates)
    if carrying >= FEW_CARRYING:
        return []
    cause, advice = "a few outcomes", "Cap extreme outcomes, or measure on more individuals"
    if least_chance < 0.02:
        cause += f" or tiny propensities (down to {least_chance:.2g})"
        advice = "Cap extreme outcomes, or leave out those who had next to no chance of some arm"
    return [
        f"{cause} carry the estimate, about {carrying:.0f} in effect, so its interval may be too "
        f"narrow. {advice}"
    ]
