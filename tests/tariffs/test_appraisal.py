"""Expected totals and their ranges, against people who answer by their true utilities."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, generate, offer, simulate, solve, verify
from tests.congestion.roads import assigned, defaults, on_roads, utilities
from tests.offers import true_models
from tests.offers.people import SCALE, population, two_modes
from tests.offers.test_nests_and_turnover import own_people, with_turnover
from tests.support import FAR, GREEDY_GAP, may_warn, needs_data, warns
from tests.tariffs.towns import (
    BANDED,
    NESTED,
    PLAIN,
    People,
    appraised,
    offered,
    outside_their_ranges,
    published,
    roads,
    town,
)

VALUE = 0.8
DRAWS = 300
PARTS = ("value_of_gain", "participant_surplus", "time_savings", "spend", "deadweight")
CASES = {
    "switchers": (PLAIN, BANDED),
    "all, nested": (NESTED, BANDED | {"eligible": "all"}),
    "all, turnover": (PLAIN, BANDED | {"eligible": "all", "turnover": 0.2}),
    "menus, turnover": (NESTED, {"scale": SCALE, "turnover": 0.2}),
    "switchers, congestion": (PLAIN, BANDED | {"congestion": 0.5}),
    "all, congestion, nested": (NESTED, BANDED | {"eligible": "all", "congestion": 0.5}),
    "menus, heavy congestion": (PLAIN, {"scale": SCALE, "congestion": 3}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_means_the_risk_and_the_ranges_hold(case):
    coefficients, settings = CASES[case]
    world = town(2500, coefficients)
    table, people = world.table, People(world.table)
    facilities = roads(table, settings["congestion"]) if "congestion" in settings else None
    made = offer(table, 900, value_of_welfare=VALUE, **settings | {"congestion": facilities})
    amounts = offered(table, made.offers) if made.tariff is None else published(table, made.tariff)
    draws = own_people(world, DRAWS)
    if "turnover" in settings:
        draws = with_turnover(world, draws)
    plays = [people.play(amounts, utility, facilities) for utility in draws]

    stated = made.summary.appraisal
    found = pd.DataFrame([appraised(each, VALUE) for each in plays])
    for name in PARTS:
        error = 4 * found[name].std() / np.sqrt(DRAWS) + 0.004 * found[name].mean()
        assert (getattr(stated, name) or 0) == pytest.approx(found[name].mean(), abs=error), name
    # Delays damp chance, which the risk leaves out.
    assert (0.015 if facilities is None else 0) <= (found.spend > 900).mean() <= 0.09
    misses = Counter(name for each in plays for name in outside_their_ranges(stated, each, VALUE))
    assert max(misses.values()) <= 0.09 * DRAWS, misses
    assert min(misses[name] for name in ("value_of_gain", "participant_surplus")) >= 0.01 * DRAWS
    benefits = stated.value_of_gain + stated.participant_surplus + (stated.time_savings or 0)
    assert stated.net_benefit == pytest.approx(benefits - made.summary.expected_spend)
    assert stated.benefit_cost_ratio == pytest.approx(benefits / made.summary.expected_spend)
    if facilities is not None:
        loads = [each.load_after for each in made.summary.congestion.facilities]
        assert loads == pytest.approx(np.mean(found.loads.tolist(), axis=0), abs=2)
    assert verify(made)


@needs_data
@pytest.mark.parametrize("eligible", ["switchers", "all"])
@pytest.mark.parametrize("name", ["london", pytest.param("modecanada", marks=pytest.mark.cluster)])
def test_the_ranges_hold_where_the_true_model_is_drawn_from_the_fit(name, eligible):
    survey = getattr(true_models, name)(40)
    table = survey.table(survey.fit)
    shape = {"by": "alternative", "eligible": eligible}
    budget = 5 * survey.budget
    made = offer(
        table, budget, rule="tariff", independent_answers=True, value_of_welfare=VALUE, **shape
    )
    rows = table.assign(
        amount=offered(table, made.offers), alternative=table.alternative.astype(str)
    )
    wide = rows.pivot(index="individual", columns="alternative").loc[survey.ids]
    amounts, social = (
        wide[column][survey.modes].to_numpy(float) for column in ("amount", "social")
    )
    records, random = np.arange(len(amounts))[:, None], np.random.default_rng(1)
    misses, overspent = Counter(), 0
    for _ in range(DRAWS):
        worth = amounts[:, None] - survey.losses(survey.true_coefficients(random), random)
        before, after = survey.chosen[:, None], worth.argmax(axis=2)
        played = {
            "spend": amounts[records, after].sum(),
            "gain": (social[records, after] - social[records, before]).sum(),
            "deadweight": amounts[records, after][after == before].sum(),
            "participant_surplus": worth.max(axis=2).sum(),
            "time_savings": 0,
        }
        misses.update(outside_their_ranges(made.summary.appraisal, played, VALUE))
        overspent += played["spend"] > budget
    assert len(made.summary.appraisal.intervals) == 7
    assert (made.summary.deadweight > 0) == (eligible == "all")
    assert max(misses.values()) <= 0.09 * DRAWS and 0.01 * DRAWS <= overspent <= 0.09 * DRAWS


@may_warn(FAR)
def test_in_a_later_round_the_surplus_counts_from_what_she_refused():
    table = two_modes([2.0] * 200)
    first = offer(table, 60, scale=SCALE, rounds=2, value_of_welfare=1)
    second = offer(
        table, previous=first, responses=first.offers.head(0)[["individual", "alternative"]]
    )
    refused, amount = first.offers.incentive[0], second.offers.incentive[0]
    loss = np.random.default_rng(0).logistic(2.0, SCALE, 2_000_000)
    due = 200 * np.maximum(amount - loss[loss > refused], 0).mean()
    assert second.summary.appraisal.participant_surplus == pytest.approx(due, rel=0.01)
    assert "Appraisal of this round" in str(second) and verify(second)


@cache
def commuters():
    return on_roads(generate(221_571, seed=1))


@pytest.mark.parametrize(
    ("eligible", "alpha"),
    [
        ("switchers", None),
        ("all", None),
        pytest.param("switchers", 0.15, marks=pytest.mark.cluster),
        pytest.param("all", 0.15, marks=pytest.mark.cluster),
    ],
)
def test_the_synthetic_commuters_end_within_the_ranges(eligible, alpha):
    table = commuters()
    facilities = roads(table, alpha) if alpha else None
    shape = {"by": "alternative,distance", "bands": "distance=2,5,10,20", "eligible": eligible}
    made = offer(
        table,
        1800,
        rule="tariff",
        round_to=0.01,
        congestion=facilities,
        value_of_welfare=0.1,
        **shape,
    )
    people = People(table)
    played = people.play(
        published(table, made.tariff), people.wide(table.utility, -np.inf), facilities
    )
    stated = made.summary.appraisal
    assert {
        "spend",
        "value_of_gain",
        "deadweight",
        "participant_surplus",
    } <= stated.intervals.keys()
    assert outside_their_ranges(stated, played, 0.1) == []
    assert (stated.deadweight > 0) == (eligible == "all")
    if alpha:
        today, after = np.array(
            [(f.load_before, f.load_after) for f in made.summary.congestion.facilities]
        ).T
        assert today.tolist() == facilities.capacity.tolist()
        assert (np.abs(played["loads"] - after) < 4 * np.sqrt(today - after)).all()


@pytest.mark.parametrize("settings", [{"rule": "menu", "rounds": 2}, BANDED | {"eligible": "all"}])
def test_periods_are_as_one_choice_of_so_many_times_the_size(settings):
    table = town(800).table.assign(car_km=lambda t: t.km * (t.alternative == "car"))
    larger = table.assign(**{n: 10 * table[n] for n in ("systematic_utility", "social", "car_km")})
    limits = [
        {"measure": "people", "alternative": "bus", "max": 25},
        {"measure": "car_km", "zone": "south", "max": -400},
    ]
    once = {"fixed_cost": 0.5, "limits": limits, "value_of_welfare": VALUE, **settings}
    made = offer(table, 4000, periods=10, round_to=0.05, max_incentive=4, **once | {"scale": SCALE})
    like = offer(larger, 4000, round_to=0.5, max_incentive=40, **once | {"scale": 10 * SCALE})
    assert made.offers.incentive.tolist() == pytest.approx((like.offers.incentive / 10).tolist())
    for name in ("expected_spend", "expected_gain", "expected_people", "expected_later_gain"):
        assert getattr(made.summary, name) == pytest.approx(getattr(like.summary, name), rel=1e-5)
    for name in PARTS:
        own, theirs = (getattr(each.summary.appraisal, name) for each in (made, like))
        assert own == (theirs and pytest.approx(theirs, rel=1e-5))
    values = [[each.value for each in result.summary.limits] for result in (made, like)]
    assert values[0] == pytest.approx(values[1], rel=1e-5) and verify(made)


@may_warn(GREEDY_GAP)
@pytest.mark.parametrize("settings", [{"eligible": "all"}, {"congestion": 0.5}, {"periods": 5}])
def test_simulate_plays_a_tariff_as_the_people_would(settings):
    world = town(1500)
    utility = own_people(world, 1)[0]
    table = world.table.assign(utility=utility.ravel())
    facilities = roads(table) if "congestion" in settings else None
    settings = BANDED | settings | {"congestion": facilities, "value_of_welfare": VALUE}
    settings["overspend_risk"] = 0.001
    (found,) = simulate(table, 900, **settings).rules
    played = People(table).play(
        published(table, offer(table, 900, **settings).tariff), utility, facilities
    )
    precision = 1e-6 if facilities is None else 0.03  # loads in whole people settle to about one
    for name in PARTS:
        due = appraised(played, VALUE)[name] * settings.get("periods", 1)
        assert (getattr(found.appraisal, name) or 0) == pytest.approx(due, rel=precision), name


@may_warn(GREEDY_GAP)
def test_simulate_counts_unpaid_moves_towards_limits_on_people_but_not_on_spend():
    world = town(1500)
    utility = own_people(world, 1)[0]
    table = world.table.assign(utility=utility.ravel())
    facilities = roads(table, 2)
    limits = [
        {"measure": "people", "alternative": "car", "max": 1000},
        {"measure": "spend", "max": 5000},
    ]
    settings = BANDED | {"congestion": facilities, "limits": limits, "overspend_risk": 0.001}
    (found,) = simulate(table, 900, fixed_cost=0.1, **settings).rules
    amounts = published(table, offer(table, 900, fixed_cost=0.1, **settings).tariff)
    played = People(table).play(amounts, utility, facilities)
    cars, spend = (each["value"] for each in found.limits)
    assert cars == pytest.approx(
        (played["after"] == 0).sum() - (played["before"] == 0).sum(), abs=2
    )
    assert spend == pytest.approx(found.spent)


@may_warn(GREEDY_GAP)
def test_a_simulated_net_benefit_may_reach_below_zero():
    table = town(300).table
    (found,) = simulate(table, 60, replications=3, value_of_welfare=VALUE, **BANDED).rules
    at_cost = (found.spent - found.appraisal.participant_surplus) / found.welfare_gain
    for value in at_cost * np.array([1.1, 1.2, 1.4, 1.7]):
        (found,) = simulate(table, 60, replications=3, value_of_welfare=value, **BANDED).rules
        low, high = found.appraisal.intervals["net_benefit"]
        assert (low + high) / 2 == pytest.approx(found.appraisal.net_benefit)


def test_a_published_rate_says_that_nobody_gets_over_the_budget():
    table = town(600).table
    is_far = table.individual == table[table.chosen].query("alternative == 'car'").individual.min()
    table.loc[is_far, "km"] = 1e6
    table.loc[is_far & ~table.chosen, "systematic_utility"] -= 500
    made = offer(table, 100, rule="tariff", per="km", scale=SCALE, periods=2, fixed_cost=0.1)
    again = offer(table, amounts=made.tariff, scale=SCALE, periods=2, fixed_cost=0.1)
    assert made.offers.incentive.max() == 49.95 and "Nobody gets over 49.95." in str(made)
    assert again.summary.expected_spend == pytest.approx(made.summary.expected_spend)


def test_a_delay_at_its_limit_is_stored_within_it():
    table = town(300).table
    facilities = roads(table).assign(beta=50)
    for alpha in [0.289, 0.292]:  # for which 100 * (1 + alpha) / (1 + alpha) is over 100
        steep = facilities.assign(alpha=alpha)
        amounts = pd.DataFrame(
            {"alternative": ["car", "bus", "walk", "bike"], "amount": [1e5, 0, 0, 0]}
        )
        made = offer(table, scale=SCALE, amounts=amounts, eligible="all", congestion=steep)
        assert all(99.999 < each.ratio <= 100 for each in made.summary.congestion.facilities)


def test_planning_for_the_rebound_beats_ignoring_it():
    table = town(2500).table
    facilities = roads(table, 3)
    planned = offer(table, 600, congestion=facilities, **BANDED).summary
    ignoring = offer(table, 600, **BANDED)
    felt = offer(table, scale=SCALE, amounts=ignoring.tariff, congestion=facilities).summary
    assert felt.congestion.gain_at_todays_delays == pytest.approx(ignoring.summary.expected_gain)
    assert felt.expected_gain < planned.expected_gain < ignoring.summary.expected_gain
    assert 0.04 < planned.overspend_risk <= 0.05


def test_capacities_in_another_unit_draw_a_warning():
    table = town(200).table
    with warns("today's load is over 3 times the capacity on north, south"):
        offer(table.assign(weight=50), 500, congestion=roads(table), **BANDED)


def test_a_function_may_give_the_delays():
    table = town(800).table

    def delays(loads):
        return (1 + 0.5 * (loads.load / loads.load_today) ** 4) / 1.5

    by_function, by_curves = (
        offer(table, 200, congestion=each, **BANDED) for each in (delays, roads(table))
    )
    assert by_function.summary.expected_gain == pytest.approx(
        by_curves.summary.expected_gain, rel=1e-3
    )
    assert verify(by_function)


def test_a_cap_counts_those_who_move_unpaid():
    world = town(2000)
    table, facilities = world.table, roads(world.table, 2)
    fall = [{"measure": "people", "alternative": "car", "max": -40}]
    made = offer(table, 900, scale=SCALE, congestion=facilities, limits=fall, max_price=2)
    people, amounts = People(table), offered(table, made.offers)
    plays = [people.play(amounts, each, facilities) for each in own_people(world, 100)]
    changes = [(each["after"] == 0).sum() - (each["before"] == 0).sum() for each in plays]
    assert made.summary.limits[0].value == pytest.approx(np.mean(changes), abs=2)
    assert np.mean(np.array(changes) > -40) <= 0.09 and verify(made)
    assert made.summary.limits[0].binding
    with pytest.raises(InputError, match="these limits conflict"):
        offer(table, 400, scale=SCALE, congestion=facilities, limits=fall)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rounds": 2}, "with congestion= a campaign has one round"),
        ({"holdout": 0.1}, "congestion= does not take holdout="),
        ({"rule": "paper"}, "the paper's rule does not take congestion="),
        (
            {"turnover": 0.1, "limits": [{"measure": "people", "alternative": "bus", "max": 5}]},
            "cannot be kept",
        ),
    ],
)
def test_what_congestion_cannot_plan_is_refused(settings, message):
    table = town(200).table
    with pytest.raises(InputError, match=message):
        offer(table, 50, scale=SCALE, congestion=roads(table), **settings)


@may_warn(GREEDY_GAP, "It gave up much")
@pytest.mark.parametrize("has_roads", [False, True])
def test_a_runs_appraisal_adds_up_what_each_one_gains(has_roads):
    table = population(500, weight_spread=0.3)
    is_car = table.alternative == "car"
    table = table.assign(
        facility=pd.Series("road", table.index).where(is_car), delay_cost=4.0 * is_car
    )
    facilities = roads(table) if has_roads else None
    run = solve(table, 60, round_to=0.25, margin=0.1, congestion=facilities, value_of_welfare=VALUE)
    stated, before, after = run.summary.appraisal, defaults(table), assigned(table, run.allocation)
    ratios = {f.facility: f.ratio for f in run.summary.congestion.facilities} if has_roads else {}
    then = utilities(table, ratios)
    unpaid_best = then.groupby(table.individual).max().to_numpy()
    own = (then[after.index] + after.incentive).groupby(after.individual).sum().to_numpy()
    weight = before.weight.to_numpy()
    assert stated.participant_surplus == pytest.approx(weight @ (own - unpaid_best))
    assert (stated.time_savings or 0) == pytest.approx(weight @ (unpaid_best - before.utility))
    assert stated.participant_surplus > 0 and (stated.time_savings is not None) == has_roads
    assert stated.value_of_gain == VALUE * run.summary.welfare_gain and run.verify()


def test_a_query_is_appraised_at_its_own_totals():
    run = solve(generate(3000, seed=1), 60, value_of_welfare=0.1)
    summary = run.at(budget=20).summary
    assert summary.appraisal.net_benefit == pytest.approx(
        0.1 * summary.welfare_gain - summary.spent
    )
    assert summary.appraisal.intervals["value_of_gain"] == [
        0.1 * end for end in summary.gain_interval
    ]
