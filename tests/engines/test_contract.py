"""Every operation of `Frame`, on both engines, against answers worked by hand."""

from datetime import date
from decimal import Decimal
from itertools import groupby
from operator import add

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from persincent_spark.engines import arrays
from persincent_spark.engines.base import STEP, Frame
from persincent_spark.engines.choose import open_engine
from persincent_spark.engines.expressions import ascending, col, lit
from persincent_spark.engines.options import EngineOptions
from tests.support import frame as as_pandas

# The names would be one column to Spark, which ignores case, and a field of a struct.
TABLE = pa.table(
    {
        "key": ["b", "a", "c", "a", None, "b"],
        "n": [1, 2, 3, 4, 5, 2**60 + 1],
        "N.x": [0.5, None, -1.0, 2.0, 2.0, 0.25],
    }
)
BIG = 2**60 + 1
SIZES = pa.schema({"key": pa.string(), "size": pa.int64()})
CHECKS = {}


def check(function):
    CHECKS[function.__name__.removeprefix("check_")] = function
    return function


def rows(table):
    table = table.fetch() if isinstance(table, Frame) else table
    return sorted(zip(*(column.to_pylist() for column in table.columns), strict=True), key=repr)


def kernels():
    """Nested, so that Spark sends them by value: its workers cannot import the tests."""

    def sizes(batch):
        people = arrays.runs(batch["key"])
        return pa.table({"key": batch["key"].take(people.starts), "size": people.sizes})

    return sizes, lambda batch: ({"sizes": sizes(batch)}, batch.num_rows)


SIZE_ROWS = [("a", 2), ("b", 2), ("c", 1), (None, 1)]


@check
def check_select(frame, _):
    assert rows(frame.select(["n"])) == rows(TABLE.select(["n"]))
    made = frame.select({"x": "N.x", "half": col("n") / 2, "text": lit("it's")}).where(col("x") < 0)
    assert rows(made) == [(-1.0, 1.5, "it's")]
    assert made.schema == made.fetch().schema


@check
def check_with_columns(frame, _):
    made = frame.with_columns({"n": col("n") + 1, "known": ~col("key").is_null()})
    assert made.schema.names == ["key", "n", "N.x", "known"]
    assert rows(made.where(col("n") > 5)) == [("b", BIG + 1, 0.25, True), (None, 6, 2.0, False)]


@check
def check_where(frame, _):
    assert rows(frame.where(~(col("N.x") > 0.3)).select(["n"])) == [
        (BIG,),
        (3,),
    ]  # null is not true
    assert rows(frame.where(lit(False))) == []


@check
def check_map(frame, _):
    assert rows(frame.map(kernels()[0], SIZES, by="key")) == SIZE_ROWS
    assert rows(frame.map(lambda batch: batch, TABLE.schema)) == rows(TABLE)


@check
def check_scan(frame, _):
    kernel = kernels()[1]
    frames, note = frame.scan(kernel, {"sizes": SIZES, "unused": TABLE.schema}, add, by="key")
    assert (rows(frames["sizes"]), frames["unused"].count(), note) == (SIZE_ROWS, 0, 6)


@check
def check_cogroup(frame, _):
    replies = pa.table({"says": ["x", None, "z", "w"], "key": ["a", "z", "a", None]})
    others = [frame.engine.from_arrow(replies), frame.where(col("n") < 0)]
    counts = pa.schema({"key": pa.string(), "rows": pa.int64(), "replies": pa.int64()})

    def kernel(own, replied, empty):
        assert (own.schema, replied.schema) == (empty.schema, replies.schema)
        keys = [table["key"].to_pylist() for table in (own, replied)]
        in_order = [[key for key, _ in groupby(each)] for each in keys]
        assert all(len(each) == len(set(each)) for each in in_order)
        shared = [[key for key in each if key in keys[0] and key in keys[1]] for each in in_order]
        assert shared[0] == shared[1]
        found = [
            {"key": key, "rows": keys[0].count(key), "replies": keys[1].count(key)}
            for key in {*keys[0], *keys[1]}
        ]
        tables = {"counts": pa.Table.from_pylist(found, counts), "own": own, "replied": replied}
        return tables, len(own) + len(replied) + len(empty)

    schemas = {"counts": counts, "own": TABLE.schema, "replied": replies.schema}
    frames, note = frame.cogroup(others, kernel, schemas, add, by="key")
    expected = [("a", 2, 2), ("b", 2, 0), ("c", 1, 0), ("z", 0, 1), (None, 1, 1)]
    assert (rows(frames["counts"]), note) == (expected, 10)
    assert (rows(frames["own"]), rows(frames["replied"])) == (rows(TABLE), rows(replies))
    assert others[1].cogroup([others[1]], kernel, {}, add, by="key") == ({}, None)
    with pytest.raises(TypeError, match="one type"):
        frame.cogroup([frame.select({"key": "n"})], kernel, {}, add, by="key")


@check
def check_cache(frame, _):
    sizes = kernels()[0]
    cache = frame.cache(lambda batch: [sizes(batch)], by="key")
    passes = [
        cache.scan(lambda kept: ({"s": kept[0]}, len(kept[0])), {"s": SIZES}, add) for _ in "12"
    ]
    cache.release()
    assert [(rows(frames["s"]), note) for frames, note in passes] == [(SIZE_ROWS, 4)] * 2


@check
def check_fold(frame, _):
    assert frame.fold(lambda batch: sum(batch["n"].to_pylist()), add) == BIG + 15
    assert frame.where(col("n") < 0).fold(len, add) is None


@check
def check_total(frame, _):
    totals = {"sum": ("sum", "n"), "least": ("min", "N.x"), "known": ("count", "N.x")}
    expected = [("a", 6, 2.0, 1), ("b", BIG + 1, 0.25, 2), ("c", 3, -1.0, 1), (None, 5, 2.0, 1)]
    assert rows(frame.total(["key"], totals)) == expected
    assert rows(frame.total([], {"most": ("max", abs(col("N.x") - 2))})) == [(3.0,)]
    assert rows(frame.where(col("n") < 0).total([], totals)) == [(None, None, 0)]


@check
def check_join(frame, _):
    other = frame.engine.from_arrow(pa.table({"key": ["a", None, "z"], "m": [7, 8, 9]}))
    left = frame.select(["key", "n"]).where(col("n") < 6)
    matched, unmatched = [("a", 2, 7), ("a", 4, 7)], [("b", 1), ("c", 3), (None, 5)]
    assert rows(left.join(other, ["key"], "inner")) == matched
    assert rows(left.join(other, ["key"], "anti")) == unmatched  # a null key matches nothing
    assert rows(left.join(other, ["key"], "left")) == matched + [(*row, None) for row in unmatched]


@check
def check_union(frame, _):
    both = frame.select(["n", "key"]).where(col("n") < 2).union(frame.where(col("n") < 3))
    assert rows(both) == [(1, "b"), (1, "b"), (2, "a")]


@check
def check_sort(frame, _):
    ordered = frame.sort([("key", "descending"), ("N.x", "ascending")])
    assert ordered.fetch()["n"].to_pylist() == [3, BIG, 1, 4, 2, 5]  # nulls last, either way


@check
def check_sort_if_cheap(frame, _):
    assert rows(frame.sort_if_cheap("key")) == rows(TABLE)


@check
def check_accumulate(frame, _):
    ordered = frame.accumulate([("n", "descending")], {"total": ("n", -BIG)})
    found = rows(ordered.frame.select([STEP, "n", "total"]))
    assert found == [(1, BIG, 0), (2, 5, 5), (3, 4, 9), (4, 3, 12), (5, 2, 14), (6, 1, 15)]
    assert ordered.length == 6

    def steps(*arguments, **falling):
        return [row and row[STEP].as_py() for row in ordered.cut(*arguments, **falling)]

    assert [steps("total", bound) for bound in (-1, 9, 15)] == [[None, 1], [3, 4], [6, None]]
    assert steps("n", 3, falling=True) == [4, 5]


@check
def check_materialize(frame, _):
    assert rows(frame.where(col("n") > 0).materialize()) == rows(TABLE)


@check
def check_count(frame, _):
    assert (frame.count(), frame.where(col("key").eq("a")).count()) == (6, 2)


@check
def check_sized(frame, _):
    assert (frame.sized(6).count(), rows(frame.sized(6))) == (6, rows(TABLE))


@check
def check_fetch(frame, _):
    assert frame.fetch().schema == frame.where(lit(False)).fetch().schema == TABLE.schema
    assert frame.sort(ascending("n")).fetch(2)["n"].to_pylist() == [1, 2]


@check
def check_batches(frame, _):
    assert pa.concat_tables(frame.sort(ascending("n")).batches()).equals(TABLE)


@check
def check_write(frame, folder):
    frame.write(str(folder / "out"))
    assert rows(pq.read_table(folder / "out")) == rows(TABLE)
    assert rows(frame.engine.read_parquet([str(folder / "out")])) == rows(TABLE)


@check
def check_write_table(frame, _):
    if not frame.engine.distributed:
        with pytest.raises(NotImplementedError):
            frame.write_table("contract", overwrite=True)
        return
    frame.select(["key", "n"]).write_table("contract", overwrite=True)
    assert rows(frame.engine.read_table("contract")) == rows(TABLE.select(["key", "n"]))
    frame.engine.spark.sql("DROP TABLE contract")


@check
def check_native(frame, _):
    native = as_pandas(frame.native(), "n")
    assert (list(native), native["n"].tolist()) == (TABLE.column_names, TABLE["n"].to_pylist())


def test_every_operation_is_checked():
    assert set(CHECKS) == {name for name in vars(Frame) if not name.startswith("_")}


@pytest.mark.parametrize("operation", CHECKS)
def test_operation(operation, engine, tmp_path, sizes):
    sizes.batch_rows = 2
    with open_engine(EngineOptions(engine=engine, partitions=2)) as running:
        CHECKS[operation](running.from_arrow(TABLE), tmp_path)


@pytest.mark.parametrize("operation", ["map", "scan", "cogroup", "cache", "total", "accumulate"])
def test_operation_on_few_rows_in_one_task(operation, spark, tmp_path):
    with open_engine(EngineOptions(engine="spark")) as running:
        frame = running.from_arrow(TABLE)
        assert frame.is_small
        CHECKS[operation](frame, tmp_path)


def test_the_pandas_udf_changes_no_value(spark):
    columns = {
        "key": pa.array([1, 2, 3]),
        "flag": pa.array([True, None, False]),
        "byte": pa.array([-128, None, 127], pa.int8()),
        "whole": pa.array([BIG, None, -BIG]),
        "single": pa.array([0.1, None, float("nan")], pa.float32()),
        "double": pa.array([-0.0, None, float("nan")]),
        "text": pa.array(["", None, "nan"]),
        "nothing": pa.nulls(3, pa.string()),
        "bytes": pa.array([b"\0\xff", None, b""]),
        "day": pa.array([date.min, None, date.max]),
        "money": pa.array([Decimal("0.10"), None, Decimal(10**30)], pa.decimal128(38, 2)),
    }
    table = pa.table(columns)
    with open_engine(EngineOptions(engine="spark")) as running:
        found = running.from_arrow(table).map(lambda batch: batch, table.schema, by="key")
        assert repr(rows(found)) == repr(rows(table))
        assert running.plan()["plan_reason"] == "the input is small; with a pandas UDF"


@pytest.mark.parametrize("source", ["files", pytest.param("rows", marks=pytest.mark.cluster)])
@pytest.mark.parametrize("operation", CHECKS)
def test_operation_in_blocks(operation, source, spark, tmp_path):
    pq.write_table(TABLE, tmp_path / "in.parquet", row_group_size=2)
    with open_engine(EngineOptions(plan="blocks", partitions=2)) as running:
        frame = running.read_parquet([str(tmp_path / "in.parquet")])
        assert frame.blocks.files
        CHECKS[operation](frame if source == "files" else running.from_arrow(TABLE), tmp_path)


def test_a_frame_of_the_other_engine_is_refused(spark):
    with open_engine(EngineOptions(engine="spark")) as running:
        frames = (
            running.from_arrow(TABLE),
            open_engine(EngineOptions(engine="local")).from_arrow(TABLE),
        )
        for one, other in (frames, frames[::-1]):
            with pytest.raises(TypeError, match="two engines"):
                one.union(other)
            with pytest.raises(TypeError, match="two engines"):
                one.join(other.select(["key"]), ["key"], "inner")
