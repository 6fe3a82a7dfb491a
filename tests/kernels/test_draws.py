import math
from fractions import Fraction

import numpy as np
from scipy import stats

from persincent_spark.kernels import draws
from persincent_spark.kernels.grid import exact_sums
from persincent_spark.kernels.hashing import GOLDEN, mix
from persincent_spark.kernels.segments import Segments

KEYS = mix(np.arange(60_000, dtype=np.uint64) + GOLDEN)


def test_draws_follow_their_laws():
    assert stats.kstest(draws.uniform(KEYS, 1), "uniform").pvalue > 0.001
    assert stats.kstest(draws.gumbel(KEYS, 2**64 - 1), "gumbel_r").pvalue > 0.001
    assert stats.kstest(draws.normal(KEYS, 3, (0, 1)), "norm").pvalue > 0.001


def test_seeds_and_streams_are_independent():
    samples = [draws.uniform(KEYS, seed, stream) for seed in range(4) for stream in range(4)]
    correlations = np.corrcoef(samples) - np.eye(len(samples))
    assert np.abs(correlations).max() < 4.5 / math.sqrt(len(KEYS))


def test_draws_given_a_choice_match_rejection_sampling():
    systematic, people = np.array([0.3, -1.0, 1.2]), len(KEYS) // 3
    free = systematic + np.random.default_rng(0).gumbel(size=(400_000, 3))
    for choice in range(3):
        drawn = draws.given_choice(
            np.tile(systematic, people),
            np.tile(np.arange(3) == choice, people),
            Segments.from_sizes(np.full(people, 3)),
            draws.gumbel(KEYS, choice),
        ).reshape(people, 3)
        accepted = free[free.argmax(axis=1) == choice]
        assert (drawn.argmax(axis=1) == choice).all()
        # Each utility, and the differences that set incentives.
        for contrast in (*np.eye(3), *(np.eye(3) - np.roll(np.eye(3), 1, axis=0))):
            assert stats.ks_2samp(drawn @ contrast, accepted @ contrast).pvalue > 0.001


def test_a_wildly_unlikely_choice_stays_strictly_the_best():
    systematic, chosen = np.array([900.0, -900.0, 899.0]), np.array([False, True, False])
    drawn = draws.given_choice(
        systematic, chosen, Segments.of(np.zeros(3)), np.array([9.0, -3, 40])
    )
    assert np.isfinite(drawn).all()
    kept = draws.rounded(drawn, np.full(3, drawn[1]), chosen, 3)
    assert kept[1] > max(kept[0], kept[2])
    assert np.allclose(kept, drawn, atol=0.002, rtol=0)


def test_exact_sums_are_those_of_fractions():
    rng = np.random.default_rng(1)
    values = np.append(rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500), [5e-324, 0])
    groups = rng.integers(0, 3, len(values))
    expected = {group: sum(map(Fraction, values[groups == group])) for group in range(3)}
    assert exact_sums(values, groups) == expected
