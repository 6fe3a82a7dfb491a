"""One guest among numbered customers makes every id text. Nobody else's draws may change."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import InputError, PersincentWarning, Policy, apply_price, load, solve
from persincent_spark.engines import arrays
from persincent_spark.kernels.streams import ID_KINDS
from persincent_spark.serving.scalars import hash_id
from persincent_spark.tables.ids import id_hashes
from tests.support import FAULTS, frame, slow_on_spark, warns

MONDAY, TUESDAY = FAULTS / "monday.csv", FAULTS / "tuesday.csv"
TRIAL = {"budget": 150, "holdout": 0.2, "seed": 7}
# What release 99eca35 made of tuesday.csv with TRIAL. It hashed every id as text.
STORED = Path(__file__).parent / "text_holdout"


def held_out(allocation):
    table = frame(allocation)
    return set(table.individual[table.holdout].astype(str)) - {"guest1"}


def paid(allocation):
    table = frame(allocation)
    return set(table.individual[table.incentive > 0].astype(str))


def equals(size=120):
    """Customers whose offers are all tied."""
    ids = np.arange(size) - 5
    return pd.DataFrame({"individual": ids, "alternative": "voucher", "cost": 1.0, "benefit": 2.0})


def with_guest(table):
    guest = table.iloc[:1].assign(individual="guest", benefit=0.01)
    return pd.concat([table.astype({"individual": str}), guest], ignore_index=True)


@slow_on_spark
def test_a_guest_comes_and_goes_and_the_holdout_stays(cli, engine, tmp_path):
    flags = ["--budget", 150, "--holdout", 0.2, "--seed", 7, "--engine", engine, "--json"]
    days = {"monday": MONDAY, "tuesday": TUESDAY, "wednesday": MONDAY}
    previous = []
    for day, table in days.items():
        summary = cli("solve", table, *flags, *previous, "--out", tmp_path / day).json
        assert not any((summary["changes"] or {}).values())
        previous = ["--previous", tmp_path / day]
    assert cli("verify", tmp_path / "tuesday", "--engine", engine).status == 0
    runs = [*(load(tmp_path / day) for day in days), solve(TUESDAY, **TRIAL)]
    held = held_out(runs[0].allocation)
    assert len(held) == 37
    for run in runs:
        assert held_out(run.allocation) == held and not paid(run.allocation) & held


def test_all_that_follows_from_a_run_keeps_its_holdout(tmp_path):
    held = held_out(solve(MONDAY, **TRIAL).allocation)
    for solved, served in ((TUESDAY, MONDAY), (MONDAY, TUESDAY)):
        solve(solved, **TRIAL).save(tmp_path / solved.stem)
        run = load(tmp_path / solved.stem)
        run.at(budget=50).save(tmp_path / "less", overwrite=True)
        less = load(tmp_path / "less")
        assert less.verify().ok and held_out(less.allocation) == held
        assert held_out(apply_price(served, run)) == held
        policy = Policy.from_dict(json.loads(json.dumps(run.policy().to_dict())))
        assert held_out(policy.apply(served)) == held
        for kind in (int, str, float, np.int32):
            refused = (n for n in range(200) if policy.choose(kind(n), {"a": (1, 99)}) == "none")
            assert set(map(str, refused)) == held
        assert "hold-out" in run.explain(int(min(held))).reason


def test_a_blank_id_makes_floats_of_the_others_and_changes_nothing():
    table = pd.read_csv(MONDAY).assign(individual=lambda t: t.individual + 10**12)
    first = solve(table, **TRIAL)
    with pytest.warns(PersincentWarning, match="set aside"):
        blank = pd.concat([table, table.iloc[:1].assign(individual=np.nan)])
        second = solve(blank, **TRIAL, drop_invalid=True, previous=first)
    assert second.allocation.holdout.tolist() == first.allocation.holdout.tolist()
    assert second.changes.empty


@slow_on_spark
@pytest.mark.parametrize("seed", [None, 3])
def test_ties_go_to_the_same_individuals(engine, seed):
    first = solve(equals(), 30, seed=seed)
    second = solve(with_guest(equals()), 30, seed=seed, previous=first, engine=engine)
    assert paid(second.allocation) == paid(first.allocation) and frame(second.changes).empty
    if seed is None:
        assert paid(second.allocation) == set(map(str, range(-5, 25)))


@pytest.mark.parametrize(
    "more",
    [
        {"exact": True},
        {"curve_to": 40},
        {"limits": [{"measure": "shifted", "max": 20}]},
        {"group_budgets": pd.DataFrame({"group": ["a"], "max_spend": [4]})},
    ],
    ids=lambda more: next(iter(more)),
)
def test_every_solver_serves_the_same_ties(more, tmp_path):
    table = equals().assign(group=np.tile(["a", "b"], 60))
    first, second = solve(table, 30, **more), solve(with_guest(table), 30, **more)
    assert paid(second.allocation) == paid(first.allocation) != set()
    second.save(tmp_path / "run")
    assert load(tmp_path / "run").verify(input=with_guest(table)).ok


def test_padded_ids_keep_their_order_and_names_need_no_new_format():
    padded = equals().assign(individual=[f"{n:03}" for n in range(120)])
    assert paid(solve(padded, 30).allocation) == set(padded.individual[:30])
    named = solve(padded.assign(individual="c" + padded.individual), 30).summary
    assert "ids" not in named.settings


def test_a_policy_made_among_names_holds_out_numbers_as_any_run_does():
    run = solve(equals().assign(individual=lambda t: "c" + t.individual.astype(str)), **TRIAL)
    assert held_out(run.policy().apply(TUESDAY)) == held_out(solve(MONDAY, **TRIAL).allocation)


@warns("steps cost exactly this price")
def test_a_stored_run_and_its_policy_keep_their_holdout():
    run, policy = load(STORED / "run"), Policy.load(STORED / "policy.json")
    held = held_out(run.allocation)
    assert held != held_out(solve(MONDAY, **TRIAL).allocation)
    assert run.verify(input=TUESDAY).ok and run.policy() == policy
    assert "hold-out" in run.explain(min(held), input=TUESDAY).reason
    for table in (MONDAY, TUESDAY):
        assert held_out(policy.apply(table)) == held_out(apply_price(table, run)) == held
        assert held_out(solve(table, **TRIAL, text_ids=True).allocation) == held
    assert {str(n) for n in range(200) if policy.choose(n, {"a": (1, 99)}) == "none"} == held


@warns("held out may now be paid")
def test_a_series_that_began_with_text_ids_goes_on_with_its_holdout(tmp_path):
    previous = STORED / "run"
    held = held_out(load(previous).allocation)
    for day, table in enumerate((TUESDAY, MONDAY, TUESDAY)):
        with pytest.warns(PersincentWarning, match="this run keeps it"):
            solve(table, **TRIAL, previous=previous).save(previous := tmp_path / str(day))
        assert held_out(load(previous).allocation) == held and load(previous).verify().ok
    anew = TRIAL | {"seed": 8}
    assert held_out(solve(TUESDAY, **anew, previous=previous).allocation) == held_out(
        solve(MONDAY, **anew).allocation
    )


def test_text_ids_after_numbers_say_that_they_draw_anew():
    with pytest.warns(PersincentWarning, match="draws another one"):
        solve(TUESDAY, **TRIAL, text_ids=True, previous=solve(MONDAY, **TRIAL))


@given(st.integers(-(2**63), 2**63 - 1) | st.sampled_from([0, -(2**63), 2**63 - 1]))
def test_an_integer_and_its_text_are_one_id(number):
    (hashed,) = arrays.hashes(pa.array([number]))
    for kind in ("integer", "mixed"):
        assert id_hashes(pa.array([str(number), "guest"]), kind)[0] == hashed
        assert hash_id(str(number), kind) == hash_id(number, kind) == hashed


@pytest.mark.parametrize("kind", ID_KINDS)
def test_other_spellings_are_ids_of_their_own(kind):
    texts = ["007", "+7", "-0", "7\n", " 7", "7.00", "1e3", "٧", "-", str(2**63), "9" * 30]
    hashed = arrays.hashes(pa.array(texts)).tolist()
    assert id_hashes(pa.array(texts), kind).tolist() == hashed
    assert [hash_id(text, kind) for text in texts] == hashed


def test_ids_that_pandas_wrote_as_floats_keep_the_hold_out(tmp_path):
    monday = pd.read_csv(MONDAY)
    monday.assign(individual=monday.individual * 1.0).to_csv(path := tmp_path / "floats.csv")
    run, due = solve(MONDAY, **TRIAL), held_out(solve(MONDAY, **TRIAL).allocation)
    for found in (solve(path, **TRIAL).allocation, run.policy().apply(path)):
        assert held_out(found) == {f"{each}.0" for each in due}
    assert {run.policy().choose(f"{each}.0", {"voucher": (1, 99)}) for each in due} == {"none"}


@slow_on_spark
@pytest.mark.parametrize("form", ["{}.0", "{:05}"])
def test_respelt_ids_are_not_matched_with_the_previous_run(form, engine):
    monday = pd.read_csv(MONDAY)
    tuesday = monday.assign(individual=monday.individual.map(form.format))
    with pytest.raises(InputError, match="of the previous run seems to be"):
        solve(tuesday, **TRIAL, previous=solve(monday, **TRIAL), engine=engine)


def test_a_forgotten_seed_is_the_previous_runs():
    monday = solve(MONDAY, **TRIAL)
    tuesday = solve(MONDAY, 150, holdout=0.2, previous=monday)
    assert held_out(tuesday.allocation) == held_out(monday.allocation)
    for terms in ({}, {"holdout": 0.1}, {"holdout": 0.2, "seed": 8}):
        with pytest.warns(PersincentWarning, match="held out may now be paid.*seed=7"):
            solve(MONDAY, 150, previous=monday, **terms)
