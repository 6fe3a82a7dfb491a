"""Loads and delays worked out from their definition, with none of the solver's code."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Defaults
from persincent_spark.allocation.congestion.totals import CongestionTotals, FacilityTotals
from persincent_spark.allocation.solution import Solution
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.tables.congestion_columns import DELAY_COST, ON

AT_REST = "It is an equilibrium: at the loads that it causes, everyone's alternative is her best."
BY_FUNCTION = "The delays are those that the run's function gave: it was not called again."
NOT_KEPT = "What the plain greedy's incentives would keep is not checked."
_LOADS = ("load_before", "load_after")


@dataclass(frozen=True)
class Traffic:
    """A batch at the delays that a run states."""

    choices: Choices  # costs count from her best there, and gains from today's default
    places: Ints  # each row's facility, or -1
    losses: Floats  # by how much each row's utility is below today's
    prices: Floats  # of each row's facility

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
        return cls(there, places, losses, prices)

    def totals(self, held: Ints) -> Counter[tuple[str, int]]:
        """Each facility's loads, and who is paid, with everyone on her row in `held`."""
        choices, totals = self.choices, Counter[tuple[str, int]]()
        for name, rows in zip(_LOADS, (choices.origin, held), strict=True):
            used, place = np.unique(self.places[rows], return_inverse=True)
            np.add.at(loads := np.zeros(len(used), dtype=np.int64), place, choices.headcount())
            pairs = zip(used.tolist(), loads.tolist(), strict=True)
            totals.update({(name, at): load for at, load in pairs})
        is_paid, stays = held != choices.default, held == choices.origin
        counts = {
            "paid": is_paid,
            "paid_to_stay": is_paid & stays,
            "moved_unpaid": ~is_paid & ~stays,
        }
        totals.update({(name, -1): int(flags.sum()) for name, flags in counts.items()})
        return totals


def congestion_notes(solution: Solution) -> list[str]:
    """What a verification says of congestion."""
    if not (solution.congestion and solution.is_congested):
        return []
    has_function = solution.congestion.facilities[0].capacity is None
    return [AT_REST, *[BY_FUNCTION] * has_function, NOT_KEPT]


def _delay(facility: FacilityTotals, load: float) -> float | None:
    if facility.alpha is None or facility.beta is None or facility.capacity is None:
        return None
    with np.errstate(all="ignore"):
        power = float(np.float64(load / facility.capacity) ** facility.beta)
    return 1 + facility.alpha * power if facility.alpha else 1.0


def check_congestion(solution: Solution, totals: Counter[tuple[str, int]]) -> Iterator[str]:
    """The allocation causes the stated loads, and those give the stated delays."""
    if (stated := solution.congestion) is None:
        return
    due: list[tuple[str, float, float | None]] = [
        (name, getattr(stated, name), totals[name, -1])
        for name in ("paid", "paid_to_stay", "moved_unpaid")
    ]
    due.append(
        (
            "greedy_promises",
            stated.greedy_promises,
            (solution.greedy or solution.totals).welfare_gain,
        )
    )
    for at, each in enumerate(stated.facilities):
        for name in _LOADS:
            load = solution.curve.grids.people.value(totals[name, at]) + each.other_load
            delay = name.replace("load", "delay")
            due.append((f"{name} of {each.facility}", getattr(each, name), load))
            due.append((f"{delay} of {each.facility}", getattr(each, delay), _delay(each, load)))
    wrong = [
        f"the summary gives {name} as {claimed!r}, but it is {true!r}"
        for name, claimed, true in due
        if true is not None and not math.isclose(claimed, true, rel_tol=1e-12)
    ]
    yield from wrong[:10]
    if solution.is_congested and solution.totals.optimal:
        yield "the run is called optimal, which no bound shows with congestion"
