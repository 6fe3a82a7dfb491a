"""The checks of a run's `congestion`.

The plan's loads and delays are worked out from their definition, with none of the solver's code.
What the plain greedy promises and keeps is computed again from the input, as `solve` does it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.congestion.network import DEFAULTS, Network, fitted_to
from persincent_spark.allocation.congestion.stored_trips import stored_trips
from persincent_spark.allocation.congestion.totals import SETTLED, CongestionTotals, FacilityTotals
from persincent_spark.allocation.congestion.trips import DELAY_COST, LOAD, ON
from persincent_spark.allocation.greedy import stop_at
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solution import AuditResult, ConstraintAudit, Solution, Tallies
from persincent_spark.kernels.grid import exact_sum
from persincent_spark.kernels.segments import Floats, Ints

PRECISION = 1e-12
MOST_FAILURES = 10


class _Figure(NamedTuple):
    name: str
    stated: float
    true: float | None  # None if it cannot be worked out


@dataclass(frozen=True)
class FacilityAudit(ConstraintAudit):
    """Works at the delays that the run states, and checks that the loads there cause them."""

    stated: CongestionTotals

    def places(self, choices: Choices) -> Ints:
        """Each row's facility, or -1."""
        known = {each.facility: at for at, each in enumerate(self.stated.facilities)}
        codes, texts = choices.batch.filter_values(ON)
        places: Ints = np.array([known.get(text, -1) for text in texts.to_pylist()])[codes]
        return places

    def losses(self, choices: Choices) -> Floats:
        """By how much each row's utility is below today's."""
        places = self.places(choices)
        ratio = np.append(self.stated.ratios(), 1.0)[places]
        delay_cost = np.nan_to_num(choices.batch.values(DELAY_COST))
        return np.where(places < 0, 0.0, delay_cost * (ratio - 1))

    def _added(self, choices: Choices) -> Floats | None:
        """What a person on each row adds to its facility, if a column gives it."""
        if LOAD not in choices.batch.table.column_names:
            return None
        return np.where(self.places(choices) < 0, 0.0, choices.batch.values(LOAD))

    def as_faced(self, choices: Choices) -> Choices:
        """Costs count from her best at the stated delays, and gains from today's default."""
        if not self.stated.iterations:
            return choices
        batch = choices.batch
        utility = pa.array(batch.values("utility") - self.losses(choices))
        table = batch.table.set_column(
            batch.table.column_names.index("utility"), "utility", utility
        )
        there = Choices.of(replace(batch, table=table), choices.grids, Defaults())
        return replace(there, gain=choices.gain, baseline=choices.baseline, today=choices.default)

    def charges(self, choices: Choices) -> Floats:
        prices = np.array([*(each.price for each in self.stated.facilities), 0.0])
        charges: Floats = prices[self.places(choices)]
        added = self._added(choices)
        return charges if added is None else charges * added

    def tally(self, choices: Choices, held: Ints) -> Tallies:
        is_paid = held != choices.default
        stays = held == choices.origin
        tallies: Tallies = Counter()
        tallies["records"] = len(held)
        tallies["paid"] = int(is_paid.sum())
        tallies["paid_to_stay"] = int((is_paid & stays).sum())
        tallies["moved_unpaid"] = int((~is_paid & ~stays).sum())
        for when, rows in (("before", choices.origin), ("after", held)):
            tallies.update({(when, at): load for at, load in self._loads(choices, rows).items()})
        return tallies

    def _loads(self, choices: Choices, rows: Ints) -> dict[int, int]:
        """By facility, in units of people. With a column of loads they are exact fractions."""
        places = self.places(choices)[rows]
        order = np.argsort(places, kind="stable")
        used, starts = np.unique(places[order], return_index=True)
        heads = choices.headcount()[order]
        added = self._added(choices)
        if added is None:
            loads = np.add.reduceat(heads, starts).tolist()
        else:
            parts = np.split(heads * added[rows[order]], starts[1:])
            loads = [cast(int, exact_sum(each)) for each in parts]
        return dict(zip(used.tolist(), loads, strict=True))

    def result(self, tallies: Tallies, solution: Solution, instance: Instance) -> AuditResult:
        network = self._network(instance)
        failures = _differences(self._of_the_plan(tallies, network, instance))
        if failures:  # the greedy's figures rest on these curves
            return AuditResult(failures[:MOST_FAILURES])
        failures = _differences(self._of_the_greedy(solution, network, instance))
        return AuditResult([*failures, *self._of_the_search(solution, network)])

    def _network(self, instance: Instance) -> Network:
        """The summary's facilities, which must include every one that the input uses."""
        facilities = self.stated.facilities
        curves = {
            name: np.array([getattr(each, name) for each in facilities], dtype=np.float64)
            for name in ("capacity", *DEFAULTS)
        }
        return fitted_to(Network([each.facility for each in facilities], curves), instance.rows)

    def _of_the_plan(
        self, tallies: Tallies, network: Network, instance: Instance
    ) -> Iterator[_Figure]:
        for name in ("paid", "paid_to_stay", "moved_unpaid"):
            yield _Figure(name, getattr(self.stated, name), tallies[name])
        # A record's load was rounded once, where a column gives it.
        rounding = float(network.load_grid.unit) * tallies["records"] if network.load_grid else 0.0
        for at, each in enumerate(self.stated.facilities):
            for when in ("before", "after"):
                stated = getattr(each, f"load_{when}")
                load = instance.grids.people.value(tallies[when, at]) + each.other_load
                if abs(load - stated) <= rounding:
                    load = stated
                yield _Figure(f"load_{when} of {each.facility}", stated, load)
                delay = getattr(each, f"delay_{when}")
                yield _Figure(f"delay_{when} of {each.facility}", delay, _delay(each, load))

    def _of_the_greedy(
        self, solution: Solution, network: Network, instance: Instance
    ) -> Iterator[_Figure]:
        is_taken = stop_at(solution.curve, solution.plain.budget).is_taken
        with stored_trips(instance, network, is_taken) as stored:
            promised = stored.greedy_promises()
            if self.stated.has_function:
                kept = None
            elif network.is_inert:
                kept = promised
            else:
                kept = stored.greedy_keeps()
        yield _Figure("greedy_promises", self.stated.greedy_promises, promised)
        yield _Figure("the greedy's welfare_gain", solution.plain.welfare_gain, promised)
        yield _Figure("greedy_keeps", self.stated.greedy_keeps, kept)

    def _of_the_search(self, solution: Solution, network: Network) -> Iterator[str]:
        """The figures that tell how the search went agree with each other and with the plan."""
        stated = self.stated
        has_prices = any(each.price for each in stated.facilities)
        if stated.iterations < 0 or network.is_inert != (stated.iterations == 0):
            yield f"the summary gives iterations as {stated.iterations}, against its curves"
        if has_prices and (network.is_inert or stated.has_function):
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
        if stated.iterations and solution.totals.optimal:
            yield "the run is called optimal, which no bound shows with congestion"


def _delay(facility: FacilityTotals, load: float) -> float | None:
    if facility.alpha is None or facility.beta is None or facility.capacity is None:
        return None
    if not facility.alpha:
        return 1.0
    with np.errstate(all="ignore"):
        power = float(np.float64(load / facility.capacity) ** facility.beta)
    return 1 + facility.alpha * power


def _differences(figures: Iterator[_Figure]) -> list[str]:
    return [
        f"the summary gives {name} as {stated!r}, but it is {true!r}"
        for name, stated, true in figures
        if true is not None and not math.isclose(stated, true, rel_tol=PRECISION)
    ]
