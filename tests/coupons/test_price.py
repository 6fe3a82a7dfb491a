"""`max_price`, alone and with limits, against HiGHS."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from persincent_spark import InputError, evaluate, solve, solve_matrix
from tests.coupons.shops import READING, Shop
from tests.support import CASES, LIMITS_GAP, NOBODY_PAID, may_warn

SHOP = Shop.of(np.random.default_rng(1), 3000)


@may_warn(LIMITS_GAP, NOBODY_PAID)
@pytest.mark.parametrize("seed", range(10))
def test_with_limits_it_gains_the_most_net_of_the_price(seed):
    rng = np.random.default_rng(seed)
    benefit, cost = rng.integers(0, 20, (25, 2)), rng.integers(1, 9, (25, 2))
    budget, price = [None, 25, 400][seed % 3], [0.3, 0.45][seed % 2]
    limits = [
        {"measure": "people", "alternative": "1", "max": 4},
        {"measure": "gain", "alternative": "2", "min": 60},
        {"measure": "gain", "max": 230},
    ]
    run = solve_matrix(benefit, cost, budget, limits=limits, max_price=price, exact=True)
    first = np.tile([1, 0], 25)
    rows = [
        np.kron(np.eye(25), [1, 1]),
        first,
        -benefit.ravel() * (1 - first),
        benefit.ravel(),
        cost.ravel(),
    ]
    most = [*np.ones(25), 4, -60, 230, budget or np.inf]
    net = (benefit - cost / price).ravel()
    best = milp(
        -net,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.vstack(rows), ub=most),
    )
    summary = run.summary
    assert summary.welfare_gain - summary.spent / price == pytest.approx(-best.fun, abs=1e-6)
    assert summary.budget == budget and summary.marginal_price <= price * (1 + 1e-12)
    assert summary.limits[2].value == summary.welfare_gain and run.verify().failures == []


def test_alone_it_stops_where_a_query_does_or_at_the_budget():
    whole = solve(CASES / "commuters.csv")
    run = solve(CASES / "commuters.csv", 100, max_price=0.4)
    pd.testing.assert_frame_equal(run.allocation, whole.at(max_price=0.4).allocation)
    assert (run.summary.budget, run.summary.spent, run.summary.optimal) == (100, 6, True)
    assert "the maximum price of 0.40" in str(run) and run.verify().ok
    assert solve(CASES / "commuters.csv", 5, max_price=0.4).summary.spent == 4
    assert run.at(budget=9).summary.spent == 9


def test_an_exact_search_buys_nothing_above_the_price():
    run = solve_matrix([10, 10, 0.1], [[4], [4], [1]], 5, max_price=1, exact=True)
    assert run.assignment().tolist() == [1, 0, 0] and run.verify().ok


def test_stock_goes_together_with_a_floor_on_the_return():
    stock = [{"measure": "people", "alternative": "ten", "max": 50}]
    run = solve(SHOP.table, 9000, limits=stock, max_price=0.25, **READING)
    offers = run.allocation.query("alternative != 'none'")
    assert (offers.incentive * offers.redemption / offers.gain).max() <= 0.25
    assert (offers.alternative == "ten").sum() == 50 and run.summary.marginal_price == 0.25
    chance, benefit = SHOP.matrix("use"), SHOP.matrix("benefit")
    is_worth_it = (benefit.five > 20 * chance.five) | (benefit.ship > 12 * chance.ship)
    assert set(np.flatnonzero(is_worth_it)) <= set(offers.individual) and run.verify().ok


def test_an_evaluation_stops_there_too():
    trial = SHOP.trial(np.random.default_rng(2))
    planned = solve(SHOP.table, max_price=0.3, **READING).summary
    found = evaluate(trial, 9000, max_price=0.3, **READING).summary
    assert (found.spent, found.predicted_gain) == (planned.spent, planned.welfare_gain)
    assert evaluate(trial, 500, max_price=0.3, **READING).summary.spent <= 500


def test_a_price_of_0_is_refused():
    with pytest.raises(InputError, match="max_price"):
        solve(CASES / "commuters.csv", max_price=0)


def test_what_is_said_of_a_run_that_its_price_stops():
    shop = Shop.of(np.random.default_rng(1), 500)
    run = solve(shop.table, 5000, max_price=0.2, **READING)
    assert run.summary.largest_spend < 5000 and run.summary.chance_margin is None
    assert "that spends no more" in str(run.verify())
    unserved = run.allocation.merge(shop.table).query("incentive == 0 and benefit_five > 0")
    assert "its maximum price of 0.2" in str(run.explain(unserved.individual.iloc[0]))
