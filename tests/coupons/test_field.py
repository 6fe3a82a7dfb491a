"""Risks and intervals, counted over many synthetic weeks. With `-s`, each prints its counts."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import evaluate, solve
from persincent_spark.display import Z_95
from tests.coupons.shops import ARMS, READING, Shop
from tests.support import may_warn

pytestmark = [pytest.mark.cluster, may_warn("a few outcomes .*carry", "had no chance in the log")]
CUSTOMERS, WEEKS = 20_000, 500
# The range of the predicted chances, and a budget that serves about a third.
SHOPS = {"coupons": ((0.0, 0.6), 8000), "vouchers": ((0.6, 0.95), 30_000)}


def biases(rng):
    """About 10% in all: most of it shared, and some for each offer."""
    return np.exp(rng.normal(0, 0.09) + rng.normal(0, 0.05, 3))


def spend(shop, run, rng):
    return shop.paid(rng, shop.arms(run.allocation)).sum()


@pytest.mark.parametrize("name", SHOPS)
def test_exact_chances(name):
    (chances, budget), rng = SHOPS[name], np.random.default_rng(1)
    passed, lost = [], []
    for _ in range(WEEKS // 10):
        shop = Shop.of(rng, CUSTOMERS, chances=chances)
        run = solve(shop.table, budget, **READING)
        arms = shop.arms(run.allocation)
        passed += [shop.paid(rng, arms).sum() > budget for _ in range(100)]
        long = shop.long()
        without = solve(long.assign(cost=long.cost * long.use), budget).summary.welfare_gain
        lost.append(1 - run.summary.welfare_gain / without)
    print(f"\n{name}, exact: passed {np.mean(passed):.1%}, for {np.mean(lost):.2%} of the gain")
    assert 0.03 <= np.mean(passed) <= 0.07


@pytest.mark.parametrize("name", SHOPS)
def test_chances_that_a_trial_has_measured(name):
    (chances, budget), rng = SHOPS[name], np.random.default_rng(2)
    found = []
    for _ in range(WEEKS):
        world = {"bias": biases(rng), "noise": 0.1, "chances": chances}
        trial = Shop.of(rng, CUSTOMERS // 2, **world).trial(rng)
        measured = evaluate(trial, budget / 2, paid="paid", **READING)
        shop = Shop.of(rng, CUSTOMERS, **world)
        run = solve(shop.table, budget, evaluation=measured, **READING)
        spent, gain = spend(shop, run, rng), shop.true_gain(shop.arms(run.allocation))
        summary = run.summary
        found.append(
            {
                "passed": spent > budget,
                "passed unmeasured": spend(shop, solve(shop.table, budget, **READING), rng)
                > budget,
                "spend covered": summary.spend_interval[0] <= spent <= summary.spend_interval[1],
                "gain covered": summary.gain_interval[0] <= gain <= summary.gain_interval[1],
                "budget used": spent / budget,
            }
        )
    means = pd.DataFrame(found).mean()
    print(f"\n{name}, measured: {means.round(3).to_dict()}")
    assert 0.02 <= means["passed"] <= 0.08 and means["passed unmeasured"] > 0.25
    assert 0.93 <= means["spend covered"] <= 0.97 and 0.93 <= means["gain covered"] <= 0.97


def test_a_second_week_within_stock():
    rng, budget = np.random.default_rng(3), 8000
    limits = [{"measure": "redemptions", "alternative": "ten", "max": 350}]
    found = []
    for week in range(300):
        world = {"bias": biases(rng), "noise": 0.1}
        given = {"explore": 0.1, "limits": limits, **READING}
        shop = Shop.of(rng, CUSTOMERS, **world)
        log = shop.log(rng, solve(shop.table, budget, seed=week, **given).allocation)
        shop = Shop.of(rng, CUSTOMERS, **world)
        run = solve(shop.table, budget, evaluation=evaluate(log, paid="paid"), **given)
        arms = shop.arms(run.allocation)
        paid = shop.paid(rng, arms)
        found.append((paid.sum() > budget, (paid == 10).sum() > 350, paid.sum() / budget))
    of_budget, of_stock, used = np.mean(found, axis=0)
    print(f"\nweek 2: budget passed {of_budget:.1%}, stock {of_stock:.1%}; {used:.1%} used")
    assert of_budget <= 0.08 and of_stock <= 0.08 and used > 0.9


def after_a_larger_week(rng):
    shops = [Shop.of(rng, CUSTOMERS).blurred(rng, 0.4) for _ in range(2)]
    run = solve(shops[0].table, 10_000, explore=0.1, **READING)
    measured = evaluate(shops[0].log(rng, run.allocation), paid="paid")
    return spend(shops[1], solve(shops[1].table, 5000, evaluation=measured, **READING), rng) / 5000


def with_other_terms(rng):
    bias = np.exp(rng.normal(0, 0.2, 3))
    measured = evaluate(Shop.of(rng, CUSTOMERS, bias).trial(rng), 8000, paid="paid", **READING)
    shop = Shop.of(rng, CUSTOMERS, bias)
    run = solve(shop.table, 3000, evaluation=measured, max_incentive=3, **READING)
    return spend(shop, run, rng) / 3000


def in_one_country(rng):
    keener, given = np.exp(rng.normal(0, 0.2)), {"group": "country", **READING}
    trial, shop = (Shop.of(rng, CUSTOMERS).keener_in("FR", keener) for _ in range(2))
    measured = evaluate(trial.trial(rng), 8000, paid="paid", **given)
    caps = pd.DataFrame({"group": ["FR"], "max_spend": [3000]})
    run = solve(shop.table, 8000, evaluation=measured, group_budgets=caps, **given)
    return shop.paid(rng, shop.arms(run.allocation))[shop.table.country == "FR"].sum() / 3000


@pytest.mark.parametrize("share_of_cap", [after_a_larger_week, with_other_terms, in_one_country])
@may_warn("far from any that the evaluation measured")
def test_an_evaluation_of_another_plan(share_of_cap):
    rng = np.random.default_rng(5)
    used = np.array([share_of_cap(rng) for _ in range(WEEKS)])
    print(f"\n{share_of_cap.__name__}: passed {np.mean(used > 1):.1%}; {used.mean():.1%} used")
    assert np.mean(used > 1) <= 0.08 and used.mean() > 0.8


def test_a_small_log_in_which_few_buy():
    rng, covered = np.random.default_rng(6), []
    shop = Shop.of(rng, 3000)
    for seed in range(WEEKS):
        log = solve(shop.table, 1200, explore=0.1, seed=seed, **READING).allocation
        lift = np.where(log.alternative == "none", 0.0, 0.05)
        outcome = (rng.random(3000) < 0.2 + lift) * rng.lognormal(3, 0.8, 3000)
        least, most = evaluate(log.assign(outcome=outcome)).summary.interval
        covered.append(least <= lift[log.on_plan].sum() * np.exp(3 + 0.8**2 / 2) <= most)
    print(f"\nsmall log: covered {np.mean(covered):.1%}")
    assert np.mean(covered) >= 0.93


@pytest.mark.parametrize(("weeks", "has_one_seed"), [(1, False), (4, False), (4, True)])
def test_a_log_with_exploration(weeks, has_one_seed):
    rng, count = np.random.default_rng(4), CUSTOMERS if weeks == 1 else CUSTOMERS // 2
    budget = 0.4 * count
    other = solve(Shop.of(rng, count).table, 1.5 * budget, max_incentive=5, **READING).policy()
    errors = []
    for trial in range(WEEKS):
        shop = Shop.of(rng, count, biases(rng), noise=0.1)
        seeds = [4 * trial + (0 if has_one_seed else week) for week in range(weeks)]
        runs = [solve(shop.table, budget, explore=0.1, seed=each, **READING) for each in seeds]
        log = pd.concat(
            shop.log(rng, run.allocation).assign(week=at) for at, run in enumerate(runs)
        )
        given = {"paid": "paid", "period": "week" if weeks > 1 else None}
        row = {}
        for form, policy in (("own policy", runs[0].policy()), ("another", other)):
            arms = shop.arms(policy_without_draws(policy).apply(shop.table))
            summary = evaluate(log.merge(shop.table), policy=policy, **given).summary
            truth = weeks * shop.true_spend(arms), weeks * shop.true_gain(arms)
            row |= relative_errors(form, summary, *truth)
        planned = log[log.on_plan]
        cells = planned.individual, pd.Index(ARMS).get_indexer(planned.alternative)
        truth = shop.chance[cells] @ planned.incentive, shop.effect[cells].sum()
        errors.append(row | relative_errors("log alone", evaluate(log, **given).summary, *truth))
    errors = pd.DataFrame(map(pd.Series, errors))
    off, stated = errors["error"], errors["stated"]
    table = pd.DataFrame(
        {"bias": off.mean(), "its error": off.sem(), "covered": (off.abs() <= Z_95 * stated).mean()}
    )
    print(f"\n{weeks} weeks, one seed: {has_one_seed}\n{table.round(4)}")
    assert table.covered.between(0.93, 0.97).all()
    assert (table.bias.abs() <= 3 * table["its error"]).all()


def policy_without_draws(policy):
    values = policy.to_dict()
    values["terms"].pop("explore", None)
    return type(policy).from_dict(values)


def relative_errors(form, summary, spend, gain):
    return {
        ("error", f"{form}: spend"): summary.measured_spend / spend - 1,
        ("stated", f"{form}: spend"): summary.spend_standard_error / spend,
        ("error", f"{form}: gain"): summary.measured_gain / gain - 1,
        ("stated", f"{form}: gain"): summary.standard_error / gain,
    }
