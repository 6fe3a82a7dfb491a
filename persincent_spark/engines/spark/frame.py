"""Frames whose rows Spark itself moves: the window plan, and what the blocks plan leaves to it.

Only what Spark 3.5, Spark 4 and Spark Connect all offer is used.
"""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal, NamedTuple, Self

import pyarrow as pa
from pyspark.sql import functions

from persincent_spark.engines import arrays, durations
from persincent_spark.engines.base import (
    B,
    Cache,
    Frame,
    Kernel,
    Merge,
    Ordered,
    Output,
    Scanned,
    Schemas,
    T,
    frame_of,
)
from persincent_spark.engines.expressions import Order
from persincent_spark.engines.spark import worker
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.spark.sql import slots
from persincent_spark.engines.spark.sql_frame import SqlFrame
from persincent_spark.engines.spark.window import accumulated
from persincent_spark.engines.spark.worker import PartitionTask

PARTITION_ROWS = 2_000_000
# Parquet's defaults suit small values: it would buffer a hundred cells of several MB each.
_LARGE_CELLS = {"parquet.block.size": str(16 << 20), "parquet.page.size.row.check.min": "1"}


class _Counted(NamedTuple):
    """A scan's note, with the number of rows in each of its tables. That spares a count."""

    rows: Counter[str]
    note: Any


def _counting(kernel: Kernel[T], batch: pa.Table) -> Output[_Counted]:
    tables, note = kernel(batch)
    return tables, _Counted(Counter({name: len(table) for name, table in tables.items()}), note)


def _add_counted(merge: Merge[T], left: _Counted, right: _Counted) -> _Counted:
    return _Counted(left.rows + right.rows, merge(left.note, right.note))


def _part_of(wide: Any, number: int, positions: Sequence[int]) -> Any:
    """One table of a scan, out of the replies that hold them all."""
    columns = [f"c{position} AS c{at}" for at, position in enumerate(positions)]
    return wide.where(f"c0 = {number}").selectExpr(*columns)


def _total_type(op: str, kind: pa.DataType) -> pa.DataType:
    if op == "count":
        return pa.int64()
    if op == "sum":
        return pa.int64() if pa.types.is_integer(kind) else pa.float64()
    return kind


class SparkFrame(SqlFrame):
    """The operations that run kernels, shuffle rows or move them out of Spark."""

    def _run(self, task: PartitionTask, by: str | None) -> Self:
        """The task's replies: Spark groups the rows, and a UDF runs the kernel."""
        source = self.schema
        schema = pa.schema(task.fields)
        df = self.df if by is None else self._grouped(by)
        context = self.engine.context(self._known_size())
        least_rows = 1 if task.pickled else context.batch_rows

        def work(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            whole_keys = worker.regroup(worker.named(batches, source), by, least_rows)
            return worker.after_input(context.run(lambda: task.replies(whole_keys)))

        if by is not None and self.engine.plan_choice.takes_pandas([*source.types, *schema.types]):
            replies = self.like(worker.with_pandas(df, source, work, schema), schema)
        else:
            replies = self.like(worker.with_arrow(df, work, schema), schema)
        replies.is_small = False  # a kernel may give any number of rows
        return replies

    def _grouped(self, by: str) -> Any:
        """The DataFrame, with the rows of each key adjacent in one partition."""
        df = self.partitioned(self.engine.partitions_for(self.size(), PARTITION_ROWS), by)
        key = functions.col(self.slot(by))
        if pa.types.is_integer(self.schema.field(by).type):
            return df.sortWithinPartitions(key)
        # Spark sorts on a key's first eight bytes, in which text ids may all be alike.
        return df.sortWithinPartitions(functions.xxhash64(key), key)

    def map(
        self, kernel: Callable[[pa.Table], pa.Table], schema: pa.Schema, *, by: str | None = None
    ) -> Frame:
        def one_part(batch: pa.Table) -> tuple[dict[str, pa.Table], None]:
            return {"rows": kernel(batch)}, None

        return self._run(PartitionTask(one_part, {"rows": schema}, None), by)

    def scan(
        self,
        kernel: Kernel[T],
        schemas: Schemas,
        merge: Merge[T],
        *,
        by: str | None = None,
        pickled: bool = False,
    ) -> Scanned[T]:
        """With `pickled`, each row is a whole batch that `cache` has kept."""
        add = partial(_add_counted, merge)
        task = PartitionTask(partial(_counting, kernel), dict(schemas), add, pickled)
        wide = self._run(task, by).df
        if schemas:
            wide, _ = self.engine.hold(wide)
        with translated_errors():
            cells = wide.where(f"c0 = {worker.NOTE}").select("c1").collect()
        notes = [pickle.loads(cell[0]) for cell in cells]
        total = reduce(add, notes) if notes else _Counted(Counter(), None)

        frames: dict[str, Frame] = {}
        for number, (name, schema) in enumerate(schemas.items()):
            rows = partial(_part_of, wide, number, task.positions(name))
            part = type(self)(self.engine, rows, schema)
            # To find the rows of one part, Spark may have to read those of all.
            if self.engine.is_small(total.rows.total()):
                part = part.as_source(total.rows[name])
            frames[name] = part.sized(total.rows[name])
        return frames, total.note

    def cache(self, kernel: Callable[[pa.Table], B], *, by: str) -> Cache[B]:
        schema = pa.schema({"batch": pa.binary()})
        rows = self.map(
            lambda batch: pa.table([[pickle.dumps(kernel(batch))]], schema=schema), schema, by=by
        )
        return _Pickled(*frame_of(SparkFrame, rows)._held(**_LARGE_CELLS))

    def _held(self, **options: str) -> tuple["SparkFrame", Callable[[], object]]:
        """The rows computed once, and a function that frees them. `options` are for Parquet."""
        df, free = self.engine.hold(self.df, **options)
        if self.is_small:
            return self.like(df.coalesce(1)), free
        return type(self)(self.engine, df, self.schema), free

    def _total_schema(self, keys: Sequence[str], ops: Mapping[str, str]) -> pa.Schema:
        fields = [self.schema.field(key) for key in keys]
        for name, op in ops.items():
            fields.append(pa.field(name, _total_type(op, self.schema.field(name).type)))
        return pa.schema(fields)

    def _total(self, keys: Sequence[str], ops: Mapping[str, str]) -> Frame:
        schema = self._total_schema(keys, ops)
        totals = [functions.expr(f"{op}({self.slot(name)})") for name, op in ops.items()]
        df = self.df.groupBy(*map(self.slot, keys)).agg(*totals)
        return self.like(df.toDF(*slots(len(schema))), schema)

    def join(self, other: Frame, on: Sequence[str], how: Literal["inner", "left", "anti"]) -> Frame:
        right = frame_of(SparkFrame, other)
        renamed = right.df.toDF(*(f"r{name}" for name in slots(len(right.schema))))
        equal = " AND ".join(f"{self.slot(key)} = r{right.slot(key)}" for key in on)
        added = [] if how == "anti" else [field for field in right.schema if field.name not in on]
        columns = slots(len(self.schema)) + [f"r{right.slot(field.name)}" for field in added]
        df = self.df.join(renamed, functions.expr(equal), how).select(*columns)
        joined = self.like(df.toDF(*slots(len(columns))), pa.schema([*self.schema, *added]))
        joined.is_small = self.is_small and right.is_small
        return joined

    def union(self, other: Frame) -> Frame:
        right = frame_of(SparkFrame, other).select(self.schema.names)
        larger = max(self, right, key=lambda frame: frame._known_size())
        if self.is_small and right.is_small:
            return larger.like(lambda: self.df.union(right.df).coalesce(1), self.schema)
        both = larger.like(lambda: self.df.union(right.df), self.schema)
        both.is_small = False
        return both

    def sort(self, order: Order) -> Frame:
        keys = []
        for name, direction in order:
            key = functions.col(self.slot(name))
            keys.append(
                key.desc_nulls_last() if direction == "descending" else key.asc_nulls_last()
            )
        return self.like(self.df.orderBy(*keys))

    def accumulate(self, order: Order, running: Mapping[str, tuple[str, int]]) -> Ordered:
        return accumulated(self, order, running)

    def materialize(self) -> Frame:
        return self._held()[0]

    def fetch(self, limit: int | None = None) -> pa.Table:
        df = self.df if limit is None else self.df.limit(limit)
        with translated_errors():
            if hasattr(df, "toArrow"):  # since Spark 4
                tables = [self._named(df.toArrow())]
            else:
                tables = [self._unpacked(row) for row in self._packed(df).collect()]
        return pa.concat_tables(tables or [self.schema.empty_table()])

    def batches(self) -> Iterator[pa.Table]:
        with translated_errors():
            yield from map(self._unpacked, self._packed(self.df).toLocalIterator())

    def _packed(self, df: Any) -> Any:
        """One row of bytes per Arrow batch: the one way out as Arrow that every Spark has."""

        def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            packed = (worker.pack(pa.Table.from_batches([batch])) for batch in batches)
            return worker.after_input(pa.table({"data": [data]}) for data in packed)

        self.engine.ship_package()
        return df.mapInArrow(pack, "data binary")

    def _unpacked(self, row: Any) -> pa.Table:
        return self._named(worker.unpack(row[0]))

    def _named(self, table: pa.Table) -> pa.Table:
        return arrays.conform(table.rename_columns(self.schema.names), self.schema)

    def write(self, path: str) -> None:
        columns = []
        for slot, field in zip(slots(len(self.schema)), self.schema, strict=True):
            if durations.has_duration(field.type):
                metadata = durations.column_metadata(field.type)
                columns.append(functions.col(slot).alias(field.name, metadata=metadata))
            else:
                columns.append(functions.col(slot).alias(field.name))
        self.engine.write_parquet(self.df.select(*columns), path)

    def write_table(self, name: str, *, overwrite: bool) -> None:
        spark = self.engine.spark
        df = self.native()
        with self.engine.writing(df, allowed="LEGACY"):
            writer = df.write.mode("overwrite" if overwrite else "error")
            # Delta holds new rows to the earlier columns. The option also ends its partitioning.
            replacing = overwrite and spark.catalog.tableExists(name)
            if replacing and dict(spark.table(name).dtypes) != dict(df.dtypes):
                writer = writer.option("overwriteSchema", "true")
            writer.saveAsTable(name)

    def native(self) -> Any:
        shown = pa.schema([(f.name, durations.interval_type(f.type)) for f in self.schema])
        if worker.held_schema(self.schema).types == shown.types:
            return self.df.toDF(*self.schema.names)
        return self.map(lambda batch: batch.cast(shown, safe=False), shown).native()


@dataclass(frozen=True)
class _Pickled(Cache[B]):
    """One row for each batch, so that no way of splitting the rows can divide a batch."""

    rows: SparkFrame
    free: Callable[[], object]

    def scan(
        self, kernel: Callable[[B], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> Scanned[T]:
        return self.rows.scan(kernel, schemas, merge, pickled=True)

    def release(self) -> None:
        self.free()
