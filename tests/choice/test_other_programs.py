"""Coefficients as other programs give them: fixed at 0, in other units, or of a nested logit."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, estimate, prepare
from tests.choice import surveys
from tests.choice.surveys import WIDE, changed
from tests.choice.test_prepare import BETAS, same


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
def test_nesting_is_named_as_unsupported(survey, name):
    with pytest.raises(InputError, match=f"{name}, which seem.*nested logit.*run `estimate`"):
        prepare(WIDE, BETAS | {name: 0.6}, data=survey)


def test_a_nested_logit_without_its_parameter_gets_a_warning():
    """Choices come from a logit with the bus and walking in one nest."""
    survey, nest = surveys.wide(3000).assign(licence=1), 0.3
    rows = surveys.long(survey)
    constants = rows.name.map({"car": 0, "bus": -0.5, "walking": -1})
    v = constants - 2 * rows.time - 0.5 * rows.cost - 0.2 * rows.income * (rows.name != "car")
    bus, car, walking = v.to_numpy().reshape(-1, 3).T
    inclusive = np.logaddexp(bus / nest, walking / nest)
    first, second = np.random.default_rng(1).random((2, len(survey)))
    drives = first < 1 / (1 + np.exp(nest * inclusive - car))
    survey["mode"] = np.where(drives, 1, np.where(second < np.exp(bus / nest - inclusive), 2, 3))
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
