"""Coefficients as other programs give them: fixed at 0, in other units, or of a nested logit."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, estimate, prepare
from tests.choice import surveys
from tests.choice.surveys import BETAS, WIDE, changed, same


@pytest.mark.parametrize(
    "fixed", [{"ASC_CAR": 0}, {"constant:car": 0, "income:car": 0.0}, {"mu_shared": 1}]
)
def test_fixed_coefficients_that_change_nothing_are_accepted(survey, fixed):
    same(prepare(WIDE, BETAS | fixed, data=survey).table, prepare(WIDE, BETAS, data=survey).table)


def test_constants_against_another_reference(survey):
    shifted = BETAS | {"constant:car": 0.5, "constant:bus": 0, "constant:walking": -0.5}
    with pytest.raises(
        InputError, match=r"constant:car is 0.5.*utility.reference.*utility.constants"
    ):
        prepare(WIDE, shifted, data=survey)
    model = changed(WIDE, utility={"constants": list(surveys.MODES)})
    found, expected = (
        prepare(*pair, data=survey).table for pair in ((model, shifted), (WIDE, BETAS))
    )
    assert np.allclose(found.utility, expected.utility + 1, atol=2e-6, rtol=0)


@pytest.mark.parametrize("name", ["mu_shared", "MU", "iv:public", "lambda_PT", "iv.ground"])
def test_a_nest_that_the_model_lacks_is_named(survey, name):
    with pytest.raises(InputError, match=rf"{name}, which seem.*nested logit.*under \[nests\]"):
        prepare(WIDE, BETAS | {name: 0.6}, data=survey)


def test_a_nested_logit_without_its_parameter_gets_a_warning():
    """Choices come from a logit with the bus and walking in one nest."""
    survey = surveys.nested(3000, 0.3).query("licence == 1")
    drives = survey["mode"] == 1
    with pytest.warns(
        PersincentWarning, match=f"far from.*car .* against {drives.mean():.1%}.*nested"
    ):
        prepare(WIDE, BETAS, data=survey)
    prepare(WIDE, estimate(WIDE, data=survey), data=survey)


def test_utility_in_cents_with_money_in_dollars(survey):
    cents = survey.assign(car_cost=survey.car_cost * 100, bus_cost=survey.bus_cost * 100)
    model = changed(WIDE, columns={"dollars": "cost / 100"}, money={"cost": "dollars"})
    fit = BETAS | {"cost": -0.005}
    with pytest.raises(InputError, match=r'per cent, "dollars \* 100"'):
        prepare(model, fit, data=cents)
    model["utility"]["generic"]["cost"] = "dollars * 100"
    found, expected = prepare(model, fit, data=cents), prepare(WIDE, BETAS, data=survey)
    assert found.scale == 2
    pd.testing.assert_frame_equal(found.table, expected.table, atol=2e-6)


def test_a_term_in_cents_under_the_name_of_dollars_gets_a_warning(survey):
    rows = surveys.long(survey).eval("cents = 100 * cost").drop(columns="cost")
    terms = {"generic": {"time": "time", "cost": "cents"}}
    model = changed(surveys.LONG, columns={"cost": "cents / 100"}, utility=terms)
    with pytest.warns(PersincentWarning, match="the term's own units count"):
        assert prepare(model, BETAS | {"cost": -0.005}, data=rows).scale == 200
