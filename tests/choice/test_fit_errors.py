"""What a fit knows of its own error, and how `prepare` hands that on."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from persincent_spark import InputError, estimate, prepare
from tests.choice import surveys
from tests.choice.surveys import BETAS, WIDE, changed
from tests.choice.test_estimate import MODELS
from tests.support import frame, warns

ERRORS = ("standard_errors", "robust_standard_errors")


def test_a_frequency_is_so_many_rows(survey):
    survey["count"] = survey.id % 4
    repeated = survey.loc[survey.index.repeat(survey["count"])]
    expected = estimate(WIDE, data=repeated.assign(id=range(len(repeated))))
    found = estimate(changed(WIDE, data={"frequency": "count"}), data=survey)
    for key in ("coefficients", *ERRORS, "log_likelihood", "scaled_log_likelihood"):
        assert getattr(found, key) == pytest.approx(getattr(expected, key), rel=1e-7)


def test_survey_weights_are_refused_as_frequencies(survey):
    with pytest.raises(InputError, match=r"not a whole count.*survey weights"):
        estimate(changed(WIDE, data={"frequency": "income"}), data=survey)


def test_apollos_standard_errors_are_read(survey):
    table = pd.DataFrame({"name": list(BETAS), "Estimate": list(BETAS.values())})
    made = prepare(WIDE, table.assign(**{"s.e.": 0.01, "Rob.s.e.": 0.05}), data=survey)
    assert made.model_error == pytest.approx(0.1, rel=1e-3)


def test_survey_weights_add_no_information(survey):
    plain, weighted = (estimate(changed(WIDE, data={"weight": w}), data=survey) for w in (1, 50))
    assert weighted.log_likelihood == pytest.approx(50 * plain.log_likelihood)
    assert weighted.scaled_log_likelihood == pytest.approx(plain.log_likelihood)
    assert weighted.covariance["cost"] == pytest.approx(plain.covariance["cost"])


def test_repeating_her_answer_adds_no_information(engine, survey):
    panel = pd.concat([survey] * 3).rename(columns={"id": "respondent"}).assign(id=range(1200))
    found = estimate(changed(WIDE, data={"cluster": "respondent"}), data=panel, engine=engine)
    once = estimate(WIDE, data=survey, engine="local")
    assert found.clusters == 400
    assert found.covariance["cost"] == pytest.approx(once.covariance["cost"], rel=1e-6)


def test_too_few_clusters(survey):
    with pytest.raises(InputError, match=r"data\.cluster"):
        estimate(changed(WIDE, data={"cluster": "region"}), data=survey)
    with warns("only 20 values of data.cluster"):
        assert estimate(changed(WIDE, data={"cluster": "id % 20"}), data=survey).clusters == 20


def test_a_fixed_coefficient(survey):
    free = estimate(WIDE, data=survey)
    at_best = estimate(changed(WIDE, fixed={"time": free.coefficients["time"]}), data=survey)
    assert at_best.coefficients == pytest.approx(free.coefficients, rel=1e-6)
    assert at_best.fixed == ["time"] and not any(at_best.covariance["time"].values())
    at_zero = estimate(changed(WIDE, fixed={"time": 0}, money={"time": None}), data=survey)
    without = estimate(
        changed(WIDE, utility={"generic": {"cost": "cost"}}, money={"time": None}), data=survey
    )
    for key in ("coefficients", *ERRORS):
        assert getattr(at_zero, key) == pytest.approx({**getattr(without, key), "time": 0})
    with pytest.raises(InputError, match=r"time is .* in the fit, and 0 in \[fixed\]"):
        prepare(changed(WIDE, fixed={"time": 0}), free, data=survey)


def test_the_models_error_is_that_of_the_response_over_drawn_coefficients(engine):
    survey = surveys.wide(3000)
    fit = estimate(WIDE, data=survey, engine="local")
    names = list(fit.coefficients)
    covariance = pd.DataFrame(fit.covariance).loc[names, names]
    time = survey.filter(like="_time").to_numpy()
    cost = np.c_[survey.car_cost, survey.bus_cost, np.zeros(len(survey))]
    emitted = np.outer(survey.km, [0.193, 0.129, 0])
    gain = np.maximum(emitted[survey.index, survey["mode"] - 1][:, None] - emitted, 0)

    def response(values):
        """The spend at a small rate, by the mode that is paid for."""
        beta = dict(zip(names, values, strict=True))
        utility = beta["time"] * time + beta["cost"] * cost
        for at, mode in enumerate(surveys.MODES[1:], 1):
            utility[:, at] += beta[f"constant:{mode}"] + beta[f"income:{mode}"] * survey.income
        utility[survey.licence == 0, 0] = -np.inf
        return -beta["cost"] * (softmax(utility, axis=1) * gain**2).sum(axis=0)

    best = list(fit.coefficients.values())
    drawn = np.random.default_rng(0).multivariate_normal(best, covariance, 2000)
    responses = np.array([response(each) for each in drawn])
    with prepare(WIDE, fit, data=survey, engine=engine) as made:
        table = frame(made.table, "individual", "alternative")
    in_all = responses.sum(axis=1)
    assert made.model_error == pytest.approx(in_all.std() / in_all.mean(), rel=0.06)
    assert (table.logit_error == made.model_error).all() and made.has_covariance
    surveys.same(table, prepare(WIDE, fit, data=survey, engine="local").table)


def test_a_fit_stored_without_a_covariance_gives_the_error_of_its_scale(survey):
    fit = json.loads((MODELS / "version_1.json").read_text())
    made = prepare(MODELS / "version_1.toml", MODELS / "version_1.json", data=survey)
    relative = fit["robust_standard_errors"]["cost"] / -fit["coefficients"]["cost"]
    assert "covariance" not in fit and not made.has_covariance
    assert made.model_error == pytest.approx(relative, rel=2e-3) and "scale's alone" in str(made)


def test_coefficients_alone_are_taken_as_exact(survey):
    made = prepare(WIDE, BETAS, data=survey)
    assert made.model_error is None and "logit_error" not in made.table
    assert "take the model as exact" in str(made)


def pair(time, both, other_way, cost):
    return {"time": {"time": time, "cost": both}, "cost": {"time": other_way, "cost": cost}}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covariance": pair(1, 2, 2, 1)}, "covariance in the fit is not positive, in cost.*time"),
        ({"covariance": pair(1, 0, 0, -1)}, "covariance in the fit is not positive, in cost"),
        ({"covariance": pair(1, 0.5, 0.1, 1)}, "is not symmetric"),
        ({"covariance": pair(1, None, 0, 1)}, "no number for time and cost"),
        ({"covariance": [[1]]}, "needs 6 rows and columns"),
        ({"covariance": {"cots": {"cots": 1}}}, "names cots.*cost"),
        ({"standard_errors": {"cost": -0.1}}, "standard error of cost in the fit is negative"),
    ],
)
def test_refusals(survey, given, message):
    with pytest.raises(InputError, match=message):
        prepare(WIDE, {"coefficients": BETAS} | given, data=survey)
