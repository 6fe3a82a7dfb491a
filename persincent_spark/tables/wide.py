"""Turning a wide table, with one row per individual, into one row per alternative."""

import re
from collections.abc import Mapping, Sequence
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.arrays import Column
from persincent_spark.engines.base import Frame
from persincent_spark.tables.readers.cells import GAPS
from persincent_spark.tables.roles import AMOUNTS
from persincent_spark.tables.typed import UNREADABLE

OF = "\0"  # between a role and an alternative, in the name of a wide column


def lengthen(frame: Frame, alternatives: Sequence[str], *, as_text: bool) -> Frame:
    """One row per individual and available alternative."""
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,17}", name) for name in alternatives)
    kind = pa.int64() if numbered and not as_text else pa.string()
    fields = {"individual": frame.schema.field("individual").type, "alternative": kind}
    fields |= {field.name.partition(OF)[0]: field.type for field in frame.schema}
    if "chosen" in frame.schema.names:
        fields |= {"chosen": pa.bool_()}
    schema = pa.schema(fields)
    return frame.map(partial(_lengthen, list(alternatives), schema), schema).materialize()


def _lengthen(alternatives: Sequence[str], schema: pa.Schema, table: pa.Table) -> pa.Table:
    held, parts, blanks = dict(zip(table.column_names, table.columns, strict=True)), [], []
    if "chosen" in held:  # it names the alternative
        held["chosen"] = pc.utf8_lower(pc.utf8_trim_whitespace(held["chosen"])).fill_null("")
    for name in alternatives:
        columns = {}
        for field in schema:
            column = held.get(f"{field.name}{OF}{name}", held.get(field.name))
            if field.name == "alternative":
                column = pa.repeat(pa.scalar(name).cast(field.type), len(table))
            elif field.name == "chosen" and "chosen" in held:
                column = pc.equal(column, name.lower())
            elif column is None:
                default = True if field.name == "available" else None
                column = pa.repeat(pa.scalar(default, field.type), len(table))
            columns[field.name] = column
        parts.append(pa.table(columns, schema=schema))
        blanks.append(pc.and_(_is_blank(columns), f"available{OF}{name}" not in held))
    # One may have no offers, but not no alternatives: such a row stays for the checks to find.
    lost = pc.and_(reduce(pc.and_, blanks), "benefit" not in schema.names)
    kept = (pc.or_(lost, pc.invert(blank)) for blank in blanks)
    return pa.concat_tables(map(pa.Table.filter, parts, kept))


def _is_blank(columns: Mapping[str, Column]) -> Column:
    """Where an alternative has no amounts at all, as a pivot leaves it for those who lack it."""
    blanks = []
    for role in (role for role in AMOUNTS if role in columns):
        blanks.append(pc.is_null(columns[role], nan_is_null=True))
        if UNREADABLE + role in columns:
            blanks.append(pc.is_in(columns[UNREADABLE + role], pa.array([*GAPS, None])))
    return reduce(pc.and_, blanks)
