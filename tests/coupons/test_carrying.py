"""An evaluation of one plan, used for another: the expected spend against the shop's true one."""

import numpy as np
import pytest

from persincent_spark import InputError, evaluate, load, solve
from tests.coupons.shops import FACE_OF_ARM, FACES, OFFERS, READING, Shop
from tests.support import may_warn, warns

pytestmark = may_warn("far from any that the evaluation measured")
SIZE = 60_000


def true_spend(shop, run):
    return shop.true_spend(shop.arms(run.allocation))


def with_mean_payments(shop, table, names):
    """Each is paid her mean, so that only the draw of the arms is left to chance."""
    arms = shop.arms(table.assign(alternative=table[names]))
    return table.assign(paid=FACE_OF_ARM[arms] * shop.chance[np.arange(len(arms)), arms])


def test_terms_that_change_the_mix_of_offers(tmp_path):
    rng = np.random.default_rng(1)
    shop = Shop.of(rng, SIZE, np.array([1.0, 1.5, 0.9]))
    trial = with_mean_payments(shop, shop.trial(rng), "assigned")
    measured = evaluate(trial, 24_000, paid="paid", **READING)
    for terms in ({}, {"max_incentive": 3}):
        run = solve(shop.table, 10_000, evaluation=measured, **terms, **READING)
        assert run.summary.spent == pytest.approx(true_spend(shop, run), rel=0.04)
    run.save(tmp_path / "run")
    assert load(tmp_path / "run").verify(input=shop.table).failures == []


@pytest.mark.parametrize("limits", [None, [{"measure": "redemptions", "max": 1200}]])
def test_a_smaller_budget_picks_the_chances_that_were_too_low(limits):
    rng = np.random.default_rng(2)
    shop = Shop.of(rng, SIZE).blurred(rng, 0.4)
    first = solve(shop.table, 30_000, explore=0.1, **READING)
    log = with_mean_payments(shop, shop.log(rng, first.allocation), "alternative")
    measured = evaluate(log, paid="paid")
    run = solve(shop.table, 12_000, evaluation=measured, limits=limits, **READING)
    pooled = measured.summary.measured_spend / measured.summary.spent
    assert true_spend(shop, run) > 1.08 * pooled * run.summary.planned.totals.spent
    assert run.summary.spent == pytest.approx(true_spend(shop, run), rel=0.04)
    if limits is None:
        whole = solve(shop.table, 30_000, evaluation=measured, **READING)
        assert whole.at(budget=12_000).summary.spent == run.summary.spent


def test_the_pull_is_the_slope_of_payments_on_chances():
    rng = np.random.default_rng(3)
    shop = Shop.of(rng, 9000).blurred(rng, 0.4)
    log = shop.log(rng, solve(shop.table, 4000, explore=0.2, **READING).allocation)
    above = below = 0.0
    for _, rows in log.query("incentive > 0").groupby("alternative", observed=True):
        distance = rows.redemption.mean() - rows.redemption
        predicted = rows.incentive * rows.redemption
        above += distance @ (rows.paid - predicted * rows.paid.sum() / predicted.sum())
        below += distance @ (rows.incentive * distance)
    pull, error = evaluate(log, paid="paid").summary.chance_pull
    assert pull == pytest.approx(above / below, rel=1e-6) and 0 < 3 * error < pull


@pytest.mark.parametrize("on_log", [False, True])
def test_a_groups_cap_takes_its_own_ratio(on_log):
    rng = np.random.default_rng(4)
    shop, given = Shop.of(rng, SIZE // 2).keener_in("FR", 1.4), {"group": "country", **READING}
    if on_log:
        log = shop.log(rng, solve(shop.table, 12_000, explore=0.1, **given).allocation)
        measured = evaluate(with_mean_payments(shop, log, "alternative"), paid="paid")
    else:
        trial = with_mean_payments(shop, shop.trial(rng), "assigned")
        measured = evaluate(trial, 12_000, paid="paid", **given)
    limits = [{"measure": "spend", "country": "FR", "max": 5000}]
    run = solve(shop.table, 12_000, evaluation=measured, limits=limits, **given)
    there = np.where(shop.table.country == "FR", shop.arms(run.allocation), 0)
    assert run.summary.limits[0].value == pytest.approx(shop.true_spend(there), rel=0.03)
    assert "A cap on some customers" not in str(run) and run.verify().failures == []


@pytest.mark.parametrize("group", [None, "country"])
def test_a_cap_on_some_customers_keeps_the_ratio_of_its_offer(group):
    rng = np.random.default_rng(7)
    shop = Shop.of(rng, SIZE // 2, np.array([1.0, 1.5, 0.9]))
    trial = with_mean_payments(shop, shop.trial(rng), "assigned")
    measured = evaluate(trial, 12_000, paid="paid", group="country", **READING)
    limits = [{"measure": "spend", "country": "FR", "max": 2000}]
    given = {"limits": limits, "max_incentive": 3, "group": group, **READING}
    run = solve(shop.table, 5000, evaluation=measured, **given)
    there = np.where(shop.table.country == "FR", shop.arms(run.allocation), 0)
    assert run.summary.limits[0].value == pytest.approx(shop.true_spend(there), rel=0.05)
    assert ("A cap on some customers" in str(run)) == (group is None)


def test_an_offer_that_saves_money_on_some_customers():
    rng = np.random.default_rng(0)
    trial = Shop.of(rng, 6000, np.array([0.6, 1.0, 1.6])).trial(rng)
    trial = trial.assign(**{f"cost_{name}": FACES[name] * trial[f"use_{name}"] for name in OFFERS})
    measured = evaluate(trial, 2500, paid="paid")
    costs = np.where(rng.random(6000) < 0.1, -1.0, trial.cost_ten)
    table = trial.assign(cost_ten=costs, benefit_ten=trial.benefit_ten / 5)
    run = solve(table, 2000, evaluation=measured)
    assert 0 < run.summary.spent < 2000 and run.verify().failures == []


def test_the_summary_names_the_bounds_that_an_evaluation_leaves_as_they_are():
    rng = np.random.default_rng(5)
    shop = Shop.of(rng, 4000)
    measured = evaluate(shop.trial(rng), 1600, paid="paid", **READING)
    for limit, said in (
        ({"measure": "spend", "country": "FR", "max": 500}, "A cap on some customers"),
        ({"measure": "gain", "per": "spend", "min": 4}, "Limits on the benefit or on a ratio"),
    ):
        assert said in str(solve(shop.table, 1600, evaluation=measured, limits=[limit], **READING))
        assert said not in str(solve(shop.table, 1600, limits=[limit], **READING))


@pytest.mark.parametrize("on_log", [False, True])
def test_an_evaluation_of_other_chances(on_log):
    rng = np.random.default_rng(6)
    shop = Shop.of(rng, 8000)
    if on_log:
        log = shop.log(rng, solve(shop.table, 3000, explore=0.2, **READING).allocation)
        measured = evaluate(log, paid="paid")
    else:
        measured = evaluate(shop.trial(rng), 3000, paid="paid", **READING)
    means = {name: shop.table[f"use_{name}"].mean() for name in OFFERS}
    assert measured.summary.mean_chances == pytest.approx(means, rel=0.06)

    def plan(factor):
        table = shop.table.assign(use_ten=factor * shop.table.use_ten)
        return solve(table, 3000, evaluation=measured, **READING)

    plan(1.0)
    with warns("the chance of 'ten' averages .* If the model has changed"):
        plan(1.3)
    with pytest.raises(InputError, match=r"'ten' averages .* another model"):
        plan(0.5)
