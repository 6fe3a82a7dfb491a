"""Runs with limits against brute force, HiGHS and published optima."""

import os
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, solve
from tests.allocation import limit_oracles as oracle
from tests.allocation.customers import customers, promotion
from tests.support import DATA, LIMITS_GAP, NOBODY_PAID, UNSPENT, frame, needs_data, warns

MORE = int(os.environ.get("FUZZ_TIMES", "1"))


def check(run, table, options, rows, given, optimum):
    summary, allocation = run.summary, frame(run.allocation)
    picks = oracle.picks_of(allocation, options)
    assert oracle.holds(rows, picks)
    chosen = [options[who][at] for who, at in picks.items()]
    assert allocation.incentive.tolist() == [float(each["paid"]) for each in chosen]
    assert summary.spent == pytest.approx(sum(each["spend"] for each in chosen), abs=1e-12)
    assert summary.welfare_gain == pytest.approx(sum(each["gain"] for each in chosen), abs=1e-12)
    slack = 1e-7 * (1 + abs(optimum))
    assert (
        summary.welfare_gain - slack <= optimum <= summary.welfare_gain + summary.gap_bound + slack
    )
    stated = [each.value for each in summary.limits]
    assert stated == pytest.approx(list(oracle.values(table, options, given, picks)))
    verified = run.verify()
    assert verified, verified.failures
    assert verified.upper_bound >= optimum - slack


def terms_for(seed):
    rng = np.random.default_rng(seed)
    some = {"round_to": 0.5, "margin": 0.25, "fixed_cost": 0.4, "max_incentive": 3}
    return {name: value for name, value in some.items() if rng.random() < 0.2}


def is_ratio_to_zero(table, budget, given, terms):
    """Whether a share of `people` is refused, since no move changes their total."""
    try:
        solve(table, budget, limits=given, **terms)
    except InputError as refusal:
        return "ratio to 0" in str(refusal)
    return False


@warns("filter matches nobody", "no move changes", LIMITS_GAP, NOBODY_PAID)
def test_small_problems_against_brute_force():
    seen = Counter()
    for seed in range(120 * MORE):
        table, terms, budget = oracle.problem(seed), terms_for(seed), (None, 3, 8, 20)[seed % 4]
        given, options = oracle.rules(seed, table), oracle.menus(table, **terms)
        rows = list(oracle.inequalities(table, options, budget, given))
        optimum, exact = oracle.brute_force(options, rows), seed % 3 == 0
        is_share = [(each["measure"], each.get("per")) == ("people", "total") for each in given]
        if any(is_share) and is_ratio_to_zero(table, budget, given, terms):
            continue
        if optimum is None or oracle.needs_somebody(table, options, given):
            with pytest.raises(InputError, match=r"cannot (all )?hold") as refusal:
                solve(table, budget, limits=given, exact=exact, **terms)
            seen["whole" if "whole records" in str(refusal.value) else "infeasible"] += 1
            assert "missed by" in str(refusal.value), seed
            continue
        run = solve(table, budget, limits=given, exact=exact, **terms)
        check(run, table, options, rows, given, float(optimum))
        if exact:
            assert run.summary.optimal, seed
            assert run.summary.welfare_gain == pytest.approx(float(optimum))
        assert run.explain(table.individual[0]).reason
        seen["default breaks"] += not oracle.holds(rows, dict.fromkeys(options, 0))
        seen["ratio binds"] += any(each.per and each.binding for each in run.summary.limits)
        seen["minimum binds"] += any("min" in each.multipliers for each in run.summary.limits)
    assert min(seen.values()) > 0 and len(seen) == 5, seen


@warns("filter matches nobody", NOBODY_PAID, UNSPENT)
def test_with_group_budgets_and_exact_against_brute_force():
    solved = 0
    for seed in range(50 * MORE):
        table, rng = oracle.problem(seed), np.random.default_rng(seed)
        given = oracle.rules(seed, table)[: seed % 2]
        groups = {
            g: (rng.choice([None, 1, 3.5]), rng.choice([None, 4, 6]))
            for g in sorted(set(table.group))
        }
        budgets = pd.DataFrame(
            [(g, *pair) for g, pair in groups.items()], columns=["group", "min_spend", "max_spend"]
        )
        options = oracle.menus(table)
        rows = list(oracle.inequalities(table, options, 8, given))

        def keeps(picks, options=options, groups=groups):
            return oracle.keeps_groups(options, picks, 8, groups)

        optimum = oracle.brute_force(options, rows, keeps)
        if optimum is None or oracle.needs_somebody(table, options, given):
            with pytest.raises(InputError, match=r"cannot (all )?hold"):
                solve(table, 8, limits=given, group_budgets=budgets, exact=True)
            continue
        run = solve(table, 8, limits=given, group_budgets=budgets, exact=True)
        check(run, table, options, rows, given, float(optimum))
        assert keeps(oracle.picks_of(run.allocation, options))
        assert run.summary.optimal and run.summary.welfare_gain == pytest.approx(float(optimum))
        solved += 1
    assert solved > 30


@warns(NOBODY_PAID)
def test_sampled_cores_against_highs(sizes):
    """With a core of a few hundred moves, these take the path of large inputs."""
    sizes.core_moves = 200
    seen = Counter()
    for seed in range(12 * MORE):
        table = oracle.problem(seed, 600, decimals=seed % 3)
        given, options = oracle.rules(seed, table, 20), oracle.menus(table)
        budget = (None, 40, 300)[seed // 3 % 3]
        rows = list(oracle.inequalities(table, options, budget, given))
        linear = oracle.highs(options, rows, integer=False)
        seen[linear is None] += 1
        if linear is None:
            with pytest.raises(InputError, match=r"cannot (all )?hold"):
                solve(table, budget, limits=given)
            continue
        run = solve(table, budget, limits=given)
        optimum = oracle.highs(options, rows, integer=True) if seed % 4 == 0 else None
        summary = run.summary
        check(
            run, table, options, rows, given, summary.welfare_gain if optimum is None else optimum
        )
        assert summary.welfare_gain + summary.gap_bound == pytest.approx(linear, rel=1e-3, abs=0.2)
        assert summary.gap_bound <= 0.01 * abs(linear) + 7, seed  # 7 is one large move
    assert len(seen) == 2, seen


def test_a_price_is_what_relaxing_the_limit_brings():
    table = oracle.problem(3, 300, costs=False, weights=False, decimals=3)
    options = oracle.menus(table)
    given = [
        {"measure": "shifted", "max": 25},
        {"measure": "spend", "line": "z", "per": "total", "min": 0.6},
        {"measure": "minutes", "min": 30.25},
    ]
    summary = solve(table, 40, limits=given).summary
    limits = summary.limits

    def optimum(rules):
        rows = list(oracle.inequalities(table, options, 40, rules))
        return oracle.highs(options, rows, integer=False)

    assert all(each.binding for each in limits)
    for at, (key, step) in enumerate((("max", 1e-3), ("min", -1e-5), ("min", -1e-3))):
        looser = [r | {key: r[key] + step} if n == at else r for n, r in enumerate(given)]
        slope = (optimum(looser) - optimum(given)) / abs(step)
        of_own_spend = summary.spent / 40 if at == 1 else 1  # the linear optimum spends it all
        assert limits[at].price == pytest.approx(slope * of_own_spend, rel=1e-3)


@pytest.mark.parametrize("kind", ["segments", "rounded", "mixed"])
@pytest.mark.parametrize("count", [120_000, pytest.param(1_000_000, marks=pytest.mark.cluster)])
def test_customers_whose_scores_tie(kind, count):
    table, (budget, given) = customers(count, kind), promotion(count)
    run = solve(table, budget, limits=given, keep="country")
    paid = run.allocation[run.allocation.alternative != "none"]
    by_country, stock = paid.groupby("country").incentive.sum(), paid.alternative.value_counts()
    assert paid.incentive.sum() <= budget and len(paid) <= 0.22 * count
    assert stock.get("10off", 0) <= 0.04 * count
    assert stock.get("5off", 0) + stock.get("ship", 0) <= 0.19 * count
    assert len(by_country) == 4 and by_country.between(0.17 * count, 0.4 * count).all()
    assert run.verify().upper_bound <= paid.gain.sum() * 1.0001


def published(name, **options):
    folder = DATA / "limits"
    known = pd.read_csv(folder / "published.csv", index_col="file").loc[f"{name}.csv"]
    run = solve(folder / f"{name}.csv", limits=folder / f"{name}.limits.csv", **options)
    assert run.verify().upper_bound + known.baseline == pytest.approx(known.linear_bound, abs=0.006)
    return run.summary, run.summary.welfare_gain + known.baseline, known.published


@needs_data
@pytest.mark.parametrize(
    "name",
    [
        *(f"mknap1_{n}" for n in range(1, 8)),
        *("I01", "I02", pytest.param("I03", marks=pytest.mark.cluster), "I05", "I06"),
    ],
)
@warns("costs nothing for anyone")
def test_published_optima_are_proven(name):
    summary, reached, optimum = published(name, exact=True)
    assert summary.optimal and reached == pytest.approx(optimum, abs=1e-9)


@needs_data
@pytest.mark.parametrize(
    "name", ["I04", *(pytest.param(each, marks=pytest.mark.cluster) for each in ("I07", "I13"))]
)
@warns("costs nothing for anyone", "the search was stopped")
def test_hard_instances_end_at_the_time_limit_with_a_good_answer(name):
    summary, reached, known = published(name, exact=True, time_limit=0.2)
    assert reached >= 0.995 * known if name == "I04" else reached > known
    assert not summary.optimal and summary.search["stopped_by"] == "time limit"
    assert reached + summary.gap_bound >= known
