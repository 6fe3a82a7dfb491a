"""The tariff that is found: how much it gains, and that it keeps its terms and limits."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, explain, offer, verify
from tests.offers.people import SCALE, two_modes
from tests.support import needs_data, warns
from tests.tariffs import london
from tests.tariffs.towns import BANDED, NESTED, offered, published, town

# From a prototype that shares no code with the product.
LONDON = {
    "One amount": 59.1,
    "By alternative": 61.2,
    "By alternative and band": 90.8,
    "The same, for drivers only": 92.0,
    "Per km, by alternative": 91.3,
    "By alternative and band, for all users": 18.5,
}


@needs_data
@pytest.mark.parametrize("name", LONDON)
def test_londons_tariffs_keep_their_shares_of_personal_offers(name):
    found, menu = london.tariff(name), london.menu()
    assert (menu.expected_spend, menu.expected_gain) == pytest.approx((924.7, 736.4), abs=0.05)
    assert 0.998 * menu.expected_spend < found.expected_spend <= menu.expected_spend
    assert 100 * found.expected_gain / menu.expected_gain == pytest.approx(LONDON[name], abs=0.5)


def three_zones():
    random = np.random.default_rng(3)
    zone = np.arange(900) % 3
    gaps, gains = random.normal(3 + zone, 1), random.lognormal(zone / 2, 0.4)
    return two_modes(gaps, gains, zone=zone), zone, gaps, gains


@pytest.mark.parametrize("least", [0, 1.5])
@pytest.mark.parametrize("seats", [None, 12])
@pytest.mark.parametrize("budget", [40, 150, 400])
def test_rounded_amounts_are_near_the_best_of_all(budget, seats, least):
    table, zone, gaps, gains = three_zones()
    amounts = np.array([a for a in np.arange(0, 8, 0.25) if not 0 < a < least])
    odds = np.expm1(amounts[:, None] / SCALE) / (1 + np.exp(gaps / SCALE))
    chance = odds / (1 + odds)
    people, gained = (
        [each[:, zone == z].sum(axis=1) for z in range(3)] for each in (chance, chance * gains)
    )
    best = max(
        sum(gained[z][at] for z, at in enumerate(choice))
        for choice in product(range(len(amounts)), repeat=3)
        if sum(people[z][at] * amounts[at] for z, at in enumerate(choice)) <= budget
        and people[2][choice[2]] <= (seats or np.inf)
    )
    limits = [{"measure": "shifted", "zone": 2, "max": seats}] if seats else None
    terms = {"round_to": 0.25, "min_incentive": least, "overspend_risk": 0.9, "limits": limits}
    with warns("the tariff pays nobody", when=not best):
        made = offer(table, budget, scale=SCALE, rule="tariff", by="zone", **terms)
    assert 0.96 * best <= made.summary.expected_gain <= best * (1 + 1e-9)
    assert made.tariff.amount.isin(amounts).all() and made.summary.expected_spend <= budget


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"eligible": "all"},
        {"by": "default,zone", "bands": None, "per": "km"},
        {"by": None, "bands": "gain=1,3", "per": "gain"},
        {"by": None, "bands": None},
    ],
)
def test_everyone_is_offered_what_the_table_says(shape):
    table = town(1500, NESTED).table
    made = offer(table, 1500, **BANDED | shape)
    assert offered(table, made.offers) == pytest.approx(published(table, made.tariff), abs=1.1e-6)
    summary = made.summary
    assert 0.04 < summary.overspend_risk <= 0.05 and verify(made)
    assert made.tariff.expected_spend.sum() == pytest.approx(summary.expected_spend)
    assert made.tariff.expected_people.sum() == pytest.approx(summary.expected_people)
    assert summary.expected_gain < 1.01 * summary.personal.expected_gain and summary.posted is None


@pytest.mark.parametrize("round_to", [None, 0.01])
def test_with_no_risk_it_fits_even_if_everybody_moves(round_to):
    table = town(1500).table
    table.loc[table.alternative == "bike", "social"] = 0.0  # as walking: their amounts tie
    made = offer(table, 500, overspend_risk=0, round_to=round_to, **BANDED)
    assert 480 < made.offers.groupby("individual").incentive.max().sum() <= 500


def test_a_sample_finds_what_everybody_would(sizes):
    table = town(12_000).table
    settings = BANDED | {"by": "default,alternative,zone,km", "round_to": 0.05}
    whole = offer(table, 1000, **settings).summary
    sizes.offer_sample_rows = 2000
    sampled = offer(table, 1000, **settings).summary
    assert sampled.overspend_risk <= 0.05
    assert sampled.expected_gain == pytest.approx(whole.expected_gain, rel=0.015)


def test_a_posted_rate_is_the_tariff_of_one_cell_per_gain():
    table = town(1500).table
    posted = offer(table, 200, scale=SCALE, rule="posted")
    tariff = offer(table, 200, scale=SCALE, rule="tariff", per="gain")
    pd.testing.assert_frame_equal(posted.offers, tariff.offers)
    pd.testing.assert_frame_equal(posted.tariff, tariff.tariff)
    assert posted.tariff.amount.tolist() == [posted.summary.price]


def test_a_heavy_record_gets_the_published_rate():
    table = two_modes([4, 4, 14], [1, 1, 5], weight=[1, 1, 200])
    made = offer(table, 30, scale=SCALE, rule="posted")
    assert made.offers.incentive.iloc[2] * 200 > 30
    assert made.offers.incentive.tolist() == pytest.approx(
        made.summary.price * np.array([1, 1, 5]), abs=1e-5
    )


def test_a_cap_lowers_only_the_cells_that_use_it():
    table = town(4000).table
    settings = BANDED | {"by": "alternative,zone", "bands": None}
    seats = [
        {"name": "seats", "measure": "people", "alternative": "bus", "zone": "south", "max": 5}
    ]
    free, capped = (offer(table, 400, limits=each, **settings) for each in (None, seats))
    (limit,) = capped.summary.limits
    assert 0.03 < limit.risk <= 0.05 and limit.price > 0 and verify(capped)
    is_lower = capped.tariff.amount < 0.9 * free.tariff.amount
    assert capped.tariff[is_lower][["alternative", "zone"]].values.tolist() == [["bus", "south"]]
    assert capped.summary.expected_spend > 0.98 * free.summary.expected_spend


@pytest.mark.parametrize(
    "rules",
    [
        {"limits": [{"measure": "spend", "zone": "south", "per": "total", "min": 0.6}]},
        {"limits": [{"measure": "people", "alternative": "walk", "min": 60}]},
        {"limits": [{"measure": "people", "alternative": "bus", "max": 0}]},
        {"limits": [{"measure": "shifted", "alternative": "bus", "max": 0}]},
        {"limits": [{"measure": "shifted", "alternative": "bus", "max": 30}], "overspend_risk": 0},
        {"limits": [{"measure": "people", "alternative": "bus", "max": 40}], "turnover": 0.1},
        {"group_budgets": pd.DataFrame({"group": ["north"], "max_spend": [80]}), "group": "zone"},
    ],
)
@pytest.mark.parametrize("round_to", [None, 0.05])
def test_limits_hold(rules, round_to):
    settings = BANDED | {"by": "alternative,zone,km", "round_to": round_to}
    made = offer(town(3000).table, 400, **settings, **rules)
    (limit,) = made.summary.limits
    assert (limit.min or -np.inf) <= limit.value <= (np.inf if limit.max is None else limit.max)
    assert (limit.risk or 0) <= rules.get("overspend_risk", 0.05) and verify(made)
    assert (
        made.summary.expected_gain > 0.6 * made.summary.personal.expected_gain
        or "overspend_risk" in rules
    )
    assert made.summary.offers


def test_floors_that_fill_the_budget_share_it():
    floors = pd.DataFrame({"group": ["north", "south"], "min_spend": [100, 300]})
    settings = BANDED | {"by": "group,km", "group": "zone"}
    north, south = offer(town(3000).table, 400, group_budgets=floors, **settings).summary.limits
    assert south.value / north.value == pytest.approx(3, rel=0.03)


def test_a_floor_only_reserves_its_money():
    table, settings = town(3000).table, BANDED | {"group": "zone"}
    floor = pd.DataFrame({"group": ["south"], "min_spend": [300]})
    south = offer(table, 400, group_budgets=floor, **settings).summary
    assert south.limits[0].value < 150  # its cells cannot tell the zones apart
    assert south.expected_spend - south.limits[0].value < 400 - 0.85 * 300
    like = offer(table, south.expected_spend, overspend_risk=0.9, **settings).summary
    assert south.expected_gain > 0.97 * like.expected_gain


def test_personal_offers_refill_the_seats_that_others_leave_as_a_tariff_does():
    table, seats = town(3000).table, {"measure": "people", "alternative": "bus", "max": 0}
    made = offer(table, 400, scale=SCALE, limits=[seats])
    assert (made.offers.alternative == "bus").any() and made.summary.limits[0].risk <= 0.05
    assert made.summary.expected_gain == pytest.approx(made.summary.posted.expected_gain, rel=0.03)
    banned = offer(table, 400, scale=SCALE, limits=[seats | {"measure": "shifted"}])
    assert not (banned.offers.alternative == "bus").any()


def test_a_minimum_that_its_cells_cannot_reach_is_refused():
    share = [{"name": "fair", "measure": "spend", "zone": "south", "per": "total", "min": 0.9}]
    with pytest.raises(InputError, match=r"misses.*fair.*steer only by the columns in by="):
        offer(town(1500).table, 200, limits=share, **BANDED)


@pytest.mark.parametrize("shape", [BANDED, {"scale": SCALE, "rule": "posted"}])
def test_the_highest_price_is_the_marginal_cost(shape):
    table = town(2000).table
    stopped = offer(table, 1e5, max_price=0.8, **shape).summary
    less, more = (
        offer(table, share * stopped.expected_spend, overspend_risk=0.9, **shape).summary
        for share in (0.9, 1.1)
    )
    cost = (more.expected_spend - less.expected_spend) / (more.expected_gain - less.expected_gain)
    assert cost == pytest.approx(0.8, rel=0.03)


def test_the_terms_bound_what_each_person_gets():
    terms = {"round_to": 0.1, "min_incentive": 0.5, "max_incentive": 1.5, "fixed_cost": 0.2}
    table = town(2000).table
    for shape in ({}, {"per": "km"}):
        made = offer(table, 300, holdout=0.2, seed=1, **BANDED | shape, **terms)
        tenths = made.offers.incentive * 10
        assert tenths.between(5, 15).all() and np.allclose(tenths, tenths.round())
        assert not made.offers.individual.isin(made.holdout.individual).any()
        assert 0.03 < made.summary.overspend_risk <= 0.05 and verify(made)


def test_cells_with_too_few_people_are_marked():
    table = town(1500).table
    made = offer(table, 200, **BANDED | {"by": "km", "bands": "km=0,5,40,1000"})
    counts = table[table.individual.isin(made.offers.individual)].groupby("individual").km.first()
    counts = np.histogram(counts, [0, 5, 40, 1000, np.inf])[0]
    assert made.tariff.people.tolist() == counts.tolist() and 0 < counts[2] < 30
    assert made.tariff.too_few.tolist() == [False, False, True, True]
    assert made.tariff.amount.iloc[3] == 0 and "Too few to price" in str(made)


def test_explain_names_her_cells():
    table = town(600).table
    made = offer(table, 2000, eligible="all", round_to=0.05, **BANDED)
    stays = made.offers[made.offers.alternative == made.offers.default_alternative].iloc[0]
    found = explain(made, stays.individual)
    assert f"For {stays.alternative}, the tariff pays {stays.incentive:g}" in found.reason
    own = made.offers[made.offers.individual == stays.individual]
    assert found.to_frame().incentive.sum() == pytest.approx(own.incentive.sum())


@pytest.mark.parametrize("budget", [0, 1e-3, 1e8])
def test_any_budget_gives_a_sound_tariff(budget):
    with warns("the tariff pays nobody", when=0 < budget < 1):
        made = offer(town(300).table, budget, round_to=0.05, **BANDED)
    assert made.summary.overspend_risk <= 0.05 and verify(made)
    assert bool(made.summary.offers) == (budget > 1)


def test_a_tariff_for_all_users_is_closed_with_its_list_to_pay():
    table = town(500).table
    made = offer(table, 30_000, eligible="all", periods=20, fixed_cost=1, **BANDED)
    taken = made.offers[made.offers.acceptance_probability > 0.5]
    answers = {"previous": made, "responses": taken[["individual", "alternative"]]}
    with warns("far from the model"):
        closed = offer(table, close=True, **answers)
    assert closed.summary.committed == pytest.approx((20 * taken.incentive + 1).sum())
    assert closed.accepted.incentive_in_all.sum() == pytest.approx(20 * taken.incentive.sum())
    assert closed.summary.committed_gain == pytest.approx(20 * taken.gain.sum()) and verify(closed)
    with pytest.raises(InputError, match="a tariff for all users has no later round"):
        offer(table, rule="menu", **answers)
