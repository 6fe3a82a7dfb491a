"""Printed budgets, gains and rates hold when they are typed back."""

import re

import numpy as np
import pandas as pd
import pytest

from persincent_spark import PersincentWarning, load, solve
from persincent_spark.display import number, rounded_down, rounded_up
from tests.compatibility.test_releases import STORED
from tests.report import runs
from tests.support import CASES


def figures(pattern, text):
    """The numbers that stand for each # of the pattern."""
    found = re.search(pattern.replace("#", r"(-?\d[\d,]*(?:\.\d+)?)"), str(text))
    return [float(each.replace(",", "")) for each in found.groups()]


@pytest.fixture(scope="module")
def run():
    return solve(runs.commuters(600), 50)


def test_rounding_keeps_its_side_and_moves_only_the_last_digit():
    draw = np.random.default_rng(1)
    for value in (draw.normal(size=2000) * 10.0 ** draw.integers(-9, 19, 2000)).tolist():
        low, high = (float(number(f(value)).replace(",", "")) for f in (rounded_down, rounded_up))
        assert low <= value <= high and high - low <= 1.001e-3 * abs(value)
    for value in (0, 0.07, 1.1, 250, 1799.88, -4.35, 1e20):
        assert rounded_down(value) == value == rounded_up(value)


def test_the_budget_that_query_prints_reaches_the_target(run, cli, tmp_path):
    run.save(tmp_path / "run")
    for target in range(10, 200, 10):
        answer = run.at(target=target)
        spent, budget, gain = figures(r"Spent +#.*budget #.*\n +Welfare gain +#", answer)
        assert spent == budget and run.at(budget).summary.welfare_gain >= target
        assert run.at(target=gain).summary.spent <= answer.summary.spent
    (budget,) = figures("budget #", cli("query", tmp_path / "run", "--target", 70).out)
    assert cli("query", tmp_path / "run", "--budget", budget, "--json").json["welfare_gain"] >= 70


def test_so_does_that_of_a_stored_run():
    stored = load(STORED / "run")
    for target in range(1, 20, 2):
        (budget,) = figures("budget #", stored.at(target=target))
        assert stored.at(budget).summary.welfare_gain >= target


def test_a_target_that_needs_no_money_prints_no_negative_budget():
    table = runs.coupons(50)
    saving = solve(table.assign(cost=table.cost - 3), 5)
    answer = saving.at(target=1)
    assert answer.summary.spent < 0 and "(no budget needed)" in str(answer)


def test_an_exact_run_says_when_it_is_the_better_answer():
    exact = solve(CASES / "commuters.csv", 3.5, exact=True)
    for asked, is_better in (({"target": 11}, True), ({"budget": 3}, True), ({"budget": 4}, False)):
        with pytest.warns(PersincentWarning) as caught:
            exact.at(**asked)
        assert any("it gains 11 for 3" in str(each.message) for each in caught) == is_better


def test_the_budget_that_explain_prints_buys_her_step(run):
    for step in run.curve.iloc[40:52].itertuples():
        row = rf"\n +{step.alternative} +# +# +# +# +LP-extreme"
        *_, budget = figures(row, run.explain(step.individual))
        assert step.spent <= budget < step.spent + 0.01


@pytest.mark.parametrize("at_budget", [False, True])
def test_the_rate_that_compare_prints_gains_what_its_row_says(run, at_budget):
    printed = run.compare(at_budget=at_budget)
    rate, cost, _, gain = figures(r"Proportional subsidy +# per kg CO2 +# +# +#", printed)
    table = runs.commuters(600)
    default = table.loc[table.groupby("individual").utility.idxmax()].set_index("individual")
    saved = table.social - table.individual.map(default.social)
    paid = rate * saved.clip(lower=0)
    chosen = (table.utility + paid).groupby(table.individual).idxmax()
    assert gain <= saved[chosen].sum() and paid[chosen].sum() == pytest.approx(cost, rel=2e-3)
    assert paid[chosen].sum() <= 50 or not at_budget


def test_a_rate_of_a_third_is_not_cut_short():
    table = pd.DataFrame(
        {"individual": 1, "alternative": ["car", "bus"], "utility": [1, 0], "social": [0, 3]}
    )
    third = solve(table, 1)
    assert "0.3334 per unit" in str(third.compare())
    assert "0.33333334 per unit" in str(third.compare(at_budget=True))
