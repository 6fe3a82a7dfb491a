"""The choice of a solver, with or without reserves."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

from persincent_spark.allocation.coupons.carrying import carried_over
from persincent_spark.allocation.coupons.chances import check_chances_alike, mean_chances
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.coupons.measured import Measurements
from persincent_spark.allocation.coupons.reserves import (
    plan_on_curve,
    search_with_reserve,
    solve_with_reserves,
)
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.greedy import welfare_curve
from persincent_spark.allocation.grids import value_roles
from persincent_spark.allocation.groups.budgets import GroupLimits
from persincent_spark.allocation.groups.sorting import solve_groups
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.solver import Limited, solve_program
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.options import OVERSPEND_RISK, Problem
from persincent_spark.allocation.solution import Solution
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError, warn
from persincent_spark.progress import stage
from persincent_spark.sizes import SIZES
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import NONE, REDEMPTION
from persincent_spark.tables.rows import Rows


def check_fit(problem: Problem, rows: Rows) -> dict[str, Any]:
    """Refuse what does not go with this table. Gives the summary's `settings` for its risk."""
    measured = problem.measured
    if problem.terms.explore is not None and not rows.has_costs:
        raise InputError(f"{spell('explore')} is for a table of costs and benefits")
    if measured is not None:
        if not rows.has_costs:
            raise InputError(f"{spell('evaluation')} is for a table of costs and benefits")
        offers = _alternatives(rows.frame) - {rows.options.control or NONE}
        measured.refuse_other(offers, REDEMPTION in rows.roles)
        if measured.has_spend and measured.mean_chances:
            check_chances_alike(mean_chances(rows.frame), measured.mean_chances)
    if REDEMPTION not in rows.roles and not (measured is not None and measured.has_spend):
        if problem.overspend_risk is not None and rows.has_costs:
            warn(f"{spell('overspend_risk')} has no effect without {spell(REDEMPTION)}")
        return {}
    if problem.overspend_risk == 0 and REDEMPTION not in rows.roles:
        raise InputError(
            f"{spell('overspend_risk', 0)} needs {spell(REDEMPTION)}: only face values bound what "
            "can be paid"
        )
    return {"overspend_risk": _risk(problem)} if problem.has_reserves else {}


def _alternatives(rows: Frame) -> set[str]:
    names = rows.total(["alternative"], {"rows": ("count", "alternative")}).fetch()["alternative"]
    return {name for name in names.to_pylist() if name}


def _risk(problem: Problem) -> float:
    return OVERSPEND_RISK if problem.overspend_risk is None else problem.overspend_risk


def largest_face(instance: Instance) -> float:
    """No offer pays more."""
    largest = instance.largest[value_roles(instance.rows)[0]]
    if not instance.grids.has_redemption:  # it may count from a control's
        largest *= 2
    return largest + instance.grids.terms.markup


def _reach(measured: Measurements | None) -> float:
    """How many times its predicted cost a budget may buy, at most."""
    if measured is None or measured.spend_ratio is None:
        return 1.0
    factor = min([1.0, *(each.factor for each in measured.by_alternative.values())])
    return (2 if measured.pull else 1) / (factor * min(1.0, *measured.spend_ratio))


def solve_instance(
    instance: Instance,
    budget: float | None,
    curve_to: float | None,
    *,
    problem: Problem,
    rules: Sequence[Limit],
    groups: GroupLimits | None,
) -> Solution:
    """With the solver that the problem needs."""
    search, max_price, measured = problem.search, problem.max_price, problem.measured
    if measured is not None and "group" not in instance.rows.roles:
        measured = replace(measured, by_group={})

    @cache
    def forecast() -> Forecast:
        curve = welfare_curve(instance, curve_to, _reach(measured))
        carried = measured and carried_over(measured, curve)
        return Forecast(
            curve, _risk(problem), largest_face(instance), carried, problem.has_reserves
        )

    def plain() -> Solution:
        known = forecast()
        with stage("finding the split item"):
            return plan_on_curve(known, budget, max_price)

    has_reserves = problem.has_reserves and (
        instance.grids.has_redemption or (measured is not None and measured.has_spend)
    )
    needs_program = bool(rules) or search is not None or max_price is not None or has_reserves
    if groups is not None and groups.count > SIZES.most_groups_as_limits and not needs_program:
        solution = solve_groups(instance, plain(), groups)
    elif rules or groups:
        own = Limited.of(instance, plain, budget, rules, groups, max_price)
        if has_reserves:
            solution = solve_with_reserves(forecast(), instance, own, search)
        else:
            solution = solve_program(instance, own, search)
    elif search is None:
        solution = plain()
    else:
        with nullcontext() if budget is None else instance.stored():  # no budget, no second pass
            start = plain()
            solution = search_with_reserve(forecast(), instance, start, budget, search, max_price)
    if measured is None:
        return solution
    if not measured.has_every_alternative:
        measured.refuse_unmeasured(_alternatives(paid(solution.allocation)))
    return replace(solution, measured=forecast().measured)
