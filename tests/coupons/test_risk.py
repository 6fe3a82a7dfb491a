"""The spend of offers that are paid by chance, against enumeration and against counting."""

import itertools

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, evaluate, load, solve, solve_matrix
from tests.coupons.shops import FACES, READING, Shop
from tests.support import GREEDY_GAP, LIMITS_GAP, NOBODY_PAID, may_warn

SHOP = Shop.of(np.random.default_rng(1), 3000)
STOCK = {"name": "stock", "measure": "redemptions", "alternative": "ten", "max": 40}
COUNTRIES = {"measure": "spend", "country": "*", "max": 700}


def enumerated(offers):
    """Every total that these offers can cost, and its chance."""
    used = np.array(list(itertools.product([0, 1], repeat=len(offers))))
    chance = offers.redemption.to_numpy()
    return used @ offers.incentive.to_numpy(), np.where(used, chance, 1 - chance).prod(axis=1)


def replayed(offers, rng, amounts=None, weeks=20_000):
    """The total in many weeks. Each person of a weighted record decides for herself."""
    people = offers.get("weight", pd.Series(1, offers.index)).astype(int)
    amounts = offers.incentive if amounts is None else amounts
    return rng.binomial(people, offers.redemption, (weeks, len(offers))) @ amounts.to_numpy()


def offers_of(run):
    return run.allocation.query("alternative != 'none'")


def test_the_payment_list_has_face_values_and_the_spend_is_their_mean(tmp_path):
    table = pd.DataFrame(
        {"individual": [1, 2], "cost": [0.33, 2], "benefit": 1, "use": [0.36, 0.1]}
    )
    run = solve(table, redemption="use", max_incentive=1, fixed_cost=0.01)
    assert run.allocation.incentive.tolist() == [0.33, 0]  # 2 is ruled out, though its mean is not
    assert (run.summary.spent, run.summary.largest_spend) == (0.1288, 0.34)
    run.save(tmp_path / "run", format="csv")
    assert pd.read_csv(tmp_path / "run" / "payments.csv").incentive.tolist() == [0.33]


@may_warn(GREEDY_GAP, LIMITS_GAP, NOBODY_PAID)
@pytest.mark.parametrize(
    "how", [{}, {"exact": True}, {"limits": [{"measure": "shifted", "max": 7}]}]
)
@pytest.mark.parametrize("seed", range(12))
def test_a_few_offers_have_the_risk_that_enumeration_gives(seed, how):
    rng = np.random.default_rng(seed)
    faces, chances = rng.choice([1, 2.5, 5, 40], (10, 2)), rng.choice([0.03, 0.2, 0.5, 1], (10, 2))
    budget, allowed = float(rng.integers(5, 70)), [0.05, 0.2, 0.0][seed % 3]
    benefits = rng.uniform(0, 5, (10, 2))
    run = solve_matrix(benefits, faces, budget, redemption=chances, overspend_risk=allowed, **how)
    totals, chance = enumerated(offers_of(run))
    risk = chance[totals > budget].sum()
    assert run.summary.overspend_risk == pytest.approx(risk, abs=1e-9) and risk <= allowed + 1e-12
    assert run.summary.spent == pytest.approx(totals @ chance) and run.summary.spent <= budget
    low, high = run.summary.spend_interval
    assert chance[(totals >= low) & (totals <= high)].sum() >= 0.95
    assert run.verify().failures == []


@may_warn(GREEDY_GAP)
@pytest.mark.parametrize("seed", range(6))
def test_no_allocation_that_keeps_the_risk_passes_the_bound(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"incentive": rng.integers(1, 9, 7), "redemption": rng.uniform(0.1, 1, 7)})
    benefit = rng.uniform(1, 5, 7)
    run = solve_matrix(
        benefit, table.incentive, 12, redemption=table.redemption, exact=bool(seed % 2)
    )
    best = 0
    for chosen in map(np.array, itertools.product([False, True], repeat=7)):
        totals, chance = enumerated(table[chosen])
        if chance[totals > 12].sum() <= 0.05 and totals @ chance <= 12:
            best = max(best, benefit[chosen].sum())
    assert run.summary.welfare_gain <= best + 1e-9
    assert best <= run.summary.welfare_gain + run.summary.gap_bound + 1e-9


@pytest.mark.parametrize("kind", ["usual", "rare", "heavy tail", "one giant", "weights"])
def test_the_stated_risk_and_range_are_those_counted(kind):
    rng = np.random.default_rng(2)
    face, chance, more = rng.uniform(2, 8, 900), rng.uniform(0.1, 0.7, 900), {}
    benefit = face * chance * rng.uniform(1, 3, 900)
    if kind == "rare":
        chance /= 60
    elif kind == "heavy tail":
        face = rng.lognormal(1, 1.3, 900)
    elif kind == "one giant":
        face[0], chance[0], benefit[0] = 400, 0.1, 1000
    elif kind == "weights":
        more = {"weight": rng.integers(1, 40, 900)}
    budget = round(0.6 * float(face * chance @ more.get("weight", np.ones(900))))
    run = solve_matrix(benefit, face, budget, redemption=chance, **more)
    spends = replayed(offers_of(run), rng)
    assert 0.03 < run.summary.overspend_risk <= 0.05
    assert np.mean(spends > budget) == pytest.approx(run.summary.overspend_risk, abs=0.008)
    low, high = run.summary.spend_interval
    assert np.mean(spends < low) < 0.035 and 0.015 < np.mean(spends > high) < 0.035


def test_caps_on_spend_and_on_redemptions_hold_at_the_risk():
    rng = np.random.default_rng(3)
    run = solve(SHOP.table, 1500, limits=[STOCK, COUNTRIES], keep="country", **READING)
    offers = offers_of(run)
    tens = offers.query("alternative == 'ten'")
    counted = [replayed(tens, rng, tens.incentive / 10)]
    counted += [replayed(offers[offers.country == each], rng) for each in ("DE", "FR")]
    for limit, totals in zip(run.summary.limits, counted, strict=True):
        assert limit.binding and 0.025 < limit.risk <= 0.05
        assert np.mean(totals > limit.max) == pytest.approx(limit.risk, abs=0.012)
        assert limit.value == pytest.approx(totals.mean(), rel=0.005)
    assert [each.max for each in run.summary.limits] == [40, 700, 700]
    assert run.verify().failures == [] and "Risk" in str(run)


def test_floors_that_share_out_the_whole_budget_leave_it_its_reserve(tmp_path):
    groups = pd.DataFrame(
        {"group": ["DE", "FR"], "min_spend": [900, 600], "max_spend": [None, 600]}
    )
    run = solve(SHOP.table, 1500, group="country", group_budgets=groups, **READING)
    offers, rng = offers_of(run), np.random.default_rng(4)
    assert 0.02 < np.mean(replayed(offers, rng) > 1500) < 0.056
    assert np.mean(replayed(offers.query("group == 'FR'"), rng) > 600) < 0.056
    assert [(each.min_spend, each.max_spend) for each in run.summary.groups] == [
        (900, None),
        (600, 600),
    ]
    run.save(tmp_path / "run")
    assert load(tmp_path / "run").verify(input=SHOP.table).failures == []


def test_a_minimum_that_leaves_no_room_for_the_reserve_is_a_conflict():
    with pytest.raises(InputError, match=r"(?s)cannot all hold.*less their reserves"):
        solve(SHOP.table, 1500, limits=[{"measure": "spend", "min": 1490}], **READING)


def test_chances_of_1_give_the_run_without_redemption():
    plain = solve_matrix(SHOP.matrix("benefit"), FACES, 4001)
    run = solve_matrix(SHOP.matrix("benefit"), FACES, 4001, redemption=1)
    pd.testing.assert_frame_equal(run.allocation.drop(columns="redemption"), plain.allocation)
    assert (run.summary.spent, run.summary.overspend_risk) == (plain.summary.spent, 0)


def test_the_margin_is_where_the_mean_meets_the_budget():
    summary = solve(SHOP.table, 1500, fixed_cost=0.1, **READING).summary
    fixed = 0.1 * summary.shifted
    assert (summary.spent - fixed) * (1 + summary.chance_margin) + fixed == pytest.approx(1500)
    assert "takes the chances of redemption as exact" in " ".join(str(summary).split())


@may_warn("far from any that the evaluation measured")
@pytest.mark.parametrize("is_measured", [False, True])
def test_a_query_is_a_new_solve_and_its_budgets_buy_its_plans(is_measured, tmp_path):
    given = dict(READING)
    if is_measured:
        rng = np.random.default_rng(5)
        given["evaluation"] = evaluate(Shop.of(rng, 9000, 0.8).trial(rng), paid="paid", **READING)
    solve(SHOP.table, 1500, curve_to=2500, **given).save(tmp_path / "run")
    run = load(tmp_path / "run")
    for budget in (0, 40, 700, 2500):
        asked, solved = run.at(budget=budget), solve(SHOP.table, budget, **given)
        pd.testing.assert_frame_equal(asked.allocation, solved.allocation)
        for key in ("spent", "overspend_risk", "spend_interval", "measured_gain", "gap_bound"):
            assert getattr(asked.summary, key) == getattr(solved.summary, key)
    for question in ({"target": 3000}, {"max_price": 0.25}, {"max_steps": 30}):
        found = run.at(**question)
        assert found.summary.overspend_risk <= 0.05 and found.verify(input=SHOP.table).ok
        assert run.at(budget=found.summary.budget).summary.steps >= found.summary.steps
    reached = run.at(target=3000).summary
    assert 3000 <= (reached.measured_gain or reached.welfare_gain) < 3020
    with pytest.raises(InputError, match="keeps the curve only up to"):
        run.at(budget=9000)
    unserved = run.curve.query(f"step == {run.summary.steps + 5}").individual.item()
    told = run.explain(unserved, input=SHOP.table)
    later = run.at(budget=told.next_budget).allocation.set_index("individual")
    assert later.alternative[unserved] == told.next_alternative and "Face value" in str(told)


def test_changes_are_in_face_value():
    before = solve(SHOP.table, 500, **READING)
    changes = solve(SHOP.table, 1500, previous=before, **READING).changes
    assert set(changes.incentive) == {3, 5, 10} and set(changes.previous_incentive) <= {0, 3, 5, 10}
