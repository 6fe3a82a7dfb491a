"""A synthetic population of commuters, of any size."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import overload

import numpy as np
import pyarrow as pa

from persincent_spark import progress
from persincent_spark.choice import population, published
from persincent_spark.engines import arrays
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError, require_count, require_number
from persincent_spark.kernels.draws import LARGEST_SEED
from persincent_spark.kernels.segments import Ints
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike, locate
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


def require_seed(seed: object) -> int:
    """`seed` as an integer that fits in 64 bits, else an error."""
    return require_count("seed", seed, most=LARGEST_SEED)


def _short_trips(drawn: pa.Table, max_minutes: float) -> Ints:
    """The ids of those whose chosen trip takes at most `max_minutes` one way."""
    ids, hours, chosen = (arrays.to_numpy(drawn[name]) for name in ("individual", "time", "chosen"))
    return np.compress(chosen & (hours <= 2 * max_minutes / 60), ids)


def _require_minutes(max_minutes: object, seed: int) -> float:
    """A limit that next to nobody meets would keep the draws going without end."""
    minutes = require_number("max_minutes", max_minutes, positive=True)
    if len(_short_trips(population.commuters(1, TRIAL, seed), minutes)) < TRIAL // 100:
        raise InputError(
            f"fewer than 1% of commuters have a trip within {spell('max_minutes', minutes)}. "
            "The limit is in minutes, one way: the paper's sample has 90"
        )
    return minutes


def _chunks(individuals: int, seed: int, max_minutes: float | None) -> Iterator[pa.Table]:
    drawn = kept = 0
    while kept < individuals:
        with progress.stage(f"drawing synthetic commuters: {10 * kept // individuals * 10}%"):
            size = (
                min(SIZES.generated_at_a_time, individuals - kept)
                if max_minutes is None
                else SIZES.generated_at_a_time
            )
            chunk = population.commuters(drawn + 1, drawn + size, seed)
            drawn += size
            if max_minutes is not None:
                ids = _short_trips(chunk, max_minutes)[: individuals - kept]
                chunk = chunk.filter(np.isin(arrays.to_numpy(chunk["individual"]), ids))
                size = len(ids)
            kept += size
            if size:
                yield chunk


@overload
def generate(individuals: int, *, seed: int = 0, max_minutes: float | None = None) -> DataFrame: ...


@overload
def generate(
    individuals: int,
    *,
    seed: int = 0,
    max_minutes: float | None = None,
    out: PathLike,
    overwrite: bool = False,
) -> Generated: ...


def generate(
    individuals: int,
    *,
    seed: int = 0,
    max_minutes: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> DataFrame | Generated:
    """Draw synthetic commuters of the Rhône from the paper's logit, as an input table.

    Returns a pandas table; or streams to `out` (.parquet, .csv or .csv.gz) in bounded memory and
    returns a `Generated`. A population is the start of every larger one with the same seed.

    `max_minutes` leaves out those whose chosen trip takes longer one way, and draws on until there
    are enough. The others keep their ids and rows. The paper's sample has a limit of 90.

    >>> generate(1000, seed=1)["individual"].nunique()
    1000
    """
    individuals, seed = require_count("individuals", individuals, least=1), require_seed(seed)
    max_minutes = None if max_minutes is None else _require_minutes(max_minutes, seed)
    chunks = _chunks(individuals, seed, max_minutes)
    if out is None:
        return LocalEngine().from_batches(chunks, population.SCHEMA).native()
    store, target = locate(os.fspath(out))
    rows = 0

    def counted() -> Iterator[pa.Table]:
        nonlocal rows
        for chunk in chunks:
            rows += len(chunk)
            yield chunk

    write_file(counted(), population.SCHEMA, store, target, overwrite=overwrite)
    return Generated(target, individuals, rows, seed, published.SCALE, max_minutes)
