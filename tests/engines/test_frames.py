"""The engine operations, against pandas and plain Python."""

import datetime
import decimal
import os
from contextvars import ContextVar
from threading import Event, get_ident

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from persincent_spark import solve
from persincent_spark.engines import arrays, threads
from persincent_spark.engines.expressions import ascending, col
from persincent_spark.engines.local import sorting
from persincent_spark.engines.spark.worker import regroup
from persincent_spark.sizes import SIZES
from tests.allocation.oracles import choices, instance

TEXT = st.text("aAz\0é𝄞0", max_size=4).map(lambda text: "a-long-shared-prefix/" + text)
KEYS = (
    st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 5), min_size=1)
    | st.lists(st.floats(allow_nan=False) | st.sampled_from([1.0, 1 + 2e-16, -0.0]), min_size=1)
    | st.lists(TEXT | st.text(), min_size=1)
    | st.lists(TEXT, min_size=1)
)


@given(KEYS, st.booleans())
def test_sorting_equals_pythons(keys, descending):
    ties = [-at for at in range(len(keys))]
    order = [("key", "descending" if descending else "ascending"), ("tie", "ascending")]
    found = sorting.sort_order({"key": pa.array(keys), "tie": pa.array(ties)}, order)
    by_tie = sorted(range(len(keys)), key=ties.__getitem__)
    assert found.tolist() == sorted(by_tie, key=keys.__getitem__, reverse=descending)


def assert_whole_keys(batches, keys):
    runs = [b["key"][at].as_py() for b in batches for at in arrays.runs(b["key"]).starts]
    assert len(runs) == len(set(keys))
    assert sorted(row for batch in batches for row in batch["row"].to_pylist()) == [
        *range(len(keys))
    ]


@given(st.lists(TEXT | st.none(), min_size=1, max_size=60), st.booleans())
def test_batches_hold_whole_keys_even_if_hashes_collide(keys, collide):
    table = pa.table({"key": pa.array(keys, pa.string()), "row": range(len(keys))})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SIZES, "batch_rows", 3)
        if collide:
            patch.setattr(arrays, "hashes", lambda c, real=arrays.hashes: real(c) % np.uint64(3))
        assert_whole_keys([make() for make in sorting.grouped_batches(table, "key")], keys)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=60), st.integers(1, 7), st.integers(1, 9))
def test_an_individual_may_straddle_arrow_batches(keys, size, least):
    table = pa.table({"key": sorted(keys), "row": range(len(keys))})
    pieces = (table.slice(at, size) for at in range(0, len(keys), size))
    assert_whole_keys(list(regroup(pieces, "key", least)), keys)


def test_threads_see_the_callers_context_and_start_no_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    spelling = ContextVar("spelling")
    spelling.set("shell")

    def work(number):
        inner = threads.in_parallel(lambda _: get_ident(), range(4))
        return number, spelling.get(), set(inner) == {get_ident()}

    assert threads.in_parallel(work, range(9)) == [(n, "shell", True) for n in range(9)]
    assert get_ident() not in threads.in_parallel(lambda _: get_ident(), range(2))


def test_the_first_items_failure_is_raised_even_if_it_comes_last(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    later_failed = Event()

    def work(number):
        if number == 0:
            assert later_failed.wait(30)
        later_failed.set()
        raise ValueError(f"item {number}")

    with pytest.raises(ValueError, match="item 0"):
        threads.in_parallel(work, range(5))


def test_each_task_gets_its_own_label(spark):
    from persincent_spark.engines.spark.sql import partition_labels

    labels = partition_labels(37)
    hashed = spark.sql(f"SELECT transform(array{tuple(labels)}, x -> pmod(hash(x), 37))").first()[0]
    assert hashed == [*range(37)]


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [("id", "0", 1), ("id DIV 3", "id", 1), ("id % 2", "id", 2), ("7", "id % 3", 3)],
)
def test_ranges_are_even_repeatable_and_break_ties_only_if_they_must(first, second, keys, spark):
    from persincent_spark.engines.spark.engine import SparkEngine

    order = [("a", "descending"), ("b", "ascending"), ("id", "ascending")]
    rows = spark.sql(f"SELECT {first} AS a, {second} AS b, id FROM range(40000)")
    frame = SparkEngine(spark, partitions=2).from_spark(rows)
    ordered, again = (frame.accumulate(order, {"total": ("id", 0)}) for _ in range(2))
    assert ordered.ranges.boundaries == again.ranges.boundaries
    assert ordered.ranges.boundaries.num_columns == keys
    assert np.diff(ordered.ranges.offsets["step"]).max() < 2 * 4000
    totals = np.cumsum(frame.fetch().sort_by(order)["id"]).tolist()
    assert ordered.frame.fetch().sort_by("step")["total"].to_pylist() == totals
    edge = ordered.ranges.offsets["step"][3]
    assert [row["total"].as_py() for row in ordered.cut("step", edge)] == totals[
        edge - 1 : edge + 1
    ]


@pytest.mark.parametrize("first", ["id", "rand(1)", "string(id)"])
def test_a_filter_may_leave_nothing_to_sample(first, spark):
    from persincent_spark.engines.spark.engine import SparkEngine

    rows = spark.sql(f"SELECT {first} AS a, id FROM range(100)")
    frame = SparkEngine(spark, partitions=2).from_spark(rows).where(col("id") < 0)
    ordered = frame.accumulate(ascending("a", "id"), {"total": ("id", 0)})
    assert ordered.length == ordered.frame.count() == 0
    assert ordered.cut("total", 5) == (None, None)


@pytest.mark.parametrize(
    "rename",
    [
        lambda n: ["", ",", "<1>", "é", "𝄞", "\uffff", "'", "\\"][n % 8] + f"-{n}",
        lambda n: decimal.Decimal(n * 10**20),
        lambda n: datetime.date(2026, 1, 1) + datetime.timedelta(n),
    ],
    ids=["text", "decimal", "date"],
)
def test_ties_break_alike_for_ids_of_any_type(rename, spark):
    table = instance(0, 40, costs=False, weights=False, decimals=0)
    table["individual"] = table.individual.map(rename)
    run, local = solve(table, 30, engine="spark", partitions=4), solve(table, 30)
    assert run.summary.split_item == local.summary.split_item
    assert choices(run) == choices(local)
