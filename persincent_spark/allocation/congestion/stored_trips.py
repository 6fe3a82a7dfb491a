"""The instance, kept for many passes: its trips, and the plain greedy's incentives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import RANK, TIE
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.trips import Facilities, Trips
from persincent_spark.allocation.curve import IsTaken
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.hulls import hulls_of
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.passes import fold_stored
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Cache
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.hull import Steps, cheapest
from persincent_spark.kernels.segments import Array, Floats, Ints

Fold = Callable[[Callable[[Trips], Any]], Any]  # adds up a kernel's results over all the trips


def last_taken(start: Ints, steps: Steps, is_taken: Array) -> Ints:
    """Each individual's row after her steps that are taken, which are her first ones."""
    taken = np.flatnonzero(is_taken)
    owners = steps.owner.take(taken)
    is_last = np.diff(owners, append=-1) != 0
    rows = start.copy()
    rows[owners[is_last]] = steps.row.take(taken[is_last])
    return rows


@dataclass(frozen=True)
class _Response:
    """What comes of everyone's own choice, at some delays."""

    loads: Ints
    gain: int

    def __add__(self, other: "_Response") -> "_Response":
        return _Response(self.loads + other.loads, self.gain + other.gain)


@dataclass(frozen=True)
class _Promise:
    """The rows to which the plain greedy moves a batch's individuals, and their incentives."""

    rows: Ints
    incentives: Ints
    gain: int  # at today's delays

    @classmethod
    def of(cls, choices: Choices, is_taken: IsTaken) -> "_Promise":
        hulls = hulls_of(choices)
        steps, keys = hulls.steps, hulls.step_keys
        columns = {name: keys[name] for name in ("efficiency", RANK, TIE) if name in keys}
        table = pa.table(columns | {"individual": arrays.take(choices.batch.ids, steps.owner)})
        taken = is_taken(col("efficiency"), col(RANK)).evaluate(table.column)
        rows = last_taken(hulls.start, steps, arrays.to_numpy(taken))
        moved = choices.at(rows[rows != choices.default])
        return cls(moved.rows, moved.incentive(), int(moved.record_gain().sum()))

    def response(self, ratios: Floats, trips: Trips) -> _Response:
        """With these incentives on offer, and everyone on her best row at these delays."""
        choices = trips.from_today(trips.at(ratios, replace(trips.grids, terms=Terms())))
        choices.cost[self.rows] -= self.incentives
        rows = cheapest(choices.people, choices.cost, choices.gain, choices.batch.name)
        gain = int(choices.at(rows).record_gain().sum())
        return _Response(trips.loads(rows, choices.headcount()), gain)


class _Batch(NamedTuple):
    trips: Trips
    promise: _Promise


def _store(facilities: Facilities, is_taken: IsTaken, for_limits: bool, today: Choices) -> _Batch:
    trips = Trips.of(today, facilities)
    return _Batch(trips if for_limits else trips.slim(), _Promise.of(today, is_taken))


def _on_trips(kernel: Callable[[Trips], Any], batch: _Batch) -> Any:
    return kernel(batch.trips)


def _response(ratios: Floats, batch: _Batch) -> _Response:
    return batch.promise.response(ratios, batch.trips)


@dataclass(frozen=True)
class _Census:
    """Totals with everyone on her default, in grid units."""

    loads: Ints
    records: int
    people: int
    users: int  # the people on any facility
    promised: int  # the gain of the plain greedy

    @classmethod
    def of(cls, batch: _Batch) -> "_Census":
        trips = batch.trips
        heads = trips.headcount()
        is_user = trips.facility.take(trips.today) < trips.facilities
        return cls(
            loads=trips.loads(trips.today, heads),
            records=len(heads),
            people=int(heads.sum()),
            users=int(heads[is_user].sum()),
            promised=batch.promise.gain,
        )

    def __add__(self, other: "_Census") -> "_Census":
        return _Census(
            loads=self.loads + other.loads,
            records=self.records + other.records,
            people=self.people + other.people,
            users=self.users + other.users,
            promised=self.promised + other.promised,
        )


@dataclass
class StoredTrips:
    """Passes over the stored instance. Loads are without `other_load`."""

    cache: Cache[_Batch | None]
    network: Network
    grids: Grids

    def fold(self, kernel: Callable[[Trips], Any]) -> Any:
        """The sum of the kernel's results over all the trips."""
        return fold_stored(self.cache, partial(_on_trips, kernel))

    @cached_property
    def _census(self) -> _Census:
        census: _Census = fold_stored(self.cache, _Census.of)
        return census

    @property
    def today(self) -> Floats:
        """Each facility's load, with everyone on her default."""
        return self.network.grid(self.grids).values(self._census.loads)

    @property
    def typical_load(self) -> float:
        """What one of today's users adds to her facility, on average."""
        if self.network.load_grid is None:
            return 1.0
        load = self.network.load_grid.value(int(self._census.loads.sum()))
        if not load:
            return self.network.largest_load
        return load / self.grids.people.value(self._census.users)

    @property
    def grain(self) -> float:
        """Half of a typical record's load: no search can place a load more finely."""
        mean_weight = self.grids.people.value(self._census.people) / self._census.records
        return mean_weight / 2 * self.typical_load

    def greedy_promises(self) -> float:
        """What the plain greedy's incentives gain at today's delays."""
        return self.grids.gained.value(self._census.promised)

    def greedy_keeps(self) -> float:
        """What they gain once the loads have settled.

        `verify` repeats this for stored runs, so its steps are part of the format.
        """
        today = self.today
        grid = self.network.grid(self.grids)

        def respond(loads: Floats) -> tuple[Floats, int]:
            ratios = self.network.ratios(loads, today)
            response: _Response = fold_stored(self.cache, partial(_response, ratios))
            return grid.values(response.loads), response.gain

        # Receivers are indifferent today, so the response jumps there: it needs a finer grain.
        settled, _ = settle(respond, today, self.grain / 100, may_jump=True)
        assert settled
        return self.grids.gained.value(settled.details)


@contextmanager
def stored_trips(
    instance: Instance, network: Network, is_taken: IsTaken, *, for_limits: bool = False
) -> Iterator[StoredTrips]:
    """Store the instance for the block. `is_taken` gives the plain greedy's steps."""
    store = partial(_store, network.facilities, is_taken, for_limits)
    with instance.stored_as(store) as cache:
        yield StoredTrips(cache, network, instance.grids)
