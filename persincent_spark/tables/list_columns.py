"""Turning a table whose amounts are arrays, with one row per individual, into a long one."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Ints, Segments
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.base import Raw, Source

NAMES = "(position)"  # the header of the alternatives, if no column names them


def exploded(source: Source, lead: str, names: Sequence[str], whole: Collection[str]) -> Source:
    """A row for each element of the arrays in `lead` that is a number, and a column `NAMES`.

    Other arrays must have the same lengths, unless they are to stay `whole`.
    """

    def raw(headers: Sequence[str], numeric: Collection[str]) -> Raw:
        frame = source.raw(list({*headers, lead} - {NAMES}), numeric).frame
        kinds = {field.name: field.type for field in frame.schema} | {NAMES: pa.string()}
        split = {h for h in kinds if arrays.is_list(kinds[h]) and (h == lead or h not in whole)}
        schema = pa.schema([(h, kinds[h].value_type if h in split else kinds[h]) for h in headers])
        return Raw(frame.map(partial(_explode, lead, split, names, schema), schema).materialize())

    def first(headers: Sequence[str]) -> pa.Table:
        return source.first([header for header in headers if header != NAMES])

    headers = [*source.headers, NAMES]
    return replace(source, headers=headers, raw=raw, first=first, holds_lists=lambda _: False)


def _lengths(column: pa.ChunkedArray) -> Ints:
    return arrays.to_numpy(pc.list_value_length(column).fill_null(0)).astype(np.int64)


def _explode(
    lead: str, split: Collection[str], names: Sequence[str], schema: pa.Schema, table: pa.Table
) -> pa.Table:
    table = table.filter(pa.array(_lengths(table[lead]) > 0))
    sizes = _lengths(table[lead])
    if not len(sizes):
        return schema.empty_table()
    others = {f"those of {header!r}": _lengths(table[header]) for header in sorted(split)}
    others |= {f"{spell('alternatives')} names": np.full_like(sizes, len(names))} if names else {}
    for other, theirs in others.items():
        for at in np.flatnonzero(theirs != sizes)[:1]:
            raise InputError(
                f"arrays must be equally long, but one in {lead!r} has {sizes[at]} values, "
                f"and {other} {theirs[at]}"
            )
    people = Segments.from_sizes(sizes)
    position = np.arange(people.rows) - people.spread(people.starts)
    labels = pa.array(names or [str(at + 1) for at in range(sizes.max())])

    def column(header: str) -> arrays.Column:
        if header == NAMES:
            return labels.take(position)
        values = arrays.whole(table[header])
        return pc.list_flatten(values) if header in split else values.take(people.owner)

    rows = pa.table({header: column(header) for header in schema.names})
    return rows.filter(pc.invert(pc.is_null(column(lead), nan_is_null=True)))
