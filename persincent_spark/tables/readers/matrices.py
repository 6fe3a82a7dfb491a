"""Matrices of benefits and costs, read as a long table one batch at a time."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import listed
from persincent_spark.engines import arrays, threads
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Engine
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.engines.local.grouped_frame import GroupedFrame
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Array, Floats, Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers import memory
from persincent_spark.tables.readers.base import Raw, Source, folded
from persincent_spark.tables.wide_headers import HeaderSet, find_header_set

_OWN = pa.schema({"alternative": pa.string(), "cost": pa.float64(), "benefit": pa.float64()})


@dataclass(frozen=True)
class Matrices:
    """A row for each individual, and a column for each alternative. Nothing is copied."""

    benefit: Array
    cost: Array  # it broadcasts to the shape of `benefit`
    names: Sequence[str]
    index: Any  # a pandas matrix's, else None
    ids: pa.Array | None  # None for the rows' positions
    columns: Any  # a pandas table with a row for each individual, or None

    @classmethod
    def of(cls, options: TableOptions, benefit: Any, cost: Any, columns: Any = None) -> "Matrices":
        """Check the shapes, and line up whatever has labels with those of `benefit`."""
        import pandas as pd

        benefit = benefit.to_frame() if isinstance(benefit, pd.Series) else benefit
        index = benefit.index if isinstance(benefit, pd.DataFrame) else None
        values = _numbers("benefit", benefit)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not values.size:
            raise InputError(
                "benefit needs a row for each individual and a column for each alternative, "
                f"but its shape is {values.shape}"
            )
        labels = range(1, values.shape[1] + 1) if index is None else benefit.columns
        names = list(options.alternatives or map(str, labels))
        if len(set(names)) != values.shape[1] or "" in names:
            raise InputError(
                f"benefit has {values.shape[1]} columns, which need as many different names, "
                f"not {listed(names)}: give them with {spell('alternatives')}"
            )
        costs = _costs(cost, values.shape, index, [names, list(map(str, labels))])
        further = None if columns is None else _columns(columns, len(values), index)
        return cls(values, costs, names, index, _ids(options, index, further), further)

    def source(self, engine: Engine, stems: Iterable[str] = ()) -> Source:
        """The long table, without the cells that are NaN.

        Further columns such as `redeem_a` and `redeem_b` become one, if `redeem` is in `stems`.
        """
        further = None if self.columns is None else memory.open_memory(self.columns, LocalEngine())
        own = ["individual", *_OWN.names]
        others = [h for h in further.headers if folded(h) not in own] if further else []
        single = set(map(folded, (*own, *others)))
        spread = {
            stem: found.merged()
            for stem in stems
            if folded(stem) not in single and (found := find_header_set(others, [stem]))
        }

        def raw(names: Sequence[str], numeric: Collection[str]) -> Raw:
            asked = [name for name in names if name not in own and name not in spread]
            given = further.raw(asked, numeric).frame.fetch() if further and asked else pa.table({})
            stacked = pa.table(
                {n: self._stacked(spread[n], n in numeric) for n in names if n in spread}
            )
            size = max(threads.batch_rows(self.benefit.size) // len(self.names), 1)
            spans = [slice(at, at + size) for at in range(0, len(self.benefit), size)]
            parts = threads.in_parallel(
                lambda span: self._part(span, given, stacked, engine), spans
            )
            return Raw(GroupedFrame(parts).select(names))

        headers = [*own, *others, *spread]
        return Source(headers, engine, raw, lambda names: raw(names, ()).frame.fetch(1))

    def _stacked(self, header_set: HeaderSet, numeric: bool) -> Column:
        """The alternatives' columns end to end, then one value for any row `none`."""
        members = [header_set.members.get(name.casefold()) for name in self.names]
        table = memory.open_memory(self.columns, LocalEngine())
        headers = [member[1] for member in members if member]
        found = table.raw(headers, headers if numeric else ()).frame.fetch() if headers else {}
        parts = [found[m[1]] if m else pa.nulls(len(self.benefit)) for m in members]
        kind = _common_type({part.type for part in parts if part.null_count < len(part)})
        parts.append(pa.array([0 if numeric else None]))
        return pa.concat_arrays([arrays.whole(_as_type(part, kind)) for part in parts])

    def _part(self, span: slice, given: pa.Table, stacked: pa.Table, engine: Engine) -> LocalFrame:
        benefit = self.benefit[span]
        cost = np.broadcast_to(self.cost, self.benefit.shape)[span]
        (size, width), absent = benefit.shape, np.isnan(benefit) | np.isnan(cost)
        lone, cells = np.empty(0, dtype=np.int64), None
        if absent.any():  # whoever has no alternative at all gets a row `none`, so as to count
            lone = np.flatnonzero(absent.all(axis=1))
            absent[lone, 0] = False
            cells = np.flatnonzero(~absent)

        def flat(matrix: Array, if_lone: float | None = None) -> Array:
            values = matrix.reshape(-1)
            if cells is not None:
                values = values.take(cells)
                if if_lone is not None:
                    values[np.searchsorted(cells, lone * width)] = if_lone
            return values

        def rows() -> Ints:
            return flat(np.repeat(np.arange(span.start, span.start + size), width))

        def codes() -> Array:
            return flat(np.tile(np.arange(width, dtype=np.int32), size), width)

        def held(name: str) -> Column:
            if name == "individual":
                return pa.array(rows()) if self.ids is None else arrays.take(self.ids, rows())
            if name == "alternative":
                return arrays.named(codes(), pa.array([*self.names, "none"]))
            if name in ("cost", "benefit"):
                matrix = cost if name == "cost" else benefit
                return pa.array(flat(matrix, 0.0).astype(np.float64, copy=False))
            if name in stacked.column_names:
                places = codes().astype(np.int64) * len(self.benefit) + rows()
                return stacked[name].take(np.minimum(places, len(stacked) - 1))
            return given[name].take(rows())

        kind = pa.int64() if self.ids is None else self.ids.type
        schema = pa.schema([("individual", kind), *_OWN, *given.schema, *stacked.schema])
        local = LocalEngine() if engine.distributed else engine
        return LocalFrame(local, schema, size * width if cells is None else len(cells), held)


def _common_type(kinds: Collection[pa.DataType]) -> pa.DataType:
    """The type in which columns of these types meet."""
    if len(kinds) == 1:
        return next(iter(kinds))
    return pa.string() if any(map(arrays.is_text, kinds)) else pa.float64()


def _as_type(column: Column, kind: pa.DataType) -> Column:
    """Cast to `kind`, which an empty column of any type can be."""
    return pa.nulls(len(column), kind) if column.null_count == len(column) else column.cast(kind)


def _numbers(name: str, given: Any) -> Array:
    try:
        if hasattr(given, "index") and hasattr(given, "to_numpy"):
            given = given.to_numpy(np.float32 if _is_single(given) else np.float64, na_value=np.nan)
        elif isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(np.float64), np.nan)
        values = np.asarray(given)
        if given is None or values.dtype.kind not in "biufO":
            raise TypeError(f"it holds {'None' if given is None else values.dtype}")
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers, in rows of one length: {error}") from None


def _is_single(table: Any) -> bool:
    return all(kind == np.float32 for kind in np.atleast_1d(table.dtypes))


def _as_written(values: Array) -> Floats:
    """A float32 of 0.1 is a tenth, so that ten such costs fit a budget of 1."""
    if values.dtype != np.float32:
        return values
    coded = pc.dictionary_encode(pa.array(values.reshape(-1)))
    exact = coded.dictionary.cast(pa.string()).cast(pa.float64()).take(coded.indices)
    return arrays.to_numpy(exact).reshape(values.shape)


def _costs(cost: Any, shape: tuple[int, ...], index: Any, labels: list[list[str]]) -> Floats:
    import pandas as pd

    rows, width = shape
    if isinstance(cost, Mapping):
        cost = [[*cost.values()][at] for at in _places([*cost], labels, "value", by_name=True)]
    if isinstance(cost, pd.Series) and width == 1 < len(cost) == rows:
        cost = cost.to_frame("")
    if isinstance(cost, pd.DataFrame):
        cost = _in_order_of(index, cost, "cost")
        cost = cost.iloc[:, _places(cost.columns, labels, "column")]
    elif isinstance(cost, pd.Series) and (len(cost) != rows or rows == width):
        cost = cost.iloc[_places(cost.index, labels, "value")]
    values = _as_written(_numbers("cost", cost))
    values = values[:, None] if values.shape == (rows,) and width == 1 else values
    if values.shape not in ((), (width,), (1, width), (rows, 1), shape):
        raise InputError(
            f"benefit is {rows:,} × {width}, so cost must be that, {width} values or one, but its "
            f"shape is {values.shape}. A cost for each individual is a matrix of one column"
        )
    return values


def _places(given: Any, labels: list[list[str]], what: str, *, by_name: bool = False) -> list[int]:
    """By name, also past a stem such as `cost_`. By position only if one side has no names."""
    own = list(map(str, given))
    if type(given).__name__ == "RangeIndex":
        return list(range(len(own)))
    for form in (list, _without_stem):
        for names in labels:
            if set(form(names)) <= set(form(own)) and len(set(form(own))) == len(own):
                return [form(own).index(name) for name in form(names)]
    is_numbered = labels[-1] == [str(at + 1) for at in range(len(labels[-1]))]
    if by_name or {*own} & {*labels[0]} or not (is_numbered or len(own) == 1):
        lacking = [name for name in labels[0] if name not in own]
        raise InputError(
            f"cost has no {what} for {listed(lacking)}. If its {listed(own)} are in the order of "
            "benefit's columns, pass its values alone"
        )
    return list(range(len(own)))


def _without_stem(names: Sequence[str]) -> list[str]:
    """In lower case, without the words that all of them begin or end with."""
    words = [re.split(r"[\s_.]+", name.casefold()) for name in names]
    for end in (0, -1):
        while min(map(len, words)) > 1 and len({each[end] for each in words}) == 1:
            words = [each[:-1] if end else each[1:] for each in words]
    return [" ".join(each) for each in words]


def _in_order_of(index: Any, table: Any, name: str) -> Any:
    if index is None or table.index.equals(index):
        return table
    if not (table.index.is_unique and index.isin(table.index).all()):
        raise InputError(
            f"{name} has another index than benefit. If their rows are in the same order, pass "
            "its values, as from `to_numpy()`"
        )
    return table.loc[index]


def _columns(given: Any, rows: int, index: Any) -> Any:
    import pandas as pd

    if not hasattr(given, "items"):
        raise InputError("columns must be a pandas table, or a dict of arrays")
    found = {}
    for name, values in given.items():
        values = _in_order_of(index, values, name) if isinstance(values, pd.Series) else values
        if np.shape(values) != (rows,):
            raise InputError(
                f"{name} needs a value for each of the {rows:,} individuals, but its shape is "
                f"{np.shape(values)}"
            )
        found[str(name)] = pd.Series(values).reset_index(drop=True)
    return pd.DataFrame(found, copy=False)


def _ids(options: TableOptions, index: Any, columns: Any) -> pa.Array | None:
    import pandas as pd

    name = options.individual or "individual"
    if columns is not None and name in columns:
        index = pd.Index(columns[name], name=name)
    elif options.individual:
        raise InputError(f"columns has no {name} (given as {spell('individual')})")
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return None
    ids = arrays.whole(memory.index_ids(index))
    return arrays.as_type(ids, arrays.plain_type(ids.type))
