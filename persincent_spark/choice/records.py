"""A model's records on an engine: opened, numbered, joined, and read a batch at a time."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from operator import add
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.choice.compiled import CompiledModel, compile_model
from persincent_spark.choice.formulas import SourceColumn
from persincent_spark.choice.model import ChoiceModel
from persincent_spark.choice.model_file import read_model
from persincent_spark.choice.operations import BatchValues, Node
from persincent_spark.choice.options import ModelLike, RecordOptions
from persincent_spark.engines import arrays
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
from persincent_spark.tables.readers.cells import FALSE, TRUE
from persincent_spark.tables.readers.numbers import read_numbers
from persincent_spark.tables.sources import CATALOGUE, Source, Workload, engine_for, open_source
from persincent_spark.tables.typed import UNREADABLE, Columns, stage_columns

T = TypeVar("T")
_PLACE = "\0place"  # a record's number, from 1
_FLAGS = dict.fromkeys(TRUE, 1.0) | dict.fromkeys(FALSE, 0.0)


def key_column(join: int, key: int) -> str:
    """The name of the column that holds one key of one join."""
    return f"key:{join}:{key}"


def matched_column(join: int) -> str:
    """The name of the column that is null where a record found no row in a joined table."""
    return f"matched:{join}"


@dataclass(frozen=True)
class ModelRequest:
    """What `estimate` and `prepare` are both given: a model, its records, and where to work."""

    model: ChoiceModel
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


@dataclass(frozen=True)
class Records:
    """A compiled model, with the tables that it reads: the records, and then the joined ones."""

    engine: Engine
    compiled: CompiledModel
    sources: Sequence[Source]
    options: Sequence[FileOptions]
    is_ordered: bool  # whether a record's place is the same on every engine

    @classmethod
    def open(cls, engine: Engine, request: ModelRequest, *, outputs: bool) -> "Records":
        """`outputs` is as for `compile_model`."""
        return cls.of(engine, request, *cls.open_sources(engine, request), outputs=outputs)

    @staticmethod
    def open_sources(
        engine: Engine, request: ModelRequest
    ) -> tuple[list[Source], list[FileOptions]]:
        """The request's tables, and the options with which each is read."""
        model = request.model
        options = [_overridden(model.data.options, request.reading)]
        options += [join.options for join in model.joins]
        pairs = zip(request.tables, options, strict=True)
        return [open_source(table, reading, engine) for table, reading in pairs], options

    @classmethod
    def of(
        cls,
        engine: Engine,
        request: ModelRequest,
        sources: Sequence[Source],
        options: Sequence[FileOptions],
        *,
        outputs: bool,
    ) -> "Records":
        """As `open`, on tables that are open."""
        compiled = compile_model(request.model, sources, outputs=outputs)
        return cls(engine, compiled, sources, options, _is_ordered(engine, request.table))

    def scan(
        self,
        kernel: Kernel[T],
        schemas: Callable[[pa.Schema], Mapping[str, pa.Schema]],
        *,
        numbered: bool,
    ) -> tuple[dict[str, Frame], T]:
        """A pass over whole individuals, which adds up the kernel's statistics.

        Records without an id get one only if `numbered`.
        """
        compiled = self.compiled
        if numbered and not compiled.has_ids:
            frame = self._read(0, _numbered(self.sources[0]), {"individual": (_PLACE, "id")})
        else:
            frame = self._read(0, self.sources[0], {})
        for number in range(len(compiled.join_keys)):
            frame = self._join(frame, number)
        if compiled.id_column:
            frame = frame.with_columns({"individual": compiled.id_column.name})
        elif compiled.id_parts:
            frame = self._with_text(frame, {"individual": compiled.id_parts}, "data.individual")
        by = "individual" if compiled.has_ids else None
        frames, stats = frame.scan(kernel, schemas(frame.schema), add, by=by)
        if stats is None:
            raise InputError("the records have no rows")
        return frames, stats

    def _read(self, table: int, source: Source, more: Columns) -> Frame:
        own = [column for column in self.compiled.columns_to_read() if column.table == table]
        if table == 0 and not own:
            raise InputError("the model uses no column of its records")
        columns = {column.name: (column.header, column.kind) for column in own} | dict(more)
        return on_engine(stage_columns(source, columns, self.options[table]), self.engine)

    def _with_text(self, frame: Frame, columns: Mapping[str, Sequence[Node]], what: str) -> Frame:
        """With new columns, each the text of some operations with slashes between."""
        nodes = [node for parts in columns.values() for node in parts]
        for column in self.compiled.columns_behind(nodes):
            if column.name not in frame.schema.names:
                raise InputError(f"{what} uses {column.header}, which is not joined yet")
        schema = pa.schema([*frame.schema, *((name, pa.string()) for name in columns)])
        return frame.map(partial(_append_text, self.compiled, columns), schema)

    def _join(self, frame: Frame, number: int) -> Frame:
        """Keys are compared as text: one table may hold 01004 where the other has only 69123."""
        join = self.compiled.model.joins[number]
        headers = {key_column(number, at): header for at, header in enumerate(join.on)}
        keys = list(headers)
        as_text: Columns = {key: (header, "text") for key, header in headers.items()}
        other = self._read(number + 1, self.sources[number + 1], as_text)
        for key in keys:
            other = other.where(~col(key).is_null())
        other = other.with_columns({matched_column(number): lit(1)}).materialize()

        counts = other.total(keys, {"rows": ("count", matched_column(number))})
        repeated = counts.where(col("rows") > 1).sort(ascending(*keys)).fetch(1).to_pylist()
        if repeated:
            row = repeated[0]
            shown = ", ".join(f"{header} {row[key]}" for key, header in headers.items())
            raise InputError(f"{join.path} has {row['rows']} rows for {shown}, and may have one")

        nodes = self.compiled.join_keys[number]
        parts = {key: [node] for key, node in zip(keys, nodes, strict=True)}
        keyed = self._with_text(frame, parts, f"the join to {join.path}")
        return keyed.join(other, keys, "left")


def _overridden(of_model: FileOptions, given: FileOptions) -> FileOptions:
    """The model's options for its records, unless the caller gave others."""
    changed = {
        each.name: getattr(given, each.name)
        for each in fields(FileOptions)
        if getattr(given, each.name) != each.default
    }
    return replace(of_model, **changed)


def _is_ordered(engine: Engine, table: TableLike) -> bool:
    """One file has an order, and so has a table in this process's memory."""
    if not isinstance(table, str):
        return not is_spark_frame(table)
    if table.startswith(CATALOGUE):
        return False
    store, located = engine.locate(table)
    entry = store.entry(located)
    return entry is not None and not entry.is_folder


def _numbered(source: Source) -> Source:
    """With a column for each record's place, from 1.

    Only a stream has places, so this is done before any pass that could reorder the records.
    """

    def raw(headers: Sequence[str], numeric: Collection[str]) -> RawColumns:
        unnumbered = source.raw([header for header in headers if header != _PLACE], numeric)
        frame = unnumbered.in_order().frame if unnumbered.in_order else unnumbered.frame

        def batches() -> Iterator[pa.Table]:
            done = 0
            for batch in frame.batches():
                yield batch.append_column(_PLACE, pa.array(np.arange(len(batch)) + done + 1))
                done += len(batch)

        schema = frame.schema.append(pa.field(_PLACE, pa.int64()))
        return RawColumns(frame.engine.from_batches(batches(), schema))

    return replace(source, headers=[*source.headers, _PLACE], raw=raw)


def _append_text(
    compiled: CompiledModel, columns: Mapping[str, Sequence[Node]], batch: pa.Table
) -> pa.Table:
    values = values_of(compiled, batch)
    for name, parts in columns.items():
        joined = pc.binary_join_element_wise(*(values[node] for node in parts), "/")
        batch = batch.append_column(name, joined)
    return batch


def values_of(compiled: CompiledModel, batch: pa.Table) -> BatchValues:
    """The model's operations on a batch of records."""
    return BatchValues(compiled.graph, batch.num_rows, partial(_read_column, compiled.model, batch))


def _read_column(model: ChoiceModel, batch: pa.Table, column: SourceColumn) -> Any:
    """Codes for no answer become missing values. Among numbers, yes and no become 1 and 0."""
    cells = arrays.whole(batch[column.name])
    if column.kind == "text":
        is_missing = _means_missing(model, cells)
        return arrays.only_where(pc.invert(is_missing), cells) if is_missing.true_count else cells
    text = _not_numbers(batch, column)
    if text is not None:
        cells = pc.coalesce(cells, _as_flags(text))
    numbers = arrays.to_numpy(cells)
    written_codes = pa.array(map(str, model.data.missing), pa.string())
    codes = read_numbers(written_codes, ".").values.drop_null().to_pylist()
    return np.where(np.isin(numbers, codes), np.nan, numbers) if codes else numbers


def unreadable(model: ChoiceModel, batch: pa.Table, column: SourceColumn) -> pa.Array | None:
    """The text in a column of numbers that is no number, no flag and no code for no answer."""
    text = _not_numbers(batch, column)
    if text is None:
        return None
    is_understood = pc.or_(_means_missing(model, text), _as_flags(text).is_valid())
    return arrays.only_where(pc.invert(is_understood), text)


def _not_numbers(batch: pa.Table, column: SourceColumn) -> pa.Array | None:
    """The text of the cells that the reader could not parse, if there are any."""
    name = UNREADABLE + column.name
    if name not in batch.column_names or batch[name].null_count == batch.num_rows:
        return None
    return pc.utf8_trim_whitespace(arrays.whole(batch[name]))


def _means_missing(model: ChoiceModel, text: pa.Array) -> pa.Array:
    return pc.is_in(text, pa.array(["", "nan", "NaN", *map(str, model.data.missing)]))


def _as_flags(text: pa.Array) -> pa.Array:
    places = pc.index_in(pc.utf8_lower(text), pa.array(_FLAGS.keys()))
    return pa.array(_FLAGS.values()).take(places)
