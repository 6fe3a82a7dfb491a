"""Pricing a round for the delays that it causes.

Offers are priced at assumed delays. The delays that they really cause are assumed next, until the
two agree. Each try is judged at its own equilibrium, so it holds whatever was assumed.
A move counts for its gain less the *rebound*: what those take back who fill the room that it frees.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.columns import with_incentives
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.search import exact_needs
from persincent_spark.offers.traffic.loads import LoadModel, Roads
from persincent_spark.offers.traffic.totals import Traffic
from persincent_spark.progress import stage

MOST_TRIES, ENOUGH_TRIES = 12, 5  # after the second number, any try that holds will do
AGREE = 0.01  # of the change in delays
LESS_RISK = 0.7  # for each try that should have held, and did not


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
        return replace(plan.under(traffic.delays).offers(prices, spend), traffic=traffic)


def priced(plan: RoundPlan) -> PricedRound:
    """The most generous prices that the plan affords; with congestion, once traffic has settled."""
    if plan.network is None:
        return PricedRound(*plan.find_prices())
    roads = roads_of(plan)
    plan.network.check_today(roads.today)
    plan = plan.under(today := roads.unchanged())
    assumed = today.planned
    searching = plan
    tried = None
    holding: list[tuple[bool, float, PricedRound]] = []
    for attempt in range(MOST_TRIES):
        delays = today._replace(planned=assumed, felt=assumed)
        prices, _ = searching.under(delays).find_prices()
        tried = _at_equilibrium(plan.under(delays), roads, prices, tried.traffic if tried else None)
        assert tried.traffic is not None
        if plan.is_given:
            return with_todays_gain(plan, tried)
        felt = tried.traffic.delays.felt
        agrees = np.abs(felt - assumed).sum() <= AGREE * np.abs(felt - 1).sum()
        keeps_caps, keeps_all = _keeps(plan, tried.spend)
        if keeps_caps:
            holding.append((keeps_all, plan.worth(tried.spend), tried))
        if (keeps_all and agrees) or (holding and attempt + 1 >= ENOUGH_TRIES):
            break
        if not keeps_caps and (agrees or attempt + 1 >= ENOUGH_TRIES):
            searching = searching.at_less_risk(LESS_RISK)
        assumed = felt if attempt < ENOUGH_TRIES - 2 else (assumed + felt) / 2
    if not holding:
        return _at_equilibrium(plan, roads, RoundPrices(0.0), None)
    return with_todays_gain(plan, max(holding, key=lambda each: each[:2])[2])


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


def _keeps(plan: RoundPlan, spend: Spend) -> tuple[bool, bool]:
    """Whether the budget and the caps hold, and whether all else but the floors does too."""
    pricer, limits = plan.pricer, plan.pricer.limits
    _, holds = exact_needs(spend, pricer.rules.left, pricer.grid, limits, plan.risk)
    at_risk = [0]
    if limits:
        holds[[1 + row for row in limits.program.floors]] = True
        at_risk += [1 + row for row in limits.caps]
    return bool(holds[at_risk].all()), bool(holds.all())


def with_todays_gain(plan: RoundPlan, found: PricedRound) -> PricedRound:
    """With what the same offers would gain if no delay changed."""
    assert found.traffic is not None
    unfelt = found.traffic.delays._replace(felt=np.ones(len(found.traffic.facilities)))
    gain = float(plan.under(unfelt).assess(found.prices).gain)
    return found._replace(traffic=replace(found.traffic, gain_at_todays_delays=gain))
