"""Contacts, limits and terms in a campaign, against answers drawn outside the product."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, explain, offer, simulate, solve, verify
from tests.offers.people import SCALE, answers, listed, population, two_modes
from tests.support import FAR, may_warn, warns

LIMITS = [
    {"name": "seats", "measure": "people", "alternative": "bus", "group": "*", "max": 6},
    {"name": "heads", "measure": "shifted", "max": 70},
    {"name": "minutes", "measure": "minutes", "max": 300},
    {"name": "poor", "measure": "spend", "income": "low", "per": "total", "min": 0.45},
]


def people(size=1500, seed=0, **options):
    table = population(size, seed, **options)
    return table.assign(
        group=table.individual % 3,
        income=np.where(table.individual % 4 == 0, "low", "high"),
        minutes=table.alternative.map({"car": 10, "bus": 14, "bike": 18, "walk": 30}),
    )


def draw_choices(table, offers, times, seed=0):
    """The row that each individual ends on in each draw, given that her default beat all others.

    Draws in which it did not are thrown away, so no formula of the product is used.
    """
    rows = table.merge(offers[["individual", "alternative", "incentive"]], "left").fillna(0)
    rng, ends = np.random.default_rng(seed), []
    for _, hers in rows[rows.individual.isin(offers.individual)].groupby("individual"):
        default, systematic = np.argmax(hers.chosen), hers.systematic_utility.to_numpy()
        kept = np.empty((0, len(hers)))
        while len(kept) < times:
            utility = systematic + rng.gumbel(0, SCALE, (4 * times, len(hers)))
            kept = np.vstack([kept, utility[utility.argmax(axis=1) == default]])
        ends.append(hers.index[(kept[:times] + hers.incentive.to_numpy()).argmax(axis=1)])
    return rows, np.array(ends)


def total(rows, ends, values):
    values = pd.Series(values, rows.index) * rows.get("weight", 1.0)
    net = values - rows.individual.map(values[rows.chosen].set_axis(rows.individual[rows.chosen]))
    return net.to_numpy()[ends].sum(axis=0)


@pytest.mark.parametrize("spread", [None, 0.7])
def test_every_cap_is_passed_no_more_often_than_its_risk(spread):
    table, times = people(900, weight_spread=spread), 3000
    caps = pd.DataFrame({"group": [0], "max_spend": [25]})
    made = offer(
        table,
        120,
        scale=SCALE,
        limits=LIMITS,
        group_budgets=caps,
        overspend_risk=0.1,
        fixed_cost=0.1,
    )
    rows, ends = draw_choices(table, listed(made.offers), times)
    cost = rows.incentive + 0.1 * (rows.incentive > 0)
    uses = [(rows.alternative == "bus") * (rows.group == g) * 1.0 for g in range(3)]
    uses += [~rows.chosen * 1.0, rows.minutes * 1.0, None, cost * (rows.group == 0)]
    risks = [(total(rows, ends, cost) > 120).mean()], [made.summary.overspend_risk]
    for limit, use in zip(made.summary.limits, uses, strict=True):
        if use is not None:
            found = total(rows, ends, use)
            assert found.mean() == pytest.approx(limit.value, abs=4 * found.std() / times**0.5)
            risks[0].append((found > limit.max + 1e-9).mean())
            risks[1].append(limit.risk)
    seen, stated = map(np.array, risks)
    assert (stated <= 0.1).all() and (seen <= stated + 3 * np.sqrt(0.09 / times)).all(), risks
    assert (seen > 0.04).sum() >= 2  # so some caps do bind
    poor = total(rows, ends, cost * (rows.income == "low")).mean() / total(rows, ends, cost).mean()
    assert poor > 0.44 and verify(made)


@pytest.mark.cluster
@may_warn("outside these limits", "over the budget", FAR)
def test_caps_hold_across_rounds():
    passed, runs = 0, 150
    for seed in range(runs):
        table, made, paid = people(500, seed), None, None
        for _ in range(3):
            later = {"previous": made, "responses": paid} if made else {"limits": LIMITS[:2]}
            made = offer(table, 150, scale=SCALE, rounds=2, close=_ == 2, **later)
            paid = answers(table, made.offers)[["individual", "alternative"]]
        taken = listed(made.accepted).merge(
            table[table.chosen], on="individual", suffixes=("", "0")
        )
        riders = (taken.alternative == "bus") * 1 - (taken.alternative0 == "bus")
        by_group = riders.groupby(taken.group).sum().reindex(range(3), fill_value=0)
        assert [each.committed for each in made.summary.limits] == [*by_group, len(taken)]
        passed += (by_group > 6).sum()
    assert 0 < passed / (3 * runs) <= 0.07


def test_a_sample_and_both_engines_give_the_same_offers(spark, sizes):
    sizes.offer_sample_rows = 1500
    table = people(1500)
    options = {"scale": SCALE, "limits": LIMITS[:2], "max_contacts": 300, "holdout": 0.1}
    local = offer(table, 100, **options)
    assert 285 <= local.summary.contacts <= 300
    with offer(table.sample(frac=1, random_state=1), 100, engine="spark", **options) as there:
        assert listed(there.offers).to_dict("list") == listed(local.offers).to_dict("list")
        assert there.summary.limits == local.summary.limits


def test_the_contacts_that_the_summary_names_keep_the_gain():
    table = people(4000)
    everyone = offer(table, 60, scale=SCALE).summary
    few = offer(table, 60, scale=SCALE, max_contacts=everyone.contacts_for_95_percent)
    assert few.offers.individual.nunique() <= everyone.contacts_for_95_percent
    assert everyone.contacts_for_95_percent < everyone.individuals_offered / 2
    assert 0.94 < few.summary.expected_gain / everyone.expected_gain < 0.97
    left_out = min(
        set(offer(table, 60, scale=SCALE).offers.individual) - set(few.offers.individual)
    )
    assert "the least among those who are contacted" in explain(few, left_out).reason


@pytest.mark.parametrize("most", [0, 1, 37])
def test_people_who_are_alike_share_out_the_contacts(most):
    made = offer(two_modes([1.0] * 400), 30, scale=1, max_contacts=most)
    assert made.summary.individuals_offered == most


def test_contacts_and_fixed_costs_are_charged_to_the_budget():
    table = people(800)
    options = {"contact_cost": 0.05, "fixed_cost": 0.5, "max_incentive": 1.5}
    first = offer(table, 80, scale=SCALE, rounds=2, **options)
    offers, contacts = listed(first.offers), first.offers.individual.nunique()
    expected = (offers.acceptance_probability * (offers.incentive + 0.5)).sum() + 0.05 * contacts
    assert first.summary.expected_spend == pytest.approx(expected)
    assert offers.incentive.max() == 1.5 and contacts < 400
    taken = answers(table, offers)
    second = offer(table, 80, previous=first, responses=taken[["individual", "alternative"]])
    assert second.summary.committed == pytest.approx(
        (taken.incentive + 0.5).sum() + 0.05 * contacts
    )
    assert verify(second)


def test_floors_keep_money_for_their_groups():
    table = people(1500).assign(social=lambda t: t.social * np.where(t.group == 0, 0.2, 1))

    def spends(**options):
        offers = listed(offer(table, 90, scale=SCALE, **options).offers)
        return (offers.incentive * offers.acceptance_probability).groupby(offers.group).sum()

    assert spends()[0] < 5
    one = spends(group_budgets=pd.DataFrame({"group": [0], "min_spend": [30]}))
    assert one[0] == pytest.approx(30 * one.sum() / 90, rel=0.05) and one.sum() > 65
    every = spends(group_budgets=pd.DataFrame({"group": [0, 1, 2], "min_spend": 30}))
    assert every.min() > 0.9 * every.max() > 20


def test_the_hold_out_is_that_of_solve_and_gets_nothing():
    table = people(400)
    made = offer(table, 50, scale=SCALE, holdout=0.25, seed=3)
    solved = solve(table, 50, holdout=0.25, seed=3).allocation
    assert set(made.holdout.individual) == set(solved.individual[solved.holdout])
    assert not set(made.holdout.individual) & set(made.offers.individual)
    assert "hold-out" in explain(made, made.holdout.individual[0]).reason
    with pytest.raises(InputError, match="seed= cannot change"):
        offer(table, 50, previous=made, responses=made.offers.head(0), seed=4)


def test_a_posted_rate_is_the_same_for_everybody_and_is_the_baseline():
    table = people(1500)
    posted = offer(table, 100, scale=SCALE, rule="posted")
    offers, own = posted.offers, offer(table, 100, scale=SCALE).summary
    assert np.allclose(offers.incentive, posted.summary.price * offers.gain, atol=1e-6)
    assert 0.04 < posted.summary.overspend_risk <= 0.05 and verify(posted)
    assert own.posted.expected_gain == posted.summary.expected_gain
    assert own.expected_gain == pytest.approx(own.posted.expected_gain, rel=0.1)
    capped = offer(table, 100, scale=SCALE, rule="posted", limits=LIMITS[:1]).summary
    assert capped.price < posted.summary.price and max(e.risk for e in capped.limits) <= 0.05
    played = simulate(table, 100, scale=SCALE, overspend_risk=0.5)
    taken = answers(table, offer(table, 100, scale=SCALE, rule="posted", overspend_risk=0.5).offers)
    assert played.posted.honoured_spend == pytest.approx(taken.incentive.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"limits": [{"measure": "spend", "group": 1, "min": 500}]},
            r"conflict.*group=1.*the budget",
        ),
        (
            {
                "limits": [
                    LIMITS[1] | {"max": 10},
                    {"measure": "people", "alternative": "bus", "min": 20},
                ]
            },
            "conflict.*alternative=bus.*beside.*heads",
        ),
        ({"limits": [{"measure": "spend", "town": "x", "max": 5}]}, "no column town"),
        ({"limits": [{"measure": "spend", "income": "mid", "min": 5}]}, "matches nobody"),
        ({"limits": [{"measure": "spend", "individual": "*", "max": 5}]}, "at most 200 limits"),
        ({"group_budgets": pd.DataFrame({"group": [7], "max_spend": 1})}, "does not have: 7"),
        ({"rule": "paper", "max_contacts": 5}, "the paper's rule does not take max_contacts"),
        ({"rule": "posted", "contact_cost": 1}, "a posted rate does not take contact_cost"),
        ({"rule": "posted", "rounds": 2}, "a posted rate does not learn"),
        ({"max_contacts": -1}, "max_contacts must be a whole number"),
        ({"close": True}, "close=True needs both"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        offer(people(300), 60, scale=SCALE, **options)


def test_a_record_may_stand_for_people_who_answer_alone():
    survey = people(300).assign(weight=20.0)
    as_one = offer(survey, 600, scale=SCALE).summary
    made = offer(survey, 600, scale=SCALE, independent_answers=True, rounds=1)
    everyone = pd.concat(survey.assign(individual=survey.individual * 20 + k) for k in range(20))
    split = offer(everyone.drop(columns="weight"), 600, scale=SCALE).summary
    assert made.summary.expected_spend > 1.15 * as_one.expected_spend
    for name in ("expected_spend", "spend_deviation", "expected_acceptances"):
        assert getattr(made.summary, name) == pytest.approx(getattr(split, name), rel=0.01)
    unknown = survey.drop(columns="utility")
    played = simulate(unknown, 600, scale=SCALE, independent_answers=True, replications=4).rules[0]
    assert played.honoured_spend == pytest.approx(
        split.expected_spend, abs=2 * split.spend_deviation
    )

    first = made.offers.iloc[[0]]
    said = first[["individual", "alternative"]].assign(people=5)
    with warns(FAR), warns("planned as the last"):
        second = offer(survey, 600, previous=made, responses=said)
    assert second.summary.committed == pytest.approx(5 * first.incentive.item())
    assert set(second.offers.weight[second.offers.individual == first.individual.item()]) == {15}
    assert verify(second)
    with pytest.raises(InputError, match="more people than are left"):
        offer(survey, 600, previous=made, responses=said.assign(people=21))


def test_simulate_plays_the_limits_and_solves_within_them():
    table = people(600).drop(columns="utility")
    result = simulate(table, 100, scale=SCALE, limits=LIMITS[:2], rounds=2, replications=3)
    assert [each["name"] for each in result.rules[0].limits][-1] == "heads"
    assert 0 < result.rules[0].limits[-1]["value"] == result.accepted <= 70
    assert result.perfect_information.accepted <= 70 and "heads" in str(result)
