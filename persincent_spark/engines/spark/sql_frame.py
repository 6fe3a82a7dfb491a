"""A Spark DataFrame whose columns go by position, and the row-wise operations on it."""

from collections.abc import Iterable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self

import pyarrow as pa
from pyspark.sql import functions

from persincent_spark.engines.base import Frame, frame_of
from persincent_spark.engines.expressions import Expr
from persincent_spark.engines.spark import sql
from persincent_spark.engines.spark.failures import translated_errors
from persincent_spark.engines.spark.runtime import SparkRuntime


class SqlFrame(Frame):
    """`df` holds the columns of `schema` by position, under the names that `slots` gives.

    A function may stand for it, and is called when it is first needed.
    """

    engine: SparkRuntime

    def __init__(
        self, engine: SparkRuntime, df: Any, schema: pa.Schema, origin: "SqlFrame | None" = None
    ) -> None:
        self.engine = engine
        self.schema = schema
        self._df = df
        self._origin = origin  # a frame of similar size that is cheaper to count
        self._rows: int | None = None
        # Whether it is made of few rows alone, so that one task can do all its work.
        self.is_small = False

    @cached_property
    def df(self) -> Any:
        return self._df() if callable(self._df) else self._df

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Of a name that is repeated, the first."""
        positions: dict[str, int] = {}
        for at, name in enumerate(self.schema.names):
            positions.setdefault(name, at)
        return positions

    def like(self, df: Any, schema: pa.Schema | None = None) -> Self:
        """A frame that is made of this one, and has about its size."""
        made = type(self)(self.engine, df, self.schema if schema is None else schema, self)
        made.is_small = self.is_small
        return made

    def as_source(self, rows: int) -> Self:
        """This frame of stored rows, whose number is known.

        Few rows are read by one task. Spark then totals and sorts them with no shuffle, each of
        which would be a job of its own.
        """
        if not self.engine.is_small(rows):
            return self.sized(rows)
        made = self.like(lambda: self.df.coalesce(1)).sized(rows)
        made.is_small = True
        return made

    def partitioned(self, tasks: int, column: str) -> Any:
        """The DataFrame in that many partitions, by the hash of `column`."""
        if tasks == 1 and self.is_small:
            return self.df.coalesce(1)
        return self.df.repartition(tasks, functions.col(self.slot(column)))

    def size(self) -> int:
        """Roughly the number of rows, to choose a number of partitions."""
        if self._rows is None and self._origin:
            return self._origin.size()
        return self.count()

    def slot(self, name: str) -> str:
        """The name of a column inside Spark."""
        return f"c{self._positions[name]}"

    def _sql(self, expression: Expr) -> str:
        return expression.sql(self.slot, sql.literal)

    def _select_sql(self, columns: Mapping[str, tuple[str, pa.DataType]]) -> Self:
        texts = [f"{text} AS c{at}" for at, (text, _) in enumerate(columns.values())]
        schema = pa.schema([(name, kind) for name, (_, kind) in columns.items()])
        return self.like(lambda: self.df.selectExpr(*texts), schema)

    def with_sql(self, columns: Mapping[str, tuple[str, pa.DataType]]) -> Self:
        """With further columns, each given as SQL and its type."""
        held = {field.name: (self.slot(field.name), field.type) for field in self.schema}
        return self._select_sql(held | dict(columns))

    def select(self, columns: Iterable[str] | Mapping[str, str | Expr]) -> Self:
        return frame_of(type(self), super().select(columns))

    def _project(self, columns: Mapping[str, Expr]) -> Frame:
        typed = {name: (self._sql(e), e.type_in(self.schema)) for name, e in columns.items()}
        return self._select_sql(typed)

    def where(self, condition: Expr) -> Self:
        return self.like(lambda: self.df.where(self._sql(condition)))

    def count(self) -> int:
        if self._rows is None:
            with translated_errors():
                self._rows = int(self.df.count())
        return self._rows

    def sized(self, rows: int) -> Self:
        known = copy(self)
        known._rows = rows
        return known

    def _known_size(self) -> int:
        """As `size`, but 0 where that would take a count."""
        if self._rows is not None:
            return self._rows
        return self._origin._known_size() if self._origin else 0
