"""The names of a policy's limits and group budgets, and the bounds that a pacer takes for them."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from persincent_spark.errors import InputError, suggestion
from persincent_spark.serving.pacing.plan import PacingPlan

LARGEST = 1e100
NAMES_SHOWN = 20


class MinMax(NamedTuple):
    """The bounds of one limit, or a group's floor and cap."""

    least: float | None
    most: float | None


def bounds_of(plan: PacingPlan) -> dict[str, MinMax]:
    """The run's, by name: the limits, then the groups. A name that comes again gets a number."""
    named = [(each.name, MinMax(each.min, each.max)) for each in plan.limits]
    named += [(f"group {name}", MinMax(each.floor, each.cap)) for name, each in plan.groups.items()]
    found: dict[str, MinMax] = {}
    for name, bounds in named:
        free, times = name, 1
        while free in found:
            times += 1
            free = f"{name} #{times}"
        found[free] = bounds
    return found


def _ratios(plan: PacingPlan) -> set[str]:
    pairs = zip(bounds_of(plan), plan.limits, strict=False)
    return {name for name, limit in pairs if limit.per is not None}


def caps_of(plan: PacingPlan) -> dict[str, float]:
    """By name, each max that is an amount which offers use up."""
    ratios = _ratios(plan)
    return {
        name: most
        for name, (_, most) in bounds_of(plan).items()
        if most is not None and most >= 0 and name not in ratios
    }


def budget_share(plan: PacingPlan, budget: float) -> float:
    """A pacer's budget over the run's, up to 1."""
    return min(budget / plan.budget, 1.0) if plan.budget else 1.0


def paced_bounds(plan: PacingPlan, budget: float, given: Any) -> dict[str, MinMax]:
    """The run's bounds, unless `given` has a max or a pair (min, max) of that name.

    A smaller budget than the run's cannot meet its floors and minimums, so they shrink with it.
    """
    if not isinstance(given, Mapping):
        raise InputError("limits must be a dict, from a limit's name to its max")
    own = bounds_of(plan)
    if unknown := [name for name in given if name not in own]:
        known = ", ".join(map(repr, list(own)[:NAMES_SHOWN])) or "none"
        raise InputError(
            f"the policy has no limit {unknown[0]!r}. It has {known}"
            + suggestion(str(unknown[0]), list(own))
        )
    share, ratios = budget_share(plan, budget), _ratios(plan)
    found = {}
    for name, (least, most) in own.items():
        if name not in ratios and share < 1:
            least = least if least is None or least <= 0 else least * share * (1 - 1e-12)
            most = most if most is None or most >= 0 else most * share
        found[name] = MinMax(least, most)
        if name in given:
            found[name] = _replaced(name, found[name], given[name])
    return found


def _replaced(name: str, own: MinMax, given: Any) -> MinMax:
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    least, most = given if is_pair else (None, given)
    stated = [each for each in (least, most) if each is not None]
    if not stated or not all(map(_is_bound, stated)):
        raise InputError(
            f"limits: {name!r} needs a finite max, or a pair (min, max), not {given!r}"
        )
    most = own.most if most is None else float(most)
    if most is not None and most < 0 <= (own.most or 0.0):
        raise InputError(f"limits: the max of {name!r} must not be negative, but is {most:g}")
    if least is None:
        return MinMax(
            own.least if own.least is None or most is None else min(own.least, most), most
        )
    if most is not None and least > most:
        raise InputError(f"limits: the min of {name!r} is above its max")
    return MinMax(float(least), most)


def _is_bound(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)
    return is_number and abs(value) <= LARGEST
