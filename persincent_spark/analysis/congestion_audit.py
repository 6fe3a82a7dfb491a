"""The checks of a run's `congestion`.

The plan's loads and delays are worked out from their definition, with none of the solver's code.
What the plain greedy promises and keeps is computed again from the input, as `solve` does it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.congestion.columns import DELAY_COST, LOAD, ON
from persincent_spark.allocation.congestion.network import DEFAULTS, Network, fitted_to
from persincent_spark.allocation.congestion.stored_trips import stored_trips
from persincent_spark.allocation.congestion.totals import SETTLED, CongestionTotals, FacilityTotals
from persincent_spark.allocation.greedy import stop_at
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solution import Solution
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.kernels.sums import exact_sum

AT_REST = "It is an equilibrium: at the loads that it causes, everyone's alternative is her best."
BY_FUNCTION = (
    "The delays, and what the plain greedy's incentives would keep, come from the run's function: "
    "it was not called again."
)
NOT_REPEATED = (
    "The search is not repeated, so iterations, largest_miss and gain_from_prices are only checked "
    "to be possible."
)
PRECISION = 1e-12
_LOADS = ("load_before", "load_after")
_COUNTS = ("paid", "paid_to_stay", "moved_unpaid")
_Due = tuple[str, float, float | None]  # a name, the stated value, and the true one if known


@dataclass(frozen=True)
class Traffic:
    """A batch at the delays that a run states."""

    choices: Choices  # costs count from her best there, and gains from today's default
    places: Ints  # each row's facility, or -1
    losses: Floats  # by how much each row's utility is below today's
    prices: Floats  # of what a person on each row adds to its facility
    load: Floats | None  # what she adds, if a column gives it

    @classmethod
    def of(cls, today: Choices, stated: CongestionTotals) -> "Traffic":
        batch, known = today.batch, {e.facility: at for at, e in enumerate(stated.facilities)}
        codes, texts = batch.filter_values(ON)
        places = np.array([known.get(text, -1) for text in texts.to_pylist()])[codes]
        ratio = np.append(stated.ratios(), 1.0)[places]
        losses = np.where(places < 0, 0.0, np.nan_to_num(batch.values(DELAY_COST)) * (ratio - 1))
        at, utility = batch.table.column_names.index("utility"), batch.values("utility") - losses
        table = batch.table.set_column(at, "utility", pa.array(utility))
        there = Choices.of(replace(batch, table=table), today.grids, Defaults())
        there = replace(there, gain=today.gain, baseline=today.baseline, today=today.default)
        prices = np.array([*(each.price for each in stated.facilities), 0.0])[places]
        if LOAD not in batch.table.column_names:
            return cls(there, places, losses, prices, None)
        load = np.where(places < 0, 0.0, batch.values(LOAD))
        return cls(there, places, losses, prices * load, load)

    def totals(self, held: Ints) -> Counter[tuple[str, int]]:
        """Each facility's loads in units of people, and who is paid, with everyone on `held`."""
        choices, totals = self.choices, Counter[tuple[str, int]]()
        for name, rows in zip(_LOADS, (choices.origin, held), strict=True):
            totals.update({(name, at): load for at, load in self._loads(rows).items()})
        is_paid, stays = held != choices.default, held == choices.origin
        counts = {
            "paid": is_paid,
            "paid_to_stay": is_paid & stays,
            "moved_unpaid": ~is_paid & ~stays,
        }
        totals["records", -1] = len(held)
        totals.update({(name, -1): int(flags.sum()) for name, flags in counts.items()})
        return totals

    def _loads(self, rows: Ints) -> dict[int, int]:
        """By facility. With a column of loads they are exact fractions."""
        order = np.argsort(self.places[rows], kind="stable")
        rows, heads = rows[order], self.choices.headcount()[order]
        used, starts = np.unique(self.places[rows], return_index=True)
        if self.load is None:
            loads = np.add.reduceat(heads, starts).tolist()
        else:
            parts = np.split(heads * self.load[rows], starts[1:])
            loads = [cast(int, exact_sum(each)) for each in parts]
        return dict(zip(used.tolist(), loads, strict=True))


def congestion_notes(solution: Solution) -> list[str]:
    """What a verification says of congestion."""
    if not (solution.congestion and solution.is_congested):
        return []
    if _has_function(solution.congestion):
        return [AT_REST, BY_FUNCTION, NOT_REPEATED]
    return [AT_REST, NOT_REPEATED]


def _has_function(stated: CongestionTotals) -> bool:
    return any(each.capacity is None for each in stated.facilities)


def _delay(facility: FacilityTotals, load: float) -> float | None:
    if facility.alpha is None or facility.beta is None or facility.capacity is None:
        return None
    with np.errstate(all="ignore"):
        power = float(np.float64(load / facility.capacity) ** facility.beta)
    return 1 + facility.alpha * power if facility.alpha else 1.0


def check_congestion(
    solution: Solution, totals: Counter[tuple[str, int]], instance: Instance
) -> Iterator[str]:
    """Each figure of the summary's `congestion` follows from the input and the allocation."""
    if (stated := solution.congestion) is None:
        return
    network = _network(stated, instance)
    due: list[tuple[str, float, float | None]]
    due = [(name, getattr(stated, name), totals[name, -1]) for name in _COUNTS]
    # A record's load was rounded once, where a column gives it.
    rounding = float(network.load_grid.unit) * totals["records", -1] if network.load_grid else 0.0
    for at, each in enumerate(stated.facilities):
        for name in _LOADS:
            claimed, delay = getattr(each, name), name.replace("load", "delay")
            load = solution.curve.grids.people.value(totals[name, at]) + each.other_load
            load = claimed if abs(load - claimed) <= rounding else load
            due.append((f"{name} of {each.facility}", claimed, load))
            due.append((f"{delay} of {each.facility}", getattr(each, delay), _delay(each, load)))
    if wrong := _differences(due):
        yield from wrong[:10]
        return  # the greedy's figures rest on these curves
    yield from _differences(_of_the_greedy(solution, stated, instance, network))
    yield from _of_the_search(solution, stated, network)


def _differences(due: list[_Due]) -> list[str]:
    return [
        f"the summary gives {name} as {claimed!r}, but it is {true!r}"
        for name, claimed, true in due
        if true is not None and not math.isclose(claimed, true, rel_tol=PRECISION)
    ]


def _network(stated: CongestionTotals, instance: Instance) -> Network:
    """The summary's facilities, which must include every one that the input uses."""
    curves = {
        name: np.array([getattr(each, name) for each in stated.facilities], dtype=np.float64)
        for name in ("capacity", *DEFAULTS)
    }
    return fitted_to(Network([each.facility for each in stated.facilities], curves), instance.rows)


def _of_the_greedy(
    solution: Solution, stated: CongestionTotals, instance: Instance, network: Network
) -> list[_Due]:
    greedy = solution.greedy or solution.totals
    with stored_trips(instance, network, stop_at(solution.curve, greedy.budget).is_taken) as stored:
        promised = stored.greedy_promises()
        if _has_function(stated):
            kept = None
        else:
            kept = promised if network.is_inert else stored.greedy_keeps()
    return [
        ("greedy_promises", stated.greedy_promises, promised),
        ("the greedy's welfare_gain", greedy.welfare_gain, promised),
        ("greedy_keeps", stated.greedy_keeps, kept),
    ]


def _of_the_search(solution: Solution, stated: CongestionTotals, network: Network) -> Iterator[str]:
    """The figures that tell how the search went must agree with each other and with the plan."""
    has_prices = any(each.price for each in stated.facilities)
    if stated.iterations < 0 or network.is_inert != (stated.iterations == 0):
        yield f"the summary gives iterations as {stated.iterations}, which its curves contradict"
    if has_prices and (network.is_inert or _has_function(stated)):
        yield "the summary gives prices on loads, which a run of this kind does not set"
    if not 0 <= stated.largest_miss <= (0 if network.is_inert else 1):
        yield f"the summary gives largest_miss as {stated.largest_miss!r}, which is impossible"
    if not stated.settled and stated.largest_miss <= SETTLED:
        yield f"the summary gives settled as false, but largest_miss as {stated.largest_miss!r}"
    if stated.gain_from_prices < 0 or (stated.gain_from_prices > 0) != has_prices:
        yield (
            f"the summary gives gain_from_prices as {stated.gain_from_prices!r}, which its "
            "facilities' prices contradict"
        )
    if solution.is_congested and solution.totals.optimal:
        yield "the run is called optimal, which no bound shows with congestion"
