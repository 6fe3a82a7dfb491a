from fractions import Fraction

import numpy as np
import pytest

from persincent_spark.kernels import hull
from persincent_spark.kernels.segments import Segments
from tests.allocation import oracles


def walk(people, cost, gain):
    name = np.arange(people.rows)
    start = hull.cheapest(people, cost, gain, name)
    return start, hull.lp_extremes(people, cost, gain, name, start)


@pytest.mark.parametrize(("wraps", "peels"), [(12, 16), (1, 16), (1, 1), (2, 2)])
def test_wrapping_peeling_and_the_stack_all_give_the_hull(wraps, peels, sizes):
    sizes.wrap_rounds = wraps
    sizes.peel_rounds = peels
    rng = np.random.default_rng(5)
    people = Segments.from_sizes(rng.integers(1, 60, 80))
    cost = rng.integers(0, 40, people.rows)
    gain = cost * (80 - cost) // 8 - rng.integers(0, 3, people.rows)
    gain[people.starts[::3]] += 150  # one point that undoes a long chain, link by link
    start, steps = walk(people, cost, gain)
    for who in range(len(people)):
        rows = np.flatnonzero(people.owner == who)
        chain = oracles.hull([(Fraction(int(cost[r])), int(gain[r]), r) for r in rows])
        hers = steps.owner == who
        assert [start[who], *steps.row[hers]] == [row for *_, row in chain]
        assert steps.rank[hers].tolist() == list(range(1, len(chain)))


def test_a_long_hull_keeps_every_point():
    cost = np.random.default_rng(1).permutation(100_000)
    _, steps = walk(Segments.from_sizes(np.array([len(cost)])), cost, cost * (200_000 - cost))
    assert np.array_equal(cost[steps.row], np.arange(1, len(cost)))


def test_rounding_never_puts_a_later_step_first():
    rng = np.random.default_rng(2)
    people = Segments.from_sizes(np.full(500, 30))
    cost = rng.integers(0, 40, people.rows) + rng.integers(1, 3, people.rows) * 6 * 10**14
    cost[people.starts] = 0
    _, steps = walk(people, cost, cost * 3 // 2 + rng.integers(-1, 2, people.rows))
    assert (np.diff(steps.slope)[steps.rank[1:] > 1] <= 0).all()
