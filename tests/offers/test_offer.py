"""One round of offers."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from persincent_spark import InputError, PersincentWarning, generate, offer, simulate, solve
from tests.offers.people import SCALE, listed, population, two_modes, weighted
from tests.support import ROOT, run_process

RULES = ("paper", "single", "menu")


def simulated_costs(table, offers, times):
    """What the offers cost in `times` worlds that agree with the defaults, found by rejection."""
    random, costs = np.random.default_rng(5), np.zeros(times)
    table = table.merge(listed(offers)[["individual", "alternative", "incentive"]], how="left")
    for _, rows in table.fillna({"incentive": 0.0}).groupby("individual"):
        paid, systematic = rows.incentive.to_numpy(), rows.systematic_utility.to_numpy()
        if paid.any():
            worlds = np.empty((0, len(rows)))
            while len(worlds) < times:
                drawn = systematic + random.gumbel(0, SCALE, (times, len(rows)))
                worlds = np.vstack([worlds, drawn[drawn.argmax(axis=1) == rows.chosen.argmax()]])
            weight = rows.weight.iloc[0] if "weight" in rows else 1
            costs += paid[(worlds[:times] + paid).argmax(axis=1)] * weight
    return costs


@pytest.mark.parametrize(
    ("rule", "size", "spread", "budget", "risk"),
    [
        ("menu", 8, None, 3, 0.05),
        ("menu", 200, 2.0, 150, 0.05),
        ("single", 200, None, 15, 0.2),
        ("paper", 200, 0.5, 160, 0.05),
    ],
)
def test_the_stated_spend_and_risk_are_what_happens(rule, size, spread, budget, risk):
    table, times = population(size, weight_spread=spread), 10_000
    made = offer(table, budget, scale=SCALE, rule=rule, overspend_risk=risk)
    summary, costs = made.summary, simulated_costs(table, made.offers, times)
    assert risk / 2 < summary.overspend_risk <= risk
    error = 4 * (risk / times) ** 0.5
    assert np.mean(costs > budget) == pytest.approx(summary.overspend_risk, abs=error)
    assert costs.mean() == pytest.approx(summary.expected_spend, abs=4 * costs.std() / times**0.5)
    assert costs.std() == pytest.approx(summary.spend_deviation, rel=0.05)


@pytest.mark.parametrize("rule", RULES)
def test_utility_is_never_read(rule):
    table = population(150)
    made = offer(table, 40, scale=SCALE, rule=rule)
    assert made.summary.offers > 5
    for changed in (-table.utility, "not even a number"):
        other = offer(table.assign(utility=changed), 40, scale=SCALE, rule=rule)
        assert_frame_equal(other.offers, made.offers, check_exact=True)
        assert other.summary == made.summary


@pytest.mark.parametrize("rule", RULES)
def test_row_order_and_batches_change_nothing(rule, sizes):
    sizes.offer_sample_rows = 200
    table = population(700, weight_spread=1)
    made = offer(table, 300, scale=SCALE, rule=rule)
    sizes.batch_rows = 311
    other = offer(table.sample(frac=1, random_state=1), 300, scale=SCALE, rule=rule)
    assert_frame_equal(listed(other.offers), listed(made.offers), check_exact=True)
    assert other.summary == made.summary
    assert 0.03 < made.summary.overspend_risk <= 0.05


@pytest.mark.parametrize("rule", ["single", "menu"])
def test_the_summary_totals_the_offers(rule):
    table = population(300, weight_spread=1).assign(group="north", note=lambda t: t.alternative)
    made = offer(table, 90, scale=SCALE, rule=rule, keep="note")
    offers, summary = listed(made.offers), made.summary
    likely = offers.assign(weight=offers.weight * offers.acceptance_probability)
    assert summary.expected_spend == pytest.approx(weighted(likely, "incentive"), rel=1e-5)
    assert summary.expected_gain == pytest.approx(weighted(likely, "gain"))
    assert (summary.offers, summary.individuals_offered) == (
        len(offers),
        offers.individual.nunique(),
    )
    assert offers.individual.is_unique == (rule == "single")
    assert (offers.incentive < summary.price * offers.gain).all()
    assert offers.note.equals(offers.alternative)
    defaults = table[table.chosen].set_index("individual").loc[offers.individual]
    assert offers.default_alternative.tolist() == defaults.alternative.tolist()
    social = offers.merge(table, on=["individual", "alternative"]).social
    assert offers.gain.to_numpy() == pytest.approx(social.to_numpy() - defaults.social.to_numpy())


def test_the_queue_is_the_main_job_on_the_papers_weights():
    table = population(200)
    defaults = table[table.chosen].set_index("individual").systematic_utility
    pull = np.exp((table.individual.map(defaults) - table.systematic_utility) / SCALE)
    weight = SCALE * (1 + pull) / pull * np.log(1 + pull)  # as the paper prints it
    curve = solve(table.assign(utility=-weight.where(~table.chosen, 0.0))).curve
    made = offer(table, 100, scale=SCALE, rule="paper")
    queue = pd.concat([made.offers, made.reserve], ignore_index=True)
    assert len(made.offers) == made.summary.offers < len(queue)
    assert not queue.individual.is_unique  # second offers
    assert queue.position.tolist() == curve.step.tolist()
    assert_frame_equal(queue[["individual", "alternative"]], curve[["individual", "alternative"]])
    assert queue.incentive.to_numpy() == pytest.approx(curve.incentive.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_minimum_and_rounding(rule):
    made = offer(population(400), 120, scale=SCALE, rule=rule, min_incentive=1.1, round_to=0.25)
    amounts = made.offers.incentive
    assert amounts.min() >= 1.25
    assert (amounts % 0.25 == 0).all()
    assert 0.03 < made.summary.overspend_risk <= 0.05


def test_when_all_are_alike_and_few_offers_fit_some_are_made():
    made = offer(two_modes([1.0] * 3000), 100, scale=1, min_incentive=2, round_to=1)
    assert set(made.offers.incentive) == {2}
    assert 0.025 < made.summary.overspend_risk <= 0.05


@pytest.mark.parametrize("rule", RULES)
def test_no_risk_means_that_everybody_could_accept(rule):
    made = offer(population(100, weight_spread=1), 60, scale=SCALE, rule=rule, overspend_risk=0)
    dearest = made.offers.sort_values("incentive").groupby("individual").tail(1)
    assert 40 < weighted(dearest, "incentive") <= 60
    assert made.summary.overspend_risk == 0


def test_money_that_would_buy_nothing_is_left():
    table = population(50)
    made, most = offer(table, 1e9, scale=SCALE), solve(table).summary.welfare_gain
    assert made.summary.price is None
    assert made.summary.expected_spend < 50 * 20 * SCALE
    assert 0.99 * most < made.summary.expected_gain < most


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("budget", "gain"), [(0, 1.0), (10, 0.0), (10, -1.0)])
def test_nothing_to_offer(rule, budget, gain, tmp_path):
    made = offer(two_modes([1, 2], gain), budget, scale=1, rule=rule)
    summary = made.summary
    assert (summary.offers, summary.expected_spend, summary.overspend_risk) == (0, 0, 0)
    made.save(tmp_path / "offers")
    assert pd.read_parquet(tmp_path / "offers" / "offers").incentive.empty


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rule", RULES)
def test_gaps_of_ten_thousand_scales(rule):
    table = two_modes([-1e4, 1e4])
    offers = listed(offer(table, 1e6, scale=1, rule=rule).offers)
    near, far = offers.incentive
    # The first one's true gap is exponential, and the second one's is logistic around 10,000.
    expected = [1 - np.exp(-near), 1 / (1 + np.exp(1e4 - far))]
    assert offers.acceptance_probability.tolist() == pytest.approx(expected)
    assert [near, far] == pytest.approx([1, 1e4] if rule == "paper" else [6.9, 1e4 + 6.9], abs=0.1)
    assert offer(table, 5, scale=1, rule=rule).offers.individual.tolist() == [0]


def test_a_drawn_table_gives_its_own_scale():
    table = generate(300, seed=1)
    assert offer(table, 5).summary.settings["scale"] == pytest.approx(4.887, abs=1e-3)


def test_the_command(cli, tmp_path):
    population(60).drop(columns="utility").to_csv(tmp_path / "in.csv", index=False)
    words = ("offer", tmp_path / "in.csv", "--budget", 20, "--scale", 2, "--out", tmp_path / "out")
    printed = cli(*words, "--overspend-risk", "10%", "--format", "csv", "--json").json
    assert printed == json.loads((tmp_path / "out" / "summary.json").read_text())
    assert 0.05 < printed["overspend_risk"] <= 0.1
    offers = pd.read_parquet(tmp_path / "out" / "offers")
    assert list(offers)[:4] == ["individual", "alternative", "incentive", "acceptance_probability"]
    assert len(offers) == printed["offers"] == len(pd.read_csv(tmp_path / "out" / "offers.csv"))
    assert cli(*words).status == 2
    assert "in order of position" in cli(*words, "--rule", "paper", "--overwrite").out


@pytest.mark.parametrize("command", ["offer", "simulate"])
@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        ({}, "--scale 0", "scale must be positive"),
        ({}, "--scale -1", "scale must be positive"),
        ({}, "--scale nan", "scale must be a finite"),
        ({}, "", "give --scale"),
        ({}, "--scale 1e-20", "times the scale"),
        ({}, "--scale 1 --rounds 0", "rounds must be"),
        ({}, "--scale 1 --rule paper --rounds 2", "does not learn"),
        ({}, "--scale 1 --overspend-risk 5", "such as 0.05"),
        ({}, "--scale 1 --min-incentive -1", "--min-incentive must not be negative"),
        ({}, "--scale 1 --round-to 1e-20", "finer digits"),
        ({"chosen": [1, 0, 0, 0]}, "--scale 1", "marks none of an individual's alternatives"),
        ({"chosen": [1, 1, 0, 1]}, "--scale 1", "marks several"),
        ({"systematic_utility": [0, 0, 1, np.inf]}, "--scale 1", "individual 1, alternative bus"),
        ({"social": [0, 0, 1, 1e308]}, "--scale 1", "exceeds 1e+100"),
    ],
)
def test_bad_input(cli, tmp_path, command, change, flags, message):
    two_modes([1, 2]).assign(**change).to_parquet(tmp_path / "in.parquet")
    words = (command, tmp_path / "in.parquet", "--budget", 5, "--out", tmp_path / "out")
    result = cli(*words, *flags.split())
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["in.parquet"]


def test_the_job_needs_no_scipy(tmp_path):
    population(60).to_parquet(tmp_path / "in.parquet")
    script = (
        "import runpy, sys; sys.modules.update(scipy=None, rich=None); "
        f"runpy.run_path({str(ROOT / 'jobs' / 'offer.py')!r})"
    )
    flags = ("--budget", 20, "--scale", 2, "--json", "--out", tmp_path / "out")
    assert run_process(sys.executable, "-c", script, tmp_path / "in.parquet", *flags).json["offers"]


@pytest.mark.parametrize("command", [offer, simulate])
def test_emissions_passed_as_social_are_questioned_once(command):
    table = population(60).assign(energy=lambda t: -t.social).drop(columns="social")
    with pytest.warns(PersincentWarning, match="looks like emissions") as caught:
        command(table, 20, scale=SCALE, rule="paper", social="energy")
    assert len(caught) == 1


def test_invalid_individuals_can_be_set_aside():
    table = population(40)
    broken = table.assign(chosen=table.chosen & (table.individual != 7))
    with pytest.warns(PersincentWarning, match="set aside: 1"):
        made = offer(broken, 10, scale=SCALE, drop_invalid=True)
    assert set(made.rejected.individual) == {7}
    assert_frame_equal(made.offers, offer(table[table.individual != 7], 10, scale=SCALE).offers)


def test_a_kept_column_may_not_hide_one_of_the_offers():
    with pytest.raises(InputError, match="keep='Gain'"):
        offer(two_modes([1], Gain=3), 5, scale=1, keep="Gain")
