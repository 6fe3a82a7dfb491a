"""A campaign among numbered individuals, which a guest with a name joins or leaves."""

import pandas as pd
import pytest

from persincent_spark import InputError, offer, simulate, verify
from tests.offers.people import OTHER_INPUT, SCALE, answers, listed, population, two_modes
from tests.support import FAR, frame, slow_on_spark, warns

TERMS = {"scale": SCALE, "holdout": 0.2, "seed": 7}


def as_text(table):
    return listed(frame(table).astype({"individual": str}))


def with_guest(table, gain=-1.0):
    """By default the guest has nothing better than her default, and so is offered nothing."""
    guest = two_modes([0.1], gain).assign(individual="guest", utility=[0.0, -0.01])
    return pd.concat([table.astype({"individual": str}), guest], ignore_index=True)


def replies(table, made):
    offers = frame(made.offers).astype({"individual": str})
    return answers(table.astype({"individual": str}), offers)[["individual", "alternative"]]


@pytest.mark.parametrize("more", [{"max_contacts": 20}, {"rule": "paper"}])
def test_the_holdout_and_the_ties_stay(more, tmp_path):
    table = two_modes([1.0] * 120).assign(utility=0.0)
    first, second = (offer(each, 10, **TERMS, **more) for each in (table, with_guest(table)))
    assert 0 < len(first.offers) < 90
    pd.testing.assert_frame_equal(as_text(second.offers), as_text(first.offers))
    assert "ids" in second.summary.settings and "ids" not in first.summary.settings
    second.save(tmp_path / "offers")
    assert verify(tmp_path / "offers", input=with_guest(table)).ok


@slow_on_spark
@pytest.mark.parametrize("guest_in", [(1,), (2,)], ids=str)
@warns("which is over the budget", FAR)
def test_rounds_go_on_as_if_the_guest_had_never_come(engine, guest_in, tmp_path):
    table, plain, folder = population(80), None, None
    for number in (1, 2, 3):
        given = {"rounds": 2, "refit": True, **TERMS}
        if plain is not None:
            given = {"responses": replies(table, plain), "close": number == 3}
        plain = offer(table, 30, previous=plain, **given)
        path = tmp_path / f"{number}.csv"
        (with_guest(table) if number in guest_in else table).to_csv(path, index=False)
        comes_or_goes = number > 1 and (number in guest_in) != (number - 1 in guest_in)
        with warns(OTHER_INPUT, when=comes_or_goes):
            made = offer(path, 30, previous=folder, engine=engine, **given)
        made.save(folder := tmp_path / str(number))
        pd.testing.assert_frame_equal(as_text(made.offers), as_text(plain.offers))
        assert made.summary.held_out - plain.summary.held_out in (0, 1)
        assert verify(folder, engine=engine).failures == []
    assert plain.summary.accepted > 5
    pd.testing.assert_frame_equal(as_text(made.accepted), as_text(plain.accepted))


def test_a_guest_who_accepts_is_paid_after_she_has_left(tmp_path):
    table = population(40)
    first = offer(with_guest(table, 5.0), 30, scale=SCALE, rounds=2)
    yes = pd.DataFrame({"individual": ["guest"], "alternative": "bus"})
    with warns(OTHER_INPUT):
        last = offer(table, 30, previous=first, responses=yes, close=True)
    last.save(tmp_path / "last")
    assert (
        last.accepted.individual.tolist() == ["guest"] and verify(tmp_path / "last", input=table).ok
    )


def test_ids_that_lost_or_gained_their_zeros_are_refused():
    table = population(40)
    padded = table.assign(individual=table.individual.map("{:03}".format))
    nobody = pd.DataFrame({"individual": [], "alternative": []})
    for before, after in ((padded, table), (table, padded)):
        first = offer(before, 30, scale=SCALE, rounds=2)
        with pytest.raises(InputError, match=r"individual 0*(\d+) of the last .* to be 0*\1 in"):
            offer(after, 30, previous=first, responses=nobody)


def test_a_simulation_draws_the_same_answers():
    table = population(60).drop(columns="utility")
    first, second = (
        simulate(each, 20, scale=SCALE, seed=3, turnover=0.2)
        for each in (table, with_guest(table).drop(columns="utility"))
    )
    assert second.welfare_gain == pytest.approx(first.welfare_gain) and first.accepted > 0
    assert second.perfect_information_gain == pytest.approx(first.perfect_information_gain)
