from fractions import Fraction
from functools import reduce
from itertools import product
from operator import add

import numpy as np
import pytest
from scipy.stats import binom

from persincent_spark.kernels.grid import exact_sum
from persincent_spark.kernels.spend import Spend


def spend(cost, chance):
    cost, chance = np.atleast_2d(cost).astype(float), np.atleast_2d(chance)
    return Spend.of(cost, chance)


def test_sums_are_exact():
    random = np.random.default_rng(1)
    values = np.append(random.normal(size=500) * 10.0 ** random.integers(-300, 300, 500), 5e-324)
    assert exact_sum(values) == sum(map(Fraction, values))


def test_totals_do_not_depend_on_batches():
    random = np.random.default_rng(2)
    cost, chance = random.integers(0, 10**7, (3, 900)), random.uniform(0, 0.3, (3, 900))
    parts = np.split(random.permutation(900), [1, 40, 500])
    assert reduce(add, (spend(cost[:, p], chance[:, p]) for p in parts)) == spend(cost, chance)


def test_a_few_records_with_menus_against_every_outcome():
    random = np.random.default_rng(3)
    cost, chance = random.integers(1, 40, (2, 7)) * 10**6, random.uniform(0, 0.45, (2, 7))
    costs, chances = np.vstack([cost, np.zeros(7)]), np.vstack([chance, 1 - chance.sum(axis=0)])
    picks = np.array(list(product(range(3), repeat=7)))
    totals, odds = costs[picks, range(7)].sum(axis=1), chances[picks, range(7)].prod(axis=1)
    for left in (1, 30e6, 90e6 - 1, 90e6, 140e6, totals.max()):
        expected = odds[totals > left].sum()
        assert spend(cost, chance).risk(int(left)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("records", "chance"), [(20_000, 1e-4), (3000, 0.01), (500, 0.3), (400, 0.9)]
)
def test_equal_records_against_the_binomial(records, chance):
    fits = int(binom.ppf(0.95, records, chance))
    stated = spend(np.full(records, 10**6), np.full(records, chance)).risk(fits * 10**6 + 500_000)
    assert stated == pytest.approx(binom.sf(fits, records, chance), abs=0.008)


@pytest.mark.parametrize(("records", "spread"), [(30, 0.5), (150, 1), (1000, 0.3), (1000, 2.5)])
def test_weighted_records_against_simulation(records, spread):
    random = np.random.default_rng(records)
    cost = np.rint(random.lognormal(14, spread, records))
    chance = random.uniform(0, 0.1, records)
    totals = np.concatenate([(random.random((2000, records)) < chance) @ cost for _ in range(10)])
    for level in (0.05, 0.01):
        left = int(np.quantile(totals, 1 - level))
        seen = np.mean(totals > left)
        assert spend(cost, chance).risk(left) == pytest.approx(
            seen, abs=4 * (level / 20_000) ** 0.5
        )


@pytest.mark.parametrize("left", [1, 5, 20])
def test_those_who_leave_make_room_under_a_cap(left):
    """200 may take a seat and 400 may give one up, so the total is a difference of binomials."""
    cost, chance = np.repeat([[1.0, -1.0]], [200, 400], 1), np.repeat([[0.3, 0.16]], [200, 400], 1)
    leaving = np.arange(401)
    exact = binom.pmf(leaving, 400, 0.16) @ binom.sf(left + leaving, 200, 0.3)
    assert Spend.of(cost, chance).risk(left) == pytest.approx(exact, rel=0.3)
