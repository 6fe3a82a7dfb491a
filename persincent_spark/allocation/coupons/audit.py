"""For `verify`: the risks, the ranges and the measured gain that a summary states."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from persincent_spark.allocation.columns import MOMENTS
from persincent_spark.allocation.coupons.stating import forecast_of, restated, unstated
from persincent_spark.allocation.curve import at_steps
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import Summary


def check_chances(
    summary: Summary, solution: Solution, instance: Instance, totals: Mapping[str, int]
) -> Iterator[str]:
    """They follow from the allocation, and keep the risk. `totals` are the audit's, in units."""
    forecast = forecast_of(summary, solution.curve)
    if instance.grids.has_redemption and solution.greedy in (None, solution.totals):
        point = at_steps(solution.curve.as_if_whole(), solution.totals.steps)
        if any(point.totals.get(name) != totals[name] for name in MOMENTS):
            yield "the curve's variance is not that of the allocation"
    groups = [(each.min_spend, each.max_spend) for each in summary.groups or ()]
    try:
        due = restated(
            unstated(summary), solution, instance, summary.budget, summary.limits or (), groups
        )
    except (ValueError, LookupError, TypeError):
        yield "the summary's planned figures do not go with its limits and groups"
        return
    if due is not summary and (summary.planned or due.planned or summary.evaluation):
        stated = summary.to_dict()
        for name, true in due.to_dict().items():
            if not _is_same(stated[name], true):
                yield f"the summary gives {name} as {stated[name]!r:.200}, but it is {true!r:.200}"
    elif summary.spend_interval is not None or summary.measured_gain is not None:
        yield "the summary has a range of the spend or a measured gain, though nothing gives them"

    if forecast.is_certain:
        if summary.budget is not None and solution.totals.spent > summary.budget:
            yield f"the run's plan is over its budget of {summary.budget!r}"
        return
    risks = {"the budget": due.overspend_risk}
    risks |= {f"the limit {each.name}": each.risk for each in due.limits or ()}
    risks |= {f"the cap of {each.group}": each.risk for each in due.groups or ()}
    for name, risk in risks.items():
        if risk is not None and risk > forecast.risk:
            yield f"{name} is passed with a chance of {risk!r}, and {forecast.risk!r} is allowed"
    for limit in due.limits or ():
        if limit.per is None and limit.min is not None and (limit.value or 0.0) < limit.min:
            yield f"the limit {limit.name} is expected at {limit.value!r}, under its min"


def _is_same(stated: Any, true: Any) -> bool:
    """But for the last digits of floats, which another machine's functions may change."""
    if isinstance(true, dict) and isinstance(stated, dict):
        return stated.keys() == true.keys() and all(_is_same(stated[k], true[k]) for k in true)
    if isinstance(true, list) and isinstance(stated, list):
        return len(stated) == len(true) and all(map(_is_same, stated, true))
    if isinstance(true, float) and isinstance(stated, int | float):
        return math.isclose(stated, true, rel_tol=1e-8, abs_tol=1e-11)
    return bool(stated == true)
