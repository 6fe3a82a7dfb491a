"""Pricing a round for the delays that it causes.

Offers are priced at assumed delays. The delays that they really cause are assumed next, until the
two agree. Each try is judged at its own equilibrium, so it holds whatever was assumed.
A move counts for its gain less the *rebound*: what those take back who fill the room that it frees.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.congestion.totals import MOST_RATIO
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.columns import with_incentives
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.traffic.loads import LoadModel, Roads
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.progress import stage

MOST_TRIES, ENOUGH_TRIES = 12, 5  # after the second number, any try that holds will do
AGREE = 0.01  # of the change in delays
LEAST_STEP, LONGEST_STEP = 0.3, 4.0  # towards the delays that were caused, as multiples of the way
MARGIN = 1.5  # times the miss of a try that should have held


class PricedRound(NamedTuple):
    """A round's prices, and what to expect of them."""

    prices: RoundPrices
    spend: Spend
    traffic: Traffic | None = None


def make_round(plan: RoundPlan) -> RoundOffers:
    """The round, at the most generous prices."""
    with stage("searching for the price"):
        prices, spend, traffic = priced(plan)
    with stage("making the offers"):
        if traffic is None:
            return plan.offers(prices, spend)
        traffic = replace(
            traffic, gain_at_todays_delays=gain_at_todays_delays(plan, prices, traffic)
        )
        return replace(plan.under(traffic.delays).offers(prices, spend), traffic=traffic)


def priced(plan: RoundPlan) -> PricedRound:
    """The most generous prices that the plan affords; with congestion, once traffic has settled."""
    if plan.network is None:
        return PricedRound(*plan.find_prices())
    roads = roads_of(plan)
    plan.network.check_today(roads.today)
    plan = plan.under(delays := roads.unchanged())
    if plan.is_given:
        return _at_equilibrium(plan, roads, plan.find_prices()[0], None)

    margins = np.zeros(len(plan.pricer.bounds))
    traffic = None
    last: tuple[Floats, Floats] | None = None  # the delays that were assumed, and their miss
    holding: list[tuple[bool, float, PricedRound]] = []
    for attempt in range(MOST_TRIES):
        prices, _ = plan.under(delays).tightened(margins).find_prices()
        tried = _at_equilibrium(plan.under(delays), roads, prices, traffic)
        traffic = tried.traffic
        assert traffic is not None
        assumed, off = delays.planned, traffic.delays.felt - delays.planned
        agrees = np.abs(off).sum() <= AGREE * np.abs(traffic.delays.felt - 1).sum()
        misses = _misses(plan, tried.spend)
        if _keeps_caps(plan, misses):
            holding.append((not misses.any(), plan.worth(tried.spend), tried))
        has_a_good_one = any(keeps_all for keeps_all, _, _ in holding)
        if (agrees and not misses.any()) or (has_a_good_one and attempt + 1 >= ENOUGH_TRIES):
            break
        if agrees or attempt + 2 >= ENOUGH_TRIES:
            margins += MARGIN * misses
        following = np.clip(assumed + _step(last, assumed, off) * off, 0.0, MOST_RATIO)
        delays, last = delays._replace(planned=following, felt=following), (assumed, off)
    if holding:
        return max(holding, key=lambda each: each[:2])[2]
    if not _keeps_caps(plan, _misses(plan, Spend())):
        raise InputError(
            "these limits conflict: no offers were found to keep them once traffic settles"
        )
    return _at_equilibrium(plan, roads, RoundPrices(0.0), None)


def _step(last: tuple[Floats, Floats] | None, assumed: Floats, off: Floats) -> float:
    """The secant's, through the last two tries."""
    if last is None:
        return 1.0
    moved, fell = assumed - last[0], last[1] - off
    slope = float(np.sum(moved * fell))
    return float(np.clip(np.sum(moved**2) / slope, LEAST_STEP, LONGEST_STEP)) if slope > 0 else 1.0


def roads_of(plan: RoundPlan) -> Roads:
    """One pass."""
    assert plan.network is not None
    population, rows = plan.population, plan.pricer.narrow(plan.candidates)
    return Roads.of(plan.network, plan.pricer, rows, population.people, population.most_gain)


def load_model(plan: RoundPlan, roads: Roads, prices: RoundPrices) -> LoadModel:
    """For the offers at these prices, and at the plan's own delays."""
    listed = plan.pricer.narrow(with_incentives(plan.candidates, plan.offered(prices)))
    return LoadModel(plan.pricer, listed.materialize(), roads)


def _at_equilibrium(
    plan: RoundPlan, roads: Roads, prices: RoundPrices, near: Traffic | None
) -> PricedRound:
    traffic = load_model(plan, roads, prices).settled(near)
    return PricedRound(prices, plan.under(traffic.delays).assess(prices), traffic)


def _misses(plan: RoundPlan, spend: Spend) -> Floats:
    """By how much the budget and each row of the limits fail. Floors give way."""
    needs, holds = plan.pricer.needs(spend, plan.risk)
    bounds = plan.pricer.bounds
    return np.where(holds, 0.0, np.maximum(needs - bounds, 1e-6 * np.abs(bounds) + 1e-12))


def _keeps_caps(plan: RoundPlan, misses: Floats) -> bool:
    """And the budget."""
    caps = plan.pricer.limits.caps if plan.pricer.limits else ()
    return not misses[[0, *(1 + row for row in caps)]].any()


def gain_at_todays_delays(plan: RoundPlan, prices: RoundPrices, traffic: Traffic) -> float:
    """One pass: what the same offers would gain if no delay changed."""
    unfelt = traffic.delays._replace(felt=np.ones(len(traffic.facilities)))
    return float(plan.under(unfelt).assess(prices).gain)
