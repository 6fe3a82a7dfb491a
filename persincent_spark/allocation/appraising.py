"""The appraisal of a run."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.allocation.columns import UNPAID
from persincent_spark.allocation.congestion.totals import CongestionTotals
from persincent_spark.allocation.congestion.trips import DELAY_COST, FACILITY, facility_places
from persincent_spark.allocation.solution import Solution
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import add_by_place, exact_sum
from persincent_spark.progress import stage
from persincent_spark.tables.rows import Rows

_ASSIGNED = "\0assigned"


def needs_input(solution: Solution, has_utilities: bool) -> bool:
    """Whether anyone can be better off. Otherwise each incentive is just what she gives up."""
    return has_utilities and (_is_overpaid(solution) or solution.constraints.change_costs)


def _is_overpaid(solution: Solution) -> bool:
    terms = solution.curve.grids.terms
    return bool(terms.round_to or terms.margin)


def _own_gains(congestion: CongestionTotals | None, rows: pa.Table) -> list[Fraction]:
    """These rows' part in the participants' surplus, and in the time savings."""
    weight = arrays.to_numpy(rows["weight"]) if "weight" in rows.column_names else 1.0
    today = arrays.to_numpy(rows["utility"]) * weight
    then = today
    if congestion is not None:
        places = facility_places(rows[FACILITY], [each.facility for each in congestion.facilities])
        change = np.append(congestion.ratios() - 1, 0.0).take(places)
        then = (
            today - np.where(change != 0, arrays.to_numpy(rows[DELAY_COST]), 0.0) * change * weight
        )
    unpaid = UNPAID if UNPAID in rows.column_names else "default_alternative"
    is_assigned, is_unpaid, is_default = (
        ~arrays.differs(rows["alternative"], rows[name])
        for name in (_ASSIGNED, unpaid, "default_alternative")
    )
    paid = exact_sum((arrays.to_numpy(rows["incentive"]) * weight)[is_assigned])
    if_unpaid = exact_sum(then[is_unpaid])
    return [
        paid + exact_sum(then[is_assigned]) - if_unpaid,
        if_unpaid - exact_sum(today[is_default]),
    ]


def appraise_run(
    value: float,
    solution: Solution,
    rows: Rows | None,
    congestion: CongestionTotals | None,
    gain_interval: Sequence[float] | None,
) -> Appraisal:
    """`rows` may be None unless the run `needs_input`. The ranges follow from the gain's alone."""
    surplus = time = Fraction()
    if rows is not None and needs_input(solution, not rows.has_costs):
        allocation = solution.allocation
        names = ("individual", "default_alternative", UNPAID, "incentive")
        own = {name: name for name in names if name in allocation.schema.names}
        names_read = ("individual", "alternative", "utility", "weight", FACILITY, DELAY_COST)
        frame = rows.frame.select(name for name in names_read if name in rows.frame.schema.names)
        joined = frame.join(
            allocation.select(own | {_ASSIGNED: "alternative"}), ["individual"], "inner"
        )
        with stage("appraising the run"):
            surplus, time = joined.fold(partial(_own_gains, congestion), add_by_place) or (
                surplus,
                time,
            )

    def at(gain: float) -> Appraisal:
        return Appraisal.of(
            value,
            spend=solution.totals.spent,
            gain=gain,
            surplus=float(surplus) if _is_overpaid(solution) else 0.0,
            time_savings=None if congestion is None else float(time),
        )

    intervals = {}
    if gain_interval:
        for name in ("value_of_gain", "net_benefit", "benefit_cost_ratio", "cost_per_unit"):
            ends = [getattr(at(gain), name) for gain in gain_interval]
            if None not in ends:
                intervals[name] = sorted(ends)
    return replace(at(solution.totals.welfare_gain), intervals=intervals)
