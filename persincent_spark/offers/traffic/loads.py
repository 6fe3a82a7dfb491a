"""The loads that given offers are expected to cause, at the delays that those loads cause."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.network import DEFAULTS, Network
from persincent_spark.allocation.congestion.totals import MOST_RATIO, SETTLED
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.offers.columns import IS_DEFAULT, weights
from persincent_spark.offers.pricer import PricedBatch, Pricer
from persincent_spark.offers.traffic.columns import DELAY_COST, FACILITY, LOAD, Delays
from persincent_spark.offers.traffic.totals import ExpectedFacility, Traffic

GRAIN = 1e-6  # of the largest load: a smaller miss is none
NUDGE = 0.01  # of a load, for the slope of its delay
PRECISION = 1e-6  # of stored figures


@dataclass(frozen=True)
class FacilitySums:
    """Adds up rows by facility, in integers, so that no order of adding matters."""

    facilities: int
    grid: Grid
    largest_load: float

    @classmethod
    def of(cls, network: Network, people: float) -> "FacilitySums":
        largest = max(network.largest_load, network.largest_cost)
        return cls(len(network.names), Grid.for_total(2 * people * largest), network.largest_load)

    def units(self, rows: pa.Table, *values: Floats) -> Ints:
        """For each of these values per person, the total of each facility."""
        sums = np.zeros((len(values), self.facilities + 1), dtype=np.int64)
        for of_facility, own in zip(sums, values, strict=True):
            np.add.at(
                of_facility, arrays.to_numpy(rows[FACILITY]), self.grid.units(own * weights(rows))
            )
        return sums[:, :-1]


def _moves(pricer: Pricer, sums: FacilitySums, rows: pa.Table) -> Ints:
    moves = np.zeros(len(rows))
    for offers in PricedBatch(pricer, rows).listed():
        assert offers.block.all_moves is not None
        moves[offers.block.rows] = offers.chance - offers.block.all_moves.unchanged()
    return sums.units(rows, moves * arrays.to_numpy(rows[LOAD]))


def _today(pricer: Pricer, sums: FacilitySums, most_gain: float, rows: pa.Table) -> Ints:
    """The fields of `Roads`. The last two are divided by the scale's and the gain's size."""
    leaving, gained = np.zeros((2, len(rows)))
    for block in PricedBatch(pricer, rows).blocks:
        share = block.surveyed.shares()
        gain = block.gain / pricer.rules.periods
        scale = pricer.scale.by_row(rows).take(block.rows[0]) / pricer.scale.least
        leaving[block.rows] = share * (1 - share) / scale
        gained[block.rows] = (
            share * np.clip((total(share * gain) - gain) / most_gain, -2, 2) / scale
        )
    is_default, load, delay_cost = (
        arrays.to_numpy(rows[name]) for name in (IS_DEFAULT, LOAD, DELAY_COST)
    )
    leaving *= load / sums.largest_load
    return sums.units(
        rows, is_default * load, is_default * delay_cost, delay_cost * leaving, delay_cost * gained
    )


@dataclass(frozen=True)
class Roads:
    """The facilities today, and how people would answer to a small change in their delays.

    That answer is taken from the shares, as in a plain logit, for each facility alone.
    """

    network: Network
    sums: FacilitySums
    today: Floats  # the loads
    delay_cost: Floats  # of all who are on each
    leaving: Floats  # the load that would leave it, for each unit of its delay over today's
    gained: Floats  # by their leaving, in one period

    @classmethod
    def of(
        cls, network: Network, pricer: Pricer, rows: Frame, people: float, most_gain: float
    ) -> "Roads":
        """One pass over all rows of every individual."""
        sums = FacilitySums.of(network, people)
        most_gain = most_gain or 1.0
        kernel = partial(_today, replace(pricer, limits=None, delays=None), sums, most_gain)
        units = rows.fold(kernel, add, by="individual")
        assert units is not None
        today, delay_cost, leaving, gained = sums.grid.values(units)
        scale = pricer.scale.least
        leaving *= network.largest_load / scale
        return cls(network, sums, today, delay_cost, leaving, gained * most_gain / scale)

    def _net_slopes(self, loads: Floats) -> Floats:
        """What one more unit of load adds to each delay, once some have left for it."""
        nudge = NUDGE * np.maximum(loads, self.network.largest_load)
        before, after = (self.network.ratios(each, self.today) for each in (loads, loads + nudge))
        slopes: Floats = np.maximum(after - before, 0.0) / nudge
        return slopes / (1 + slopes * self.leaving)

    def unchanged(self) -> Delays:
        """Today's delays."""
        ratios = np.ones(len(self.today))
        return Delays(ratios, ratios, self.gained * self._net_slopes(self.today))

    def external_costs(self, loads: Floats) -> Floats:
        return self.delay_cost * self._net_slopes(loads)


@dataclass(frozen=True)
class LoadModel:
    """For fixed offers: `listed` has every row of every individual, with its `incentive`."""

    pricer: Pricer  # at the delays that they were priced for
    listed: Frame
    roads: Roads

    def _loads(self, ratios: Floats) -> Floats:
        """One pass."""
        assert self.pricer.delays is not None
        pricer = replace(self.pricer, limits=None, delays=self.pricer.delays._replace(felt=ratios))
        sums = self.roads.sums
        moves = self.listed.fold(partial(_moves, pricer, sums), add, by="individual")
        assert moves is not None
        loads: Floats = np.maximum(self.roads.today + sums.grid.values(moves[0]), 0.0)
        return loads

    def settled(self, near: Traffic | None) -> Traffic:
        """`near` is the traffic of similar offers. The gain at today's delays is left at 0."""
        network, today, delays = self.roads.network, self.roads.today, self.pricer.delays
        assert delays is not None

        def respond(loads: Floats) -> tuple[Floats, Floats]:
            ratios = network.ratios(np.maximum(loads, 0.0), today)
            return self._loads(ratios), ratios

        start = today if near is None else np.array([f.load_after for f in near.facilities])
        grain = GRAIN * float(today.max(initial=1.0))
        found, _ = settle(respond, start, grain)
        assert found is not None
        loads, ratios = np.maximum(found.assumed, 0.0), found.details
        before = network.delays(today, today)
        longest = np.nextafter(before * MOST_RATIO, 0.0)  # or its ratio might round to more
        columns = {
            **(network.curves or {}),
            "load_before": today,
            "load_after": loads,
            "delay_before": before,
            "delay_after": np.minimum(before * ratios, longest),
            "planned_ratio": delays.planned,
            "rebound": delays.rebound,
            "external_cost": self.roads.external_costs(loads),
        }
        facilities = [
            ExpectedFacility(
                facility=name, **{key: float(each[at]) for key, each in columns.items()}
            )
            for at, name in enumerate(network.names)
        ]
        miss = _largest_miss(found.miss, loads, grain)
        return Traffic(
            facilities=facilities,
            gain_at_todays_delays=0.0,
            settled=miss <= SETTLED,
            largest_miss=miss,
        )

    def audit(self, stated: Traffic) -> Iterator[str]:
        """Where the stated loads are not today's, or not those that the stated delays cause."""
        before, after = (
            np.array([(f.load_before, f.load_after) for f in stated.facilities]).reshape(-1, 2).T
        )
        felt = stated.delays.felt
        network = self.roads.network
        if not np.allclose(before, self.roads.today, rtol=PRECISION):
            yield "today's loads in `congestion` are not the input's"
        miss = _largest_miss(
            self._loads(felt) - after, after, GRAIN * float(before.max(initial=1.0))
        )
        if miss > stated.largest_miss + PRECISION or stated.settled != (
            stated.largest_miss <= SETTLED
        ):
            yield f"the loads in `congestion` differ by {miss:.4%} from those that its delays cause"
        if network.curves and not np.allclose(felt, network.ratios(after, before), PRECISION):
            yield "the delays in `congestion` are not those of its loads"


def _largest_miss(miss: Floats, loads: Floats, grain: float) -> float:
    return float(
        (np.maximum(np.abs(miss) - grain, 0.0) / np.maximum(loads, grain)).max(initial=0.0)
    )


def stored_network(traffic: Traffic) -> Network:
    """As far as a summary has it: a function for the delays is not kept."""
    names = [each.facility for each in traffic.facilities]
    if any(each.capacity is None for each in traffic.facilities):
        return Network(names)
    columns = ("capacity", *DEFAULTS)
    curves = {name: np.array([getattr(f, name) for f in traffic.facilities]) for name in columns}
    return Network(names, curves)
