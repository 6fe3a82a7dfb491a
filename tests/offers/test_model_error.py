"""Offers on a model that is only estimated: their risk, their ranges, and what they learn."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from persincent_spark import InputError, estimate, explain, offer, prepare, simulate, verify
from tests.choice import surveys
from tests.offers import true_models
from tests.offers.people import OTHER_INPUT, SCALE, answers, listed, population, two_modes
from tests.offers.true_models import Campaign
from tests.support import needs_data, slow_on_spark, warns

PAIR = ["individual", "alternative"]


@pytest.fixture(scope="module")
def table():
    """With nests, and the error of a fit on 1,500 people."""
    survey = surveys.nested(1500, 0.5)
    fit = estimate(surveys.NESTED, data=survey, engine="local")
    return prepare(surveys.NESTED, fit, data=survey, engine="local").table


@needs_data
@pytest.mark.parametrize("name", ["modecanada", "london"])
def test_one_round_keeps_its_promises_in_worlds_drawn_from_the_fit(name):
    survey = getattr(true_models, name)(40)
    table = survey.table(survey.fit)
    limit = true_models.seat_limit(survey, table)
    campaigns = {
        "exact": Campaign(survey, table, model_error=0),
        "free": Campaign(survey, table),
        "capped": Campaign(survey, table, limits=[limit]),
    }
    exact, free, capped = true_models.count(survey, campaigns, 200).values()
    assert (exact.spent > survey.budget).mean() > 0.3
    assert 0.01 <= (free.spent > survey.budget).mean() <= 0.08
    assert (capped.seats > limit["max"]).mean() <= 0.08
    assert 0.92 <= free["gain in range 1"].mean() <= 0.99
    assert 0.92 <= free["spend in range 1"].mean() <= 0.99


@needs_data
@pytest.mark.parametrize(("records", "seed"), [(60, 1), (100, 4)])
def test_a_very_weak_fit_keeps_its_risk(records, seed):
    survey = true_models.london(10)
    few = survey.records.sample(records, random_state=seed)
    survey.fit, survey.budget = estimate(survey.model, data=few, engine="local"), 1300
    campaign = Campaign(survey, survey.table(survey.fit))
    played = true_models.count(survey, {"weak": campaign}, 1000)["weak"]
    assert campaign.first.summary.model_error > 0.35
    assert (played.spent > survey.budget).mean() <= 0.07
    assert played["gain in range 1"].mean() >= 0.92


@needs_data
@pytest.mark.cluster
@pytest.mark.parametrize("name", ["modecanada", "london"])
def test_three_rounds_keep_their_risk_and_learn_the_model(name):
    survey = getattr(true_models, name)(200)
    campaign = Campaign(survey, survey.table(survey.fit), rounds=3)
    played = true_models.count(survey, {"three": campaign}, 200)["three"]
    assert (played.spent > survey.budget).mean() <= 0.07
    assert played.filter(like="gain in range").mean().min() >= 0.92
    assert true_models.share_of_knowing(survey, campaign, 30) >= 0.95


def test_the_tables_error_is_the_default_and_zero_takes_the_model_as_exact(table):
    careful, exact = offer(table, 300), offer(table, 300, model_error=0)
    assert careful.summary.model_error == table.logit_error[0] > 0.05
    assert careful.summary.expected_spend < exact.summary.expected_spend
    assert np.ptp(careful.summary.gain_interval) > np.ptp(exact.summary.gain_interval)
    bare = offer(table.drop(columns=table.filter(like="logit_error").columns), 300)
    pd.testing.assert_frame_equal(bare.offers, exact.offers)
    assert "allow for chance, and for the model's standard error" in str(careful)
    room = 300 / exact.summary.expected_spend - 1
    assert f"takes the model as exact. If people respond over {room:.1%} more" in str(exact)


def test_a_given_error_holds_where_the_response_is_that_far_off():
    table = two_modes(np.linspace(-1, 5, 400), weight=50_000)
    made = offer(table, 1e6, scale=SCALE, model_error=0.1, independent_answers=True)
    offers = made.offers.merge(table[[*PAIR, "systematic_utility"]])
    amount, share = offers.incentive.to_numpy(), expit(offers.systematic_utility.to_numpy() / SCALE)
    response = np.random.default_rng(0).normal(1, 0.1, (5000, 1))
    odds = share * np.expm1(amount * response / SCALE)
    spends = pd.Series(50_000 * odds / (1 + odds) @ amount)
    assert (spends > 1e6).mean() == pytest.approx(0.05, abs=0.01)
    assert spends.between(*made.summary.spend_interval).mean() == pytest.approx(0.95, abs=0.01)


def test_later_rounds_learn_unless_told_not_to(table):
    first = offer(table, 600, rounds=3)
    taken = answers(table, first.offers)[PAIR]
    second = offer(table, 600, previous=first, responses=taken)
    assert second.summary.model_error < first.summary.model_error
    assert second.summary.scale_factor != 1 and verify(second)
    unchanged = offer(table, 600, previous=first, responses=taken, refit=False).summary
    assert (unchanged.scale_factor, unchanged.model_error) == (1, first.summary.model_error)


def test_a_simulation_draws_the_true_model(table):
    people = table.drop(columns="utility")
    stated = offer(people, 1000).summary
    drawn, exact = (
        simulate(people, 1000, replications=120, model_error=error) for error in (None, 0)
    )
    assert drawn.model_error == stated.model_error
    assert np.ptp(drawn.spend_interval) > 1.2 * np.ptp(exact.spend_interval)
    assert drawn.gain_interval == pytest.approx(stated.gain_interval, rel=0.1)
    assert drawn.rules[0].overspend_frequency <= 0.1


@slow_on_spark
def test_the_whole_path_through_files(table, engine, cli, tmp_path):
    table.to_csv(path := tmp_path / "people.csv", index=False)
    (tmp_path / "seats.csv").write_text("measure,alternative,max\npeople,bus,20\n")
    (tmp_path / "settings.toml").write_text("turnover = 0.05\nrounds = 2\n")
    shared = (path, "--budget", 300, "--engine", engine, "--out")
    settings = ("--limits", tmp_path / "seats.csv", "--config", tmp_path / "settings.toml")
    assert cli("offer", *shared, tmp_path / "1", *settings).status == 0
    first = offer(table, 300, limits=tmp_path / "seats.csv", turnover=0.05, rounds=2)
    taken = answers(table, first.offers)
    taken[PAIR].to_csv(tmp_path / "yes.csv", index=False)
    later = ("--previous", tmp_path / "1", "--responses", tmp_path / "yes.csv")
    stated = cli("offer", *shared, tmp_path / "2", *later, "--json").json
    second = offer(table, 300, previous=first, responses=taken[PAIR])
    for key in ("price", "spend_interval", "gain_interval", "deadweight", "model_error"):
        assert stated[key] == getattr(second.summary, key)
    stored = listed(pd.read_parquet(tmp_path / "2" / "offers"))
    assert stored.incentive.tolist() == listed(second.offers).incentive.tolist()
    assert cli("verify", tmp_path / "2", "--engine", engine).status == 0


def test_a_later_round_needs_the_same_people_and_their_model(table):
    first = offer(table, 300, rounds=2)
    later = {"previous": first, "responses": answers(table, first.offers)[PAIR]}
    with pytest.raises(InputError, match="the ids seem to mean other people"):
        offer(table.assign(individual=table.individual - 1), 300, **later)
    with pytest.raises(InputError, match="in the column logit_error, which this input lacks"):
        offer(table.drop(columns=table.filter(like="logit_error").columns), 300, **later)
    with warns(OTHER_INPUT, "had nests"):
        offer(table.drop(columns=table.filter(like="logit_nest").columns), 300, **later)
    with warns(OTHER_INPUT):  # new emission factors
        offer(table.assign(social=table.social * 1.1), 300, **later)


def test_a_large_error_reaches_down_to_no_response(table):
    made = offer(table, 100, model_error=0.55)
    assert made.summary.spend_interval[0] < 0.05 * made.summary.expected_spend
    assert "they are rough" in str(made) and "rough" not in str(offer(table, 100))


def test_explain_gives_each_chance_a_range(table):
    made = offer(table, 300)
    who = made.offers.nlargest(1, "acceptance_probability").individual.iloc[0]
    offered = [each for each in explain(made, who).options if each.incentive]
    assert offered and "95% range" in str(explain(made, who))
    for each in offered:
        low, high = each.acceptance_interval
        assert 0 < low < each.acceptance_probability < high < 1


def test_no_welfare_is_bought_above_the_highest_price():
    table = population(600)
    free = offer(table, 200, scale=SCALE)
    most = free.summary.price / 2
    held = offer(table, 200, scale=SCALE, max_price=most)
    assert held.summary.price == pytest.approx(most) and verify(held)
    assert (held.offers.incentive <= most * held.offers.gain).all()
    assert held.summary.expected_spend < free.summary.expected_spend / 2
    loose = offer(table, 200, scale=SCALE, max_price=4 * most)
    assert loose.summary.price == pytest.approx(free.summary.price, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_error": -0.1}, "model_error.* must"),
        ({"model_error": 10}, "model_error.* such as 0.1 for 10%"),
        ({"turnover": 20}, "turnover.* at most 1"),
        ({"max_price": 0}, "max_price.* must"),
        ({"rule": "paper", "turnover": 0.2}, "turnover"),
    ],
)
def test_refused_settings(table, options, message):
    with pytest.raises(InputError, match=message):
        offer(table, 300, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(logit_error=-0.1), "logit_error is negative"),
        (lambda rows: rows.assign(logit_error_1=np.nan), "logit_error_1 is empty"),
        (lambda rows: rows.drop(columns="logit_error"), "but not logit_error"),
        (lambda rows: rows.drop(columns="logit_nest"), "but not logit_nest"),
        (lambda rows: rows.assign(logit_nest_coefficient=1.2), "is not from 0.01 to 1"),
        (lambda rows: rows.assign(logit_nest=1), "varies within a nest"),
    ],
)
def test_refused_columns(table, change, message):
    with pytest.raises(InputError, match=message):
        offer(change(table), 300)
