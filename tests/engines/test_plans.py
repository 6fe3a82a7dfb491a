"""Both Spark plans and both kernels give the bits of the in-process engine."""

import datetime
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import InputError, solve, verify
from persincent_spark.engines.expressions import col
from persincent_spark.engines.spark.blocks import order, shuffle
from persincent_spark.engines.spark.blocks.row_groups import KeySpan
from persincent_spark.engines.spark.blocks.shuffle import key_ranges
from persincent_spark.engines.spark.engine import SparkEngine
from persincent_spark.engines.spark.runtime import SparkRuntime
from tests.allocation.oracles import instance
from tests.deployment.clusters import assert_same_runs
from tests.support import CASES

COMMUTERS = CASES / "commuters.csv"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.cluster)


@pytest.fixture
def hashed(monkeypatch):
    """The first shuffles that are planned: those that group rows."""
    calls, real = [], shuffle.shuffled
    monkeypatch.setattr(shuffle, "shuffled", lambda *given: calls.append(given) or real(*given))
    return calls


def stored(seed, folder, *, grouped):
    """Three files with row groups of 7 rows, so that many individuals straddle both."""
    table = instance(seed, 150, 6, weights=seed % 3 > 0, groups=3, decimals=(0, 1, 14)[seed % 3])
    table = pa.Table.from_pandas(table, preserve_index=False)
    table = table.append_column("note", [[None if i % 5 else 2**60 + i for i in range(len(table))]])
    table = table.sort_by("individual") if grouped else table
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
        pq.write_table(table.take(rows), folder / f"{2 - number}.parquet", row_group_size=7)
    return folder


def assert_as_in_process(table, folder, budget=60, **options):
    """Returns the run's summary on Spark."""
    own = {name: options.pop(name) for name in ("plan", "kernel", "partitions") if name in options}
    solve(table, budget, engine="local", kernel="numpy", **options).save(folder / "local")
    with solve(table, budget, engine="spark", **own, **options) as run:
        run.save(folder / "spark")
    assert_same_runs(folder / "spark", folder / "local")
    return run.summary


@pytest.mark.parametrize(
    ("seed", "plan", "kernel", "grouped"),
    [
        (1, "blocks", "compiled", True),
        slow(2, "blocks", "numpy", False),
        (4, "window", "compiled", False),
        *(
            slow(seed, plan, kernel, seed % 4 < 2)
            for seed in range(6, 12)
            for plan in ("blocks", "window")
            for kernel in ("numpy", "compiled")
        ),
    ],
)
def test_the_same_bits(seed, plan, kernel, grouped, spark, tmp_path, sizes, hashed):
    sizes.spark_batch_rows = 16
    sizes.range_rows = 10
    table = stored(seed, tmp_path / "in", grouped=grouped)
    summary = assert_as_in_process(
        table, tmp_path, keep="note", plan=plan, kernel=kernel, partitions=5
    )
    assert (summary.plan, summary.kernel) == (plan, kernel)
    assert bool(hashed) == (plan == "blocks" and not grouped)


@pytest.mark.parametrize(
    "options",
    [
        {"exact": True, "curve_to": 70},
        slow({"drop_invalid": True, "round_to": 0.5}),
        slow({"group_budgets": pd.DataFrame({"group": ["g0"], "max_spend": [4.0]})}),
    ],
    ids=["exact head", "rounded", "groups"],
)
def test_other_solvers_in_blocks(options, spark, tmp_path):
    table = stored(5, tmp_path / "in", grouped=True)
    assert_as_in_process(table, tmp_path, plan="blocks", partitions=3, **options)


def test_verify_needs_no_shuffle_and_starts_are_written_once(spark, tmp_path, hashed):
    with solve(stored(0, tmp_path / "in", grouped=True), 60, plan="blocks", partitions=3) as run:
        run.save(tmp_path / "run")
        assert run.verify().ok
        assert {part.stat().st_nlink for part in (tmp_path / "run/starts").iterdir()} == {2}
    assert not hashed
    assert not list((tmp_path / "run").glob("*/_*"))


def test_a_dataframe_is_shuffled_in_blocks(spark, tmp_path, hashed):
    table = spark.read.parquet(str(stored(3, tmp_path / "in", grouped=True)))
    assert_as_in_process(table, tmp_path, plan="blocks", partitions=3)
    assert hashed


def test_folders_name_columns_in_blocks(spark, tmp_path):
    table = instance(2, 30, groups=3).replace({"g0": "a b/é", "g1": None, "g2": "01"})
    pq.write_to_dataset(
        pa.Table.from_pandas(table, preserve_index=False), tmp_path / "in", ["group"]
    )
    assert_as_in_process(tmp_path / "in", tmp_path, 9, plan="blocks")


@pytest.mark.parametrize("plan", ["window", "auto"])
def test_small_input_runs_a_pandas_udf_and_a_window_with_no_shuffle(plan, spark, monkeypatch):
    held, hold = [], SparkRuntime.hold
    monkeypatch.setattr(SparkRuntime, "hold", lambda e, df: held.append(df) or hold(e, df))

    def steps(df):
        return df._jdf.queryExecution().executedPlan().toString()

    with solve(COMMUTERS, 4, engine="spark", plan=plan) as run:
        assert (run.summary.welfare_gain, run.summary.plan) == (16, "window")
        assert "MapInPandas" in steps(held[0])
        assert "Window" in steps(run.curve)
        assert "Exchange" not in steps(held[0]) + steps(run.curve)


def test_few_rows_out_of_many_are_not_left_to_one_task(spark):
    engine = SparkEngine(spark)
    few = engine.from_arrow(pa.table({"id": [1, 2]}))
    many = engine.from_spark(spark.range(10**6))
    assert few.is_small
    assert few.union(few).materialize().is_small
    assert not many.where(col("id") < 2).sized(2).is_small
    assert not few.join(many, ["id"], "inner").is_small
    assert not few.union(many).is_small
    assert not few.map(lambda batch: batch, few.schema).is_small
    engine.close()


def test_a_record_with_odd_field_names_can_be_verified(spark, tmp_path):
    table = pa.Table.from_pandas(pd.read_csv(COMMUTERS))
    table = table.append_column("card", [[{"zone `a`: 1": 2}] * 11])
    with solve(table, 4, keep="card", engine="spark") as run:
        assert run.verify().ok


def test_columns_that_pandas_would_change_take_the_arrow_udf(spark, tmp_path):
    table = pa.Table.from_pandas(pd.read_csv(COMMUTERS))
    table = table.append_column("when", [[datetime.datetime(1, 1, 2)] * 11])
    with solve(table, 4, keep="when", plan="window") as run:
        assert "pandas would change timestamp" in run.summary.plan_reason
        run.save(tmp_path / "run")
    assert set(pq.read_table(tmp_path / "run/allocation")["when"]) == {table["when"][0]}


def test_auto_takes_blocks_for_large_input_and_says_so(spark, cli, tmp_path, sizes):
    table = stored(0, tmp_path / "in", grouped=True)
    words = "solve", table, "--engine", "spark", "--out", tmp_path / "run", "--overwrite"
    assert "window (the input is small; with a pandas UDF)" in cli(*words).out
    sizes.least_rows_for_blocks = 100
    assert "blocks (the input is large)" in cli(*words).out


@pytest.mark.parametrize(("asked", "ran"), [("auto", "window"), ("blocks", "blocks")])
def test_storage_that_workers_cannot_reach(asked, ran, spark, tmp_path, monkeypatch, sizes):
    sizes.least_rows_for_blocks = 100
    monkeypatch.setattr(SparkRuntime, "workers_may_reach", lambda *_: False)
    summary = assert_as_in_process(stored(1, tmp_path / "in", grouped=True), tmp_path, plan=asked)
    assert summary.plan == ran
    assert ("cannot reach" in summary.plan_reason) == (asked == "auto")
    assert (tmp_path / "spark/curve/_SUCCESS").exists()  # which only the JVM writes


def test_a_wide_table_needs_no_shuffle_either(spark, tmp_path, hashed):
    rng = np.random.default_rng(0)
    values = {f"{role}_{n}": rng.random(9) for role in ("utility", "social") for n in "abcdefg"}
    pq.write_table(pa.table({"individual": range(9), **values}), path := tmp_path / "in.parquet")
    solve(path, 1).save(tmp_path / "run")
    assert verify(tmp_path / "run", plan="blocks").ok
    assert not hashed


def test_a_huge_row_group_is_streamed_by_the_jvm(spark, tmp_path, sizes, hashed):
    sizes.worker_group_rows = 6
    assert_as_in_process(stored(0, tmp_path / "in", grouped=True), tmp_path, plan="blocks")
    assert hashed


def test_an_empty_first_file_does_not_hide_the_size(spark, tmp_path, sizes, hashed):
    sizes.least_rows_for_blocks = 100
    table = stored(0, tmp_path / "in", grouped=True)
    pq.write_table(pq.read_table(table)[:0], table / "0-empty.parquet")
    with solve(table, 60, engine="spark") as run:
        assert (run.summary.plan, hashed) == ("blocks", [])


def test_dates_in_the_legacy_calendar_are_left_to_the_jvm(spark, tmp_path):
    rows = spark.sql(
        "SELECT 1 individual, 'a' alternative, 1D cost, 1D benefit, date'0001-01-01' d"
    )
    spark.conf.set(key := "spark.sql.parquet.datetimeRebaseModeInWrite", "LEGACY")
    try:
        rows.write.parquet(str(tmp_path / "in"))
    finally:
        spark.conf.unset(key)
    with solve(tmp_path / "in", keep="d", plan="blocks") as run:
        assert run.allocation.selectExpr("string(d)").first()[0] == "0001-01-01"


def test_false_statistics_are_refused_and_the_advice_helps(spark, tmp_path):
    ids = pa.array([10, 11, 0x7777, 20, 21, 22])
    table = pa.table({"individual": ids, "alternative": ["a"] * 6, "cost": [1] * 6, "benefit": ids})
    pq.write_table(table, path := tmp_path / "in.parquet", row_group_size=3)
    data = path.read_bytes()
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    path.write_bytes(data[:footer] + data[footer:].replace(b"\x77\x77\0", b"\x0c\0\0"))
    with pytest.raises(InputError, match=r"statistics in the footer .* plan='window'"):
        solve(path, 1, plan="blocks", partitions=2)
    with solve(path, 1, plan="window") as run:
        assert run.summary.welfare_gain == 0x7777


def test_bad_rows_are_named_in_blocks(spark, tmp_path):
    table = pd.read_csv(COMMUTERS)
    pd.concat([table, table[:1]]).to_parquet(tmp_path / "in.parquet", row_group_size=4, index=False)
    with pytest.raises(InputError, match="alternative is repeated in 2 rows:\n  individual ana"):
        solve(tmp_path / "in.parquet", plan="blocks", partitions=2)


@given(
    st.lists(st.lists(st.integers(0, 40), min_size=1, max_size=4), min_size=1), st.integers(1, 6)
)
def test_each_key_has_one_range_which_reads_all_its_row_groups(groups, tasks):
    spans = [KeySpan(min(keys), max(keys)) for keys in groups]
    found = key_ranges(spans, [*map(len, groups)], tasks)
    if found is None:  # which only an overlap may cause
        in_order = sorted(spans)
        assert any(a[1] >= b[0] for a, b in pairwise(in_order))
        return
    for number, keys in enumerate(groups):
        for key in keys:
            (own,) = (each for each in found if each.holds(KeySpan(key, key)))
            assert number in own.members


@given(
    st.lists(st.tuples(st.integers(-2, 2), st.text("aé", max_size=2)), min_size=1),
    st.sampled_from([int, float, str]),
    st.booleans(),
    st.integers(1, 2),
)
def test_rows_find_their_range(rows, kind, descending, keys):
    table = pa.table({"a": [kind(a) for a, _ in rows], "b": [b for _, b in rows]})
    by = [("a", "descending" if descending else "ascending"), ("b", "ascending")]
    edges = table.sort_by(by).take(np.arange(0, len(rows), 3)).select(range(keys))

    def is_before(row, edge):
        if row["a"] != edge["a"]:
            return (row["a"] > edge["a"]) == descending
        return "b" in edge and row["b"] < edge["b"]

    due = [sum(not is_before(r, e) for e in edges.to_pylist()) for r in table.to_pylist()]
    assert order.range_of(edges, by, table).tolist() == due
