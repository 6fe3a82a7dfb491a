"""The input's columns that limits name: filters, which compare as text, and measures."""

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.base import Source, folded
from persincent_spark.tables.roles import ColumnRoles
from persincent_spark.tables.wide import OF, find_header_set

FILTER, MEASURE = "filter:", "measure:"  # before their names, in `Rows`
EMPTY = ""  # in a filter: the value of the rows that have none
_NOTES = ("note", "remark", "comment", "description", "explanation")


def is_notes(header: str) -> bool:
    """Whether a column of limits or of group budgets is headed as notes are."""
    return header.lstrip().startswith("#") or folded(header).removesuffix("s") in _NOTES


def by_alternative(source: Source, layout: ColumnRoles, name: str) -> dict[str, str]:
    """A wide table's headers with this stem, by the names that `lengthen` takes."""
    if not layout.alternatives:
        return {}
    found = find_header_set(source.headers, [name])
    if found is None:
        return {}
    in_any_pattern = found.merged()
    return {
        f"{name}{OF}{each}": header
        for each in layout.alternatives
        if (header := in_any_pattern.header_of(each))
    }


def as_filter_text(values: pa.Array) -> pa.Array:
    """Values as a filter compares them, whatever their type: 1.0 is 1, TRUE is true, "" is null."""
    if values.type == pa.binary():
        raise InputError(f"{spell('limits')} cannot filter on a column of bytes: make it text")
    if pa.types.is_decimal(values.type):
        values = pc.replace_substring_regex(values.cast(pa.string()), r"(\.\d*?[1-9])0+$", r"\1")
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    text = pc.utf8_trim_whitespace(values.cast(pa.string()))
    text = pc.replace_substring_regex(text, r"^(-?\d+)\.0+$|^([\d-]{10}) 00:00:00[.0]*$", r"\1\2")
    lower = pc.utf8_lower(text)
    text = pc.if_else(pc.is_in(lower, pa.array(["true", "false"])), lower, text)
    return pc.if_else(pc.equal(text, ""), None, text)
