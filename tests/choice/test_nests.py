"""The nested logit: estimated, brought in from elsewhere, and drawn."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from persincent_spark import InputError, estimate, prepare
from tests.choice import surveys
from tests.choice.surveys import BETAS, NESTED, WIDE, changed, same
from tests.choice.test_estimate import MODELS
from tests.kernels import nests
from tests.support import DATA, frame, needs_data, warns

SWISSMETRO = DATA / "swissmetro" / "swissmetro.dat.gz"


def swissmetro(**sections):
    return changed(tomllib.loads((MODELS / "swissmetro.toml").read_text()), **sections)


def swissmetro_likelihoods():
    """Each choice's log-likelihood, as a function of the coefficients; and its respondent."""
    rows = pd.read_csv(SWISSMETRO, sep="\t").query("PURPOSE in [1, 3] and CHOICE != 0")
    time = rows[["TRAIN_TT", "SM_TT", "CAR_TT"]].to_numpy() / 100
    pays = 1 - rows.GA
    cost = np.c_[rows.TRAIN_CO * pays, rows.SM_CO * pays, rows.CAR_CO] / 100
    is_available = np.c_[rows.TRAIN_AV * rows.SP, rows.SM_AV, rows.CAR_AV * rows.SP] != 0

    def by_choice(train, car, per_time, per_cost, nest=1.0):
        utility = np.where(is_available, [train, 0, car] + per_time * time + per_cost * cost, -1e4)
        logs = nests.log_probabilities(utility, [0, 1, 0], {0: nest, 1: 1.0})
        return logs[np.arange(len(rows)), rows.CHOICE - 1]

    return by_choice, rows.ID.to_numpy()


def slopes(function, at, step=1e-4):
    steps = step * np.eye(len(at))
    return np.stack([function(at + each) - function(at - each) for each in steps], -1) / (2 * step)


@needs_data
def test_swissmetro_as_biogeme_has_it(cli, engine, tmp_path):
    model = swissmetro(nests={"existing": ["train", "car"]})
    (path := tmp_path / "nested.toml").write_text(surveys.toml(model))
    fit = cli("estimate", path, "--data", SWISSMETRO, "--engine", engine, "--json").json
    assert fit["converged"] and fit["engine"] == engine
    assert fit["log_likelihood"] == pytest.approx(-5236.900, abs=0.0005)
    here = estimate(model, data=SWISSMETRO, engine="local")
    assert fit["coefficients"] == pytest.approx(here.coefficients, rel=1e-7)
    assert "Nested logit" in str(here) and "against 1" in str(here)


@needs_data
@pytest.mark.parametrize("is_nested", [False, True])
def test_clustered_errors_against_a_numerical_sandwich(is_nested):
    groups = {"existing": ["train", "car"]} if is_nested else {}
    fit = estimate(swissmetro(nests=groups, data={"cluster": "ID"}), data=SWISSMETRO)
    names = ["constant:train", "constant:car", "time", "cost", "nest:existing"][: 4 + is_nested]
    by_choice, respondent = swissmetro_likelihoods()
    start = [0, 0, -1, -1, 0.8][: len(names)]
    best = optimize.minimize(lambda at: -by_choice(*at).mean(), start, tol=1e-7).x
    assert [fit.coefficients[name] for name in names] == pytest.approx(best, abs=1e-4)

    def scores(at):
        return slopes(lambda each: by_choice(*each), at)

    bread = np.linalg.inv(slopes(lambda at: scores(at).sum(axis=0), best))
    by_respondent = pd.DataFrame(scores(best)).groupby(respondent).sum().to_numpy()
    expected = bread @ by_respondent.T @ by_respondent @ bread
    found = pd.DataFrame(fit.covariance).loc[names, names].to_numpy()
    assert found == pytest.approx(expected, rel=2e-3, abs=1e-6) and fit.clusters == 752
    robust = [fit.robust_standard_errors[name] for name in names]
    assert robust == pytest.approx(np.sqrt(np.diag(expected)), rel=1e-3)


def test_the_true_nest_is_found_and_can_be_fixed():
    survey = surveys.nested(6000, 0.4)
    fit = estimate(NESTED, data=survey)
    for name, true in (BETAS | {"nest:green": 0.4}).items():
        assert abs(fit.coefficients[name] - true) < 3.5 * fit.standard_errors[name]
    held = estimate(changed(NESTED, fixed={"nest:green": 1}), data=survey)
    plain = estimate(WIDE, data=survey)
    assert held.coefficients == pytest.approx({**plain.coefficients, "nest:green": 1})
    assert held.log_likelihood == pytest.approx(plain.log_likelihood)
    assert fit.log_likelihood > plain.log_likelihood + 30


def test_a_nest_that_ends_at_one_is_reported():
    survey, model = surveys.nested(3000, 0.2), changed(WIDE, nests={"road": ["car", "bus"]})
    with warns("nest:road"):
        fit = estimate(model, data=survey)
    assert fit.converged and fit.nests_at_one == ["nest:road"] and "at its bound" in str(fit)
    assert fit.log_likelihood == pytest.approx(estimate(WIDE, data=survey).log_likelihood)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"nests": {"road": ["car", "bus"]}}, "bus is in two nests, green and road"),
        ({"nests": {"green": ["bus", "tram"]}}, "nests.green names tram"),
        ({"nests": {"green": list(surveys.MODES)}}, "nest:green"),
        ({"fixed": {"nest:green": 0}}, r"nest:green is 0 in \[fixed\], and must be in \(0, 1\]"),
        ({"fixed": {"nest:green": 2}}, r"nest:green is 2 in \[fixed\].*Biogeme gives its inverse"),
        ({"fixed": {"nest:gren": 0.5}}, "nest:gren.*nest:green"),
    ],
)
def test_refusals(survey, sections, message):
    with pytest.raises(InputError, match=message):
        estimate(changed(NESTED, **sections), data=survey)


@pytest.mark.parametrize(
    ("name", "value", "written"), [("MU_GREEN", 2.5, "1 / MU_GREEN"), ("lambda_g", 0.4, "lambda_g")]
)
def test_a_nest_from_another_program(name, value, written):
    survey = surveys.nested(400, 0.4)
    expected = prepare(NESTED, BETAS | {"nest:green": 0.4}, data=survey).table
    model = changed(NESTED, fit_names={"nest:green": written})
    same(prepare(model, BETAS | {name: value}, data=survey).table, expected)
    with pytest.raises(InputError, match=r"nest:green is 2.5 in the fit, and must be in \(0, 1\]"):
        prepare(NESTED, BETAS | {"nest:green": 2.5}, data=survey)


def test_drawn_utilities_have_the_nests_correlation(engine):
    survey, fit = surveys.nested(5000, 0.4).query("licence == 1"), BETAS | {"nest:green": 0.4}
    with prepare(NESTED, fit, data=survey, engine=engine) as made:
        table = frame(made.table, "individual", "alternative")
    same(table, prepare(NESTED, fit, data=survey, engine="local").table)
    assert (
        table.chosen == (table.utility == table.groupby("individual").utility.transform("max"))
    ).all()
    terms = (table.utility - table.systematic_utility).to_numpy().reshape(-1, 3) / made.scale
    correlation = np.corrcoef(terms.T)  # of bus, car and walking
    assert correlation[np.triu_indices(3, 1)] == pytest.approx([0, 1 - 0.4**2, 0], abs=0.05)
    assert terms.std(axis=0) == pytest.approx(np.pi / 6**0.5, rel=0.06)
