"""A synthetic population of commuters, of any size."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark import progress
from persincent_spark.choice import population, published
from persincent_spark.choice.options import GenerateArguments
from persincent_spark.engines import arrays
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Ints
from persincent_spark.options import takes
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.files import locate
from persincent_spark.tables.writing import write_file

TRIAL = 5000  # `max_minutes` must keep one in a hundred of the first this many


@dataclass(frozen=True)
class Generated:
    """What `generate` wrote: its `path`, `individuals`, `rows`, `seed` and Gumbel `scale`.

    `max_minutes` is the limit on the chosen trip, or None.
    """

    path: str
    individuals: int
    rows: int
    seed: int
    scale: float  # of the utilities' Gumbel terms, in euros
    max_minutes: float | None = None


def _short_trips(drawn: pa.Table, max_minutes: float) -> Ints:
    """The ids of those whose chosen trip takes at most `max_minutes` one way."""
    ids, hours, chosen = (arrays.to_numpy(drawn[name]) for name in ("individual", "time", "chosen"))
    return np.compress(chosen & (hours <= 2 * max_minutes / 60), ids)


def _require_reachable(max_minutes: float, seed: int) -> None:
    """A limit that next to nobody meets would keep the draws going without end."""
    if len(_short_trips(population.commuters(1, TRIAL, seed), max_minutes)) < TRIAL // 100:
        raise InputError(
            f"fewer than 1% of commuters have a trip within {spell('max_minutes', max_minutes)}. "
            "The limit is in minutes, one way: the paper's sample has 90"
        )


def _chunks(individuals: int, seed: int, max_minutes: float | None) -> Iterator[pa.Table]:
    drawn = kept = 0
    while kept < individuals:
        missing = individuals - kept
        with progress.stage(f"drawing synthetic commuters: {10 * kept // individuals * 10}%"):
            size = SIZES.generated_at_a_time
            if max_minutes is None:
                size = min(size, missing)
            chunk = population.commuters(drawn + 1, drawn + size, seed)
            drawn += size
            if max_minutes is None:
                kept += size
            else:
                ids = _short_trips(chunk, max_minutes)[:missing]
                chunk = chunk.filter(np.isin(arrays.to_numpy(chunk["individual"]), ids))
                kept += len(ids)
            if chunk.num_rows:
                yield chunk


@takes(GenerateArguments)
def generate(individuals: int, **keywords: Any) -> DataFrame | Generated:
    """Draw synthetic commuters of the Rhône from the paper's logit, as an input table.

    Returns a pandas table; or streams to `out` in bounded memory and returns a `Generated`. A
    population is the start of every larger one with the same seed.

    With `max_minutes`, the draws go on until there are enough people. Those who are kept have the
    same ids and rows as without it.

    >>> generate(1000, seed=1)["individual"].nunique()
    1000
    """
    given = GenerateArguments(individuals, **keywords)
    if given.max_minutes is not None:
        _require_reachable(given.max_minutes, given.seed)
    chunks = _chunks(given.individuals, given.seed, given.max_minutes)
    if given.out is None:
        return LocalEngine().from_batches(chunks, population.SCHEMA).native()
    store, target = locate(os.fspath(given.out))
    rows = 0

    def counted() -> Iterator[pa.Table]:
        nonlocal rows
        for chunk in chunks:
            rows += len(chunk)
            yield chunk

    write_file(counted(), population.SCHEMA, store, target, overwrite=given.overwrite)
    return Generated(
        target, given.individuals, rows, given.seed, published.SCALE, given.max_minutes
    )
