"""An input table under the names of its roles, typed, and ready for `checks`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import open_source

KEPT = "kept:"  # before a kept column's name, which may also be a role's
UNREADABLE = "unreadable:"  # before a role: the text that was not a number, else null
NUMBERS = ("utility", "social", "cost", "benefit", "systematic_utility", "weight")


@dataclass(frozen=True)
class Rows:
    """One row per individual and available alternative.

    The frame holds `individual` and `alternative`; the roles that were asked for, numbers as
    float64 and `chosen` as boolean, with emissions negated into `social`; `weight` and `group`
    where given; kept columns after `KEPT`; and maybe columns after `UNREADABLE`. With costs and
    benefits, alternatives are text. Values are not checked yet.
    """

    frame: Frame
    roles: Mapping[str, str]  # the header that played each role
    options: TableOptions
    location: str | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)


def read_rows(
    table: Any,
    options: TableOptions,
    engine: Engine,
    *,
    need: Sequence[str] | None = None,
    optional: Sequence[str] = (),
) -> Rows:
    """Read the roles in `need`; by default utility and social, or else cost and benefit.

    Roles in `optional` are read if the table has them. No other column is ever read.
    """
    source = open_source(table, options, engine)
    if need is None:
        costs = options.cost or ("cost" in source.headers and "utility" not in source.headers)
        need = ("cost", "benefit") if costs else ("utility", "social")
    roles = {role: getattr(options, role) or role for role in ("individual", "alternative", *need)}
    if options.emissions:
        roles["emissions"] = options.emissions
        del roles["social"]
    for role in ("weight", "group", *optional):
        if getattr(options, role) or role in source.headers:
            roles[role] = getattr(options, role) or role
    names = roles | {KEPT + name: name for name in options.keep}
    for header in names.values():
        if header not in source.headers:
            raise InputError(f"no column {header} among {', '.join(source.headers)}")
    frame = source.read(list(dict.fromkeys(names.values()))).select(names)
    if source.is_text:
        data = frame.fetch()
        for at, name in enumerate(data.column_names):
            if name in (*NUMBERS, "emissions"):
                data = data.set_column(at, name, data[name].cast(pa.float64()))
            elif all(v.isdigit() and str(int(v)) == v for v in data[name].unique().to_pylist()):
                data = data.set_column(at, name, data[name].cast(pa.int64()))
        frame = engine.from_arrow(data)
    columns = {name: col(name) for name in names}
    for name in names:
        if name in (*NUMBERS, "emissions") and frame.schema.field(name).type != pa.float64():
            columns[name] = col(name).as_float()
    if "emissions" in columns:
        columns["social"] = columns.pop("emissions") * -1.0
    if "chosen" in columns and frame.schema.field("chosen").type != pa.bool_():
        columns["chosen"] = col("chosen") > 0
    metadata = dict(source.metadata)
    if {"utility_scale", "utility_origin"} <= set(source.headers):
        for first in source.read(["utility_scale", "utility_origin"]).fetch(1).to_pylist():
            synthetic = first["utility_origin"] == "synthetic"
            metadata |= {"drawn": True, "synthetic": synthetic}
            metadata["scale"] = float(first["utility_scale"])
    return Rows(frame.select(columns), roles, options, source.location, metadata)
