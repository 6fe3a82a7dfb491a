"""Counts over many synthetic experiments: intervals that hold, and logs that are refused."""

import numpy as np
import pytest
from scipy import stats

from persincent_spark import InputError
from persincent_spark.display import Z_95
from tests.evaluation.worlds import World, effects
from tests.support import may_warn

# Among many random experiments, some have these.
pytestmark = [
    may_warn("a few outcomes .*carry the estimate"),
    may_warn("the rarest arm has a share"),
]
TWO_ARMS = ((0.3, 0.7), (0.7, 0.3))
HONEST = {
    "small": World(150),
    "households": World(cluster=3),
    "villages": World(3000, cluster=30),
    "weighted": World(weighted=True),
    "nine arms": World(3000, ((0.3, 0.2, 0.2, 0.1, 0.1, 0.04, 0.03, 0.02, 0.01),), groups=1),
    "groups of 20": World(3000, TWO_ARMS, groups=150),
    "groups of 5": World(2000, ((0.6, 0.4),), groups=400),
    "propensities": World(tilt=0.7),
}
LOGS = [
    {"size": 600, "shares": ((0.5, 0.5),), "groups": 1},
    {},
    {"weighted": True},
    {"cluster": 3},
    {"shares": TWO_ARMS, "tilt": 0.5},  # with the propensities of the random rows, given for all
]


def count(worlds_and_seeds):
    """How many are refused; and for the others, the error in standard errors."""
    refused, errors = 0, []
    for world, seed in worlds_and_seeds:
        try:
            summary, truth = world.measure(seed)
        except InputError:
            refused += 1
        else:
            errors.append((summary.measured_gain - truth) / summary.standard_error)
    return refused, np.array(errors)


def report(name, refused, errors):
    covered = int((np.abs(errors) <= Z_95).sum())
    print(f"\n{name}: {refused} refused, {covered} of {len(errors)} cover")
    return covered


def logs(times):
    shares = np.linspace(0.6, 0.95, times)
    return [(World(**LOGS[at % len(LOGS)], targeted=each), at) for at, each in enumerate(shares)]


def test_a_few_honest_experiments_of_each_kind():
    worlds = [World(), *HONEST.values()] * 2
    refused, errors = count(zip(worlds, range(len(worlds)), strict=True))
    low, high = stats.chi2(len(worlds)).interval(0.99)
    assert refused == 0 and low < (errors**2).sum() < high


def test_the_error_is_the_spread_where_predictions_follow_the_outcomes_level():
    """Taking the shares as known would make it a fifth too large."""
    world, rng = World(1000, ((0.5, 0.5),), groups=1, slope=8), np.random.default_rng(0)
    trait, arm = np.sort(rng.normal(size=(2000, 1000))), rng.random((2000, 1000)) < 0.5
    outcome = 8 * trait + arm * effects(trait.reshape(-1, 1)).reshape(trait.shape)
    outcome += rng.exponential(1.5, trait.shape) + rng.standard_t(6, trait.shape)
    gains = 0.0
    for sign, side in ((1, arm), (-1, ~arm)):
        mean = outcome.mean(axis=1, where=side)
        distances = (outcome - mean[:, None])[:, 600:].sum(axis=1, where=side[:, 600:])
        gains += sign * (400 * mean + distances / side.mean(axis=1))
    errors = [world.measure(seed)[0].standard_error for seed in range(3)]
    assert np.mean(errors) == pytest.approx(np.std(gains), rel=0.08)


def test_a_rare_arm_always_draws_a_warning():
    """Its interval misses most where nobody served drew it, so that no outcome looks extreme."""
    for world, warns in ((HONEST["nine arms"], True), (World(), False)):
        for seed in range(3):
            assert any("rarest arm" in note for note in world.measure(seed)[0].notes) == warns


def test_a_few_targeted_logs():
    assert count(logs(len(LOGS)))[0] == len(LOGS)


def test_a_large_log_is_refused_for_a_small_targeted_part():
    """No count is 5% off, but the gain would be a third too high."""
    world = {"size": 200_000, "shares": ((0.5, 0.5),), "groups": 1, "slope": 8}
    with pytest.raises(InputError, match="no randomised experiment"):
        World(**world, targeted=0.02).measure(0)
    summary, truth = World(**world).measure(0)
    assert abs(summary.measured_gain - truth) < 3 * summary.standard_error


@pytest.mark.cluster
def test_a_thousand_intervals_cover_the_truth():
    refused, errors = count((World(), seed) for seed in range(1000))
    assert 930 <= report("three groups", refused, errors) <= 970 and refused <= 2


@pytest.mark.cluster
def test_a_thousand_awkward_experiments_are_accepted_and_covered():
    all_refused = all_covered = 0
    for name, world in HONEST.items():
        refused, errors = count((world, seed) for seed in range(1000, 1000 + 1000 // len(HONEST)))
        covered = report(name, refused, errors)
        assert covered >= stats.binom(len(errors), 0.95).ppf(0.001), name
        all_refused, all_covered = all_refused + refused, all_covered + covered
    assert 930 <= all_covered <= 970 and all_refused <= 2


@pytest.mark.cluster
def test_logs_that_are_mostly_targeted_are_refused_or_measured_rightly():
    refused, errors = count(logs(200))
    assert report("targeted logs", refused, errors) >= 0.9 * len(errors)
