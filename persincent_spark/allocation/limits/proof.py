"""`exact` with limits: a pass rules out the moves that lose too much, and HiGHS tries the rest."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from persincent_spark.allocation.limits.core import Core
from persincent_spark.allocation.limits.menus import GAIN
from persincent_spark.allocation.limits.passes import Levels
from persincent_spark.allocation.limits.prices import PriceSearch
from persincent_spark.allocation.limits.whole import Plan, plan_of, search
from persincent_spark.allocation.options import SearchLimits
from persincent_spark.kernels.segments import Floats

# HiGHS has no limit on memory, so that is a limit on the moves and on the nodes that it gets.
MOVES_PER_MEGABYTE, NODES_PER_MEGABYTE = 10, 1000
TOLERANCE = 1e-9  # of the gain: what HiGHS's own tolerances leave open


class Proof(NamedTuple):
    """The best plan known, a bound on any plan's gain, and the summary's `search`."""

    plan: Plan | None
    bound: Fraction | None  # None if there is no plan at all
    report: dict[str, Any]


def prove(
    prices: PriceSearch, at: Floats, linear: Fraction, plan: Plan | None, limits: SearchLimits
) -> Proof:
    """Look for a plan that beats `plan`. `linear` is the bound at the prices `at`."""
    step = prices.survey.gain_gcd or 1  # a better plan gains at least this much more
    noise = TOLERANCE * (abs(float(linear)) + prices.model.gain)
    gap = math.inf if plan is None else float(linear - int(plan.totals[GAIN]) - step) + 2 * noise
    report: dict[str, Any] = {"individuals": 0, "states": 0, "moved": 0, "stopped_by": None}
    if plan is not None and gap < 0:
        return Proof(plan, Fraction(int(plan.totals[GAIN])), report)

    core, left_out = _within(prices, at, gap, int(limits.megabytes * MOVES_PER_MEGABYTE))
    nodes = min(math.ceil(limits.megabytes * NODES_PER_MEGABYTE), 2**31 - 1)
    found = search(core, time_limit=limits.seconds, node_limit=nodes)
    if found.moves is not None:
        other = plan_of(core, found.moves)
        if plan is None or other.totals[GAIN] > plan.totals[GAIN]:
            plan, report["moved"] = other, len(other.options)
    report |= {"individuals": len(core.people), "states": found.nodes}

    unseen = float(linear) - left_out  # the most with a move that the search never saw
    bound = min(max(found.bound, unseen), float(linear))
    if plan is None and bound == -math.inf:
        return Proof(None, None, report)
    gained = -math.inf if plan is None else int(plan.totals[GAIN])
    if plan is not None and bound <= gained + max(noise, step - noise):
        return Proof(plan, Fraction(gained), report)
    if not found.is_finished:
        report["stopped_by"] = "memory limit" if found.nodes >= nodes else "time limit"
    else:
        report["stopped_by"] = "memory limit" if unseen >= found.bound else "solver's precision"
    return Proof(plan, min(Fraction(math.floor((bound + noise) / step) * step), linear), report)


def _within(prices: PriceSearch, at: Floats, gap: float, most: int) -> tuple[Core, float]:
    """Up to `most` moves that lose no more than `gap`, and the least that any other loses."""
    model, pricing = prices.model, prices.model.pricing(prices.gain, at)
    top = np.nextafter(gap, np.inf) if gap < math.inf else model.gain * 2.0**30
    levels = Levels(top * 2.0 ** (np.arange(-480, 1) / 8))
    response = prices.passes.respond(pricing, levels)
    counts = response.counts
    chances = np.clip((most - (np.cumsum(counts) - counts)) / np.maximum(counts, 1), 0.0, 1.0)
    if gap < math.inf:
        chances[-1] = 0.0
    short = np.flatnonzero((chances < 1) & (counts > 0))
    left_out = np.append(0.0, levels.edges)[short[0]] if len(short) else math.inf
    moves = prices.passes.sample(pricing, levels, chances)
    return Core.of(model, pricing, response.totals, moves), float(left_out)
