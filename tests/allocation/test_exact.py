import json

import numpy as np
import pandas as pd
import pytest

from persincent_spark import PersincentWarning, solve, verify
from tests.allocation import oracles
from tests.allocation.oracles import choices, instance
from tests.allocation.test_cases import EXPECTED
from tests.support import CASES, DATA, UNSPENT, frame, may_warn, needs_data, slow_on_spark, warns


def assert_proven(summary, optimum):
    assert (summary["welfare_gain"], summary["gap_bound"], summary["optimal"]) == (optimum, 0, True)
    assert summary["spent"] <= summary["budget"]


@pytest.mark.parametrize("name", EXPECTED["solved"])
def test_cases(name, cli, tmp_path):
    case = EXPECTED["solved"][name]
    for expected in case["runs"]:
        flags = (*case["flags"], "--budget", expected["budget"], "--out", tmp_path, "--overwrite")
        summary = cli("solve", CASES / name, "--exact", *flags, "--json").json
        assert_proven(summary, expected["optimum"])
        assert summary["greedy"]["welfare_gain"] == expected["welfare_gain"]
        verified = cli("verify", tmp_path)
        assert verified.status == 0
        assert "Only the linear bound" in verified.out


@needs_data
@slow_on_spark
def test_london(engine):
    runs = json.loads((DATA / "london" / "expected.json").read_text())["runs"]
    for expected in runs if engine == "local" else runs[1:2]:
        run = solve(DATA / "london" / "trips.csv.gz", expected["budget"], exact=True, engine=engine)
        assert_proven(run.summary.to_dict(), expected["optimum"])
        assert verify(run).failures == []


@needs_data
def test_published_knapsacks():
    known = pd.read_csv(DATA / "knapsack" / "optima.csv")
    assert len(known) == 17
    for case in known.itertuples():
        run = solve(DATA / "knapsack" / case.file, case.budget, exact=True)
        assert_proven(run.summary.to_dict(), case.optimum)
        assert run.allocation.gain.sum() == case.optimum


@pytest.mark.parametrize(
    ("engine", "seeds"),
    [
        ("local", range(100)),
        pytest.param("local", range(100, 400), marks=pytest.mark.cluster),
        pytest.param("spark", (7, 10), marks=[pytest.mark.spark, pytest.mark.cluster]),
    ],
    indirect=["engine"],
)
@may_warn(UNSPENT)
def test_equals_brute_force(engine, seeds):
    for seed in seeds:
        table, budget = instance(seed, 5, 4), round(seed % 13 * 0.9, 1)
        round_to = (None, None, 0.5)[seed % 3]
        run = solve(table, budget, exact=True, round_to=round_to, engine=engine)
        assert_proven(run.summary.to_dict(), float(oracles.brute_force(table, budget, round_to)))
        assert verify(run).failures == []
        allocation = frame(run.allocation)
        weight = allocation.get("weight", 1)
        assert (allocation.gain * weight).sum() == pytest.approx(run.summary.welfare_gain)
        assert (allocation.incentive * weight).sum() == pytest.approx(run.summary.spent)
        assert (
            run.summary.shifted == (allocation.alternative != allocation.default_alternative).sum()
        )
        if engine == "spark":
            assert choices(run) == choices(solve(table, budget, exact=True, round_to=round_to))


@pytest.mark.parametrize("seed", range(6))
def test_equals_highs_on_larger_tables(seed):
    table = instance(seed, 150, 6, decimals=(1, 4)[seed % 2])
    summary = solve(table, 77.7, exact=True).summary
    assert summary.optimal
    assert summary.welfare_gain == pytest.approx(oracles.highs(table, 77.7, integer=True), abs=1e-6)


def subset_sum(costs):
    return pd.DataFrame(
        {"individual": range(len(costs)), "alternative": "x", "cost": costs, "benefit": costs}
    )


@pytest.mark.parametrize(
    ("limit", "stopped_by"),
    [({"memory_limit": 8}, "memory limit"), ({"time_limit": 0}, "time limit")],
)
def test_a_hard_input_stops_at_the_limits(limit, stopped_by):
    costs = 2 * np.random.default_rng(0).integers(10**11, 10**12, 200)
    budget = int(costs.sum()) // 4 * 2 + 1
    with pytest.warns(PersincentWarning, match=stopped_by):
        run = solve(subset_sum(costs), budget, exact=True, **limit)
    summary = run.summary
    assert (summary.optimal, summary.search["stopped_by"]) == (False, stopped_by)
    assert summary.search["states"] * 32 < 8 * 2**20
    assert summary.greedy.welfare_gain <= summary.welfare_gain <= budget
    assert budget - 1 <= summary.welfare_gain + summary.gap_bound <= budget + 1
    assert verify(run).ok


@pytest.mark.parametrize("limit", ["moves", "memory"])
@warns("the search was stopped", UNSPENT)
def test_a_search_cut_short_still_bounds_the_optimum(limit, sizes):
    short = 0
    for seed in range(120):
        if limit == "moves":
            sizes.exact_moves = 1 + seed % 3
        table, budget = instance(seed, 5, 4), seed % 9 + 0.9
        memory = 0.0003 if limit == "memory" else None
        summary = solve(table, budget, exact=True, memory_limit=memory).summary
        best = float(oracles.brute_force(table, budget))
        assert summary.greedy.welfare_gain <= summary.welfare_gain <= best
        assert best <= summary.welfare_gain + summary.gap_bound + 1e-12
        short += not summary.optimal
    assert short > 10


def test_more_ties_than_the_driver_takes_are_still_proven(sizes):
    sizes.exact_moves = 100
    run = solve(subset_sum(np.tile([10, 15, 35], 2000)), 30_027, exact=True)
    assert_proven(run.summary.to_dict(), 30_025)


def test_an_optimum_that_buys_nothing_verifies():
    assert verify(solve(CASES / "commuters.csv", 0.1, exact=True)).failures == []


def test_unsupported_combinations_are_refused():
    with pytest.warns(PersincentWarning, match="no effect without exact=True"):
        solve(CASES / "commuters.csv", 1, time_limit=3)
