"""From the summary of the problem that was solved, to that of the user's own budget and caps."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from fractions import Fraction
from typing import Any

from persincent_spark.allocation.columns import GAINED
from persincent_spark.allocation.coupons.caps import Bounds, GroupBound
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.coupons.payouts import Use, point_of, uses_of
from persincent_spark.allocation.coupons.words import ChanceFigures
from persincent_spark.allocation.curve import Curve, Cut, at_steps
from persincent_spark.allocation.groups.constraint import GroupBudgets, GroupTotals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.totals import Limit, LimitTotals
from persincent_spark.allocation.options import OVERSPEND_RISK
from persincent_spark.allocation.solution import Solution, Totals, budget_price
from persincent_spark.allocation.summary import (
    PlannedFigures,
    Summary,
    as_planned,
    is_stopped_by_price,
)
from persincent_spark.display import Z_95
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.payments import DIGITS, Payout

UNLIKE = (
    "This plan is far from any that the evaluation measured, in its predicted gain for the money. "
    "So the measured figures may not hold for it: evaluate a plan that is more like it."
)


def forecast_of(summary: Summary, curve: Curve) -> Forecast:
    """That of a run."""
    risk = summary.settings.get("overspend_risk", OVERSPEND_RISK)
    return Forecast(curve, risk, summary.input.get("largest_face", 0.0), summary.evaluation)


def unstated(summary: Summary) -> Summary:
    """The reverse of `restated`."""
    blank: dict[str, Any] = dict.fromkeys(each.name for each in fields(ChanceFigures))
    blank["evaluation"] = summary.evaluation
    if summary.evaluation is not None:
        blank["gain_interval"] = None
    return replace(as_planned(summary), **blank)


def restated(
    summary: Summary,
    solution: Solution,
    instance: Instance | None,
    budget: float | None,
    limits: Sequence[Limit] = (),
    groups: Sequence[GroupBound] = (),
) -> Summary:
    """`summary` has the solution's figures. The other arguments are the user's bounds, in the order
    of its limits and groups. A point of the curve needs no `instance`."""
    forecast = forecast_of(summary, solution.curve)
    if forecast.is_as_curve:
        point = None
    elif solution.on_curve:
        point = at_steps(solution.curve.as_if_whole(), summary.steps)
    else:
        point = point_of(forecast, solution)
    if point is not None:
        summary = _with_measured_gain(summary, forecast, point)
    planned = PlannedFigures(solution.totals, summary.greedy, summary.limits, summary.groups)
    if point is None or forecast.is_certain:
        return (
            summary
            if budget == summary.budget
            else replace(summary, budget=budget, planned=planned)
        )

    own_groups = summary.groups or []
    bounded = list(zip(own_groups, groups, strict=True))
    caps = [(each.group, cap) for each, (_, cap) in bounded if cap is not None]
    asked = Bounds.of(budget, limits, caps, solution.curve.grids.has_redemption)
    if solution.on_curve or instance is None or _is_greedy(solution):
        uses = [Use(summary.spent, forecast.payout(point))]
    else:
        uses = uses_of(forecast, instance, solution, asked.tallies)
    payout = uses[0].payout
    figures: dict[str, Any] = {
        **_totals(solution, summary, asked, uses),
        "planned": planned,
        "spend_interval": payout.interval(),
        "overspend_risk": _risk(payout, budget, forecast.risk) or 0.0,
        "largest_spend": payout.largest if math.isfinite(payout.largest) else None,
    }
    has_measured_spend = forecast.measured is not None and forecast.measured.has_spend
    if (
        budget is not None
        and payout.mean > 0
        and payout.largest > budget
        and not has_measured_spend
    ):
        figures["chance_margin"] = to_digits((budget - payout.certain) / payout.mean - 1, 6)
    if summary.greedy is not None:
        spent = _in_proportion(uses[0], summary.greedy.spent)
        figures["greedy"] = replace(summary.greedy, budget=budget, spent=spent)
    if summary.limits is not None:
        figures["limits"] = _limits(summary.limits, asked, uses, forecast.risk)
    if summary.groups is not None:
        figures["groups"] = [
            _group(each, bound, uses[asked.of_group.get(each.group, 0)], forecast.risk)
            for each, bound in bounded
        ]
    return replace(summary, **figures)


def _is_greedy(solution: Solution) -> bool:
    """Whether an exact search has left the point of the curve as it was."""
    return (
        not solution.beside_budget and solution.search is not None and not solution.search["moved"]
    )


def _with_measured_gain(summary: Summary, forecast: Forecast, point: Cut) -> Summary:
    if forecast.measured is None:
        return summary
    ratio, error = forecast.gain_ratio(point)
    gain, margin = ratio * summary.welfare_gain, Z_95 * error * abs(summary.welfare_gain)
    fixed_costs = (summary.settings.get("fixed_cost") or 0.0) * summary.people_shifted
    origin = (
        forecast.curve.origin if summary.settings.get("explore") else dict.fromkeys(point.totals, 0)
    )
    planned_gain = summary.welfare_gain - forecast.curve.grids.gained.value(origin[GAINED])
    payments = summary.spent - fixed_costs - forecast.payments(origin)
    notes = [note for note in summary.notes if note != UNLIKE]
    if forecast.measured.is_unlike(point.efficiency, payments, planned_gain):
        notes.append(UNLIKE)
    return replace(
        summary, measured_gain=gain, gain_interval=[gain - margin, gain + margin], notes=notes
    )


def _risk(payout: Payout, cap: float | None, allowed: float) -> float | None:
    """Both ways to work it out round against the cap, so the lower one holds."""
    if cap is None:
        return None
    risk = payout.risk(cap)
    return min(risk, allowed) if payout.needs(allowed) <= cap else risk


def _expected(use: Use, stated: float) -> float:
    """`stated` is the solver's own figure, which has more digits."""
    is_as_predicted = math.isclose(use.payout.expected, use.predicted, rel_tol=1e-12)
    return stated if is_as_predicted else to_digits(use.payout.expected, DIGITS)


def _in_proportion(use: Use, predicted: float) -> float:
    """What another predicted spend is expected to be, at the ratio of this one."""
    if not use.predicted or _expected(use, use.predicted) == use.predicted:
        return predicted
    return to_digits(predicted * use.payout.expected / use.predicted, DIGITS)


def _held_back(use: Use, asked: float | None, planned: float | None) -> float:
    """The predicted amount by which a plan with no reserve at all could pass the planned bound."""
    if asked is None or planned is None:
        return 0.0
    expected = use.payout.expected
    per_expected = to_digits(use.predicted / expected, 12) if expected > 0 else 1.0
    return max(asked * per_expected - planned, 0.0)


def _totals(
    solution: Solution, summary: Summary, asked: Bounds, uses: Sequence[Use]
) -> dict[str, Any]:
    """A plan of less variance needs less reserve, so the bound allows for all of each reserve."""
    totals: Totals = solution.totals
    more = 0.0
    if not is_stopped_by_price(summary):
        more += float(budget_price(totals)) * _held_back(uses[0], asked.budget, totals.budget)
    for at, place in asked.of_limit.items():
        limit = (summary.limits or [])[at]
        price = limit.multipliers.get("max", 0.0)
        more += price * _held_back(uses[place], asked.all[place].most, limit.max)
    if budgets := solution.constraints.find(GroupBudgets):
        capped = [each for each in budgets.groups if each.max_spend is not None]
        for group, place in zip(capped, asked.of_group.values(), strict=True):
            price = float(max(budgets.extra_price(group), Fraction(0)))
            more += price * _held_back(uses[place], asked.all[place].most, group.max_spend)
    figures = {"budget": asked.budget, "spent": _expected(uses[0], totals.spent)}
    if more > 1e-9 * abs(totals.welfare_gain):
        return figures | {"gap_bound": solution.linear_gap + more, "optimal": False}
    return figures


def _limits(
    planned: Sequence[LimitTotals], asked: Bounds, uses: Sequence[Use], allowed: float
) -> list[LimitTotals]:
    limits = asked.on(planned)
    for at, place in asked.of_limit.items():
        limit, use = limits[at], uses[place]
        value = _expected(use, limit.value or 0.0)
        limits[at] = replace(limit, value=value, risk=_risk(use.payout, limit.max, allowed))
    return limits


def _group(planned: GroupTotals, bound: GroupBound, use: Use, allowed: float) -> GroupTotals:
    """`use` is the group's if it has a cap, and else everyone's."""
    floor, cap = bound
    spent = _in_proportion(use, planned.spent)
    risk = _risk(use.payout, cap, allowed)
    return replace(planned, min_spend=floor, max_spend=cap, spent=spent, risk=risk)


def as_expected(summary: Summary, solution: Solution) -> Solution:
    """The solution with the spend and the gain that the summary leads with, for an appraisal."""
    gain = summary.welfare_gain if summary.measured_gain is None else summary.measured_gain
    return replace(
        solution, totals=replace(solution.totals, spent=summary.spent, welfare_gain=gain)
    )
