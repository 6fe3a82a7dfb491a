"""The nested logit against a published table and plain simulation; and turnover likewise."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import ks_2samp

from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.models.choose import choosers_from, random_utility
from persincent_spark.kernels.models.turnover import WithTurnover
from persincent_spark.kernels.segments import Segments
from tests.kernels import nests


@dataclass
class Person:
    """Her first alternative is her default."""

    systematic: np.ndarray
    nest: np.ndarray
    coefficients: dict

    @classmethod
    def at_random(cls, random):
        size = random.integers(3, 7)
        nest = random.integers(0, 3, size)
        coefficients = {each: random.choice([0.15, 0.4, 0.75, 1.0]) for each in set(nest)}
        systematic = random.normal(0, 0.7, size)
        systematic[0] = systematic.max() - 0.1
        return cls(systematic, nest, coefficients)

    def model(self, copies=1):
        people = Segments.from_sizes(np.full(copies, len(self.nest)))
        coefficient = [self.coefficients[each] for each in self.nest]
        systematic, *of_nests = (
            np.tile(np.array(each, float), copies)
            for each in (self.systematic, self.nest, coefficient)
        )
        return random_utility(people, systematic, of_nests)

    def choosers(self):
        columns = self.model().columns(np.zeros(len(self.nest), dtype=int))
        return choosers_from(columns, lambda name: columns[name][1:, None])

    def utilities(self, random, size=120_000):
        return self.systematic + nests.random_terms(self.nest, self.coefficients, size, random)

    def offers(self, random):
        size = len(self.nest) - 1
        return random.exponential(0.8, size) * (random.random(size) < 0.8)


TABLED = Person(np.array([0.1, -1, 0.3, -0.8, -1.5]), [0, 0, 1, 2, 2], {0: 0.49, 1: 1, 2: 0.7})
TABLED_OFFERS = np.array([0.9, 0.4, 1.5, 0.2])


def choice(utilities, offers=0.0):
    return (utilities + np.append(0, offers * np.ones(utilities.shape[1] - 1))).argmax(axis=1)


def assert_frequencies(chances, choices):
    assert len(choices) > 500
    chances = chances.ravel()
    seen = np.bincount(choices, minlength=len(chances) + 1)[1:] / len(choices)
    error = np.sqrt(chances * (1 - chances) / len(choices))
    assert (np.abs(seen - chances) <= 4.5 * error + 2 / len(choices)).all()


def test_a_menu_that_was_worked_out_by_quadrature():
    chances = TABLED.choosers().accepts(TABLED_OFFERS[:, None]).ravel()
    assert chances == pytest.approx([0.1750716, 0.0803521, 0.2915451, 0.0020646], abs=1e-7)
    assert 1 - chances.sum() == pytest.approx(0.4509665, abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_random_menus_against_rejection_sampling(seed):
    random = np.random.default_rng(seed)
    person = Person.at_random(random)
    utilities = person.utilities(random)
    assert_frequencies(np.exp(person.model().log_probabilities()[1:]), choice(utilities))

    first, raised = person.offers(random), person.offers(random)
    stayers = utilities[choice(utilities) == 0]
    assert_frequencies(person.choosers().accepts(first[:, None]), choice(stayers, first))
    first /= 4
    refusers = stayers[choice(stayers, first) == 0]
    known = person.choosers().after_refusal(first[:, None])
    assert_frequencies(known.accepts(raised[:, None]), choice(refusers, first + raised))
    alone = np.where(np.arange(len(first)) == 0, 0.6, 0.0)
    assert_frequencies(known.moves_for(alone[:, None]), choice(refusers, first + alone))


@pytest.mark.parametrize("seed", range(6))
def test_draws_given_the_choice_are_those_of_rejection_sampling(seed):
    random, copies = np.random.default_rng(seed), 20_000
    person = Person.at_random(random)
    size = len(person.nest)
    rows = np.arange(copies * size)
    drawn = person.model(copies).given_choice(rows % size == 0, mix(rows.astype(np.uint64)), 1, 7)
    drawn, kept = drawn.reshape(copies, size), person.utilities(random)
    kept = kept[choice(kept) == 0]
    assert (choice(drawn) == 0).all()
    for mixture in (*np.eye(size), *np.diff(np.eye(size), axis=0), np.ones(size)):
        assert ks_2samp(drawn @ mixture, kept @ mixture).pvalue > 1e-4


def test_nests_at_one_are_the_plain_logit():
    person = Person(TABLED.systematic, TABLED.nest, dict.fromkeys(range(3), 1.0))
    chances = person.choosers().accepts(TABLED_OFFERS[:, None]).ravel()
    assert chances == pytest.approx([0.0824, 0.0797, 0.2789, 0.0051], abs=5e-5)


@pytest.mark.parametrize("seed", range(6))
def test_one_offer_is_the_best_on_a_fine_grid(seed):
    random = np.random.default_rng(seed)
    choosers = Person.at_random(random).choosers()
    for worth in (0.05, 1.0, 8.0):
        worths = np.full_like(choosers.shares(), worth)
        tried = [worths * share for share in np.linspace(0, 1, 400)]
        best = np.max([choosers.moves_for(each) * (worth - each) for each in tried], axis=0)
        found = choosers.best_raise(worths, 1)
        assert (choosers.moves_for(found) * (worth - found)).sum() >= 0.999 * best.sum()


def test_gaps_of_ten_thousand_scales():
    random = np.random.default_rng(2)
    for _ in range(100):
        person = Person.at_random(random)
        person.systematic = person.systematic + random.choice([-1e4, 0, 1e4], len(person.nest))
        offers = person.offers(random) + random.choice([0, 1e4, 2e4], len(person.nest) - 1)
        with np.errstate(all="raise", under="ignore"):
            chances = person.choosers().accepts(offers[:, None]).ravel()
        before, after = (
            nests.log_probabilities(each[None], person.nest, person.coefficients)[0, 0]
            for each in (person.systematic, person.systematic + np.append(0, offers))
        )
        assert chances.min() >= 0
        assert chances.sum() == pytest.approx(-np.expm1(after - before), abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_turnover_against_people_of_whom_some_are_drawn_again(seed):
    random = np.random.default_rng(seed)
    person = Person.at_random(random)
    surveyed, fresh = person.utilities(random), person.utilities(random)
    surveyed = surveyed[choice(surveyed) == 0]
    is_new = random.random((len(surveyed), 1)) < 0.3
    today = np.where(is_new, fresh[: len(surveyed)], surveyed)
    offers, gain = person.offers(random), random.uniform(0.5, 2, len(person.nest) - 1)
    has_refused = np.zeros((len(gain), 1), dtype=bool)
    choosers = WithTurnover(person.choosers(), 0.3, gain[:, None], np.zeros(1), has_refused)

    before, after = choice(today), choice(today, offers)
    taken = np.where(np.append(0, offers)[after] > 0, after, 0)
    chance = choosers.accepts(offers[:, None])
    assert_frequencies(chance, taken)
    outcome = choosers.outcome(offers[:, None], chance, gain[:, None])
    assert_frequencies(outcome.unmoved, np.where(before == after, taken, 0))
    gained = np.append(0, gain)[after] - np.append(0, gain)[before]
    assert outcome.gain.item() == pytest.approx(
        gained.mean(), abs=4 * gained.std() / len(today) ** 0.5
    )

    raised = person.offers(random)
    after = choice(today[taken == 0], offers + raised)
    share = np.mean(np.append(0, raised)[after] > 0)
    chance = choosers.after_refusal(offers[:, None]).accepts(raised[:, None]).sum()
    assert chance == pytest.approx(share, abs=2 / len(after) ** 0.5)
