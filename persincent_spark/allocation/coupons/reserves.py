"""Solving with a reserve under the budget and under each cap.

On the curve, the running totals tell each point's reserve. With limits or an exact search the
reserves depend on an allocation that is not yet known. So it is solved within bounds that suited
the last allocation, until its own risks fit.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import fields, replace

from persincent_spark.allocation import greedy
from persincent_spark.allocation.columns import SPENT
from persincent_spark.allocation.coupons.caps import Bound, Bounds, ReservedSolution
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.coupons.payouts import Use, uses_of
from persincent_spark.allocation.curve import at_price, least_efficiency
from persincent_spark.allocation.exact import improved, unimproved
from persincent_spark.allocation.groups.budgets import GroupLimits
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.conflict import Infeasible
from persincent_spark.allocation.limits.solver import Limited, solve_program
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.allocation.solution import Solution
from persincent_spark.errors import InputError, RunError, quietly
from persincent_spark.kernels.grid import to_digits
from persincent_spark.spelling import spell

FREE_TRIES = 3  # in which a bound may rise again. After them, those that were passed only fall
MOST_TRIES = 16
SPARE = 0.02  # of a reserve, kept on top of it, so that the next allocation's own fits too
CLOSE = 0.1  # of a reserve: a bound that could rise by less is not worth another solve


def plan_on_curve(forecast: Forecast, budget: float | None, max_price: float | None) -> Solution:
    """The greedy's. If the price stops it before the budget, its spend is its budget."""
    curve, point = forecast.curve, forecast.within(budget)
    if max_price is None:
        return forecast.solution_at(point, budget)
    least = least_efficiency(max_price)
    if point.efficiency < least:
        point = at_price(curve, max_price)
    elif point.split is None or point.split["efficiency"].as_py() >= least:
        return forecast.solution_at(point, budget)
    return greedy.solution_at(curve, point, curve.grids.spent.value(point.totals[SPENT]))


def search_with_reserve(
    forecast: Forecast,
    instance: Instance,
    plain: Solution,
    budget: float | None,
    search: SearchLimits,
    max_price: float | None,
) -> Solution:
    """The exact search from the greedy's solution `plain`, which stays if nothing safe beats it."""
    best = improved(instance, plain, search, max_price)
    if (
        budget is None
        or forecast.is_certain
        or best.totals.welfare_gain == plain.totals.welfare_gain
    ):
        return best if forecast.is_certain else unimproved(plain)
    asked = Bounds.of(budget, [], [], has_redemption=False)
    (use,) = uses_of(forecast, instance, best, asked.tallies)
    if use.payout.needs(forecast.risk) <= budget:
        return best

    def solve(bounds: Bounds) -> Solution:
        start = plan_on_curve(replace(forecast, has_reserves=False), bounds.budget, max_price)
        return improved(instance, start, search, max_price)

    with suppress(InputError, RunError):  # the bounds fell below what exploration needs
        best = _fitted(forecast, instance, asked, best, solve)
        if best.totals.welfare_gain > plain.totals.welfare_gain:
            return best
    return unimproved(plain)


def solve_with_reserves(
    forecast: Forecast, instance: Instance, own: Limited, search: SearchLimits | None
) -> Solution:
    """Within the limits and the group budgets of `own`, which has the user's bounds."""
    limits = [limit for limit, _ in own.limits]
    groups = None if own.by_group is None else own.by_group.info.limits
    caps = [] if groups is None else list(groups.caps.items())
    asked = Bounds.of(own.budget, limits, caps, instance.grids.has_redemption)

    def solve(bounds: Bounds) -> Solution:
        lowered = None if groups is None else _lowered_groups(groups, asked, bounds)
        planned = own.with_bounds(instance, bounds.budget, bounds.on(limits), lowered)
        # The greedy beside it has the same reserve, so that they differ only by the limits.
        plain = plan_on_curve(replace(forecast, has_reserves=False), bounds.budget, own.max_price)
        try:
            return solve_program(instance, replace(planned, plain=plain), search)
        except Infeasible as conflict:
            raise Infeasible(
                f"{conflict}\nThe budget and the caps on spend and redemptions are shown less "
                f"their reserves. A larger {spell('overspend_risk')} holds less back."
            ) from None

    best = _fitted(forecast, instance, asked, own.plain, solve)
    by_group = []
    if own.by_group is not None and groups is not None:
        names = [name for _, name in own.by_group.info.named()]
        by_group = [(groups.floors.get(name), groups.caps.get(name)) for name in names]
    found = {each.name: getattr(best, each.name) for each in fields(Solution)}
    return ReservedSolution(**found, asked_limits=limits, asked_groups=by_group)


def _lowered_groups(groups: GroupLimits, asked: Bounds, planned: Bounds) -> GroupLimits:
    """A floor is a part of the budget, so it gives its share of the budget's reserve."""
    share = (planned.budget or 0.0) / asked.budget * (1 - 1e-12) if asked.budget else 1.0
    bounds = {}
    for name in groups.names:
        floor = groups.floors.get(name)
        cap = planned.all[planned.of_group[name]].most if name in groups.caps else None
        if floor is not None:
            floor = floor * share if cap is None else min(floor * share, cap)
        bounds[name] = floor, cap
    return GroupLimits.of(bounds)


def _fitted(
    forecast: Forecast,
    instance: Instance,
    asked: Bounds,
    first: Solution,
    solve: Callable[[Bounds], Solution],
) -> Solution:
    """The best of `solve` that keeps the bounds `asked`. The first ones to try suit `first`."""
    risk = forecast.risk
    uses = uses_of(forecast, instance, first, asked.tallies)
    planned = [_suiting(bound, use, risk) for bound, use in zip(asked.all, uses, strict=True)]
    best: Solution | None = None
    for tried in range(1, MOST_TRIES + 1):
        with quietly() if tried > 1 else nullcontext():
            solution = solve(replace(asked, all=planned))
        uses = uses_of(forecast, instance, solution, asked.tallies)
        is_kept = [_is_kept(bound, use, risk) for bound, use in zip(asked.all, uses, strict=True)]
        if all(is_kept) and (not best or solution.totals.welfare_gain > best.totals.welfare_gain):
            best = solution
        suiting = [_suiting(bound, use, risk) for bound, use in zip(asked.all, uses, strict=True)]
        if all(is_kept) and not _could_rise(planned, suiting, uses, risk):
            break
        if tried < FREE_TRIES:
            planned = suiting
        elif best is not None:
            break
        else:
            planned = [
                old if kept else _stricter(old, new, use, risk, SPARE * 2 ** (tried - FREE_TRIES))
                for old, new, use, kept in zip(planned, suiting, uses, is_kept, strict=True)
            ]
    if best is None:
        raise RunError(
            "no allocation was found that keeps the caps at this risk, although one may exist. "
            f"Leave more room between a min and a max, or raise {spell('overspend_risk')}"
        )
    return best


def _is_kept(bound: Bound, use: Use, risk: float) -> bool:
    if bound.least is not None and to_digits(use.payout.expected, 12) < bound.least:
        return False
    return bound.most is None or use.payout.needs(risk) <= bound.most


def _reserve(use: Use, risk: float) -> float:
    """In predicted amounts."""
    expected = use.payout.expected
    return use.predicted * (use.payout.needs(risk) / expected - 1) if expected > 0 else 0.0


def _suiting(bound: Bound, use: Use, risk: float) -> Bound:
    """The bounds on the predicted total, under which an allocation like this one keeps `bound`."""
    if min(use.predicted, use.payout.expected) <= 0:
        return bound
    _, least, most = bound
    per_expected = to_digits(use.predicted / use.payout.expected, 12)
    if least is not None and per_expected != 1:
        least = to_digits(least * per_expected + SPARE * _reserve(use, risk), 10)
    if most is not None and most > 0:
        fitting = use.predicted * use.payout.share_within(most, risk)
        most = to_digits(fitting - SPARE * max(most * per_expected - fitting, 0.0), 10)
    return Bound(bound.tally, least, most if most is None or bound.most == 0 else max(most, 0.0))


def _could_rise(
    planned: Sequence[Bound], suiting: Sequence[Bound], uses: Sequence[Use], risk: float
) -> bool:
    """Whether a cap that is nearly full was planned with more reserve than it needs."""
    for old, new, use in zip(planned, suiting, uses, strict=True):
        if old.most is not None and new.most is not None:
            rise = new.most - old.most
            if rise > max(CLOSE * _reserve(use, risk), old.most - use.predicted, 1e-6 * old.most):
                return True
    return False


def _stricter(old: Bound, suiting: Bound, use: Use, risk: float, spare: float) -> Bound:
    """For a bound that was not kept. `spare` is the share of its reserve to add."""
    step = spare * max(_reserve(use, risk), 1e-6 * abs(use.predicted))
    least, most = old.least, old.most
    if least is not None and suiting.least is not None and suiting.least > use.predicted:
        least = to_digits(max(least, suiting.least) + step, 10)
    elif most is not None and suiting.most is not None:
        most = to_digits(max(min(most, suiting.most, use.predicted) - step, 0.0), 10)
    return Bound(old.tally, least, most)
