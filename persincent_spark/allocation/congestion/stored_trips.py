"""The instance, kept for many passes: its trips, and the plain greedy's incentives."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.network import Network
from persincent_spark.allocation.congestion.promise import Promise
from persincent_spark.allocation.congestion.trips import Facilities, Trips
from persincent_spark.allocation.cut import IsTaken
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.instance import Instance
from persincent_spark.engines.base import Cache, Output
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.segments import Floats, Ints


class _Batch(NamedTuple):
    trips: Trips
    promise: Promise


def _store(facilities: Facilities, is_taken: IsTaken, is_slim: bool, today: Choices) -> _Batch:
    trips = Trips.of(today, facilities)
    return _Batch(trips.slim() if is_slim else trips, Promise.of(today, is_taken))


def _on_batch(kernel: Callable[[_Batch], Any], batch: _Batch | None) -> Output[list[Any]]:
    return {}, [] if batch is None else [kernel(batch)]


def _added(left: list[Any], right: list[Any]) -> list[Any]:
    return [left[0] + right[0]] if left and right else left + right


def _on_trips(kernel: Callable[[Trips], Any], batch: _Batch) -> Any:
    return kernel(batch.trips)


def _response(ratios: Floats, batch: _Batch) -> Ints:
    return batch.promise.response(ratios, batch.trips)


def _census(batch: _Batch) -> Ints:
    """Each facility's load today, and then the counts that `StoredTrips` names."""
    trips, heads = batch.trips, batch.trips.headcount()
    users = heads[trips.facility.take(trips.today) < trips.facilities].sum()
    counts = [len(heads), heads.sum(), users, batch.promise.gain]
    return np.append(trips.loads(trips.today, heads), counts)


@dataclass
class StoredTrips:
    """Passes over the stored instance. Loads are without `other_load`."""

    cache: Cache[_Batch | None]
    network: Network
    grids: Grids

    def _total(self, kernel: Callable[[_Batch], Any]) -> Any:
        return (self.cache.scan(partial(_on_batch, kernel), {}, _added)[1] or [None])[0]

    def fold(self, kernel: Callable[[Trips], Any]) -> Any:
        """The sum of the kernel's results over all the trips."""
        return self._total(partial(_on_trips, kernel))

    @cached_property
    def _census(self) -> tuple[Ints, dict[str, int]]:
        totals, names = self._total(_census), ("records", "people", "users", "promised")
        counts = dict(zip(names, totals[-len(names) :].tolist(), strict=True))
        return totals[: -len(names)], counts

    @property
    def today(self) -> Floats:
        """Each facility's load, with everyone on her default."""
        return self.network.grid(self.grids).values(self._census[0])

    @property
    def typical_load(self) -> float:
        """What one of today's users adds to her facility, on average."""
        if self.network.load_grid is None:
            return 1.0
        users = self.grids.people.value(self._census[1]["users"])
        load = self.network.load_grid.value(int(self._census[0].sum()))
        return load / users if load else self.network.largest_load

    @property
    def grain(self) -> float:
        """Half of a typical record's load: no search can place a load more finely."""
        counts = self._census[1]
        return self.grids.people.value(counts["people"]) / counts["records"] / 2 * self.typical_load

    def greedy_promises(self) -> float:
        """What the plain greedy's incentives gain at today's delays."""
        return self.grids.gained.value(self._census[1]["promised"])

    def greedy_keeps(self) -> float:
        """What they gain once the loads have settled.

        `verify` repeats this for stored runs, so its steps are part of the format.
        """
        today, grid = self.today, self.network.grid(self.grids)

        def respond(loads: Floats) -> tuple[Floats, int]:
            totals = self._total(partial(_response, self.network.ratios(loads, today)))
            return grid.values(totals[:-1]), int(totals[-1])

        # Receivers are indifferent today, so the response jumps there: it needs a finer grain.
        kept = settle(respond, today, self.grain / 100, may_jump=True)[0]
        assert kept
        return self.grids.gained.value(kept.details)


@contextmanager
def stored_trips(
    instance: Instance, network: Network, is_taken: IsTaken, *, for_limits: bool = False
) -> Iterator[StoredTrips]:
    """Store the instance for the block. `is_taken` gives the plain greedy's steps."""
    store = partial(_store, network.facilities, is_taken, not for_limits)
    with instance.stored_as(store) as cache:
        yield StoredTrips(cache, network, instance.grids)
