"""The pacer keeps its budget, follows a shift, and goes on from a saved state."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import InputError, Pacer, solve, solve_matrix
from tests.serving.arrivals import ARRIVALS, BUDGET, COSTS, benefits, kept, play


@pytest.fixture(scope="module")
def policy():
    return solve_matrix(benefits(ARRIVALS, 0), COSTS, BUDGET).policy()


@pytest.mark.parametrize("shift", [0.7, 1.3])
def test_it_keeps_the_gain_when_benefits_shift(policy, shift):
    today = benefits(ARRIVALS, 1) * shift
    assert kept(policy.paced(BUDGET, ARRIVALS), today) >= 0.98 > 0.9 > kept(policy, today)


def test_it_paces_ties_and_a_run_that_had_no_price():
    today = benefits(10_000, 1).round()
    for budget in (None, 10_000):
        pacer = (
            solve_matrix(benefits(10_000, 0).round(), COSTS, budget).policy().paced(10_000, 10_000)
        )
        assert kept(pacer, today, 10_000) >= 0.95


CENTS = st.integers(-50, 900)


@given(st.integers(0, 2000), st.integers(1, 50), st.lists(st.tuples(CENTS, CENTS), max_size=60))
def test_it_never_passes_the_budget(policy, budget, arrivals, costs):
    pacer, spent = policy.paced(budget / 100, arrivals), Fraction(0)
    for who, cents in enumerate(costs):
        chosen = pacer.choose(who, {k: (cent / 100, 1e6) for k, cent in enumerate(cents)})
        spent += 0 if chosen == "none" else cents[chosen]
        assert spent <= budget and (chosen != "none" or spent + min(cents) > budget)
    assert (pacer.spent, pacer.arrived) == (float(spent / 100), len(costs))


def test_the_fixed_cost_counts_and_tenths_add_up():
    table = pd.DataFrame({"cost": [0.05], "benefit": 1.0})
    pacer = solve(table, 1, fixed_cost=0.05).policy().paced(0.3, 3)
    assert [pacer.choose(who, {"a": (0.05, 9e9)}) for who in range(4)] == ["a", "a", "a", "none"]


def test_threads_share_one(policy):
    pacer, before = policy.paced(3000, 8000), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            chosen = list(pool.map(lambda who: pacer.choose(who, {"a": (1, 1e6)}), range(8000)))
    finally:
        sys.setswitchinterval(before)
    assert (chosen.count("a"), pacer.spent, pacer.arrived) == (3000, 3000, 8000)


def test_it_goes_on_from_a_saved_state(policy, tmp_path):
    pacer, today = policy.paced(2000, 2000), benefits(2000, 2) * 1.3
    play(pacer, today[:1000], 2000)
    pacer.save(tmp_path / "pacer.json")
    copies = Pacer.load(tmp_path / "pacer.json"), pickle.loads(pickle.dumps(pacer))
    wanted = play(pacer, today[1000:], 2000)
    for each in copies:
        assert (play(each, today[1000:], 2000), each.to_dict()) == (wanted, pacer.to_dict())
    assert wanted != play(policy.paced(2000, 2000), today[1000:], 2000)


def test_refusals_leave_it_as_it_was(policy):
    for arguments in ((-1, 5), (5, 0), (float("nan"), 5), (5, 2.5)):
        with pytest.raises(InputError):
            policy.paced(*arguments)
    pacer = policy.paced(10, 5)
    with pytest.raises(InputError):
        pacer.choose(1, {"a": "x"})
    assert (pacer.arrived, pacer.choose(1, {"a": (1, 99)})) == (0, "a")
