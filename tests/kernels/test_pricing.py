from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from persincent_spark.kernels import pricing
from persincent_spark.kernels.acceptance import accepts_one
from persincent_spark.kernels.models.plain import PlainChoosers
from persincent_spark.kernels.pricing import OfferRules, Prospects

UNIT = 1e6  # one scale
TERMS = OfferRules(menu=True, scale=UNIT, multiple=1, least=0, left=10**14, rounds=1)


def prospects(log_share):
    return Prospects(PlainChoosers(log_share), np.zeros((1, 1)), np.ones(log_share.shape[1]))


@pytest.mark.parametrize("log_share", [-1e-9, -0.7, -4, -15, -1e4])
@pytest.mark.parametrize("extra", [0.01, 0.5, 3, 20, 500])
def test_one_offer_is_the_best_on_a_fine_grid(log_share, extra):
    worth = extra - log_share * (log_share < -100)
    offers = np.linspace(max(worth - 600, 0), worth, 60_001)
    best = (accepts_one(log_share, offers) * (worth - offers)).max()
    found = PlainChoosers(np.array([log_share])).best_raise(np.array([worth]), 1)
    assert accepts_one(log_share, found) * (worth - found) >= best * (1 - 1e-6)


@pytest.mark.parametrize(("log_share", "worth"), [(-2, 0.3), (-0.5, 2), (-5, 6)])
def test_rising_offers_come_near_the_best_schedule(log_share, worth):
    def surplus(offers):
        offers = np.sort(np.abs(offers))
        return np.diff(accepts_one(log_share, offers), prepend=0) @ (worth - offers)

    best = -minimize(lambda y: -surplus(y), worth * np.array([0.2, 0.4, 0.6])).fun
    offers, share = [0.0], np.array([[log_share]], dtype=float)
    for rounds in (3, 2, 1):
        refused = np.array([[offers[-1]]])
        known = Prospects(PlainChoosers(share).after_refusal(refused), refused * UNIT, np.ones(1))
        amount, _ = pricing.this_round(
            replace(TERMS, rounds=rounds), known, np.array([[worth * UNIT]])
        )
        offers.append(amount.item() / UNIT)
    assert 0.97 * best <= surplus(offers[1:]) <= best * (1 + 1e-4)


@pytest.mark.parametrize("price", [0.1, 2, 30, 1e4])
def test_a_menu_is_worth_at_least_its_best_single_offer(price):
    random = np.random.default_rng(4)
    known = prospects(np.log(random.dirichlet([1, 1, 1, 3], 2000).T[:3]))
    worth = random.uniform(0.2, 1, (3, 2000)) * price * UNIT
    surpluses = []
    for menu in (False, True):
        amount, chance = pricing.this_round(replace(TERMS, menu=menu), known, worth)
        assert menu or (np.count_nonzero(amount, axis=0) == 1).all()
        surpluses.append((chance * (worth - amount)).sum())
    assert surpluses[1] >= surpluses[0] * (1 - 1e-4)


def test_a_records_cost_rounds_up_but_not_for_float_noise():
    costs = pricing.record_cost(np.array([30, 31, 9e14, 0]), np.array([0.1, 0.1, 1, 2.5]))
    assert costs.tolist() == [3, 4, 9e14, 0]
