"""An input table under the names of its roles, typed, and ready for `checks`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Expr, ascending, col, lit
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables import typed
from persincent_spark.tables.checks import KEPT, NUMBERS
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.given_costs import with_costs
from persincent_spark.tables.id_slips import find_slips
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import INDEX, UNNAMED, Source, folded, on_engine
from persincent_spark.tables.readers.matrices import Matrices
from persincent_spark.tables.readers.numbers import read_numbers
from persincent_spark.tables.roles import (
    AMOUNTS,
    DRAWN,
    MEAN_SCALE,
    UNITS,
    ColumnRoles,
    find_roles,
    with_ids,
    without_arrays,
)
from persincent_spark.tables.row_labels import total_labels
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.typed import NO_TEXT, UNREADABLE, Kind, find_header
from persincent_spark.tables.wide import OF, lengthen

__all__ = ["KEPT", "NUMBERS", "UNREADABLE", "Rows", "read_rows"]

TYPED_BY_HAND = 20_000  # rows; larger tables come from programs, whose ids may differ by case alone


@dataclass(frozen=True)
class Rows:
    """One row per individual and available alternative.

    The frame holds `individual` and `alternative`; the roles that were asked for, numbers as
    float64 and `chosen` as boolean, with emissions negated into `social`; `weight` and `group`
    where given; kept columns after `KEPT`; those of `scales` and of `extras`; and
    maybe columns after `UNREADABLE`. With costs and benefits, alternatives are text. Values are
    not checked yet.
    """

    frame: Frame
    roles: Mapping[str, str]  # the header that played each role; in a wide table, a pattern
    options: TableOptions
    location: str | None = None
    scenario: Mapping[str, Any] = field(default_factory=dict)  # empty unless utilities were drawn
    scales: Mapping[str, str] = field(default_factory=dict)  # the header of each column of scales
    headroom: float = 0.0  # by how much a solver may change a utility
    # What may be a mistake. A new input is refused for it; a stored result's is read as it was.
    doubts: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # as `total_labels` gives them
    extras: Sequence[ExtraColumns] = ()


def read_rows(
    table: Any,
    options: TableOptions,
    engine: Engine,
    *,
    need: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    scales: Mapping[str, str | None] | None = None,
    extras: Sequence[ExtraColumns] = (),
) -> Rows:
    """Read the roles in `need`; by default utility and social, or else cost and benefit.

    Roles in `optional` are read if the table has them. `scales` maps an option to the header of its
    column of Gumbel scales, or to None for `utility_scale`. With the columns of `extras`, that is
    all that is ever read.
    """
    scales = scales or {}
    source, layout = open_layout(table, options, engine, need, optional, scales.values(), extras)
    roles, columns = layout.roles, _columns(source, layout, options)
    if options.control is not None and "cost" not in roles:
        raise InputError(f"{spell('control')} is for a table of costs and benefits")
    scenario = _drawn(source, roles)
    headers = {
        option: _scale_header(source, option, name or DRAWN[0])
        for option, name in scales.items()
        if name or find_header(source, DRAWN[0])
    }
    columns |= {option: (header, "number") for option, header in headers.items()}
    for extra in extras:
        found = extra.find(source, layout, options)
        roles = roles | found.roles
        columns |= found.columns
    options.refuse_unread(roles)
    frame = typed.stage_columns(source, columns, options)
    if layout.alternatives:
        frame = lengthen(frame, layout.alternatives, as_text="cost" in roles or options.text_ids)
    if "available" in roles:
        _refuse_unclear_availability(frame, roles["available"], is_wide=bool(layout.alternatives))
        if "cost" in roles:
            _refuse_unavailable_default(frame, options.control or "none")
        frame = frame.where(col("available"))
    if options.given_costs is not None and "benefit" in roles:
        frame = with_costs(frame, options.given_costs, options.control or "none")
    if (limit := options.unavailable_beyond) is not None:
        for size in (abs(col(role)) for role in AMOUNTS if role in roles):
            frame = frame.where(~((size >= limit) & (size < math.inf)).or_else(False))
    doubts = list(layout.doubts)
    is_small = not frame.engine.distributed and frame.count() <= TYPED_BY_HAND
    if source.may_have_slips and is_small and not options.text_ids:
        pairs = frame.select(["individual", "alternative"]).fetch()
        leads = roles["alternative"] == source.headers[0]
        doubts += find_slips(pairs, is_text=source.is_text, alternative_leads=leads)
    labels = {}
    if source.is_text and is_small and roles["individual"] in (INDEX, *UNNAMED):
        labels = total_labels(source, layout, options)
    frame = on_engine(frame.select(_final(frame.schema)), engine)
    location = source.location
    return Rows(
        frame,
        roles,
        options,
        location,
        scenario,
        headers,
        doubts=doubts,
        labels=labels,
        extras=extras,
    )


def open_layout(
    table: Any,
    options: TableOptions,
    engine: Engine,
    need: Sequence[str] | None = None,
    optional: Sequence[str] = (),
    headers: Iterable[str | None] = (),
    extras: Sequence[ExtraColumns] = (),
) -> tuple[Source, ColumnRoles]:
    """Open an input of any shape, and find its roles. `headers` have other uses."""
    if isinstance(table, tuple) and len(table) in (2, 3):
        table = Matrices.of(options, *table)
    if isinstance(table, Matrices):
        options = replace(options, individual=None, alternatives=())
        layout = find_roles(table.source(engine), options, need, optional)
        further = [name for extra in extras for name in extra.beside_matrices()]
        return table.source(engine, further), layout
    source = open_source(table, options, engine)
    others = [header for header in headers if header]
    others += [header for extra in extras for header in extra.headers(source)]
    source, options = without_arrays(*with_ids(source, options, others))
    return source, find_roles(source, options, need, optional, others)


def row_ids(table: Any, options: TableOptions, engine: Engine) -> arrays.Column:
    """The id of each of the table's own rows, in their order if the engine is in process."""
    source, options = with_ids(open_source(table, options, engine), options)
    header = options.individual or source.roles.get("individual", "individual")
    return typed.stage_columns(source, {"id": (header, "id")}, options).select(["id"]).fetch()["id"]


def _scale_header(source: Source, option: str, name: str) -> str:
    if (header := find_header(source, name)) is None:
        advice = "A scale is a number, or the header of a column"
        raise typed.missing_column(source, name, advice, option)
    return header


def _columns(
    source: Source, layout: ColumnRoles, options: TableOptions
) -> dict[str, tuple[str, Kind]]:
    kinds: dict[str, Kind] = dict.fromkeys((*AMOUNTS, "weight"), "number")
    kinds |= {"individual": "id", "group": "id", "available": "flag", "chosen": "flag"}
    kinds["alternative"] = "text" if "cost" in layout.roles else "id"
    columns = {role: (header, kinds[role]) for role, header in layout.single.items()}
    if layout.alternatives and "chosen" in columns:
        columns["chosen"] = (layout.single["chosen"], "text")
    for role, header_set in layout.header_sets.items():
        for name in layout.alternatives:
            if member := header_set.members.get(name.casefold()):
                columns[f"{role}{OF}{name}"] = (member[1], kinds[role])
    for name in options.keep:
        header, role = find_header(source, name), folded(name)
        shown = role in ("individual", "alternative", "weight", "group") and role in layout.roles
        if shown and header in (None, layout.single.get(role)):
            continue
        if header is None:
            raise typed.missing_column(source, name, option="keep")
        columns[KEPT + name] = (header, "any")
    return columns


def _final(schema: pa.Schema) -> dict[str, Expr]:
    columns = {}
    for name in schema.names:
        if name == "emissions":
            columns["social"] = lit(0.0) - col(name)
        elif name == UNREADABLE + "emissions":
            columns[UNREADABLE + "social"] = col(name)
        elif name == "group" and schema.field(name).type == pa.string():
            columns[name] = col(name).eq("").choose(NO_TEXT, col(name))
        elif name not in ("available", UNREADABLE + "available"):
            columns[name] = col(name)
    return columns


def _refuse_unavailable_default(frame: Frame, default: str) -> None:
    barred = frame.where(~col("available") & col("alternative").eq(default)).select(["individual"])
    for row in barred.sort(ascending("individual")).fetch(1).to_pylist():
        raise InputError(
            f"the default {default!r} is marked unavailable for individual {row['individual']}, "
            "but anyone may be left on it. To serve everyone, name the least offer with "
            + spell("control")
        )


def _refuse_unclear_availability(frame: Frame, header: str, *, is_wide: bool) -> None:
    value = UNREADABLE + "available"
    shown = {"individual": col("individual"), "alternative": col("alternative")}
    shown["value"] = col(value) if value in frame.schema.names else NO_TEXT
    unclear = frame.where(col("available").is_null()).select(shown)
    if count := unclear.count():
        if is_wide:  # each individual is one row of the file
            count = unclear.total(["individual"], {"cells": ("count", "alternative")}).count()
        lines = [
            f"  individual {row['individual']}, alternative {row['alternative']}: "
            + ("(empty)" if row["value"] is None else repr(row["value"][:80]))
            for row in unclear.sort(ascending("individual", "alternative")).fetch(5).to_pylist()
        ]
        raise InputError(
            f"available (column {header!r}) is not 1/0, true/false or yes/no in {count:,} "
            f"row{'s' * (count != 1)}:\n" + "\n".join(lines)
        )


def _drawn(source: Source, roles: Mapping[str, str]) -> dict[str, Any]:
    """What a table of drawn utilities says of itself, in constant columns."""
    names = (*DRAWN, MEAN_SCALE, *UNITS)
    headers = {name: header for name in names if (header := find_header(source, name))}
    if not headers.keys() >= set(DRAWN) or not len(first := source.first([*headers.values()])):
        return {}
    said = {name: str(first[header][0].as_py() or "").strip() for name, header in headers.items()}
    scale, origin = (said[name] for name in DRAWN)
    scale = said.get(MEAN_SCALE) or scale  # the first row's own would depend on the rows' order
    number = read_numbers(pa.array([scale]), None).values[0].as_py()
    if origin not in ("synthetic", "drawn") or number is None or not 0 < number < math.inf:
        return {}
    # A unit is that of the table's own columns, and not of another that plays their role.
    units = {
        name: said[name]
        for name, own in UNITS.items()
        if said.get(name) and any(roles.get(role) in own for role in own)
    }
    own = {"per_individual": True} if said.get(MEAN_SCALE) else {}
    return {"drawn": True, "synthetic": origin == "synthetic", "scale": number} | own | units
