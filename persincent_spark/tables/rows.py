"""An input table under the names of its roles, typed, and ready for `checks`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pyarrow as pa

from persincent_spark.display import counted, listed
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Expr, ascending, col, lit
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables import typed
from persincent_spark.tables.checks import EXAMPLES, KEPT, NONE
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.ids import find_slips
from persincent_spark.tables.model_columns import CHOSEN_ORIGIN, ERROR
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import INDEX, UNNAMED, Source, folded, on_engine
from persincent_spark.tables.readers.matrices import Matrices
from persincent_spark.tables.readers.numbers import read_numbers
from persincent_spark.tables.roles import (
    DRAWN,
    MEAN_SCALE,
    UNITS,
    ColumnRoles,
    find_roles,
    with_ids,
    without_arrays,
)
from persincent_spark.tables.sources import open_source
from persincent_spark.tables.total_labels import find_total_labels
from persincent_spark.tables.typed import AMOUNTS, NO_TEXT, UNREADABLE, Kind, find_header
from persincent_spark.tables.wide import OF, lengthen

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
    labels: Mapping[str, str] = field(default_factory=dict)  # as `find_total_labels` gives them
    extras: Sequence[ExtraColumns] = ()

    @property
    def has_costs(self) -> bool:
        """Whether it has costs and benefits, in place of utilities."""
        return "cost" in self.roles

    @property
    def has_weights(self) -> bool:
        return "weight" in self.roles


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
    roles = layout.roles
    columns = _role_columns(layout) | _kept_columns(source, layout, options)
    if options.control is not None and not layout.has_costs:
        raise InputError(f"{spell('control')} is for a table of costs and benefits")
    scenario = _scenario(source, roles)
    scale_headers = _scale_headers(source, scales)
    for option, header in scale_headers.items():
        columns[option] = (header, "number")
    for extra in extras:
        found = extra.find(source, layout, options)
        roles |= found.roles
        columns |= found.columns
    options.refuse_unread(roles)

    frame = _available_rows(typed.stage_columns(source, columns, options), layout, options)

    doubts = list(layout.doubts)
    labels = {}
    may_be_typed_by_hand = not frame.engine.distributed and frame.count() <= TYPED_BY_HAND
    if may_be_typed_by_hand and source.may_have_slips and not options.text_ids:
        pairs = frame.select(["individual", "alternative"]).fetch()
        leads = roles["alternative"] == source.headers[0]
        doubts += find_slips(pairs, is_text=source.is_text, alternative_leads=leads)
    if may_be_typed_by_hand and source.is_text and roles["individual"] in (INDEX, *UNNAMED):
        labels = find_total_labels(source, layout, options)
    return Rows(
        frame=on_engine(frame.select(_final_columns(frame.schema)), engine),
        roles=roles,
        options=options,
        location=source.location,
        scenario=scenario,
        scales=scale_headers,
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
    if isinstance(table, tuple) and len(table) in (2, 3, 4):  # the arguments of `Matrices.of`
        table = Matrices.of(options, *table)
    if isinstance(table, Matrices):
        options = replace(options, individual=None, alternatives=())
        layout = find_roles(table.source(engine), options, need, optional)
        further = [name for extra in extras for name in extra.beside_matrices()]
        return table.source(engine, further), layout
    source = open_source(table, options, engine)
    others = [header for header in headers if header]
    others += [header for extra in extras for header in extra.headers(source)]
    source, options = with_ids(source, options, others)
    source, options = without_arrays(source, options)
    return source, find_roles(source, options, need, optional, others)


def row_ids(table: Any, options: TableOptions, engine: Engine) -> arrays.Column:
    """The id of each of the table's own rows, in their order if the engine is in process."""
    source, options = with_ids(open_source(table, options, engine), options)
    header = options.individual or source.roles.get("individual", "individual")
    return typed.stage_columns(source, {"id": (header, "id")}, options).select(["id"]).fetch()["id"]


# Which columns to read.


def _role_columns(layout: ColumnRoles) -> dict[str, tuple[str, Kind]]:
    kinds: dict[str, Kind] = dict.fromkeys((*AMOUNTS, "weight"), "number")
    kinds |= {"individual": "id", "group": "id", "available": "flag", "chosen": "flag"}
    kinds["alternative"] = "text" if layout.has_costs else "id"
    columns = {role: (header, kinds[role]) for role, header in layout.single.items()}
    if layout.alternatives and "chosen" in columns:  # it names the alternative
        columns["chosen"] = (layout.single["chosen"], "text")
    for role, header_set in layout.header_sets.items():
        for name in layout.alternatives:
            if header := header_set.header_of(name):
                columns[f"{role}{OF}{name}"] = (header, kinds[role])
    return columns


def _kept_columns(
    source: Source, layout: ColumnRoles, options: TableOptions
) -> dict[str, tuple[str, Kind]]:
    columns: dict[str, tuple[str, Kind]] = {}
    always_written = {"individual", "alternative", "weight", "group"} & layout.roles.keys()
    for name in options.keep:
        header = find_header(source, name)
        role = folded(name)
        if role in always_written and header in (None, layout.single.get(role)):
            continue
        if header is None:
            raise typed.missing_column(source, name, option="keep")
        columns[KEPT + name] = (header, "any")
    return columns


def _scale_headers(source: Source, scales: Mapping[str, str | None]) -> dict[str, str]:
    """By option. A column that was named must be there, and `utility_scale` may."""
    headers = {}
    for option, name in scales.items():
        header = find_header(source, name or "utility_scale")
        if header is not None:
            headers[option] = header
        elif name:
            advice = "A scale is a number, or the header of a column"
            raise typed.missing_column(source, name, advice, option)
    return headers


def _scenario(source: Source, roles: Mapping[str, str]) -> dict[str, Any]:
    """What a table of drawn utilities says of itself, in constant columns."""
    names = (*DRAWN, MEAN_SCALE, *UNITS, ERROR, CHOSEN_ORIGIN)
    headers = {name: header for name in names if (header := find_header(source, name))}
    if not all(name in headers for name in DRAWN):
        return {}
    first = source.first(list(headers.values()))
    if not len(first):
        return {}
    said = {name: str(first[header][0].as_py() or "").strip() for name, header in headers.items()}
    origin = said["utility_origin"]
    # Where each has her own scale, the first row's would depend on the rows' order.
    written_scale = said.get(MEAN_SCALE) or said["utility_scale"]
    scale = read_numbers(pa.array([written_scale]), None).values[0].as_py()
    if origin not in ("synthetic", "drawn") or scale is None or not 0 < scale < math.inf:
        return {}
    scenario = {"drawn": True, "synthetic": origin == "synthetic", "scale": scale}
    if said.get(MEAN_SCALE):
        scenario["per_individual"] = True
    error = read_numbers(pa.array([said.get(ERROR, "")]), None).values[0].as_py()
    if error is not None and 0 < error < math.inf:
        scenario["model_error"] = error
    if said.get(CHOSEN_ORIGIN) == "drawn":
        scenario["drawn_choices"] = True
    for unit, own_columns in UNITS.items():
        # A unit is that of the table's own columns, and not of another that plays their role.
        if said.get(unit) and any(roles.get(role) in own_columns for role in own_columns):
            scenario[unit] = said[unit]
    return scenario


# From the typed columns to the rows.


def _available_rows(frame: Frame, layout: ColumnRoles, options: TableOptions) -> Frame:
    """Long rows with their costs, without the alternatives that are not available."""
    roles = layout.roles
    default = options.control or NONE
    if layout.alternatives:
        frame = lengthen(frame, layout.alternatives, as_text=layout.has_costs or options.text_ids)
    if "available" in roles:
        _refuse_unclear_availability(frame, roles["available"], is_wide=bool(layout.alternatives))
        if layout.has_costs:
            _refuse_unavailable_default(frame, default)
        frame = frame.where(col("available"))
    if options.given_costs is not None and "benefit" in roles:
        frame = _with_given_costs(frame, options.given_costs, default)
    if options.unavailable_beyond is not None:
        for role in AMOUNTS:
            if role in roles:
                size = abs(col(role))
                is_code = (size >= options.unavailable_beyond) & (size < math.inf)
                frame = frame.where(~is_code.or_else(False))
    return frame


def _refuse_unclear_availability(frame: Frame, header: str, *, is_wide: bool) -> None:
    written = UNREADABLE + "available"
    shown = {
        "individual": col("individual"),
        "alternative": col("alternative"),
        "value": col(written) if written in frame.schema.names else NO_TEXT,
    }
    unclear = frame.where(col("available").is_null()).select(shown)
    count = unclear.count()
    if not count:
        return
    if is_wide:  # each individual is one row of the file
        count = unclear.total(["individual"], {"cells": ("count", "alternative")}).count()
    lines = [
        f"available (column {header!r}) is not 1/0, true/false or yes/no "
        f"in {counted(count, 'row')}:"
    ]
    for row in unclear.sort(ascending("individual", "alternative")).fetch(EXAMPLES).to_pylist():
        value = "(empty)" if row["value"] is None else repr(row["value"][:80])
        lines.append(f"  individual {row['individual']}, alternative {row['alternative']}: {value}")
    raise InputError("\n".join(lines))


def _refuse_unavailable_default(frame: Frame, default: str) -> None:
    barred = frame.where(~col("available") & col("alternative").eq(default)).select(["individual"])
    first = barred.sort(ascending("individual")).fetch(1)["individual"].to_pylist()
    if first:
        raise InputError(
            f"the default {default!r} is marked unavailable for customer {first[0]}, but anyone "
            f"may be left on it. To serve everyone, name the least offer with {spell('control')}"
        )


def _with_given_costs(frame: Frame, costs: Mapping[str, float] | float, default: str) -> Frame:
    """With a column `cost`, from one number or one for each alternative.

    The `default` is free, unless `costs` names it.
    """
    if not isinstance(costs, Mapping):
        is_default = col("alternative").eq(default).or_else(False)
        return frame.with_columns({"cost": is_default.choose(0.0, costs)})
    schema = frame.schema.append(pa.field("cost", pa.float64()))
    return frame.map(partial(_append_costs, {default: 0.0, **costs}), schema)


def _append_costs(costs: Mapping[str, float], table: pa.Table) -> pa.Table:
    codes, names = arrays.ranked(table["alternative"])
    caseless = {name.casefold(): amount for name, amount in costs.items()}  # as headers are matched
    amounts, lacking = [], []
    for name in names.to_pylist():
        if not name:
            amounts.append(0.0)  # a missing name is left to the checks
        elif name in costs:
            amounts.append(costs[name])
        elif name.casefold() in caseless:
            amounts.append(caseless[name.casefold()])
        else:
            lacking.append(name)
    if lacking:
        raise InputError(f"{spell('costs')} has no cost for the alternative {listed(lacking)}")
    return table.append_column("cost", pa.array(amounts, pa.float64()).take(codes))


def _final_columns(schema: pa.Schema) -> dict[str, Expr]:
    """Emissions become `social`, an empty group becomes null, and `available` is dropped."""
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
