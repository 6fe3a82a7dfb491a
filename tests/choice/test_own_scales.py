"""A cost term such as `cost / income` gives each individual her own money scale."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, estimate, offer, prepare, solve
from persincent_spark.display import number
from tests.choice.surveys import BETAS, WIDE, changed, same
from tests.choice.test_prepare import MODELS
from tests.support import DATA, frame, needs_data, slow_on_spark

OWN = changed(WIDE, utility={"generic": {"time": "time", "cost": "3 * cost / income"}})
POOLED = changed(OWN, money={"per_individual": False})


def pooled(*arguments, **keywords):
    with pytest.warns(PersincentWarning, match="set per_individual = true"):
        return prepare(*arguments, **keywords)


def test_utilities_are_in_her_own_money(survey):
    made, common = prepare(OWN, BETAS, data=survey), pooled(POOLED, BETAS, data=survey)
    table, units = frame(made.table), frame(common.table)
    scale = table.individual.map(survey.set_index("id").income) / 1.5
    assert np.allclose(table.utility_scale, scale, rtol=1e-9, atol=0)
    for name in ("utility", "systematic_utility"):
        assert np.allclose(table[name], units[name] / common.scale * scale, atol=5e-6, rtol=0)
    assert made.scale_range == pytest.approx((scale.min(), scale.max()))
    assert common.scale == pytest.approx(1 / (1.5 / survey.income).mean())
    assert set(units.utility_scale) == {common.scale} and common.scale_range is None

    run = solve(table[::-1], budget=0)
    assert run.allocation.default_alternative.tolist() == table.alternative[table.chosen].tolist()
    assert run.summary.scenario["scale"] == made.scale == common.scale
    gain = offer(table, 50).summary.expected_gain
    assert gain == pytest.approx(
        offer(table.assign(mu=scale), 50, scale="mu").summary.expected_gain
    )


def test_a_narrow_spread_or_a_value_of_time_gets_no_warning(survey):
    prepare(POOLED, BETAS, data=survey.assign(income=3 + survey.income / 10))
    hurried = changed(WIDE, utility={"generic": {"time": "time * income / 3", "cost": "cost"}})
    prepare(hurried | {"money": {"value_of_time": 9, "time": "time"}}, BETAS, data=survey)
    with pytest.raises(InputError, match=r"per_individual needs money\.cost"):
        prepare(hurried | {"money": {"scale": 9, "per_individual": True}}, BETAS, data=survey)


def test_an_individual_without_costs_gets_the_mean_scale(survey):
    term = {"value": "3 * cost / income", "alternatives": ["car"]}
    model = changed(OWN, utility={"generic": {"time": "time", "cost": term}})
    with pytest.warns(PersincentWarning, match=f"of {(survey.licence == 0).sum()} of the indiv"):
        made = prepare(model, estimate(model, data=survey), data=survey)
    scale = made.table.groupby("individual").utility_scale.first().to_numpy()
    assert set(scale[survey.licence == 0]) == {made.scale}
    assert np.ptp((scale / survey.income)[survey.licence == 1]) < 1e-8


def test_a_slope_that_differs_by_alternative_gets_a_warning(survey):
    model = changed(OWN, utility={"generic": {"time": "time", "cost": "log(1 + cost)"}})
    with pytest.warns(PersincentWarning, match="between alternatives"):
        prepare(model, estimate(model, data=survey), data=survey)


def test_a_cost_that_raises_someones_utility_is_refused(survey):
    records = survey.assign(income=survey.income.where(survey.id != 107, -9))
    with pytest.raises(InputError, match=r"1 of the individuals.*individual 107 moves by \+0.1667"):
        prepare(OWN, BETAS, data=records)


@slow_on_spark
@pytest.mark.parametrize("weighted", [False, True])
def test_a_fit_gives_the_median_and_the_range_of_the_values_of_time(engine, survey, weighted):
    model = changed(OWN, data={"weight": "size"}) if weighted else OWN
    fit = estimate(model, data=survey, engine=engine)
    scales = survey.income / (-3 * fit.coefficients["cost"])
    own = np.repeat(-fit.coefficients["time"] * scales, survey["size"] if weighted else 1)
    assert fit.value_of_time == pytest.approx(np.median(own))
    assert fit.value_of_time_range == pytest.approx((own.min(), own.max()))
    assert fit.scale_range == pytest.approx((scales.min(), scales.max()))
    assert f"{number(own.min())} to {number(own.max())} an hour" in str(fit)
    assert "value of time, median" in str(fit)


def test_one_scale_stays_one_value(survey):
    by_holder = changed(WIDE, utility={"generic": {"time": "time", "cost": "cost * (size > 1)"}})
    for model in (WIDE, POOLED, by_holder):
        fit = estimate(model, data=survey)
        assert fit.value_of_time > 0 and fit.value_of_time_range is fit.scale_range is None
    assert "mean_utility_scale" not in prepare(WIDE, BETAS, data=survey).table


def test_a_guest_changes_nobody_elses_draws(survey):
    guest = survey.iloc[:1].assign(id="guest")
    records = pd.concat([survey.astype({"id": str}), guest], ignore_index=True)
    first, second = (
        frame(prepare(WIDE, BETAS, data=each).table.astype({"individual": str}))
        .set_index(["individual", "alternative"])
        .utility
        for each in (survey, records)
    )
    assert second[first.index].tolist() == first.tolist()


@needs_data
def test_no_receiver_is_underpaid_on_real_trips():
    model = tomllib.loads((MODELS / "modecanada.toml").read_text())
    model["utility"]["generic"]["cost"] = "cost / income"
    records = pd.read_csv(DATA / "modecanada" / "ModeCanada.csv.gz", index_col=0)
    fit = estimate(model, data=records)
    common = pooled(changed(model, money={"per_individual": False}), fit, data=records)
    own = prepare(model, fit, data=records)
    units = frame(common.table).set_index(["individual", "alternative"]).utility / common.scale

    def shortfalls(made):
        """In dollars: what each receiver would still lose, by the model's own cost term."""
        paid = frame(solve(made.table, 10_000).allocation).query("incentive > 0")
        before, after = (
            units[list(zip(paid.individual, paid[name], strict=True))].to_numpy()
            for name in ("default_alternative", "alternative")
        )
        income = paid.individual.map(records.groupby("case").income.first())
        return (before - after) * income / -fit.coefficients["cost"] - paid.incentive

    short, right = shortfalls(common), shortfalls(own)
    assert (short > 0.01).mean() > 0.5
    assert len(right) > 100 and right.abs().max() < 0.001


def test_the_same_on_spark(spark, survey):
    here = prepare(OWN, BETAS, data=survey)
    with prepare(OWN, BETAS, data=survey, engine="spark", partitions=2) as there:
        assert there.to_dict() == here.to_dict() | {"engine": "spark"}
        same(there.table, here.table)
