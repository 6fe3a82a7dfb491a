"""Offers that cost only when they are used: the reserve, and settlements."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, Pacer, evaluate, solve
from tests.coupons.shops import FACES, OFFERS, READING, Shop
from tests.serving.settling import HOURS, WORLDS, World
from tests.support import may_warn

TABLE = Shop.of(np.random.default_rng(0), 2000).table
SURE = {"five": (5, 1e6, 0.2)}


@pytest.fixture(scope="module")
def policy():
    limits = [
        {"name": "uses", "measure": "redemptions", "max": 300},
        {"name": "stock", "measure": "people", "alternative": "five", "max": 5000},
    ]
    return solve(TABLE, 1000, limits=limits, fixed_cost=0.1, **READING).policy()


@pytest.mark.parametrize("ledger", [None, "week.db"])
def test_a_settlement_replaces_the_expected_cost_once(policy, ledger, tmp_path):
    pacer = policy.paced(1000, 100, ledger=ledger and tmp_path / ledger)
    assert [pacer.choose(who, SURE) for who in (1, 2, 3)] == ["five"] * 3
    assert pacer.choose(4, {"five": (5, -1, 0.2)}) == "none"
    assert (pacer.spent, pacer.used) == (3.3, {"uses": 0.6, "stock": 3})
    for _ in range(2):
        pacer.settle("1", paid=np.float32(5))
        pacer.settle(2, 0)
        pacer.settle(4, 0)
    for arguments, words in (
        ((9, 5), "has not decided 9"),
        ((4, 5), "4 has no offer"),
        ((1, 0), "settled already, at 5"),
        ((3, 500), "what 3 was offered, 5, not 500"),
        ((3, -1), "must be from 0"),
        ((3, True), "must be a number"),
        ((3, np.nan), "finite"),
    ):
        with pytest.raises(InputError, match=words):
            pacer.settle(*arguments)
    pacer = Pacer.from_dict(pacer.to_dict())
    assert (pacer.spent, pacer.used) == (6.3, {"uses": 1.2, "stock": 3})
    pacer.settle(3, 2.5)
    assert (pacer.spent, pacer.used, pacer.choose(2, SURE)) == (
        7.8,
        {"uses": 2, "stock": 3},
        "five",
    )


@pytest.mark.parametrize("face", [np.float32(4.99), 0.1 + 0.2, 8765.43, 98765.43, 1 / 3])
def test_an_offer_may_be_paid_in_full_whatever_its_last_digits(policy, face):
    pacer = policy.paced(1e6, 10)
    assert pacer.choose(1, {"five": (face, 1e9, 0.5)}) == "five"
    pacer.settle(1, round(float(face), 7))
    pacer.settle(1, face)
    assert pacer.spent == pytest.approx(float(face) + 0.1)


def test_without_redemption_an_expired_offer_frees_its_money():
    pacer = solve(TABLE, 1000, costs=FACES).policy().paced(10, 4)
    good = {"five": (5, 1e6)}
    assert [pacer.choose(who, good) for who in range(3)] == ["five", "five", "none"]
    pacer.settle(0, 0)
    assert (pacer.choose(3, good), pacer.choose(4, good), pacer.spent) == ("five", "none", 10)


@pytest.mark.parametrize(("risk", "least"), [(0.05, 0.03), (0.2, 0.15), (0, 0)])
def test_with_nothing_settled_the_binomial_tail_is_the_risk(risk, least):
    from scipy.stats import binom

    policy = solve(TABLE, 1000, overspend_risk=risk, **READING).policy()
    pacer = policy.paced(5000, 10)
    count = [pacer.choose(who, SURE) for who in range(6000)].count("five")
    assert least <= binom.sf(1000, count, 0.2) <= risk and count >= 1000


def test_with_each_offer_settled_at_once_no_cap_is_ever_passed(policy):
    rng = np.random.default_rng(0)
    for budget in range(0, 60, 3):
        pacer, paid = policy.paced(budget, 50, limits={"uses": 7}), []
        for who in range(300):
            if pacer.choose(who, {"five": (5, 1e6, 0.04)}) == "five":
                paid.append(5.0 * (rng.random() < 0.3))
                pacer.settle(who, paid[-1])
        assert sum(paid) + 0.1 * len(paid) <= budget + 1e-9 and sum(paid) <= 35
        assert sum(paid) == 35 or pacer.spent > budget - 5.1


@may_warn("far from any that the evaluation measured")
@pytest.mark.parametrize("has_chances", [True, False])
def test_it_starts_from_what_the_runs_evaluation_measured(has_chances):
    rng = np.random.default_rng(1)
    shop = Shop.of(rng, 20_000, bias=1.3)
    means = {f"cost_{name}": FACES[name] * shop.table[f"use_{name}"] for name in OFFERS}
    reading = READING if has_chances else {}
    extra = {} if has_chances else means
    measured = evaluate(shop.trial(rng).assign(**extra), 8000, paid="paid", **reading)
    run = solve(shop.table.assign(**extra), 8000, evaluation=measured, **reading)
    pacer, names = run.policy().paced(8000, 20_000), []
    for row in shop.table.to_dict("records"):
        options = {n: (FACES[n], row[f"benefit_{n}"], row[f"use_{n}"]) for n in OFFERS}
        if not has_chances:
            options = {n: (face * chance, gain) for n, (face, gain, chance) in options.items()}
        names.append(pacer.choose(row["individual"], options))
    arms = shop.arms(pd.DataFrame({"individual": shop.table.individual, "alternative": names}))
    assert 0.95 * shop.true_spend(shop.arms(run.allocation)) < shop.true_spend(arms) < 8000
    assert pacer.spent == pytest.approx(run.summary.spent, rel=0.03)
    if not has_chances:  # a predicted cost is no face value
        pacer.settle(names.index("ten"), 10)


@pytest.mark.parametrize("is_told_at_once", [False, True])
def test_it_learns_that_more_redeem_than_predicted(is_told_at_once):
    world = World(bias=1.4, life=36, is_told_at_once=is_told_at_once)
    spent = world.weeks(12, 3000, 3000)[:, 0] / 3000
    assert 0.93 < spent.mean() < 0.99 and (spent > 1).sum() <= 2


@pytest.mark.parametrize("life", [144, HOURS])
def test_coupons_that_last_the_week_are_not_counted_twice(life):
    spent = World(bias=1.2, life=life, is_told_at_once=True).weeks(10, 3000, 3000)[:, 0] / 3000
    assert spent.mean() > 0.88 and (spent > 1).sum() <= 1


@pytest.mark.cluster
@pytest.mark.parametrize("name", WORLDS)
def test_300_weeks(name):
    spent = WORLDS[name].weeks(300, 20_000, 8000)[:, 0] / 8000
    print(f"\n{name}: passed {np.mean(spent > 1):.1%}, spent {spent.mean():.1%}")
    assert np.mean(spent > 1) <= 0.07
    least = 0.97
    if WORLDS[name].life >= HOURS:  # nothing expires in time: allow twice the reserve of a run
        run = solve(Shop.of(np.random.default_rng(0), 20_000).table, 8000, **READING)
        least = 2 * run.summary.spent / 8000 - 1
    assert spent.mean() > least


@pytest.mark.cluster
def test_a_cap_on_redemptions_has_that_risk_too():
    limits = [{"measure": "redemptions", "max": 800}]
    uses = World(bias=1.2, noise=0.3).weeks(300, 10_000, 8000, limits)[:, 1] / 800
    print(f"\n800 redemptions: passed {np.mean(uses > 1):.1%}, used {uses.mean():.1%}")
    assert np.mean(uses > 1) <= 0.07 and uses.mean() > 0.95
