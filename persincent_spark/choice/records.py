"""A model's records on an engine: read, numbered and joined."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.choice import cells
from persincent_spark.choice.model import Model
from persincent_spark.choice.model_file import read_model
from persincent_spark.choice.names import Column
from persincent_spark.choice.options import ModelLike, RecordOptions
from persincent_spark.choice.plan import Plan, bind
from persincent_spark.choice.program import Node
from persincent_spark.engines.base import Engine, Frame, Kernel
from persincent_spark.engines.choose import is_spark_frame
from persincent_spark.engines.expressions import ascending, col, lit
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.options import pick
from persincent_spark.spelling import spell
from persincent_spark.tables.options import FileOptions
from persincent_spark.tables.readers.base import RawColumns, on_engine
from persincent_spark.tables.sources import CATALOGUE, Source, Workload, engine_for, open_source
from persincent_spark.tables.typed import Columns, stage_columns

T = TypeVar("T")
PLACE = "\0place"
MATCHED = "matched:"  # before a join's number: null where the record found no row


@dataclass(frozen=True)
class ModelRequest:
    """What `estimate` and `prepare` are both given: a model, its records, and where to work."""

    model: Model
    table: TableLike  # the records
    reading: FileOptions
    running: EngineOptions
    drop_invalid: bool

    @classmethod
    def of(cls, source: ModelLike, keywords: Mapping[str, Any]) -> "ModelRequest":
        reading = pick(FileOptions, keywords)
        running = pick(EngineOptions, keywords)
        given = pick(RecordOptions, keywords)
        model = read_model(source)
        table = model.data.path if given.data is None else given.data
        if table is None:
            raise InputError(f"the model names no records: set data.path, or pass {spell('data')}")
        if isinstance(table, os.PathLike):
            table = os.fspath(table)
        return cls(model, table, reading, running, given.drop_invalid)

    def open_engine(self, command: str, *outputs: str) -> Engine:
        """One that reaches the records and the outputs, and has room for the command's work."""
        work = Workload(command, alternatives=self.model.rows_per_record)
        return engine_for(self.table, self.running, *outputs, work=work)

    @property
    def tables(self) -> list[TableLike]:
        """The records, and then the joined tables."""
        return [self.table, *(join.path for join in self.model.joins)]

    def input_paths(self, engine: Engine) -> list[str | None]:
        """The files that an output must not replace."""
        located = [engine.locate(table)[1] for table in self.tables if isinstance(table, str)]
        return [self.model.location, *located]


def _is_one_file(engine: Engine, path: str) -> bool:
    store, located = engine.locate(path)
    entry = store.entry(located)
    return entry is not None and not entry.is_folder


def _with_text(plan: Plan, columns: Mapping[str, Sequence[Node]], batch: pa.Table) -> pa.Table:
    values = cells.evaluation(plan, batch)
    for name, parts in columns.items():
        joined = pc.binary_join_element_wise(*(values[node] for node in parts), "/")
        batch = batch.append_column(name, joined)
    return batch


def _numbered(source: Source) -> Source:
    """With a column for each record's place, from 1.

    Only a stream has places, so this is done before any pass that could reorder the records.
    """

    def raw(headers: Sequence[str], numeric: Collection[str]) -> RawColumns:
        unnumbered = source.raw([header for header in headers if header != PLACE], numeric)
        frame = (unnumbered.in_order() if unnumbered.in_order else unnumbered).frame

        def batches() -> Iterator[pa.Table]:
            done = 0
            for batch in frame.batches():
                yield batch.append_column(PLACE, pa.array(np.arange(len(batch)) + done + 1))
                done += len(batch)

        schema = frame.schema.append(pa.field(PLACE, pa.int64()))
        return RawColumns(frame.engine.from_batches(batches(), schema))

    return replace(source, headers=[*source.headers, PLACE], raw=raw)


@dataclass(frozen=True)
class Records:
    """A model's plan, with the tables that it reads."""

    engine: Engine
    plan: Plan
    sources: Sequence[Source]
    options: Sequence[FileOptions]
    is_ordered: bool  # whether a record's place is the same on every engine

    @classmethod
    def open(cls, engine: Engine, request: ModelRequest, *, outputs: bool) -> "Records":
        """The request's options for reading win over the model's, for the records alone."""
        model, table, given = request.model, request.table, request.reading
        default = FileOptions()
        values = {each.name: getattr(given, each.name) for each in fields(FileOptions)}
        changed = {name: v for name, v in values.items() if v != getattr(default, name)}
        options = [replace(model.data.options, **changed), *(join.options for join in model.joins)]
        sources = [open_source(*pair, engine) for pair in zip(request.tables, options, strict=True)]
        is_ordered = not is_spark_frame(table)
        if isinstance(table, str):
            is_ordered = not table.startswith(CATALOGUE) and _is_one_file(engine, table)
        return cls(engine, bind(model, sources, outputs=outputs), sources, options, is_ordered)

    def scan(
        self,
        kernel: Kernel[T],
        schemas: Callable[[pa.Schema], Mapping[str, pa.Schema]],
        merge: Callable[[T, T], T],
        *,
        numbered: bool,
    ) -> tuple[dict[str, Frame], T | None]:
        """A pass over whole individuals. Records without an id get one only if `numbered`."""
        ids = self.plan.individual
        if ids is None and numbered:
            frame = self._read(0, _numbered(self.sources[0]), {"individual": (PLACE, "id")})
        else:
            frame = self._read(0, self.sources[0], {})
        for number in range(len(self.plan.keys)):
            frame = self._join(frame, number)
        if isinstance(ids, Column):
            frame = frame.with_columns({"individual": ids.name})
        elif ids is not None:
            frame = self._with_text(frame, {"individual": ids}, "data.individual")
        by = None if ids is None else "individual"
        return frame.scan(kernel, schemas(frame.schema), merge, by=by)

    def _read(self, table: int, source: Source, more: Columns) -> Frame:
        own = [column for column in self.plan.to_read() if column.table == table]
        if not own and not table:
            raise InputError("the model uses no column of its records")
        columns = {column.name: (column.header, column.kind) for column in own} | dict(more)
        return on_engine(stage_columns(source, columns, self.options[table]), self.engine)

    def _with_text(self, frame: Frame, columns: Mapping[str, Sequence[Node]], what: str) -> Frame:
        for column in self.plan.columns([node for parts in columns.values() for node in parts]):
            if column.name not in frame.schema.names:
                raise InputError(f"{what} uses {column.header}, which is not joined yet")
        schema = pa.schema([*frame.schema, *((name, pa.string()) for name in columns)])
        return frame.map(partial(_with_text, self.plan, columns), schema)

    def _join(self, frame: Frame, number: int) -> Frame:
        """Keys are compared as text: one table may hold 01004 where the other has only 69123."""
        join, source = self.plan.model.joins[number], self.sources[number + 1]
        keys = {key_name(number, at): header for at, header in enumerate(join.on)}
        other = self._read(number + 1, source, {key: (keys[key], "text") for key in keys})
        for key in keys:
            other = other.where(~col(key).is_null())
        other = other.with_columns({f"{MATCHED}{number}": lit(1)}).materialize()
        counts = other.total(list(keys), {"rows": ("count", f"{MATCHED}{number}")})
        for row in counts.where(col("rows") > 1).sort(ascending(*keys)).fetch(1).to_pylist():
            shown = ", ".join(f"{header} {row[key]}" for key, header in keys.items())
            raise InputError(f"{join.path} has {row['rows']} rows for {shown}, and may have one")
        parts = {key: [node] for key, node in zip(keys, self.plan.keys[number], strict=True)}
        keyed = self._with_text(frame, parts, f"the join to {join.path}")
        return keyed.join(other, list(keys), "left")


def key_name(join: int, key: int) -> str:
    """The name of the column that holds one key of one join."""
    return f"key:{join}:{key}"
