"""Frames on Spark. Only what Spark 3.5, Spark 4 and Spark Connect all offer is used."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
from pyspark.sql import functions

from persincent_spark.engines import arrays, spark_order, spark_sql, spark_worker
from persincent_spark.engines.base import Frame, Ordered, T
from persincent_spark.engines.expressions import Expr, Order
from persincent_spark.engines.spark_failures import explained
from persincent_spark.engines.spark_sql import slots
from persincent_spark.engines.spark_worker import Task

if TYPE_CHECKING:
    from persincent_spark.engines.spark import SparkEngine

PARTITION_ROWS = 2_000_000


class SparkFrame(Frame):
    """`df` holds the columns of `schema` by position, under the names that `slots` gives."""

    engine: "SparkEngine"

    def __init__(
        self, engine: "SparkEngine", df: Any, schema: pa.Schema, origin: "SparkFrame | None" = None
    ) -> None:
        self.engine, self.df, self.schema = engine, df, schema
        self._origin = origin  # a frame of similar size that is cheaper to count
        self._rows: int | None = None

    def like(self, df: Any, schema: pa.Schema | None = None) -> "SparkFrame":
        return SparkFrame(self.engine, df, self.schema if schema is None else schema, self)

    def size(self) -> int:
        """Roughly the number of rows, to choose a number of partitions."""
        return self._origin.size() if self._origin and self._rows is None else self.count()

    def slot(self, name: str) -> str:
        return f"c{self.schema.names.index(name)}"

    def _sql(self, expression: Expr) -> str:
        return expression.sql(self.slot, spark_sql.literal)

    def _select_sql(self, columns: Mapping[str, tuple[str, pa.DataType]]) -> "SparkFrame":
        sql = [f"{text} AS c{at}" for at, (text, _) in enumerate(columns.values())]
        schema = pa.schema([(name, kind) for name, (_, kind) in columns.items()])
        return self.like(self.df.selectExpr(*sql), schema)

    def with_sql(self, columns: Mapping[str, tuple[str, pa.DataType]]) -> "SparkFrame":
        held = {field.name: (self.slot(field.name), field.type) for field in self.schema}
        return self._select_sql(held | dict(columns))

    def select(self, columns: Iterable[str] | Mapping[str, str | Expr]) -> "SparkFrame":
        return _spark(super().select(columns))

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        typed = {name: (self._sql(e), e.type_in(self.schema)) for name, e in columns.items()}
        return self._select_sql(typed)

    def where(self, condition: Expr) -> "SparkFrame":
        return self.like(self.df.where(self._sql(condition)))

    def _run(self, task: Task) -> "SparkFrame":
        df = self.df
        if task.by is not None:
            key = functions.col(self.slot(task.by))
            partitions = self.engine.partitions_for(self.size(), PARTITION_ROWS)
            # Spark sorts on a key's first eight bytes, in which text ids may all be alike.
            whole = pa.types.is_integer(self.schema.field(task.by).type)
            order = [key] if whole else [functions.xxhash64(key), key]
            df = df.repartition(partitions, key).sortWithinPartitions(*order)
        self.engine.ship_package()
        schema = pa.schema(task.fields)
        mapped = df.mapInArrow(lambda batches: task(batches), spark_sql.struct(schema))
        return self.like(mapped, schema)

    def map(
        self, kernel: Callable[[pa.Table], pa.Table], schema: pa.Schema, *, by: str | None = None
    ) -> Frame:
        def one_part(batch: pa.Table) -> tuple[dict[str, pa.Table], None]:
            return {"rows": kernel(batch)}, None

        least = self.engine.kernel_rows
        return self._run(Task(one_part, self.schema, {"rows": schema}, None, by, least))

    def scan(
        self,
        kernel: Callable[[pa.Table], tuple[Mapping[str, pa.Table], T]],
        schemas: Mapping[str, pa.Schema],
        merge: Callable[[T, T], T],
        *,
        by: str | None = None,
    ) -> tuple[dict[str, Frame], T | None]:
        def counted(batch: pa.Table) -> tuple[Mapping[str, pa.Table], tuple[list[int], T]]:
            tables, note = kernel(batch)
            return tables, ([len(tables.get(name, ())) for name in schemas], note)

        def add(left: tuple[list[int], T], right: tuple[list[int], T]) -> tuple[list[int], T]:
            rows = [a + b for a, b in zip(left[0], right[0], strict=True)]
            return rows, merge(left[1], right[1])

        task = Task(counted, self.schema, dict(schemas), add, by, self.engine.kernel_rows)
        wide = self._run(task).df
        if schemas:
            wide = self.engine.hold(wide)
        with explained():
            rows = wide.where(f"c0 = {spark_worker.NOTE}").select("c1").collect()
        notes = (pickle.loads(row[0]) for row in rows)
        counts, note = reduce(add, notes) if rows else ([0] * len(schemas), None)
        frames: dict[str, Frame] = {}
        for number, (name, schema) in enumerate(schemas.items()):
            columns = [f"c{place} AS c{at}" for at, place in enumerate(task.positions(name))]
            part = wide.where(f"c0 = {number}").selectExpr(*columns)
            frames[name] = self.like(part, schema).sized(counts[number])
        return frames, note

    def _total(self, keys: Sequence[str], ops: Mapping[str, str]) -> Frame:
        fields = [self.schema.field(key) for key in keys]
        for name, op in ops.items():
            kind = self.schema.field(name).type
            if op == "count" or (op == "sum" and pa.types.is_integer(kind)):
                kind = pa.int64()
            fields.append(
                pa.field(name, pa.float64() if op == "sum" and kind != pa.int64() else kind)
            )
        totals = [functions.expr(f"{op}({self.slot(name)})") for name, op in ops.items()]
        df = self.df.groupBy(*map(self.slot, keys)).agg(*totals)
        return self.like(df.toDF(*slots(len(fields))), pa.schema(fields))

    def join(self, other: Frame, on: Sequence[str], how: Literal["inner", "left", "anti"]) -> Frame:
        right = _spark(other)
        renamed = right.df.toDF(*(f"r{name}" for name in slots(len(right.schema))))
        equal = " AND ".join(f"{self.slot(key)} = r{right.slot(key)}" for key in on)
        added = [] if how == "anti" else [field for field in right.schema if field.name not in on]
        schema = pa.schema([*self.schema, *added])
        joined = self.df.join(renamed, functions.expr(equal), how).select(
            *slots(len(self.schema)), *(f"r{right.slot(field.name)}" for field in added)
        )
        return self.like(joined.toDF(*slots(len(schema))), schema)

    def union(self, other: Frame) -> Frame:
        right = _spark(other).select(self.schema.names)
        larger = max(self, right, key=lambda frame: frame._known_size())
        return larger.like(self.df.union(right.df), self.schema)

    def _known_size(self) -> int:
        if self._rows is not None:
            return self._rows
        return self._origin._known_size() if self._origin else 0

    def sort(self, order: Order) -> Frame:
        keys = [functions.col(self.slot(name)) for name, _ in order]
        directed = [
            key.desc_nulls_last() if way == "descending" else key.asc_nulls_last()
            for key, (_, way) in zip(keys, order, strict=True)
        ]
        return self.like(self.df.orderBy(*directed))

    def accumulate(self, order: Order, running: Mapping[str, tuple[str, int]]) -> Ordered:
        return spark_order.accumulated(self, order, running)

    def materialize(self) -> Frame:
        return SparkFrame(self.engine, self.engine.hold(self.df), self.schema)

    def count(self) -> int:
        if self._rows is None:
            with explained():
                self._rows = int(self.df.count())
        return self._rows

    def sized(self, rows: int) -> Frame:
        known = SparkFrame(self.engine, self.df, self.schema)
        known._rows = rows
        return known

    def fetch(self, limit: int | None = None) -> pa.Table:
        df = self.df if limit is None else self.df.limit(limit)
        with explained():
            if hasattr(df, "toArrow"):
                tables = [self._named(df.toArrow())]
            else:
                tables = [self._unpacked(row) for row in self._packed(df).collect()]
        return pa.concat_tables(tables or [self.schema.empty_table()])

    def batches(self) -> Iterator[pa.Table]:
        with explained():
            yield from map(self._unpacked, self._packed(self.df).toLocalIterator())

    def _packed(self, df: Any) -> Any:
        """One row of bytes per Arrow batch: the one way out as Arrow that every Spark has."""

        def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            packed = (spark_worker.pack(pa.Table.from_batches([batch])) for batch in batches)
            return spark_worker.after_input(pa.table({"data": [data]}) for data in packed)

        self.engine.ship_package()
        return df.mapInArrow(pack, "data binary")

    def _unpacked(self, row: Any) -> pa.Table:
        return self._named(spark_worker.unpack(row[0]))

    def _named(self, table: pa.Table) -> pa.Table:
        return arrays.conform(table.rename_columns(self.schema.names), self.schema)

    def write(self, path: str) -> None:
        self.engine.write_parquet(self.native(), path)

    def write_table(self, name: str, *, overwrite: bool) -> None:
        with explained():
            self.native().write.mode("overwrite" if overwrite else "error").saveAsTable(name)

    def native(self) -> Any:
        return self.df.toDF(*self.schema.names)


def _spark(frame: Frame) -> SparkFrame:
    if not isinstance(frame, SparkFrame):
        raise TypeError("frames of two engines cannot be combined")
    return frame
