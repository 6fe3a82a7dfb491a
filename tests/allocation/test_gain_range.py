"""The range of a run's gain over other draws, by counting."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import estimate, prepare, solve, verify
from tests.choice import surveys
from tests.support import GREEDY_GAP, may_warn, slow_on_spark


@may_warn(GREEDY_GAP, "predicted shares")
@pytest.mark.parametrize("terms", [{}, {"max_incentive": 1.0}], ids=["plain", "capped"])
@pytest.mark.parametrize("budget", [30, 400])
def test_the_range_covers_other_draws_of_tastes_and_coefficients(budget, terms):
    survey = surveys.wide(2000)
    fit = estimate(surveys.WIDE, data=survey, engine="local")
    names = list(fit.coefficients)
    covariance = pd.DataFrame(fit.covariance).loc[names, names]
    random = np.random.default_rng(0)

    def summary(coefficients, seed):
        table = prepare(surveys.WIDE, coefficients, data=survey, seed=seed, engine="local").table
        return solve(table, budget, engine="local", **terms).summary

    drawn = random.multivariate_normal(list(fit.coefficients.values()), covariance, 50)
    others = pd.Series(
        summary(dict(zip(names, each, strict=True)), 100 + seed).welfare_gain
        for seed, each in enumerate(drawn)
    )
    ranges = [summary(fit, seed).gain_interval for seed in range(12)]
    assert np.mean([others.between(*each).mean() for each in ranges]) >= 0.92
    assert np.mean(np.ptp(ranges, axis=1)) < 6.5 * others.std()  # 5.5 if it is exact


@slow_on_spark
def test_only_drawn_utilities_have_a_range(engine):
    table = prepare(surveys.WIDE, surveys.BETAS, data=surveys.wide(2000), engine="local").table
    with solve(table, 100, engine=engine) as run:
        low, high = run.summary.gain_interval
        assert low < run.summary.welfare_gain < high and verify(run)
        assert "In other draws" in str(run)
    assert solve(table, 100, engine="local").summary.gain_interval == [low, high]
    known = table[["individual", "alternative", "utility", "social"]]
    assert solve(known, 100, engine="local").summary.gain_interval is None
