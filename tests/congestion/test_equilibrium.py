"""Plans with congestion, against best responses and optima worked out outside the product."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest

from persincent_spark import InputError, PersincentWarning, RunError, generate, solve
from tests.congestion import roads
from tests.congestion.roads import at_capacity, check_equilibrium, on_roads, small_town
from tests.support import CONGESTION_GAP, frame, may_warn, warns

pytestmark = [
    pytest.mark.usefixtures("short_search"),
]
MORE = int(os.environ.get("FUZZ_TIMES", "1"))
TERMS = [
    {},
    {"margin": 0.2},
    {"round_to": 0.25},
    {"max_incentive": 1.5, "fixed_cost": 0.1},
    {"margin": 0.05, "round_to": 0.1, "seed": 3},
]
SEATS = {"measure": "people", "alternative": "rail|bus", "group": "*"}


@may_warn(CONGESTION_GAP)
@pytest.mark.parametrize("seed", range(40 * MORE))
def test_nobody_regrets_her_alternative(seed):
    size = (3, 20, 150, 1000)[seed % 4]
    table, facilities = small_town(seed, size, weights=seed % 3 == 0, ties=seed % 7 == 0)
    budget = (0, size / 20, size / 4, size, None, size / 8, 20 * size)[seed // 2 % 7]
    run = solve(table, budget, congestion=facilities, **TERMS[seed % 5])
    check_equilibrium(run, table, facilities)
    assert run.summary.welfare_gain >= 0
    assert run.verify().failures == []


@may_warn(CONGESTION_GAP)
@pytest.mark.parametrize("seed", range(5 * MORE))
def test_limits_hold_at_the_true_loads(seed):
    size = (120, 40)[seed % 2]
    table, facilities = small_town(seed, size, weights=seed % 3 == 0)
    limits = [
        SEATS | {"max": size / 40},
        {"measure": "shifted", "max": size / 4},
        {"measure": "spend", "group": "zone0", "per": "total", "min": 0.6},
        {"measure": "delay_cost", "alternative": "bike", "max": size / 3},
    ]
    groups = pd.DataFrame({"group": ["zone0"], "max_spend": [size / 7]}) if seed % 4 == 2 else None
    options = {"limits": limits, "group_budgets": groups, **TERMS[seed % 5]}
    run = solve(table, size / 4, congestion=facilities, **options)
    before, after = check_equilibrium(run, table, facilities)
    assert run.verify().failures == []

    def total(rows, values):
        return (values * rows.get("weight", 1.0)).groupby(rows.group).sum()

    riders, biking = (
        total(after, of(after)) - total(before, of(before))
        for of in (
            lambda rows: rows.alternative.isin(["rail", "bus"]),
            lambda rows: rows.delay_cost * (rows.alternative == "bike"),
        )
    )
    is_paid = after.incentive > 0
    spent = total(after, after.incentive + options.get("fixed_cost", 0) * is_paid)
    assert riders.max() <= size / 40 + 1e-9 and biking.sum() <= size / 3 + 1e-9
    assert total(after, is_paid).sum() <= size / 4 + 1e-9
    assert spent["zone0"] >= 0.6 * spent.sum() - 1e-9
    assert groups is None or spent["zone0"] <= size / 7 + 1e-9
    assert size < 100 or (any(each.binding for each in run.summary.limits) and spent.sum() > 0)


def test_limits_that_conflict_or_find_no_plan():
    table, facilities = small_town(1, 40)
    with pytest.raises(InputError, match="cannot all hold"):
        solve(table, 1, congestion=facilities, limits=[SEATS | {"min": 5}])
    jam = {"facility": "line0", "capacity": 0.1, "other_load": 0, "alpha": 1, "beta": 60}
    steep = pd.concat([facilities[facilities.facility != "line0"], pd.DataFrame([jam])])
    riders = {"measure": "people", "facility": "line0", "min": 5}
    with pytest.raises(RunError, match="no plan was found that keeps the limits"):
        solve(table, 500, congestion=steep, limits=[riders])


@may_warn(CONGESTION_GAP)
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_covers_every_plan_with_the_same_loads(seed):
    table, facilities = small_town(seed, 5)
    run = solve(table, budget := 4, congestion=facilities)
    before, after = check_equilibrium(run, table, facilities)
    loads = roads.loads_of(after, facilities)
    ratios = roads.ratios_at(loads, roads.loads_of(before, facilities), facilities)
    utility = roads.utilities(table, ratios)
    cost = (utility.groupby(table.individual).transform("max") - utility).to_numpy()
    plans = np.array(list(itertools.product(*table.groupby("individual").indices.values())))
    uses = table.facility.to_numpy(object, na_value="")[plans][..., None] == loads.index.to_numpy()
    fits = (uses.sum(axis=1) == loads.to_numpy()).all(axis=1) & (cost[plans].sum(axis=1) <= budget)
    unpaid = table.social.where(cost == 0).groupby(table.individual).transform("max")
    is_open = (table.social >= unpaid) | (cost == 0) | table.index.isin(after.index)
    fits &= is_open.to_numpy()[plans].all(axis=1)  # nobody is paid to lower welfare
    best = table.social.to_numpy()[plans[fits]].sum(axis=1).max() - before.social.sum()
    assert -1e-9 <= best - run.summary.welfare_gain <= run.summary.gap_bound + 1e-9


@pytest.mark.parametrize(
    "options", [{}, {"round_to": 0.1, "margin": 0.1}, {"limits": [SEATS | {"max": 3}]}]
)
def test_without_any_delay_it_is_the_plain_run(options):
    table, facilities = small_town(3, 300, weights=True, ties=not options)
    plain = solve(table, 80, **options)
    run = solve(table, 80, congestion=facilities.assign(alpha=0), **options)
    pd.testing.assert_frame_equal(run.allocation, plain.allocation, check_exact=True)
    pd.testing.assert_frame_equal(run.curve, plain.curve, check_exact=True)
    for name in ("spent", "welfare_gain", "gap_bound", "split_item", "steps", "limits", "shifted"):
        assert getattr(run.summary, name) == getattr(plain.summary, name)
    check_equilibrium(run, table, facilities.assign(alpha=0))
    assert run.verify() and run.explain(7) == plain.explain(7)


@pytest.fixture(scope="module")
def commuters():
    return on_roads(generate(221_571, seed=1))


@pytest.mark.parametrize(
    ("alpha", "prototype"),
    [
        (0.15, 21_656),
        pytest.param(0.5, 17_736, marks=pytest.mark.cluster),
        pytest.param(1, 15_607, marks=pytest.mark.cluster),
    ],
)
def test_the_gains_on_the_synthetic_commuters(alpha, prototype, commuters):
    run = solve(commuters, 1800, congestion=(facilities := at_capacity(commuters, alpha)))
    check_equilibrium(run, commuters, facilities)
    found = run.summary.congestion
    assert run.summary.welfare_gain >= 0.99 * prototype and found.settled
    assert found.greedy_promises == pytest.approx(25_750, abs=1)
    assert found.greedy_keeps < 0.01 * found.greedy_promises and found.gain_from_prices > 0


def test_what_the_plain_incentives_keep():
    """With a margin some receivers stay, and plain averaging of the loads finds how many."""
    people = generate(20_000, seed=2)
    table = on_roads(people, people.individual * 0)
    facilities, plain = at_capacity(table, 0.5), solve(table, 400, margin=0.2).allocation
    offered = roads.assigned(table, plain).incentive.reindex(table.index, fill_value=0.0)
    loads = today = roads.loads_of(before := roads.defaults(table), facilities)
    for step in range(60):
        worth = roads.utilities(table, roads.ratios_at(loads, today, facilities)) + offered
        rows = table.loc[worth.groupby(table.individual).idxmax()]
        loads = loads + (roads.loads_of(rows, facilities) - loads) / (2 + step)
    found = solve(table, 400, margin=0.2, congestion=facilities).summary.congestion
    kept = rows.social.sum() - before.social.sum()
    assert 0.05 * found.greedy_promises < kept < 0.9 * found.greedy_promises
    assert found.greedy_keeps == pytest.approx(kept, abs=0.02 * found.greedy_promises)


def test_a_search_that_is_cut_short_still_gives_an_equilibrium(sizes):
    table, facilities = small_town(2, 3000)
    whole = solve(table, 600, congestion=facilities).summary
    sizes.fixed_point_iterations = 2
    with pytest.warns(PersincentWarning, match=r"did not settle in \d+ iterations.* up to \d"):
        run = solve(table, 600, congestion=facilities)
    check_equilibrium(run, table, facilities)
    assert whole.congestion.settled and 0 < run.summary.welfare_gain < whole.welfare_gain
    assert "did not settle" in str(run) and run.verify()


@warns("the loads did not settle")
def test_a_plan_that_would_jam_a_facility_is_cut_back():
    table, facilities = small_town(4, 200)
    facilities.loc[4:, ["capacity", "alpha", "beta"]] = 12, 1, 30
    for budget in (400, None):
        check_equilibrium(run := solve(table, budget, congestion=facilities), table, facilities)
        assert run.verify() and run.summary.welfare_gain > 0


def test_row_order_batches_and_kernels_change_nothing(sizes):
    table, facilities = small_town(5, 1000, weights=True)
    run = solve(table, 250, congestion=facilities, kernel="numpy")
    sizes.batch_rows = 1000
    shuffled = table.sample(frac=1, random_state=0)
    other = solve(shuffled, 250, congestion=facilities, kernel="compiled")
    pd.testing.assert_frame_equal(run.allocation, other.allocation, check_exact=True)
    assert run.summary.congestion == other.summary.congestion
    assert run.summary.gap_bound == other.summary.gap_bound


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (400, {"margin": 0.1, "plan": "blocks"}),
        pytest.param(400, {"plan": "window", "max_incentive": 2}, marks=pytest.mark.cluster),
        pytest.param(150, {"limits": [SEATS | {"max": 3}]}, marks=pytest.mark.cluster),
        pytest.param(150, {"alpha": 0}, marks=pytest.mark.cluster),
    ],
)
def test_the_same_on_spark(size, options, spark, tmp_path):
    table, facilities = small_town(6, size, weights=True)
    table.to_parquet(path := tmp_path / "in.parquet")
    options = dict(options)
    options["congestion"] = facilities.assign(alpha=options.pop("alpha", facilities.alpha))
    local = solve(path, size / 4, **options | {"plan": "auto"}, engine="local")
    with solve(path, size / 4, **options, engine="spark", partitions=2) as run:
        there = frame(run.allocation, "individual")
        pd.testing.assert_frame_equal(there, frame(local.allocation), check_dtype=False)
        assert run.summary.congestion == local.summary.congestion
        assert run.summary.gap_bound == local.summary.gap_bound
        assert "margin" in options or run.verify()


def three_roads(size=1000):
    """Weighted people, of whom many are nearly indifferent."""
    rng = np.random.default_rng(0)
    zone, weight = rng.integers(0, 3, size), rng.integers(1, 5, size)
    own = pd.DataFrame({"individual": range(size), "weight": weight, "group": zone})
    modes = ("car", 1, 5, zone.astype(str)), ("bus", 0, 1, "line"), ("bike", -1, 0, None)
    parts = (
        own.assign(alternative=name, utility=rng.normal(mean, 2, size), facility=on).assign(
            social=-kg * rng.uniform(0.5, 1.5, size), delay_cost=rng.uniform(1, 4, size)
        )
        for name, mean, kg, on in modes
    )
    facilities = pd.DataFrame({"facility": [*"012", "line"], "capacity": size / 2, "alpha": 0.5})
    return pd.concat(parts, ignore_index=True), facilities


@pytest.mark.parametrize(
    ("tight", "loose"),
    [
        ({"max_incentive": 0.3, "round_to": 0.1}, {"max_incentive": 0.3}),
        ({"max_incentive": 0.6, "round_to": 0.1, "margin": 0.2}, {"max_incentive": 0.4}),
        pytest.param(
            {"limits": [{"measure": "spend", "group": 0, "max": 0}]},
            {"limits": [{"measure": "spend", "group": 0, "max": 1}]},
            marks=pytest.mark.cluster,
        ),
    ],
)
def test_terms_that_leave_no_room_for_a_miss_still_give_a_plan(tight, loose):
    table, facilities = three_roads()
    run, other = (solve(table, 250, congestion=facilities, **each) for each in (tight, loose))
    check_equilibrium(run, table, facilities)
    assert run.summary.welfare_gain > 0.8 * other.summary.welfare_gain > 0


@warns(CONGESTION_GAP)
def test_a_small_cap_on_participants_still_gives_a_plan():
    table = on_roads(generate(600, seed=1))
    facilities, limits = at_capacity(table, 0.5), [{"measure": "shifted", "max": 5}]
    small, large = (solve(table, each, congestion=facilities, limits=limits) for each in (1, 30))
    check_equilibrium(large, table, facilities)
    assert large.summary.welfare_gain >= small.summary.welfare_gain > 0
