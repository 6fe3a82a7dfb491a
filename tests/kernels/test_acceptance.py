"""The formulas against plain simulation: draw Gumbel terms, keep the draws that fit, and count."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.special import log_softmax

from persincent_spark.kernels import acceptance
from persincent_spark.kernels.models.plain import PlainChoosers
from persincent_spark.kernels.segments import Segments

SYSTEMATIC = np.array([0.3, -0.4, 0.8, -1.5, 0.0])  # the first is the default
SHARES = log_softmax(SYSTEMATIC)[1:, None]


@pytest.fixture(scope="module")
def drawn():
    return SYSTEMATIC + np.random.default_rng(1).gumbel(size=(600_000, len(SYSTEMATIC)))


def column(*values):
    return np.array(values, dtype=float)[:, None]


def choice(utilities, offers):
    return (utilities + np.append(0, offers)).argmax(axis=1)


def assert_frequencies(chances, choices):
    seen = np.bincount(choices, minlength=len(SYSTEMATIC))[1:] / len(choices)
    chances = chances.ravel()
    assert (np.abs(seen - chances) <= 4 * np.sqrt(chances * (1 - chances) / len(choices))).all()


@pytest.mark.parametrize("other", [1, 2, 3])
def test_the_papers_weight_is_the_mean_gap_given_that_the_default_beats_that_one(drawn, other):
    gaps = drawn[:, 0] - drawn[:, other]
    gaps = gaps[gaps > 0]
    weight = acceptance.expected_gap(SYSTEMATIC[:1] - SYSTEMATIC[other])[0]
    assert weight == pytest.approx(gaps.mean(), abs=4 * gaps.std() / len(gaps) ** 0.5)


def test_the_papers_weight_at_extreme_gaps():
    weights = acceptance.expected_gap(np.array([-1e4, -50, 0, 1e4]))
    assert weights == pytest.approx([1, 1, 2 * np.log(2), 1e4], rel=1e-12)


@pytest.mark.parametrize("offers", [(0.1, 0, 0, 0), (0, 1.2, 0, 0), (0, 0, 4, 0)])
def test_one_offer(drawn, offers):
    stayers = drawn[choice(drawn, [0] * 4) == 0]
    assert_frequencies(acceptance.accepts_one(SHARES, column(*offers)), choice(stayers, offers))


@pytest.mark.parametrize(
    "offers", [(0.5, 0.2, 2.5, 1), (1, 1, 1, 1), (0, 0.7, 0.7, 0), (60, 59, 61, 3)]
)
def test_menus(drawn, offers):
    stayers = drawn[choice(drawn, [0] * 4) == 0]
    chances = acceptance.accepts_from_menu(SHARES, column(*offers))
    assert_frequencies(chances, choice(stayers, offers))


def test_offers_in_turn(drawn):
    stayers, offers = drawn[choice(drawn, [0] * 4) == 0], np.array([0.4, 0.9, 2.0, 2.2])
    chances = PlainChoosers(SHARES).accepts_in_turn(offers[:, None]).ravel()
    for turn in range(1, 5):
        seen = np.mean(choice(stayers, offers * (np.arange(4) < turn)) == turn)
        assert seen == pytest.approx(chances[turn - 1], abs=2 / len(stayers) ** 0.5)


def test_the_update_after_a_refusal(drawn):
    refused, offers = np.array([0.8, 0.3, 0.0, 0.5]), np.array([1.4, 0.2, 1.5, 1.0])
    refusers = drawn[choice(drawn, refused) == 0]
    shares = acceptance.after_refusal(SHARES, refused[:, None])
    chances = acceptance.accepts_from_menu(shares, np.maximum(offers - refused, 0)[:, None])
    assert_frequencies(chances, choice(refusers, offers))


def exact_menu(systematic, offers):
    """The textbook form of the formula, in decimals that cannot overflow."""
    with localcontext(prec=60):
        v, y = ([Decimal(float(each)) for each in values] for values in (systematic, [0, *offers]))
        order = sorted(range(1, len(v)), key=lambda j: -y[j])

        def staying(s):
            pulls = ((a + max(b - s, 0)).exp() for a, b in zip(v, y, strict=True))
            return sum(a.exp() for a in v) / sum(pulls)

        chances = [Decimal(0)] * len(v)
        for at, (j, below) in enumerate(zip(order, [*order[1:], 0], strict=True)):
            pulls = {k: (v[k] + y[k]).exp() for k in order[: at + 1]}
            for k, pull in pulls.items():
                chances[k] += (staying(y[j]) - staying(y[below])) * pull / sum(pulls.values())
        return [float(each) for each in chances[1:]]


def test_gaps_of_ten_thousand_scales():
    random = np.random.default_rng(2)
    for _ in range(150):
        systematic = random.choice([-1e4, 0, 1e4], 4) + random.normal(size=4)
        offers = random.choice([0, 1e4, 2e4], 3) + random.exponential(size=3)
        shares = acceptance.log_shares(Segments.from_sizes(np.array([4])), systematic)[1:, None]
        chances = acceptance.accepts_from_menu(shares, offers[:, None]).ravel()
        assert chances == pytest.approx(exact_menu(systematic, offers), abs=1e-9)
        updated = acceptance.after_refusal(shares, offers[:, None]).ravel()
        assert updated == pytest.approx(
            log_softmax(systematic + np.append(0, offers))[1:], abs=1e-9
        )


def test_an_individuals_chances_do_not_depend_on_her_neighbours():
    random = np.random.default_rng(3)
    shares, offers = -3 - random.exponential(size=(12, 40)), random.exponential(size=(12, 40))
    for formula in (acceptance.accepts_from_menu, acceptance.after_refusal):
        alone = [formula(shares[:, [at]], offers[:, [at]]) for at in range(40)]
        assert np.array_equal(np.hstack(alone), formula(shares, offers))
