"""The greedy against fractions, HiGHS and brute force, and what must never change it."""

import pandas as pd
import pytest

from persincent_spark import InputError, solve
from tests.allocation import oracles
from tests.allocation.oracles import choices, instance
from tests.support import CASES, GREEDY_GAP, UNSPENT, frame, may_warn

FIGURES = (
    *("individuals", "people", "spent", "welfare_gain", "steps", "shifted", "people_shifted"),
    *("baseline_social", "marginal_price", "split_item", "gap_bound", "input", "grid_decimals"),
)


def assert_same(run, other):
    for name in FIGURES:
        assert getattr(run.summary, name) == getattr(other.summary, name), name
    for name, key in (("allocation", "individual"), ("curve", "step")):
        left, right = (frame(getattr(each, name), key) for each in (run, other))
        pd.testing.assert_frame_equal(left, right, check_exact=True)


def seeds(engine, many):
    return range(many if engine == "local" else 2)


@may_warn(GREEDY_GAP, UNSPENT)
def test_equals_the_greedy_in_fractions(engine):
    for seed in seeds(engine, 300):
        table, budget = instance(seed, 8, 7), seed % 23 * 0.7
        round_to = (None, None, 0.25)[seed % 3]
        run = solve(table, budget, round_to=round_to, engine=engine)
        expected, curve = oracles.greedy(table, budget, round_to), frame(run.curve, "step")
        assert choices(run) == expected["chosen"], seed
        assert list(zip(curve.individual, curve.alternative, strict=True)) == expected["order"]
        summary = run.summary
        assert (summary.spent, summary.welfare_gain) == (
            float(expected["spent"]),
            float(expected["gain"]),
        )
        assert summary.steps == expected["steps"]
        allocation = frame(run.allocation)
        moved = allocation.alternative != allocation.default_alternative
        assert summary.shifted == moved.sum()
        assert summary.people_shifted == pytest.approx((moved * allocation.get("weight", 1)).sum())


def test_every_breakpoint_is_the_linear_optimum(engine):
    for seed in seeds(engine, 25):
        table = instance(seed)
        for step in frame(solve(table, engine=engine).curve).itertuples():
            relaxed = oracles.highs(table, step.spent, integer=False)
            assert step.welfare_gain == pytest.approx(relaxed, abs=1e-7), seed


@may_warn(GREEDY_GAP, UNSPENT)
def test_brute_force_lies_within_the_bound(engine):
    for seed in seeds(engine, 150):
        table, budget = instance(seed, 5, 4), seed % 11 * 1.1
        summary = solve(table, budget, engine=engine).summary
        best = float(oracles.brute_force(table, budget))
        assert summary.spent <= budget
        assert summary.welfare_gain <= best <= summary.welfare_gain + summary.gap_bound + 1e-12


@may_warn(GREEDY_GAP, UNSPENT)
def test_everyone_prefers_what_she_is_assigned(engine):
    for seed in seeds(engine, 100):
        table = instance(seed, 10, costs=False)
        run = solve(table, seed % 20, round_to=(None, 0.3)[seed % 2], engine=engine)
        for offer in frame(run.allocation).itertuples():
            worth = {
                row.alternative: (
                    oracles.exact(row.utility)
                    + oracles.exact(offer.incentive) * (row.alternative == offer.alternative),
                    row.social,
                )
                for row in table[table.individual == offer.individual].itertuples()
            }
            assert worth[offer.alternative] == max(worth.values())


@pytest.mark.parametrize("factor", [1e-6, 1e9])
@pytest.mark.parametrize(
    ("engine", "count"),
    [
        ("local", 25),
        pytest.param("local", 100, marks=pytest.mark.cluster),
        pytest.param("spark", 1, marks=[pytest.mark.spark, pytest.mark.cluster]),
    ],
    indirect=["engine"],
)
@may_warn(GREEDY_GAP, UNSPENT)
def test_the_money_unit_changes_no_choice(factor, engine, count):
    for seed in range(count):
        table, budget = instance(seed, 12), seed % 17 + 3
        money = table.columns[2]
        scaled = table.assign(**{money: table[money] * factor})
        spent = float(budget * oracles.exact(factor))
        assert choices(solve(scaled, spent, engine=engine)) == choices(solve(table, budget))


@pytest.mark.parametrize("seed", range(4))
def test_row_order_and_batches_change_nothing(seed, sizes):
    table = instance(seed, 300, groups=3, decimals=(0, 14)[seed // 2])
    run = solve(table.sort_values(["individual", "alternative"]), 90)
    sizes.batch_rows = 17
    assert_same(run, solve(table, 90))
    assert_same(run, solve(table.sort_values("individual"), 90))


@pytest.mark.parametrize(
    ("seed", "partitions", "decimals"),
    [pytest.param(1, 7, 0, marks=pytest.mark.cluster), (2, 3, 14)],
)
@may_warn(UNSPENT)
def test_spark_in_batches_of_three_rows_changes_nothing(seed, partitions, decimals, spark, sizes):
    table = instance(seed, 200, 8, weights=True, costs=seed == 1, groups=3, decimals=decimals)
    table["note"] = pd.array([None if i % 5 == 0 else 2**60 + i for i in table.index], "Int64")
    sizes.spark_batch_rows = 1
    spark.conf.set(key := "spark.sql.execution.arrow.maxRecordsPerBatch", "3")
    try:
        with solve(table, 60, keep="note", engine="spark", partitions=partitions) as run:
            local = solve(table, 60, keep="note")
            notes = {row.individual: row.note for row in run.allocation.collect()}
            kept = local.allocation.set_index("individual").note
            assert notes == {who: None if pd.isna(note) else note for who, note in kept.items()}
            run.allocation, local.allocation = (
                run.allocation.drop("note"),
                local.allocation.drop(columns="note"),
            )
            assert_same(run, local)
    finally:
        spark.conf.unset(key)


def test_a_spark_dataframe_takes_spark_and_leaves_the_session_alone(spark):
    table = spark.createDataFrame(pd.read_csv(CASES / "commuters.csv"))
    before = spark.sql("SET").collect()
    with solve(table, budget=4) as run:
        assert (run.summary.engine, run.summary.welfare_gain) == ("spark", 16)
        assert "DataFrame" in run.summary.engine_reason
        plan = run.curve._jdf.queryExecution().optimizedPlan().toString()
        windows = [line for line in plan.splitlines() if "Window [" in line]
        assert windows
        assert all(line.count("], [") == 2 for line in windows)  # partition keys, then sort keys
    assert spark.sql("SET").collect() == before
    assert solve(table, budget=4, engine="local").summary.welfare_gain == 16


def test_kept_columns_are_the_chosen_rows():
    table = pd.read_csv(CASES / "commuters.csv").assign(minutes=range(11))
    run = solve(table, 4, keep=["minutes", "utility"])
    assert run.allocation.minutes.tolist() == [1, 5, 6, 8]
    assert run.allocation.utility.tolist() == [9, 4.5, 5, 3]
    assert run.at(budget=9).allocation.minutes.tolist() == [2, 5, 6, 10]
    run.allocation.loc[0, "incentive"] = 2.0  # the caller's own copy
    assert run.at(budget=4).allocation.incentive[0] == 1
    with pytest.raises(InputError, match="keep='Spent'"):
        solve(table.assign(Spent=1), keep="Spent")


def test_a_budget_copied_from_the_curve_buys_its_step():
    run = solve(instance(4, 3000, weights=True, costs=False, decimals=15))
    for step in run.curve.iloc[::97].itertuples():
        summary = run.at(budget=step.spent).summary
        assert (summary.steps, summary.spent, summary.optimal) == (step.step, step.spent, True)
        assert run.at(target=step.welfare_gain).summary.steps == step.step
        assert run.at(budget=step.spent * (1 - 1e-12)).summary.steps == step.step - 1


@pytest.mark.parametrize("header", ["social", "CO2 (kg)"])
def test_emissions_passed_as_social_are_noticed(header, recwarn):
    table = pd.read_csv(CASES / "commuters.csv")
    flipped = table.assign(social=-table.social).rename(columns={"social": header})
    assert solve(flipped, 4, emissions=header).summary.welfare_gain == 16
    assert solve(table.assign(social=table.social + 20), 4).summary.welfare_gain == 16
    assert not recwarn.list
    with pytest.raises(InputError, match="emissions="):
        solve(flipped, 4, **{} if header == "social" else {"social": header})
