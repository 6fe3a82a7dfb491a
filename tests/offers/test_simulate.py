import json

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, generate, offer, simulate, solve
from tests.offers.people import SCALE, answers, population, two_modes, weighted
from tests.support import DATA, needs_data


def figures(result):
    return result.proposed, result.accepted, result.spent, result.welfare_gain


@pytest.mark.parametrize(("budget", "spread"), [(0, None), (60, None), (900, 1.0), (1e6, 1.0)])
def test_the_papers_rule_against_a_loop(budget, spread):
    table = population(250, weight_spread=spread)
    made = offer(table, budget, scale=SCALE, rule="paper")
    utility = table.set_index(["individual", "alternative"]).utility.to_dict()
    held = {row.individual: (row.utility, 0, 0) for row in table[table.chosen].itertuples()}
    proposed = accepted = spent = gain = 0
    for row in pd.concat([made.offers, made.reserve]).itertuples():
        enjoyed, paid, gained = held[row.individual]
        weight, value = getattr(row, "weight", 1), utility[row.individual, row.alternative]
        if value + row.incentive >= enjoyed:
            if spent + weight * (row.incentive - paid) > budget:
                break
            spent, gain = (
                spent + weight * (row.incentive - paid),
                gain + weight * (row.gain - gained),
            )
            held[row.individual] = value + row.incentive, row.incentive, row.gain
            accepted += 1
        proposed += 1
    result = simulate(table, budget, scale=SCALE, rule="paper")
    assert figures(result) == pytest.approx((proposed, accepted, spent, gain))
    assert result.perfect_information_gain == solve(table, budget).summary.welfare_gain


@pytest.mark.parametrize(("rule", "rounds"), [("single", 1), ("menu", 1), ("menu", 3)])
def test_it_plays_the_offers_that_offer_writes(rule, rounds):
    table = population(300, weight_spread=0.5)
    settings = {"scale": SCALE, "rule": rule, "rounds": rounds, "overspend_risk": 0.001}
    totals, earlier = np.zeros(4), {}
    for _ in range(rounds):
        made = offer(table, 150, **settings, **earlier)
        taken = answers(table, made.offers)
        earlier = {"previous": made, "responses": taken}
        totals += (
            len(made.offers),
            len(taken),
            weighted(taken, "incentive"),
            weighted(taken, "gain"),
        )
    assert figures(simulate(table, 150, **settings)) == pytest.approx(totals, rel=1e-6)


def test_the_cap_is_hard_and_the_order_ignores_the_true_utilities():
    table = two_modes([2.0] * 300, np.linspace(1, 2, 300))
    results = []
    for seed in (1, 2):  # everybody accepts, with another surplus each time
        losses = np.random.default_rng(seed).uniform(0, 1e-3, len(table))
        eager = table.assign(utility=np.where(table.chosen, 0, -losses))
        results.append(simulate(eager, 20, scale=1, rounds=2))
    assert figures(results[0]) == figures(results[1])
    assert 19 < results[0].spent <= 20
    assert results[0].accepted < results[0].proposed == 300
    assert figures(simulate(eager, 20, scale=1, rounds=2, seed=1)) != figures(results[1])


def test_an_offer_that_leaves_her_indifferent_is_accepted():
    table = two_modes([0.0]).assign(utility=[4.4, 4.3])
    assert figures(simulate(table, 0.1, scale=1, round_to=0.1)) == (1, 1, 0.1, 1)


def test_drawn_utilities_give_what_offer_expects():
    table = population(400).drop(columns="utility")
    settings = {"scale": SCALE, "overspend_risk": 1e-4}
    expected = offer(table, 100, **settings).summary
    result = simulate(table, 100, replications=40, **settings)
    low, high = result.rules[0].intervals["spent"]
    assert (high - low) / 2 == pytest.approx(2.02 * expected.spend_deviation / 40**0.5, rel=0.35)
    assert result.spent == pytest.approx(expected.expected_spend, abs=high - low)
    low, high = result.rules[0].intervals["welfare_gain"]
    assert result.welfare_gain == pytest.approx(expected.expected_gain, abs=high - low)


def test_draws_follow_the_seed_and_not_the_row_order():
    table = population(200)
    bare = table.drop(columns="utility")
    first = simulate(bare, 50, scale=SCALE, seed=3)
    assert simulate(bare.sample(frac=1, random_state=1), 50, scale=SCALE, seed=3) == first
    assert simulate(bare, 50, scale=SCALE, seed=4).welfare_gain != first.welfare_gain
    with pytest.warns(PersincentWarning, match="the input's are not used"):
        assert figures(simulate(table, 50, scale=SCALE, seed=3, true_scale=SCALE)) == figures(first)
    assert simulate(bare, 50, scale=SCALE, seed=3, true_scale=SCALE / 2).spent != first.spent


def test_a_default_that_is_not_the_best_is_refused():
    with pytest.raises(InputError, match=r"does not have the highest utility(.|\n)*individual 1"):
        simulate(two_modes([1, 1]).assign(utility=[2, 2, 1, 3]), 5, scale=1)


@pytest.mark.parametrize("gains", [0.0, 1.0])
def test_nobody_accepts(gains):
    table = two_modes([1, 1], gains).assign(utility=[1e4, 1e4, 0, 0])
    result = simulate(table, 5, scale=1, rule="paper,menu", rounds=[1, 2])
    assert [(each.accepted, each.spent, each.share) for each in result.rules] == [(0, 0, None)] * 3


def test_the_command(cli, tmp_path, monkeypatch):
    population(200).drop(columns="utility").to_parquet(tmp_path / "in.parquet")
    words = ("simulate", tmp_path / "in.parquet", "--budget", 50, "--scale", SCALE)
    words += ("--rule", "paper,single", "--rule", "menu", "--rounds", "1,2")
    printed = cli(*words, "--json", "--out", tmp_path / "saved.json").json
    assert printed == json.loads((tmp_path / "saved.json").read_text())
    assert (printed["format_version"], printed["kind"]) == (1, "simulation")
    played = [(each["rule"], each["rounds"]) for each in printed["rules"]]
    assert played == [("paper", 1), ("single", 1), ("single", 2), ("menu", 1), ("menu", 2)]
    assert printed["spent"] == printed["rules"][0]["spent"]
    assert printed["perfect_information_gain"] == printed["perfect_information"]["welfare_gain"]
    shown = cli(*words[:8], "--replications", 2).out
    assert all(text in shown for text in ("Perfect information", "Acceptance rate", "±"))
    assert "rule must be" in cli(*words, "--rule", "best").err
    monkeypatch.chdir(tmp_path)
    refusal = cli("simulate", "in.parquet", *words[2:], "--out", "in.parquet", "--overwrite")
    assert "is the input" in refusal.err


@pytest.mark.cluster
def test_the_shares_kept_on_the_synthetic_population():
    result = simulate(generate(221_571, seed=1), 1800, rule="paper,menu", rounds=[1, 3])
    paper, menu, three = (each.share for each in result.rules)
    assert paper < 0.5
    assert menu >= 0.65
    assert three >= 0.78


@needs_data
def test_the_shares_kept_in_london():
    trips = DATA / "london" / "trips.csv.gz"
    result = simulate(trips, 1000, scale=5.240184, rule="paper,menu", rounds=[1, 3])
    assert [each.share for each in result.rules] == pytest.approx([0.41, 0.68, 0.84], abs=0.03)
