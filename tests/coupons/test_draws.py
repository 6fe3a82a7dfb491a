"""Exploration, the propensities of an allocation, and the policy that draws the same."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, Policy, apply_price, load, solve, solve_matrix
from tests.coupons.shops import FACES, OFFERS, READING, Shop
from tests.support import CASES, frame

SHOP = Shop.of(np.random.default_rng(1), 3000)
LIMITS = [
    {"name": "stock", "measure": "people", "alternative": "ten", "max": 200},
    {"measure": "redemptions", "alternative": "five", "max": 70},
    {"measure": "spend", "country": "DE", "per": "total", "max": 0.45},
]
GROUPS = pd.DataFrame({"group": ["DE"], "max_spend": [700]})
WAYS = {
    "greedy": {},
    "exact": {"exact": True},
    "limits": {"limits": LIMITS},
    "groups": {"group": "country", "group_budgets": GROUPS},
    "price": {"limits": LIMITS[:1], "max_price": 0.3},
}


def test_the_propensities_of_a_certain_plan_are_those_of_the_formula():
    benefits = np.tile([[1.0, -1.0, np.nan], [-1.0, -2.0, -3.0]], (20_000, 1))
    run = solve_matrix(benefits, 1, explore=0.2, holdout=0.1, seed=4)
    rows = run.allocation.assign(kind=lambda each: each.individual % 2)
    found = rows.groupby(["kind", "alternative"]).propensity.agg(["min", "max", "size"])
    due = [0.9 * (0.8 + 0.2 / 3), 0.06, 0.16, 0.045, 0.045, 0.045, 0.865]
    assert found["min"].tolist() == found["max"].tolist() == pytest.approx(due)
    assert (found["size"] / 20_000).tolist() == pytest.approx(due, abs=0.007)
    assert rows.on_plan.equals(rows.propensity > 0.5)


@pytest.mark.parametrize("way", WAYS)
def test_exploration_is_within_the_bounds_and_the_policy_draws_the_same(way, tmp_path):
    terms = {"explore": 0.1, "holdout": 0.05, "seed": 3, "fixed_cost": 0.02, "round_to": 2}
    run = solve(SHOP.table, 2200, **terms, **WAYS[way], **READING)
    rows = run.allocation
    spent = (rows.incentive * rows.redemption).sum() + 0.02 * (rows.alternative != "none").sum()
    assert run.summary.spent == pytest.approx(spent) and run.summary.overspend_risk <= 0.05
    assert (rows.gain < 0).any() and 0.08 < (~rows.on_plan).mean() < 0.11
    if "limits" in WAYS[way]:
        assert (rows.alternative == "ten").sum() == run.summary.limits[0].value <= 200
    run.save(tmp_path / "run")
    assert load(tmp_path / "run").verify(input=SHOP.table).failures == []

    run.policy().save(tmp_path / "policy.json")
    policy = Policy.load(tmp_path / "policy.json")
    applied = policy.apply(SHOP.table)
    assert list(applied) == list(rows)
    is_same = (applied.alternative == rows.alternative) & (applied.propensity == rows.propensity)
    assert is_same.mean() > (0.9999 if way == "greedy" else 0.99)
    for row in SHOP.table[:400].to_dict("records"):
        options = {n: (FACES[n], row[f"benefit_{n}"], row[f"use_{n}"]) for n in OFFERS}
        chosen = policy.choose(
            row["individual"], options, country=row["country"], group=row["country"]
        )
        assert chosen == applied.alternative[row["individual"]]
    explorer = rows.query("~on_plan and ~holdout").individual.iloc[0]
    assert "a random one" in run.explain(explorer).reason


def test_a_query_and_a_price_have_the_propensities_of_a_new_solve():
    terms = {"explore": 0.1, "holdout": 0.05, **READING}
    run, larger = solve(SHOP.table, 900, **terms), solve(SHOP.table, 3000, **terms)
    pd.testing.assert_frame_equal(run.at(budget=3000).allocation, larger.allocation)
    pd.testing.assert_frame_equal(apply_price(SHOP.table, larger), larger.allocation)
    with pytest.raises(InputError, match=r"the random offers alone need .* of the budget"):
        run.at(budget=50)


def test_a_segment_that_ties_under_limits_has_its_share_of_controls():
    benefits = np.repeat([[3.0], [2.0], [1.0]], 3000, axis=0)
    limits = [{"measure": "shifted", "max": 3600}]
    run = solve_matrix(benefits, 1, limits=limits, holdout=0.2, seed=1)
    rows = run.allocation.assign(segment=lambda each: each.individual // 3000)
    planned = rows[rows.holdout].groupby("segment").propensity.agg(lambda each: (each < 1).mean())
    served = rows[~rows.holdout].groupby("segment").incentive.mean()
    assert planned.tolist() == pytest.approx(served.tolist(), abs=0.05) and 0.4 < served[1] < 0.6
    assert run.verify().failures == []


def test_groups_that_are_sorted_explore_too(sizes):
    sizes.most_groups_as_limits = 0
    table = SHOP.table.rename(columns={"country": "group"})
    run = solve(table, 6000, costs=FACES, group_budgets=GROUPS.assign(max_spend=2000), explore=0.1)
    assert run.summary.groups[0].spent <= 2000 and run.verify().failures == []


def test_the_rows_order_and_the_ids_type_change_no_draw():
    long = SHOP.long()
    wide = solve(SHOP.table, explore=0.3, **READING).allocation
    mixed = long.sample(frac=1, random_state=0).astype({"individual": str})
    found = solve(mixed, explore=0.3, redemption="use").allocation.astype({"individual": int})
    pd.testing.assert_frame_equal(frame(found, "individual"), frame(wide, "individual"))


def test_an_offer_above_the_maximum_is_never_explored():
    rows = solve(SHOP.table, explore=0.5, max_incentive=5, **READING).allocation
    assert rows.incentive.max() == 5 and rows.propensity.min() == pytest.approx(0.5 / 3)


def test_a_hold_out_on_utilities_has_propensities():
    rows = solve(CASES / "commuters.csv", holdout=0.5, seed=2).allocation
    assert set(rows.propensity) == {0.5, 1} and "on_plan" not in rows


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 100}, "alone need .* of the budget, which allows 100. .* well below 0.0"),
        ({"limits": [LIMITS[0] | {"max": 20}]}, r"of the limit \(stock at most 20\)"),
        ({"group": "country", "group_budgets": GROUPS.assign(max_spend=30)}, "the cap of DE"),
        ({"keep": "propensity"}, "has its own column of that name"),
    ],
)
def test_what_exploration_cannot_keep_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        solve(SHOP.table.assign(propensity=0.5), explore=0.1, **options, **READING)
    with pytest.raises(InputError, match="explore= is for a table of costs and benefits"):
        solve(CASES / "commuters.csv", explore=0.1)
