"""A pacer keeps every cap at every moment, and steers towards minimums and ratios."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from persincent_spark import InputError, Pacer, Policy, load, solve
from tests import fuzzing
from tests.offers.people import population
from tests.serving.test_policy import from_default, one_by_one, random_table
from tests.serving.weeks import COSTS, HOURS, Caps, Week, scenarios
from tests.support import LIMITS_GAP, may_warn

pytestmark = may_warn(LIMITS_GAP, "prices cannot tell apart", "stays unspent")
LIMITS = [
    {"name": "stock", "measure": "people", "alternative": "a", "max": 90},
    {"name": "grams", "measure": "grams", "alternative": "a|b", "max": 700},
    {"name": "contacts", "measure": "shifted", "max": 330},
    {"name": "east", "measure": "spend", "group": "e", "max": 70},
]
GROUPS = pd.DataFrame({"group": ["n", "s"], "min_spend": [200, None], "max_spend": [None, 60]})


def rounded(table):
    return table.assign(cost=table.cost.abs().round(1), grams=table.grams.round(1))


def served(pacer, table):
    """The rows that it gives, in the order of arrival."""
    names = pd.Series(one_by_one(pacer, table), sorted(set(table.individual)))
    return table[table.alternative.to_numpy() == names[table.individual].to_numpy()]


def exactly(values):
    return sum(Fraction(str(each)) for each in values)


def totals_of(rows):
    def spend(group):
        return exactly(rows.cost[rows.group == group])

    return {
        "stock": (rows.alternative == "a").sum(),
        "grams": exactly(rows.grams[rows.alternative != "c"]),
        "contacts": len(rows),
        "east": spend("e"),
        "group n": spend("n"),
        "group s": spend("s"),
    }


@pytest.fixture(scope="module")
def policy():
    terms = {"explore": 0.03, "holdout": 0.05}
    run = solve(rounded(random_table(1000)), 400, limits=LIMITS, group_budgets=GROUPS, **terms)
    return Policy.from_dict(json.loads(json.dumps(run.policy().to_dict())))


def test_the_policy_names_its_runs_caps(policy):
    assert policy.limits == {"stock": 90, "grams": 700, "contacts": 330, "east": 70, "group s": 60}


@settings(max_examples=25)
@given(st.integers(0, 99), st.sampled_from([0.2, 1, 50]), st.integers(0, 40), st.integers(1, 400))
def test_no_cap_is_passed_and_the_totals_are_those_of_its_offers(
    policy, seed, factor, percent, arrivals
):
    caps = {name: round(most * percent / 100, 1) for name, most in policy.limits.items()}
    budget = 4 * percent
    pacer = policy.paced(budget, arrivals, limits=caps)
    table = rounded(random_table(250, seed))
    rows = served(pacer, table.assign(benefit=table.benefit * factor))
    totals = totals_of(rows)
    assert all(totals[name] <= Fraction(str(most)) for name, most in caps.items())
    assert pacer.used == {name: float(total) for name, total in totals.items()}
    # The floor of n shrinks with the budget, and the others may not spend it.
    assert exactly(rows.cost) - totals["group n"] + max(totals["group n"], budget / 2) <= budget
    assert pacer.spent == float(exactly(rows.cost))


def test_a_ledger_and_a_saved_file_decide_as_memory_does(policy, tmp_path):
    table = rounded(random_table(600, 3))
    early, late = table[table.individual < 300], table[table.individual >= 300]
    pacer, on_disk = policy.paced(240, 600), policy.paced(240, 600, ledger=tmp_path / "week.db")
    assert one_by_one(pacer, early) == one_by_one(on_disk, early)
    pacer.save(tmp_path / "pacer.json")
    copies = Pacer.load(tmp_path / "pacer.json"), pickle.loads(pickle.dumps(pacer)), on_disk
    wanted = one_by_one(pacer, table)
    assert len(set(one_by_one(pacer, late))) == 4
    for each in copies:
        assert (one_by_one(each, table), each.used, each.arrived) == (wanted, pacer.used, 600)


SMALL = scenarios(0.25)


@pytest.mark.parametrize(
    "name",
    [
        "Benefits 30% higher",
        "A fifth fewer arrive",
        "The same, and benefits 30% lower",
        "A daily wave, and a fifth fewer",
        "20 caps, and benefits 30% higher",
    ],
)
def test_a_short_week_keeps_most_of_the_bound(name):
    caps, shape, make = SMALL[name]
    policy, week = caps.run(shape(Week.of(0, 10_000)), arrival="hour").policy(), make(1)
    gain, stopped = caps.play(policy.paced(caps.budget, start=0, end=HOURS), week)
    assert not stopped and 0.97 <= gain / caps.bound(week) <= 1
    assert caps.play(policy, week)[0] < 0.9 * gain


def test_by_count_it_follows_the_runs_order():
    caps, week = Caps(8000, 160), Week.of(1, 8000).sorted_by_return()
    planned = Week.of(0, 8000).sorted_by_return()
    kept = [
        caps.play(caps.run(planned, **path).policy().paced(8000, 8000), week)[0] / caps.bound(week)
        for path in ({}, {"arrival": "hour"})
    ]
    assert kept[0] < 0.7 and kept[1] > 0.97


def test_after_an_outage_it_spreads_the_money_over_the_rest():
    caps, whole = Caps(4000, 80), Week.of(1, 16_000)
    late = Week(*(each[whole.hour > HOURS / 2] for each in vars(whole).values()))
    pacer = caps.run(Week.of(0, 16_000)).policy().paced(4000, start=0, end=HOURS)
    assert caps.play(pacer, late)[0] > 0.97 * caps.bound(late)


def test_times_from_the_future_and_out_of_order_do_no_lasting_harm():
    caps, week = Caps(8000, 160), Week.of(1, 8000)
    hours = np.clip(week.hour + np.random.default_rng(0).normal(0, 0.2, 8000), 0, HOURS)
    hours[100:110] = HOURS - 1
    pacer = caps.run(Week.of(0, 8000)).policy().paced(8000, start=0, end=HOURS)
    assert caps.play(pacer, Week(week.benefit, hours, week.region))[0] > 0.98 * caps.bound(week)


@pytest.mark.parametrize("order", ["shuffled", "newest first", "all at the batch's end"])
def test_batches_of_three_hours_may_come_in_any_order(order):
    caps, week = Caps(8000, 160), Week.of(1, 8000)
    batch = week.hour // 3
    within = np.random.default_rng(0).random(8000) if order == "shuffled" else -week.hour
    hours = 3 * batch + 3 if order.startswith("all") else week.hour[np.lexsort((within, batch))]
    pacer = caps.run(Week.of(0, 8000)).policy().paced(8000, start=0, end=HOURS)
    assert caps.play(pacer, Week(week.benefit, hours, week.region))[0] > 0.97 * caps.bound(week)


@pytest.mark.parametrize("ledger", [None, "week.db"])
def test_a_cap_on_each_value_holds_for_values_that_the_run_never_saw(ledger, tmp_path):
    limits = [
        {"measure": "spend", "region": "*", "alternative": "FIVE", "max": 40, "notes": "x"},
        {"name": "stock", "measure": "people", "alternative": "*", "max": 60},
    ]
    Week.of(0, 500).table().to_parquet(tmp_path / "in.parquet")
    solve(tmp_path / "in.parquet", 500, costs=COSTS, limits=limits).save(tmp_path / "run")
    policy = load(tmp_path / "run").policy()
    assert (policy.limits["spend (region=*)"], policy.limits["stock (alternative=*)"]) == (40, 60)
    pacer = policy.paced(1e4, 10, ledger=ledger and tmp_path / ledger)
    ids = iter(range(9999))

    def offers(name, *regions):
        asked = [region for region in regions for _ in range(70)]
        given = [pacer.choose(next(ids), {name: (5, 1e6)}, region=region) for region in asked]
        return given.count(name)

    assert [offers("five", *each) for each in ([3], [99], ["Nord", "NORD"], [None])] == [8] * 4
    pacer = Pacer.from_dict(pacer.to_dict())
    pacer.settle(70, 0)
    assert (offers("five", 99), offers("ten", 99), offers("new", 99, 3)) == (1, 60, 60)


def play(pacer, week):
    """The gain, and the spend by region."""
    gain, spent = 0.0, np.zeros(19)
    for who, options, hour, region in week.arrivals():
        cost, benefit = options.get(pacer.choose(who, options, at=hour, group=region), (0, 0))
        gain += benefit
        spent[region] += cost
    return gain, spent


def tilted(week):
    """Region 0 has poor customers, and region 18 good ones."""
    return week.times(np.select([week.region == 0, week.region == 18], [0.5, 1.5], 1)[:, None])


def solved(week, **bounds):
    return solve(week.table(), 10_000, costs=COSTS, group="region", **bounds)


@pytest.mark.parametrize("factor", [0.7, 1.4])
@pytest.mark.parametrize(
    "floors", [{0: 800}, dict.fromkeys(range(19), 526), dict.fromkeys(range(10), 700)], ids=len
)
def test_floors_are_kept_for_their_groups_and_cost_little(floors, factor):
    table = pd.DataFrame({"group": list(floors), "min_spend": floors.values()})
    policy = solved(tilted(Week.of(0, 10_000)), group_budgets=table).policy()
    week = tilted(Week.of(1, 10_000)).times(factor)
    gain, spent = play(policy.paced(10_000, start=0, end=HOURS), week)
    assert sum(max(each, floors.get(at, 0)) for at, each in enumerate(spent)) <= 10_000
    assert gain > 0.96 * solved(week, group_budgets=table).summary.welfare_gain


def test_a_floor_whose_group_stays_away_is_not_spent_early_by_the_others():
    table = pd.DataFrame({"group": [0], "min_spend": [4000]})
    policy = solved(Week.of(0, 10_000), group_budgets=table).policy()
    week = Week.of(1, 10_000)
    week = Week(week.benefit, week.hour, np.maximum(week.region, 1))
    gain, spent = play(policy.paced(10_000, start=0, end=HOURS), week)
    best = solve(week.table(), 6000, costs=COSTS).summary.welfare_gain
    assert spent.sum() <= 6000 and gain > 0.97 * best


def test_minimums_and_shares_are_met_nearly_and_cost_little():
    limits = [
        {"name": "poor", "measure": "spend", "group": 0, "min": 600},
        {"name": "share", "measure": "spend", "group": 18, "per": "total", "max": 0.1},
    ]
    policy = solved(tilted(Week.of(0, 10_000)), limits=limits).policy()
    week = tilted(Week.of(1, 10_000)).times(1.4)
    gain, spent = play(pacer := policy.paced(10_000, start=0, end=HOURS), week)
    assert pacer.used == {"poor": spent[0], "share": pytest.approx(spent[18] / spent.sum())}
    assert spent[0] > 0.95 * 600 and pacer.used["share"] < 0.105 and policy.limits == {}
    assert gain > 0.97 * solved(week, limits=limits).summary.welfare_gain


def test_seats_count_those_who_leave_at_every_moment():
    table = population(3000)
    limits = [{"name": "seats", "measure": "people", "alternative": "bus", "max": 5}]
    run = solve(table, 1500, limits=limits)
    pacer, arrivals = run.policy().paced(1500, 3000), from_default(table)
    rows = served(pacer, arrivals)
    net = ((rows.alternative == "bus").astype(int) - (rows.default == "bus")).cumsum()
    assert net.max() == 5 and pacer.used == {"seats": net.iloc[-1]}
    assert rows.benefit.sum() > 0.95 * run.summary.welfare_gain


@pytest.mark.parametrize("limits", [None, [{"measure": "shifted", "max": 900}]])
def test_it_never_pays_more_than_the_runs_max_price(limits):
    run = solve(Week.of(0, 2000).table(), 2000, costs=COSTS, max_price=0.6, limits=limits)
    pacer = run.policy().paced(2000, 2000)
    offers = [o.get(pacer.choose(who, o)) for who, o, *_ in Week.of(1, 2000).times(0.7).arrivals()]
    surplus = min(benefit - cost / 0.6 for cost, benefit in filter(None, offers))
    assert -run.policy().to_dict()["tolerance"] <= surplus < 0.5


def test_a_larger_cap_opens_the_offers_that_the_runs_had_no_room_for():
    limits = [{"name": "all", "measure": "spend", "max": 8}]
    policy = solve(Week.of(0, 50).table(), 100, costs=COSTS, limits=limits).policy()
    ten = {"ten": (10, 999)}
    assert policy.choose(1, ten) == policy.paced(100, 5).choose(1, ten) == "none"
    assert policy.paced(100, 5, limits={"all": 80}).choose(1, ten) == "ten"


def test_who_asks_again_gets_the_same_and_is_charged_once():
    pacer = solve(Week.of(0, 100).table(), 100, costs=COSTS).policy().paced(100, 100)
    good, poor = {1: (5, 90)}, {1: (5, 0.1)}
    ways = (17, "17", 17.0, np.int64(17), "17.0")
    assert [pacer.choose(who, good) for who in ways] == [1] * 5
    assert (pacer.choose(17, poor), pacer.choose(17, {"other": (1, 50)})) == (1, "1")
    assert (pacer.choose(18, poor), pacer.choose(18, good)) == ("none", "none")
    assert (pacer.spent, pacer.arrived) == (5, 2)
    for missing in (None, np.nan, "", " ", pd.NA):
        with pytest.raises(InputError, match="each individual's own id"):
            pacer.choose(missing, good)


@pytest.mark.parametrize("terms", [{}, {"holdout": 0.2}, {"holdout": 0.1, "explore": 0.3}])
def test_decisions_have_the_runs_propensities(terms):
    week = Week.of(0, 500)
    run = solve(week.table(), 2000, costs=COSTS, max_incentive=8, **terms)
    policy = run.policy()
    found = pd.DataFrame(policy.decide(who, options) for who, options, *_ in week.arrivals())
    wanted = run.allocation.reindex(columns=["alternative", "propensity", "holdout"])
    assert found.alternative.tolist() == wanted.alternative.tolist()
    assert found.propensity.tolist() == wanted.propensity.fillna(1).tolist()
    assert found.held_out.tolist() == wanted.holdout.eq(True).tolist()


def test_exploration_draws_among_what_is_left():
    policy = Caps(4000, 100).run(Week.of(0, 1000), explore=0.2).policy()
    pacer = policy.paced(1e6, 9000, limits={"stock": 0})
    options = {"five": (5, -1), "ten": (10, 99), "ship": (3, -1)}
    found = pd.DataFrame(pacer.decide(who, options) for who in range(9000))
    shares = found.alternative.value_counts(normalize=True)
    stated = found.groupby("alternative").propensity.agg(set).to_dict()
    assert stated == {"five": {0.066666666667}, "ship": {0.066666666667}, "none": {0.866666666667}}
    assert shares.five == pytest.approx(0.2 / 3, abs=0.008) == shares.ship


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "give arrivals, or start and end"),
        ({"arrivals": 5, "start": 0, "end": 1}, "give arrivals, or start and end"),
        ({"start": 0}, "both start and end"),
        ({"start": 5, "end": 5}, "end must be after start"),
        ({"start": 0, "end": "2026-01-05"}, "both be times"),
        ({"start": "05/01/2026", "end": "2026-01-09"}, "start must be a time, a date or a number"),
        ({"arrivals": 5, "limits": {"stok": 5}}, "no limit 'stok'.*is it stock"),
        ({"arrivals": 5, "limits": {"stock": -1}}, "must not be negative"),
        ({"arrivals": 5, "limits": {"stock": "5"}}, "needs a finite max"),
        ({"arrivals": 5, "limits": {"stock": np.nan}}, "needs a finite max"),
        ({"arrivals": 5, "limits": {"stock": (6, 5)}}, "above its max"),
        ({"arrivals": 5, "limits": LIMITS}, "must be a dict"),
        ({"arrivals": 5, "limits": {"group n": (500, None)}}, "floors add up to more"),
    ],
)
def test_bad_terms_are_refused(policy, arguments, words):
    with pytest.raises(InputError, match=words):
        policy.paced(400, **arguments)


def test_a_damaged_file_is_refused_or_still_decides(tmp_path):
    week = Week.of(0, 60)
    table = week.table().assign(use=0.5, group=week.region % 2)
    groups = pd.DataFrame({"group": [0], "min_spend": [10]})
    limits = [{"measure": "spend", "alternative": "ten", "max": 30}]
    options = {"limits": limits, "group_budgets": groups, "arrival": "hour", "redemption": "use"}
    pacer = solve(table, 90, costs=COSTS, **options).policy().paced(90, start=0, end=HOURS)
    offered = {"ten": (10, 99, 0.5)}
    for who in range(2):
        pacer.choose(who, offered, at=5, group=0)
    pacer.settle(0, 10)
    refused = 0
    for mutant, change in fuzzing.mutants(pacer.to_dict(), 2500):
        (tmp_path / "pacer.json").write_text(fuzzing.as_json(mutant))
        try:
            damaged = Pacer.load(tmp_path / "pacer.json")
            assert damaged.choose(9, offered, at=6, group=0) in ("ten", "none"), change
            damaged.settle(1, 0)
            assert damaged.used is not None
        except InputError:
            refused += 1
    assert refused > 1250
