"""Synthetic commuters, drawn from the published logit. Each is a function of the seed and her id.

The constants here are assumptions, for what the paper's authors did not publish. Those marked
"fitted" were set so that the population meets the published mode shares and baseline emissions.
None was set from the paper's results.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, overload

import numpy as np
import pyarrow as pa

from persincent_spark import progress
from persincent_spark.choice import published
from persincent_spark.choice.options import GenerateArguments
from persincent_spark.engines import arrays
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.types import DataFrame
from persincent_spark.errors import InputError
from persincent_spark.kernels import draws
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.options import takes
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike, locate
from persincent_spark.tables.writing import write_file

ZONES = 20  # equally populous, from the centre outwards
MEDIAN_DISTANCE = 3.78  # km, as the crow flies; fitted
DISTANCE_SPREAD = 1.276  # of its logarithm; fitted
DISTANCE_RANGE = (0.1, 80.0)
REMOTENESS = 0.6  # the correlation of log distance with how far out one lives
SHORT_TRIP = 3.0  # km; beyond it, speed grows as a power of distance
SPEED_POWER = (0.203, 0.616, 0.0, 0.0, 0.125)  # fitted
NO_CAR = 0.134  # fitted
DETOUR = 1.3  # km travelled per km as the crow flies
AGES = (17.5, 66.5)  # the ends of a triangular law
OCCUPATION_SHARES = (0.2493, 0.005, 0.06, 0.245, 0.248, 0.1927)
SEVERAL_CARS = 0.1  # the share of owners with two cars a person; the rest have one or a half
URBAN_BUS_SHARE = 0.4  # of urban transit's km; the rest is by metro or tram
TRAIN_BEYOND = 10.0  # km; the rest of a transit trip is by regional train

CAR, TRANSIT = published.MODES.index("car"), published.MODES.index("transit")
FIRST_MODE_STREAM = 11  # of the random terms; the streams before it draw the people
TRIAL = 5000  # `max_minutes` must keep one in a hundred of the first this many

LABELS = {"utility_origin": "synthetic", "money_unit": "EUR", "welfare_unit": "kg CO2"}
SCHEMA = pa.schema(
    {
        "individual": pa.int64(),
        "alternative": pa.dictionary(pa.int8(), pa.string()),
        "utility": pa.float64(),
        "social": pa.float64(),
        "systematic_utility": pa.float64(),
        "chosen": pa.bool_(),
        "group": pa.int32(),
        "time": pa.float64(),
        "distance": pa.float64(),
        "age": pa.int32(),
        "woman": pa.int32(),
        "cars_per_person": pa.float64(),
        "has_car": pa.int32(),
        "occupation": pa.dictionary(pa.int8(), pa.string()),
        "utility_scale": pa.float64(),
        **dict.fromkeys(LABELS, pa.dictionary(pa.int8(), pa.string())),
    }
)


@dataclass(frozen=True)
class _People:
    zone: Ints  # from 0
    distance: Floats
    age: Floats
    woman: Bools
    cars: Floats
    occupation: Ints
    has_transit: Bools


def _ages(draw: Floats) -> Floats:
    low, high = AGES
    peak = 3 * published.MEAN_AGE - low - high
    young = low + np.sqrt(draw * (high - low) * (peak - low))
    old = high - np.sqrt((1 - draw) * (high - low) * (high - peak))
    ages: Floats = np.rint(np.where(young < peak, young, old))
    return ages


def _people(keys: Hashes, seed: int) -> _People:
    def draw(stream: int) -> Floats:
        return draws.uniform(keys, seed, stream)

    remote = draws.normal(keys, seed, (1, 2))
    zone = np.searchsorted([NormalDist().inv_cdf(k / ZONES) for k in range(1, ZONES)], remote)
    far = REMOTENESS * remote + np.sqrt(1 - REMOTENESS**2) * draws.normal(keys, seed, (3, 4))
    distance = np.clip(MEDIAN_DISTANCE * np.exp(DISTANCE_SPREAD * far), *DISTANCE_RANGE)
    # Towards the edge cars grow common and transit scarce. The slope's mean over zones is 1.
    slope = (2 * np.arange(ZONES) + 1) / ZONES
    with_half_a_car = 2 * (1 + SEVERAL_CARS - published.MEAN_CARS_PER_PERSON / (1 - NO_CAR))
    ownership = np.searchsorted([with_half_a_car, 1 - SEVERAL_CARS], draw(5))
    owned = np.array([0.5, 1.0, 2.0])[ownership]
    return _People(
        zone=zone,
        distance=distance.round(2),
        age=_ages(draw(6)),
        woman=draw(7) > published.MEN,
        cars=np.where(draw(8) < NO_CAR * slope[::-1][zone], 0.0, owned),
        occupation=np.searchsorted(np.cumsum(OCCUPATION_SHARES[:-1]), draw(9)),
        has_transit=draw(10) > published.NO_TRANSIT * slope[zone],
    )


def _times(distance: Floats) -> Floats:
    """Hours of the round trip, a column for each mode."""
    stretch = np.log(np.maximum(distance / SHORT_TRIP, 1.0))
    speed = np.exp(np.outer(stretch, SPEED_POWER)) * published.SHORT_TRIP_SPEED
    times: Floats = (2 * distance[:, None] / speed).round(4)
    return times


def _emissions(distance: Floats) -> Floats:
    """Kilograms of CO2 for the round trip, a column for each mode."""
    factor = published.EMISSION_FACTORS
    urban = URBAN_BUS_SHARE * factor["bus"] + (1 - URBAN_BUS_SHARE) * factor["metro"]
    by_train = np.maximum(distance - TRAIN_BEYOND, 0.0)
    one_way = np.outer(distance, [factor.get(mode, 0.0) for mode in published.MODES])
    one_way[:, TRANSIT] = urban * (distance - by_train) + factor["train"] * by_train
    return (2 * DETOUR * one_way).round(5)


def _systematic(people: _People, times: Floats) -> Floats:
    """The published logit's utilities, a column for each mode."""
    own_time_coefficient = (
        published.TIME_BY_AGE * people.age
        + published.TIME_BY_WOMAN * people.woman
        + np.take(published.TIME_BY_OCCUPATION, people.occupation)
    )
    utility: Floats = (own_time_coefficient[:, None] + published.TIME) * times
    utility += np.add(published.OCCUPATION, published.CONSTANT).take(people.occupation, axis=0)
    utility += np.outer(people.age, published.AGE) + np.outer(people.woman, published.WOMAN)
    utility[:, CAR] += published.CARS_PER_PERSON[CAR] * people.cars
    utility[:, CAR] += published.HAS_CAR[CAR] * (people.cars > 0)
    return utility


def _named(codes: Array, names: tuple[str, ...]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int8), pa.array(names), safe=False)


def commuters(first: int, last: int, seed: int) -> pa.Table:
    """The rows of individuals `first` to `last`, both included."""
    ids = np.arange(first, last + 1)
    keys = arrays.hashes(pa.array(ids))
    people = _people(keys, seed)
    times = _times(people.distance)
    systematic = _systematic(people, times)
    modes = len(published.MODES)
    noise = [draws.gumbel(keys, seed, FIRST_MODE_STREAM + mode) for mode in range(modes)]
    utility = systematic + np.stack(noise, axis=1)
    utility[~people.has_transit, TRANSIT] = -np.inf

    rows = np.flatnonzero(np.isfinite(utility))
    owner, mode = np.divmod(rows, modes)
    chosen = mode == utility.argmax(axis=1).take(owner)
    money = published.SCALE * utility.take(rows)
    decimals = draws.decimals_for(published.SCALE)
    columns = {
        "individual": ids.take(owner),
        "alternative": _named(mode, published.MODES),
        "utility": draws.rounded(money, money[chosen].take(owner), chosen, decimals),
        "social": 0.0 - _emissions(people.distance).take(rows),
        "systematic_utility": (published.SCALE * systematic.take(rows)).round(decimals),
        "chosen": chosen,
        "group": (people.zone + 1).astype(np.int32).take(owner),
        "time": times.take(rows),
        "distance": people.distance.take(owner),
        "age": people.age.astype(np.int32).take(owner),
        "woman": people.woman.astype(np.int32).take(owner),
        "cars_per_person": people.cars.take(owner),
        "has_car": (people.cars > 0).astype(np.int32).take(owner),
        "occupation": _named(people.occupation.take(owner), published.OCCUPATIONS),
        "utility_scale": np.full(len(rows), published.SCALE),
    }
    for name, label in LABELS.items():
        columns[name] = _named(np.zeros(len(rows), np.int8), (label,))
    return pa.table(columns, schema=SCHEMA)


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
    if len(_short_trips(commuters(1, TRIAL, seed), max_minutes)) < TRIAL // 100:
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
            chunk = commuters(drawn + 1, drawn + size, seed)
            drawn += size
            if max_minutes is None:
                kept += size
            else:
                ids = _short_trips(chunk, max_minutes)[:missing]
                chunk = chunk.filter(np.isin(arrays.to_numpy(chunk["individual"]), ids))
                kept += len(ids)
            if chunk.num_rows:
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
        return LocalEngine().from_batches(chunks, SCHEMA).native()
    store, target = locate(os.fspath(given.out))
    rows = 0

    def counted() -> Iterator[pa.Table]:
        nonlocal rows
        for chunk in chunks:
            rows += len(chunk)
            yield chunk

    write_file(counted(), SCHEMA, store, target, overwrite=given.overwrite)
    return Generated(
        target, given.individuals, rows, given.seed, published.SCALE, given.max_minutes
    )
