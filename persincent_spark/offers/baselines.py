"""What a round is set beside: personal offers beside a fair tariff, and a tariff beside them.

The *fair tariff* is one rate per unit of gain, within the same budget and limits. A move counts
for its gain less the prices of the limits that it uses. So it pays less only where a cap binds.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from persincent_spark.errors import InputError, quietly
from persincent_spark.offers.claims import limits_outside
from persincent_spark.offers.figures import Baseline, PersonalOffers, PostedRate
from persincent_spark.offers.planning import RoundPlan
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.setup import CampaignSetup, CampaignState
from persincent_spark.offers.traffic.columns import Delays
from persincent_spark.offers.traffic.planning import PricedRound, priced
from persincent_spark.progress import stage

ANY_RISK = 0.9  # at which only the expected spend binds
PRECISION = 1e-6


def _fair_plan(setup: CampaignSetup) -> RoundPlan:
    return replace(setup, campaign=setup.campaign.as_fair_tariff()).plan(CampaignState())


def _personal_plan(setup: CampaignSetup, expected_spend: float) -> RoundPlan:
    """A given tariff was not made for any budget, so the offers spend what it is expected to.

    None of that is reserved for floors.
    """
    campaign = replace(setup.campaign, rule="menu")
    if setup.given is None:
        return replace(setup, campaign=campaign).plan(CampaignState())
    campaign = replace(campaign, budget=expected_spend, max_price=None)
    plan = replace(setup, campaign=campaign).plan(CampaignState())
    limits = plan.pricer.limits and plan.pricer.limits.without(plan.pricer.limits.program.floors)
    return replace(plan, risk=ANY_RISK, pricer=replace(plan.pricer, limits=limits))


def _figures(plan: RoundPlan, found: PricedRound) -> dict[str, Any]:
    """The fields of `Baseline`."""
    limits = plan.pricer.limits.report(found.spend) if plan.pricer.limits else []
    delays = found.traffic.delays if found.traffic else ()
    return {
        "expected_spend": float(found.spend.mean * plan.pricer.grid.unit),
        "expected_gain": float(found.spend.gain),
        "multipliers": list(found.prices.multipliers),
        "keeps_minimums": not limits_outside(limits, plan.campaign.settings()),
        "delays": [each.tolist() for each in delays],
    }


def fair_tariff(setup: CampaignSetup) -> PostedRate | None:
    """None if no rate fits."""
    plan = _fair_plan(setup)
    try:
        with stage("pricing a fair tariff"):
            found = priced(plan)
    except InputError:  # no rate keeps the caps once traffic settles
        return None
    if not found.spend.offers:
        return None
    return PostedRate(rate=found.prices.price, **_figures(plan, found))


def personal_offers(setup: CampaignSetup, expected_spend: float) -> PersonalOffers | None:
    """One round of menus, in place of a tariff that is expected to spend so much."""
    if setup.given is not None and not expected_spend:
        return None
    try:
        plan = _personal_plan(setup, expected_spend)
        with stage("pricing personal offers"), quietly():
            found = priced(plan)
    except InputError:  # they cannot keep the limits, which a given tariff need not
        return None
    if not found.spend.offers:
        return None
    return PersonalOffers(price=found.prices.price, **_figures(plan, found))


def misstated_baselines(
    setup: CampaignSetup, posted: PostedRate | None, personal: PersonalOffers | None, spend: float
) -> Iterator[str]:
    """Where a first round's baselines are not what their own prices give."""
    if posted:
        yield from _misstated("posted", posted, posted.rate, _fair_plan(setup))
    if personal:
        yield from _misstated("personal", personal, personal.price, _personal_plan(setup, spend))


def _misstated(name: str, stated: Baseline, price: float, plan: RoundPlan) -> Iterator[str]:
    rows = len(plan.pricer.limits.left) if plan.pricer.limits else 0
    facilities = [] if plan.network is None else [len(plan.network.names) for _ in Delays._fields]
    if len(stated.multipliers) not in (0, rows) or list(map(len, stated.delays)) != facilities:
        yield f"the summary gives {name} with other limits or facilities than the round's"
        return
    if plan.network is not None:
        plan = plan.under(Delays(*np.array(stated.delays)))
    spend = plan.assess(RoundPrices(price, multipliers=tuple(stated.multipliers)))
    due = {"expected_spend": spend.mean * plan.pricer.grid.unit, "expected_gain": spend.gain}
    for key, value in due.items():
        given = getattr(stated, key)
        if not math.isclose(given, value, rel_tol=PRECISION):
            yield f"the summary gives {name}.{key} as {given!r}, but it is {float(value)!r}"
