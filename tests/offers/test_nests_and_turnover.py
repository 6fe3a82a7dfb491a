"""Campaigns against people whose random terms the test draws itself."""

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, offer, simulate, verify
from tests.kernels import nests
from tests.offers.people import MODES, SCALE, listed
from tests.support import slow_on_spark

NESTS, COEFFICIENTS = [1, 1, 2, 2], {1: 0.3, 2: 0.6}


class World:
    """Arrays are by individual and mode."""

    def __init__(self, size, coefficients):
        self.random = np.random.default_rng(0)
        self.coefficients = coefficients
        self.systematic = self.random.normal([2, 0, -1, -2], 1.5, (size, 4))
        self.social = -np.outer(self.random.lognormal(size=size), [2, 0.8, 0.1, 0])
        self.default = self.afresh().argmax(axis=1)
        self.table = pd.DataFrame(
            {
                "individual": np.repeat(np.arange(size), 4),
                "alternative": np.tile(MODES, size),
                "systematic_utility": self.systematic.ravel(),
                "social": self.social.ravel(),
                "chosen": np.eye(4, dtype=bool)[self.default].ravel(),
                "logit_nest": np.tile(NESTS, size),
                "logit_nest_coefficient": np.tile([coefficients[n] for n in NESTS], size),
            }
        )

    def afresh(self, who=slice(None)):
        systematic = self.systematic[who]
        terms = nests.random_terms(NESTS, self.coefficients, len(systematic), self.random)
        return systematic + SCALE * terms

    def play(self, offers, utility):
        amounts = np.zeros_like(utility)
        modes = offers.alternative.map(list(MODES).index).to_numpy(int)
        amounts[offers.individual, modes] = offers.incentive
        everyone = np.arange(len(utility))
        before, after = utility.argmax(axis=1), (utility + amounts).argmax(axis=1)
        paid = amounts[everyone, after]
        return {
            "spend": paid.sum(),
            "gain": (self.social[everyone, after] - self.social[everyone, before]).sum(),
            "deadweight": paid[before == after].sum(),
            "seats": (after == 1).sum() - (before == 1).sum(),
            "to_bus": ((after == 1) & (before != 1)).sum(),
        }


def own_people(world, draws):
    """For each individual, some draws of her utilities in which her default is her best."""
    size = len(world.default)
    found, counts = np.empty((draws, size, 4)), np.zeros(size, dtype=int)
    while len(who := np.flatnonzero(counts < draws)):
        many = np.repeat(who, 20_000 // len(who) + 1)
        utility = world.afresh(many)
        fits = utility.argmax(axis=1) == world.default[many]
        many, utility = many[fits], utility[fits]
        place = counts[many] + np.arange(len(many)) - np.searchsorted(many, many)
        found[place[place < draws], many[place < draws]] = utility[place < draws]
        counts += np.bincount(many, minlength=size)
    return found


def with_turnover(world, people):
    is_new = world.random.random(people.shape[:2]) < 0.2
    people[is_new] = world.afresh(np.nonzero(is_new)[1])
    return people


@slow_on_spark
def test_the_tabled_person_is_offered_what_the_table_says(engine):
    """This budget allows a posted rate of 1, which makes her gains her offers."""
    person = pd.DataFrame(
        {
            "alternative": list("abcde"),
            "systematic_utility": [-1, 0.3, 0.1, -0.8, -1.5],
            "social": [0.9, 0.4, 0, 1.5, 0.2],
            "chosen": [0, 0, 1, 0, 0],
            "logit_nest": [1, 0, 1, 2, 2],
            "logit_nest_coefficient": [0.49, 1, 0.49, 0.7, 0.7],
        }
    )
    table = pd.concat([person.assign(individual=number) for number in range(100)])
    settings = {"rule": "posted", "overspend_risk": 0, "round_to": 0.1, "scale": 1}
    with offer(table, 150, **settings, engine=engine) as made:
        offers = listed(made.offers).head(4)
    assert offers.incentive.tolist() == pytest.approx([0.9, 0.4, 1.5, 0.2])
    tabled = [0.1750716, 0.0803521, 0.2915451, 0.0020646]
    assert offers.acceptance_probability.tolist() == pytest.approx(tabled, abs=1e-6)


def test_nested_offers_bring_what_they_promise_and_plain_ones_do_not():
    world = World(500, COEFFICIENTS)
    people = own_people(world, 400)
    plain_table = world.table.drop(columns=["logit_nest", "logit_nest_coefficient"])
    nested, plain = (offer(table, 60, scale=SCALE) for table in (world.table, plain_table))

    def to_bus(made):
        played = pd.DataFrame([world.play(made.offers, each) for each in people])
        return played, made.offers.query("alternative == 'bus'").acceptance_probability.sum()

    played, promised = to_bus(nested)
    assert played.to_bus.mean() == pytest.approx(promised, rel=0.03)
    assert played.spend.mean() == pytest.approx(nested.summary.expected_spend, rel=0.03)
    assert 0.02 <= (played.spend > 60).mean() <= 0.08 and verify(nested)
    simulated = simulate(world.table, 60, scale=SCALE, replications=100).rules[0]
    assert simulated.honoured_spend == pytest.approx(played.spend.mean(), rel=0.04)
    played, promised = to_bus(plain)
    assert played.to_bus.mean() > 1.2 * promised


@pytest.mark.parametrize("coefficients", [COEFFICIENTS, {1: 1, 2: 1}], ids=["nested", "plain"])
def test_a_campaign_that_is_told_the_turnover_keeps_its_promises(coefficients):
    world = World(800, coefficients)
    told, untold = (offer(world.table, 150, scale=SCALE, turnover=each) for each in (0.2, 0))
    people = with_turnover(world, own_people(world, 500))
    played = pd.DataFrame([world.play(told.offers, each) for each in people])
    stated = told.summary
    assert 0.02 <= (played.spend > 150).mean() <= 0.08
    assert played.deadweight.mean() == pytest.approx(stated.deadweight, rel=0.05)
    assert played.gain.mean() == pytest.approx(stated.expected_gain, rel=0.03)
    assert played.gain.between(*stated.gain_interval).mean() >= 0.92
    assert np.mean([world.play(untold.offers, each)["spend"] > 150 for each in people]) > 0.25
    assert verify(told) and "Paid for no change" in str(told)

    simulated = simulate(world.table, 150, scale=SCALE, turnover=0.2, replications=100).rules[0]
    assert simulated.deadweight == pytest.approx(stated.deadweight, rel=0.1)
    assert simulated.overspend_frequency <= 0.1


def test_a_small_cap_counts_the_seats_that_others_give_up():
    world = World(800, COEFFICIENTS)
    cap = {"measure": "people", "alternative": "bus", "max": 3}
    made = offer(world.table, 400, scale=SCALE, limits=[cap])
    seats = np.array([world.play(made.offers, each)["seats"] for each in own_people(world, 500)])
    (limit,) = made.summary.limits
    assert limit.binding and (seats > 3).mean() == pytest.approx(limit.risk, abs=0.03)
    assert seats.mean() > -3 * seats.std()


@pytest.mark.parametrize("most", [3, 10])
def test_a_seat_cap_holds_with_turnover(most):
    """Those who seem to give up a seat may have left it already."""
    world = World(1500, COEFFICIENTS)
    cap = {"measure": "people", "alternative": "bus", "max": most}
    made = offer(world.table, 300, scale=SCALE, turnover=0.2, limits=[cap])
    people = with_turnover(world, own_people(world, 200))
    seats = np.array([world.play(made.offers, each)["seats"] for each in people])
    assert made.summary.limits[0].binding and (seats > most).mean() <= 0.05 and verify(made)


@pytest.mark.parametrize(
    "limit",
    [
        {"measure": "people", "alternative": "bus", "min": 3},
        {"measure": "people", "alternative": "car", "max": -3},
        {"measure": "gain", "alternative": "bus", "min": 3},
        {"measure": "spend", "per": "gain", "max": 3},
    ],
)
def test_limits_that_depend_on_where_people_come_from_are_refused_with_turnover(limit):
    with pytest.raises(InputError, match=r"with turnover, a limit on .* cannot be kept"):
        offer(World(50, COEFFICIENTS).table, 30, scale=SCALE, turnover=0.2, limits=[limit])


@pytest.mark.cluster
def test_three_rounds_with_turnover_keep_their_risk():
    table = World(800, COEFFICIENTS).table
    played = simulate(table, 150, scale=SCALE, turnover=0.2, rounds=3, replications=400).rules[0]
    assert played.overspend_frequency <= 0.07 and played.honoured_spend > 0.85 * 150
