"""Matrices of benefits and costs, read as a long table one batch at a time."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.display import listed
from persincent_spark.engines import arrays, threads
from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Engine
from persincent_spark.engines.local.engine import GroupedFrame, LocalEngine
from persincent_spark.engines.local.frame import LocalFrame
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints
from persincent_spark.spelling import spell
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers import memory
from persincent_spark.tables.readers.base import RawColumns, Source, folded
from persincent_spark.tables.wide import HeaderSet, find_header_set


class _Naming(NamedTuple):
    """The two ways in which another matrix may name the columns of `benefit`."""

    argument: str  # that gives the other matrix
    alternatives: list[str]
    labels: list[str]  # the matrix's own, or else 1, 2, ...


@dataclass(frozen=True)
class Matrices:
    """A row for each individual, and a column for each alternative. Nothing is copied."""

    benefit: Array
    cost: Array  # it broadcasts to the shape of `benefit`
    names: Sequence[str]
    index: Any  # a pandas matrix's, else None
    ids: pa.Array | None  # None for the rows' positions
    columns: Any  # a pandas table with a row for each individual, or None
    chance: Array | None = None  # of redemption; it broadcasts as `cost` does

    @classmethod
    def of(
        cls, options: TableOptions, benefit: Any, cost: Any, columns: Any = None, chance: Any = None
    ) -> "Matrices":
        """Check the shapes, and line up whatever has labels with those of `benefit`."""
        import pandas as pd

        if isinstance(benefit, pd.Series):
            benefit = benefit.to_frame()
        index = benefit.index if isinstance(benefit, pd.DataFrame) else None
        values = _numbers("benefit", benefit)
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2 or not values.size:
            raise InputError(
                "benefit needs a row for each customer and a column for each offer, "
                f"but its shape is {values.shape}"
            )
        labels = _numbered(values.shape[1]) if index is None else list(map(str, benefit.columns))
        names = list(options.alternatives or labels)
        if len(set(names)) != values.shape[1] or "" in names:
            raise InputError(
                f"benefit has {values.shape[1]} columns, which need as many different names, "
                f"not {listed(names)}: give them with {spell('alternatives')}"
            )
        costs = _lined_up(cost, values.shape, index, _Naming("cost", names, labels))
        if chance is not None:
            chance = _lined_up(chance, values.shape, index, _Naming("redemption", names, labels))
        further = None if columns is None else _columns(columns, len(values), index)
        return cls(values, costs, names, index, _ids(options, index, further), further, chance)

    def source(self, engine: Engine, stems: Iterable[str] = ()) -> Source:
        """The long table, without the cells that are NaN.

        Further columns such as `redeem_a` and `redeem_b` become one, if `redeem` is in `stems`.
        """
        own = ["individual", "alternative", *self._amounts]
        others = []
        if self.columns is not None:
            others = [header for header in self._further().headers if folded(header) not in own]
        taken = {folded(header) for header in own + others}
        header_sets = {
            stem: found.merged()
            for stem in stems
            if folded(stem) not in taken and (found := find_header_set(others, [stem]))
        }

        def raw(names: Sequence[str], numeric: Collection[str]) -> RawColumns:
            asked = [name for name in names if name not in own and name not in header_sets]
            per_person = self._read_further(asked, numeric)
            stacked = pa.table(
                {n: self._stacked(header_sets[n], n in numeric) for n in names if n in header_sets}
            )
            size = max(threads.batch_rows(self.benefit.size) // len(self.names), 1)
            spans = [slice(at, at + size) for at in range(0, len(self.benefit), size)]
            parts = threads.in_parallel(
                lambda span: self._part(span, per_person, stacked, engine), spans
            )
            return RawColumns(GroupedFrame(parts).select(names))

        def first(names: Sequence[str]) -> pa.Table:
            return raw(names, ()).frame.fetch(1)

        return Source(own + others + list(header_sets), engine, raw, first)

    @property
    def _amounts(self) -> dict[str, Array]:
        amounts = {"cost": self.cost, "benefit": self.benefit}
        return amounts if self.chance is None else amounts | {"redemption": self.chance}

    def _further(self) -> Source:
        return memory.open_memory(self.columns, LocalEngine())

    def _read_further(self, headers: Sequence[str], numeric: Collection[str]) -> pa.Table:
        if self.columns is None or not headers:
            return pa.table({})
        return self._further().raw(headers, numeric).frame.fetch()

    def _stacked(self, header_set: HeaderSet, numeric: bool) -> Column:
        """The alternatives' columns end to end, then one value for any row `none`."""
        headers = [header_set.header_of(name) for name in self.names]
        present = [header for header in headers if header]
        table = self._read_further(present, present if numeric else ())
        parts = [table[header] if header else pa.nulls(len(self.benefit)) for header in headers]
        kind = _common_type({part.type for part in parts if part.null_count < len(part)})
        parts.append(pa.array([0 if numeric else None]))
        return pa.concat_arrays([arrays.whole(_as_type(part, kind)) for part in parts])

    def _part(
        self, span: slice, per_person: pa.Table, stacked: pa.Table, engine: Engine
    ) -> LocalFrame:
        """The long rows of a span of individuals. A column is made only when it is needed."""
        shape = self.benefit.shape
        amounts = {name: np.broadcast_to(each, shape)[span] for name, each in self._amounts.items()}
        cells = _AvailableCells(
            np.isnan(amounts["benefit"]) | np.isnan(amounts["cost"]), span.start
        )

        def column(name: str) -> Column:
            if name == "individual":
                if self.ids is None:
                    return pa.array(cells.rows())
                return arrays.take(self.ids, cells.rows())
            if name == "alternative":
                return arrays.named(cells.columns(), pa.array([*self.names, "none"]))
            if name in amounts:
                values = cells.values(amounts[name], for_none=0.0)
                return pa.array(values.astype(np.float64, copy=False))
            if name in stacked.column_names:
                places = cells.columns().astype(np.int64) * len(self.benefit) + cells.rows()
                return stacked[name].take(np.minimum(places, len(stacked) - 1))
            return per_person[name].take(cells.rows())

        id_type = pa.int64() if self.ids is None else self.ids.type
        own = {"individual": id_type, "alternative": pa.string()}
        own |= dict.fromkeys(amounts, pa.float64())
        schema = pa.schema([*own.items(), *per_person.schema, *stacked.schema])
        local = LocalEngine() if engine.distributed else engine
        return LocalFrame(local, schema, cells.count, column)


class _AvailableCells:
    """The cells of some rows of a matrix that become long rows.

    Whoever has no alternative at all gets a row `none`, so as to count. Her first cell stands in.
    """

    def __init__(self, is_absent: Bools, first_row: int) -> None:
        self._height, self._width = is_absent.shape
        self._first_row = first_row
        self._kept: Ints | None = None  # their places in the flat matrix; None for all
        self.count = is_absent.size
        if is_absent.any():
            without_any = np.flatnonzero(is_absent.all(axis=1))
            is_absent[without_any, 0] = False
            self._kept = np.flatnonzero(~is_absent)
            self._none_rows = np.searchsorted(self._kept, without_any * self._width)
            self.count = len(self._kept)

    def values(self, matrix: Array, for_none: float | None = None) -> Array:
        values = matrix.reshape(-1)
        if self._kept is None:
            return values
        values = values.take(self._kept)
        if for_none is not None:
            values[self._none_rows] = for_none
        return values

    def rows(self) -> Ints:
        """Each cell's row in the whole matrix."""
        rows = np.arange(self._first_row, self._first_row + self._height)
        return self.values(np.repeat(rows, self._width))

    def columns(self) -> Array:
        """Each cell's column. `none` comes after the last."""
        columns = np.tile(np.arange(self._width, dtype=np.int32), self._height)
        return self.values(columns, for_none=self._width)


def _numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _common_type(kinds: Collection[pa.DataType]) -> pa.DataType:
    """The type in which columns of these types meet."""
    if len(kinds) == 1:
        return next(iter(kinds))
    return pa.string() if any(map(arrays.is_text, kinds)) else pa.float64()


def _as_type(column: Column, kind: pa.DataType) -> Column:
    """Cast to `kind`, which an empty column of any type can be."""
    return pa.nulls(len(column), kind) if column.null_count == len(column) else column.cast(kind)


def _numbers(name: str, given: Any) -> Array:
    """A float array of any shape, with NaN for what is missing. A float32 stays one."""
    try:
        if given is None:
            raise TypeError("it holds None")
        if hasattr(given, "index") and hasattr(given, "to_numpy"):  # pandas
            float_type = np.float32 if _is_float32(given) else np.float64
            given = given.to_numpy(float_type, na_value=np.nan)
        elif isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(np.float64), np.nan)
        values = np.asarray(given)
        if values.dtype.kind not in "biufO":  # booleans, integers, floats and objects
            raise TypeError(f"it holds {values.dtype}")
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers, in rows of one length: {error}") from None


def _is_float32(table: Any) -> bool:
    return all(kind == np.float32 for kind in np.atleast_1d(table.dtypes))


def _as_written(values: Array) -> Floats:
    """A float32 of 0.1 is a tenth, so that ten such costs fit a budget of 1."""
    if values.dtype != np.float32:
        return values
    coded = pc.dictionary_encode(pa.array(values.reshape(-1)))
    exact = coded.dictionary.cast(pa.string()).cast(pa.float64()).take(coded.indices)
    return arrays.to_numpy(exact).reshape(values.shape)


def _lined_up(cost: Any, shape: tuple[int, ...], index: Any, naming: _Naming) -> Floats:
    """Costs or chances in the order of the benefits, in a shape that broadcasts to theirs."""
    import pandas as pd

    rows, width = shape
    if isinstance(cost, Mapping):
        amounts = list(cost.values())
        cost = [amounts[at] for at in _places(list(cost), naming, "value", by_name=True)]
    elif isinstance(cost, pd.Series):
        has_one_for_each_row = len(cost) == rows
        if has_one_for_each_row and width == 1 and rows > 1:
            cost = cost.to_frame("")
        elif not has_one_for_each_row or rows == width:
            cost = cost.iloc[_places(cost.index, naming, "value")]
    if isinstance(cost, pd.DataFrame):
        cost = _in_order_of(index, cost, naming.argument)
        cost = cost.iloc[:, _places(cost.columns, naming, "column")]
    values = _as_written(_numbers(naming.argument, cost))
    if values.shape == (rows,) and width == 1:
        values = values[:, None]
    if values.shape not in ((), (width,), (1, width), (rows, 1), shape):
        raise InputError(
            f"benefit is {rows:,} × {width}, so {naming.argument} must be that, {width} values or "
            f"one, but its shape is {values.shape}. A {naming.argument} for each customer is a "
            "matrix of one column"
        )
    return values


def _places(given: Any, naming: _Naming, what: str, *, by_name: bool = False) -> list[int]:
    """Where each alternative stands among the `given` labels of costs.

    By name, also past a stem such as `cost_`. By position only if one side has no names.
    """
    own = list(map(str, given))
    in_order = list(range(len(own)))
    if type(given).__name__ == "RangeIndex":
        return in_order
    for spelt in (list, _without_stem):
        own_keys = spelt(own)
        for names in (naming.alternatives, naming.labels):
            keys = spelt(names)
            if set(keys) <= set(own_keys) and len(set(own_keys)) == len(own):
                return [own_keys.index(key) for key in keys]
    one_side_is_unnamed = naming.labels == _numbered(len(naming.labels)) or len(own) == 1
    shares_a_name = not set(own).isdisjoint(naming.alternatives)
    if one_side_is_unnamed and not shares_a_name and not by_name:
        return in_order
    lacking = [name for name in naming.alternatives if name not in own]
    raise InputError(
        f"{naming.argument} has no {what} for {listed(lacking)}. If its {listed(own)} are in the "
        "order of benefit's columns, pass its values alone"
    )


def _without_stem(names: Sequence[str]) -> list[str]:
    """In lower case, without the words that all of them begin or end with."""
    words = [re.split(r"[\s_.]+", name.casefold()) for name in names]

    def all_share_word(at: int) -> bool:
        return all(len(each) > 1 for each in words) and len({each[at] for each in words}) == 1

    while all_share_word(0):
        words = [each[1:] for each in words]
    while all_share_word(-1):
        words = [each[:-1] for each in words]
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
        if isinstance(values, pd.Series):
            values = _in_order_of(index, values, name)
        if np.shape(values) != (rows,):
            raise InputError(
                f"{name} needs a value for each of the {rows:,} customers, but its shape is "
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
