"""Units and magnitudes: no unit changes a choice, and the bound covers what rounding does."""

import json
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, generate, solve, verify
from persincent_spark.allocation import instance as instance_module
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.terms import Terms
from tests.allocation import oracles
from tests.allocation.oracles import choices, exact, instance
from tests.support import (
    CASES,
    FAULTS,
    GREEDY_GAP,
    UNSPENT,
    frame,
    may_warn,
    slow_on_spark,
    warns,
    without_checksums,
)


def heavy_tailed(seed, individuals):
    """Log-normal amounts and weights with all their digits, and a budget for about half."""
    rng = np.random.default_rng(seed)
    table = instance(seed, individuals, 3, weights=False)
    money, welfare = table.columns[2:]
    sign = 1 if money == "cost" else -1
    table[money] = sign * rng.lognormal(0, rng.choice([1, 3]), len(table))
    table[welfare] = rng.lognormal(0, rng.choice([1, 3]), len(table))
    weights = rng.lognormal(0, rng.choice([1, 3]), individuals)
    table["weight"] = weights[pd.factorize(table.individual)[0]]
    return table, float(oracles.greedy(table, None)["spent"]) * rng.uniform(0.1, 0.9)


def true_totals(table, run):
    """The spend and the gain of the run's choices, in fractions."""
    chosen, spent, gain = choices(run), 0, 0
    for who, (weight, points) in oracles.options(table).items():
        ((cost, benefit),) = ((c, g) for c, g, name in points if name == chosen[who])
        spent, gain = spent + weight * cost, gain + weight * benefit
    return spent, gain


@pytest.mark.parametrize("scaled", ["money", "welfare", "weight"])
@may_warn(GREEDY_GAP, UNSPENT)
def test_no_unit_changes_a_choice_and_the_bound_holds(scaled, engine):
    for seed in range(4) if engine == "local" else [7]:
        table, budget = heavy_tailed(seed, 6)
        expected = oracles.greedy(table, budget)["chosen"]
        column = table.columns[2 + ["money", "welfare", "weight"].index(scaled)]
        for power in range(-9, 10) if engine == "local" else [-9]:
            other = table.assign(**{column: table[column] * 10.0**power})
            limit = budget if scaled == "welfare" else budget * 10.0**power
            run = solve(other, limit, engine=engine)
            summary, (spent, gain) = run.summary, true_totals(other, run)
            assert choices(run) == expected, (seed, power)
            assert spent <= exact(limit)
            assert summary.spent == pytest.approx(float(spent), rel=1e-8, abs=0)
            assert summary.welfare_gain == pytest.approx(float(gain), rel=1e-8, abs=0)
            assert oracles.brute_force(other, limit) <= gain + Fraction(summary.gap_bound)


@warns(UNSPENT)
def test_the_exact_search_is_right_in_any_unit():
    for seed in range(30):
        table, budget = heavy_tailed(seed, 6)
        powers = np.random.default_rng(seed).integers(-9, 10, 3)
        table[table.columns[2:]] *= 10.0**powers
        budget *= 10.0 ** (powers[0] + powers[2])
        run = solve(table, budget, exact=True)
        spent, gain = true_totals(table, run)
        assert spent <= exact(budget)
        assert gain == oracles.brute_force(table, budget), seed
        assert verify(run).failures == []


def test_a_budget_that_fits_to_the_last_digit_fits_in_any_unit():
    def moved(value, power):
        return float(Decimal(repr(float(value))).scaleb(power))

    for seed in range(10):
        table = instance(seed, 8, weights=True, decimals=1)
        curve = solve(table).curve
        budget = max(curve.spent[len(curve) // 2], 0.0)
        expected = oracles.greedy(table, budget)["chosen"]
        for power in (-9, -4, 5, 9):
            other = table.assign(weight=[moved(each, power) for each in table.weight])
            assert choices(solve(other, moved(budget, power))) == expected


@warns(GREEDY_GAP)
def test_rounding_that_hides_a_gain_is_counted_in_the_bound():
    table = pd.DataFrame({"individual": range(1001), "alternative": "x", "cost": 1.0})
    table["benefit"] = [4e-3] * 1000 + [3.3e12]
    table.loc[1000, "cost"] = 5000.0
    summary = solve(table, 1000).summary
    assert summary.welfare_gain + summary.gap_bound >= 4
    table["benefit"] = [4e-3] * 1000 + [-3.3e12]
    summary = solve(table, 1000).summary
    assert (summary.welfare_gain + summary.gap_bound >= 4, summary.optimal) == (True, False)


@pytest.fixture(scope="module")
def commuters():
    table = generate(20_000, seed=1)
    people = pd.factorize(table.individual)[0]
    return table.assign(weight=np.random.default_rng(0).lognormal(0, 1, people.max() + 1)[people])


@slow_on_spark
def test_weights_that_sum_to_one_give_the_same_allocation(commuters, engine):
    total = commuters.drop_duplicates("individual").weight.sum()
    given = solve(commuters, 300)
    shares = solve(commuters.assign(weight=commuters.weight / total), 300 / total, engine=engine)
    assert choices(shares) == choices(given)
    paid = frame(shares.allocation)
    assert shares.summary.spent == pytest.approx(math.fsum(paid.incentive * paid.weight), rel=1e-9)
    for name in ("spent", "welfare_gain", "gap_bound"):
        expected = getattr(given.summary, name) / total
        assert getattr(shares.summary, name) == pytest.approx(expected, rel=1e-4, abs=0)
    assert verify(shares).failures == []


@may_warn("span so many magnitudes", GREEDY_GAP)
@pytest.mark.parametrize(("unit", "decimals", "ok"), [(1e-6, 7, False), (1e3, 4, True)])
def test_verify_judges_a_run_that_states_no_rounding(
    unit, decimals, ok, commuters, monkeypatch, tmp_path
):
    """Tiny weights on such grids distort the totals. Large ones only round each incentive."""
    table = commuters.assign(weight=commuters.weight * unit)
    grids = {"money": decimals, "welfare": decimals, "weight": 9, "people": 9}
    monkeypatch.setattr(instance_module, "fit_grids", lambda *_: Grids.of(grids, Terms()))
    solve(table, 300 * unit).save(tmp_path / "run")
    path = without_checksums(tmp_path / "run") / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"rounding": None}))
    result = verify(tmp_path / "run", input=table)
    assert result.ok == ok, result.failures
    assert ok or "without rounding" in result.failures[0]


def test_a_message_beside_a_voucher(engine):
    run = solve(FAULTS / "wide_prices.csv", 150_000, engine=engine)
    assert (run.summary.welfare_gain, choices(run)) == (351_200, {"a": "voucher", "b": "push"})
    assert verify(run).failures == []


def test_a_tiny_benefit_beside_a_large_one(engine):
    run = solve(FAULTS / "wide_benefits.csv", 10, engine=engine)
    assert choices(run) == {"a": "none", "b": "coupon", "c": "coupon"}


def test_uplift_times_a_heavy_tailed_revenue():
    rng = np.random.default_rng(0)
    benefit = rng.normal(0.02, 0.03, 50_000) * rng.lognormal(6, 2, 50_000)
    table = pd.DataFrame({"individual": range(50_000), "alternative": "v5", "cost": 5})
    summary = solve(table.assign(benefit=benefit), 50_000).summary
    assert summary.welfare_gain == pytest.approx(np.sort(benefit)[-10_000:].sum(), rel=1e-9)
    assert summary.optimal


def test_one_heavy_record_does_not_coarsen_the_others(engine):
    table = pd.DataFrame({"individual": range(1000), "alternative": "x", "benefit": 1})
    table["cost"], table["weight"] = [100, *[0.04] * 999], [1e12, *[1] * 999]
    summary = solve(table, 0.08, engine=engine).summary
    assert (summary.shifted, summary.spent, summary.welfare_gain) == (2, 0.08, 2)


@may_warn("invalid customers")
def test_an_invalid_weight_does_not_coarsen_the_others():
    table = pd.DataFrame({"individual": range(1000), "alternative": "x", "benefit": 1})
    table["cost"], table["weight"] = [100, *[0.04] * 999], [-1e30, *[1] * 999]
    assert solve(table, 0.08, drop_invalid=True).summary.shifted == 2


@pytest.mark.parametrize("code", [-1e30, -1.7e308])
def test_a_code_for_unavailable_that_would_erase_the_rest_is_refused(code):
    table = instance(2, 200, costs=False, weights=False, decimals=8)
    extra = table.drop_duplicates("individual").assign(alternative="boat", utility=code, social=9.0)
    both = pd.concat([table, extra])
    with pytest.raises(InputError, match=r"utility reaches .* unavailable_beyond=") as refusal:
        solve(both, 50)
    advised = float(str(refusal.value).rpartition("=")[2].strip("`"))
    assert choices(solve(both, 50, unavailable_beyond=advised)) == choices(solve(table, 50))


def test_a_code_that_erases_nothing_is_an_expensive_alternative():
    table = pd.read_csv(CASES / "decimal_fit.csv")
    table.loc[len(table)] = ["a", "boat", -1e9, 9]
    with pytest.warns(PersincentWarning, match="far beyond the rest"):
        assert solve(table, 0.3).summary.welfare_gain == 8


def test_rounding_that_shows_in_the_totals_is_named():
    table = instance(2, 200, costs=False, weights=False, decimals=8)
    table.loc[:5, "utility"] = -3 * 10.0 ** np.arange(7, 13)
    with pytest.warns(PersincentWarning, match="rounding may change the spend"):
        summary = solve(table, 50).summary
    assert oracles.greedy(table, 50)["gain"] <= summary.welfare_gain + summary.gap_bound
