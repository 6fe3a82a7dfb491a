"""From the input's rows to candidates: each individual's alternatives that beat her default.

Only those that are better for society can be offered, and with the choice model's columns they
hold all that the regulator knows. One pass checks the rows, and finds candidates and scales.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import LARGEST_AMOUNT, exact_sum
from persincent_spark.kernels.segments import Bools, Codes, Ints
from persincent_spark.offers.campaign import Scale, shape_in
from persincent_spark.offers.columns import (
    ID_DRAW,
    IN_ALL,
    IS_DEFAULT,
    OFFERED,
    PAIR,
    PERIODS,
    PLACE,
    carried,
    weights,
)
from persincent_spark.offers.model import candidate_columns, candidate_values
from persincent_spark.offers.tariffs.shape import LabelCounts, TariffShape
from persincent_spark.offers.traffic.columns import TRAFFIC_COLUMNS, traffic_values
from persincent_spark.offers.uses import CandidateMatches, TallyColumns
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables import checks, mistakes
from persincent_spark.tables.checks import Batch, Findings, Flag, label
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.mistakes import HEAVIEST
from persincent_spark.tables.model_columns import ERROR
from persincent_spark.tables.rows import Rows
from persincent_spark.tables.totals import Glance
from persincent_spark.tables.typed import UNREADABLE

NEEDED_ROLES = ("systematic_utility", "social", "chosen")
SCALE, TRUE_SCALE = "scale", "true_scale"  # each is an option, and the name of its column
ID_DRAW_STREAM = 600
_LARGEST_SIZES = {
    "systematic_utility": LARGEST_AMOUNT,
    "social": LARGEST_AMOUNT,
    "utility": LARGEST_AMOUNT,
    "weight": HEAVIEST,
}


@dataclass(frozen=True)
class Population:
    """The candidates, and what the checks found in the input."""

    candidates: Frame
    all_rows: Frame | None  # where they are needed: each one's other alternatives too
    labels: LabelCounts  # with a tariff
    findings: Findings
    people: float  # the valid individuals' total weight
    least_gain: float
    most_gain: float
    rejected: Frame | None
    valid: Frame | None  # if asked for: the valid individuals' rows
    scales: Mapping[str, Scale]  # by option
    fit_error: float | None  # the table's relative standard error of response; the largest
    held_out: Frame | None  # the ids of the hold-out
    matches: CandidateMatches | None  # with limits
    # Finds the candidates again from `valid`, at this multiple of the scale.
    at_factor: Callable[[float], Frame]
    glance: Glance  # this and `signs` are for `refuse_mistakes`
    signs: Counter[str]


@dataclass(frozen=True)
class _Seen:
    """What a batch shows beside its tables. Adding is associative and commutative."""

    findings: Findings
    people: Fraction = Fraction()
    signs: Counter[str] = field(default_factory=Counter)
    least_gain: float = np.inf
    most_gain: float = 0.0
    fit_error: float = 0.0
    scale_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    matches: CandidateMatches | None = None
    glance: Glance = field(default_factory=Glance)
    labels: LabelCounts = field(default_factory=LabelCounts)

    def __add__(self, other: "_Seen") -> "_Seen":
        ranges = dict(self.scale_ranges)
        for name, ends in other.scale_ranges.items():
            both = ends + ranges.get(name, ends)
            ranges[name] = min(both), max(both)
        if self.matches and other.matches:
            matches: CandidateMatches | None = self.matches + other.matches
        else:
            matches = self.matches or other.matches
        return _Seen(
            findings=self.findings + other.findings,
            people=self.people + other.people,
            signs=self.signs + other.signs,
            least_gain=min(self.least_gain, other.least_gain),
            most_gain=max(self.most_gain, other.most_gain),
            fit_error=max(self.fit_error, other.fit_error),
            scale_ranges=ranges,
            matches=matches,
            glance=self.glance + other.glance,
            labels=self.labels + other.labels,
        )


@dataclass(frozen=True)
class _Finder:
    """The kernel: checks a batch of whole individuals, and finds their candidates."""

    roles: Mapping[str, str]
    scale_headers: Mapping[str, str]  # by option, for the scales that are columns
    given_scale: Any  # a number, unless it is among those
    terms: Terms
    tally_columns: TallyColumns | None
    turnover: float
    extras: Sequence[ExtraColumns]
    shape: TariffShape | None
    facilities: Sequence[str] | None  # with congestion
    has_all_rows: bool
    factor: float = 1.0  # on the scale

    def __call__(self, table: pa.Table) -> Output[_Seen]:
        hashed = [name for extra in self.extras for name in extra.hashed_numbers]
        checked = checks.check(table, self.roles, self._flag_faults, None, hashed)
        if not checked.findings.individuals:
            return {"rejected": checked.rejected}, _Seen(checked.findings)
        batch = checked.batch.by_name()
        people = batch.people
        default = people.spread(np.flatnonzero(batch.values("chosen")))
        social = batch.values("social")
        gains = social - social.take(default)
        keys = batch.keys(self.terms.ids)
        is_held_out = self.terms.held_out(keys)

        rows = np.flatnonzero(((gains > 0) | self.has_all_rows) & ~people.spread(is_held_out))
        owner = people.owner.take(rows)
        gain = gains.take(rows)
        copied = (*PAIR, *carried(batch.table.schema), *self.scale_headers)
        columns = {name: arrays.take(batch.table[name], rows) for name in copied}
        columns["default_alternative"] = arrays.take(batch.table["alternative"], default.take(rows))
        columns["gain"] = gain
        columns[PLACE] = _places(owner, gain > 0)
        columns[ID_DRAW] = uniform(keys, 0, ID_DRAW_STREAM).take(owner)

        scale = batch.values(SCALE) if SCALE in self.scale_headers else self.given_scale
        model = candidate_values(batch, default, scale * self.factor, gains, self.turnover)
        columns |= {name: values.take(rows) for name, values in model.items()}
        matches = None
        if self.tally_columns:
            more, matches = self.tally_columns.of(batch, rows, default.take(rows), gain)
            columns |= more
        labels = LabelCounts()
        if self.shape:
            more, labels = self.shape.of_rows(batch, rows, default.take(rows), gain)
            columns |= more
        if self.has_all_rows:
            columns[IS_DEFAULT] = rows == default.take(rows)
        if self.facilities is not None:
            columns |= traffic_values(batch.table, self.facilities)  # nobody is held out

        tables = {
            "candidates": pa.table(columns),
            "valid": batch.table,
            "rejected": checked.rejected,
            "holdout": pa.table({"individual": batch.ids.filter(pa.array(is_held_out))}),
        }
        seen = _Seen(
            findings=checked.findings,
            people=exact_sum(weights(batch.table).take(people.starts)),
            signs=mistakes.count_signs(batch),
            least_gain=float(gain.min(initial=np.inf, where=gain > 0)),
            most_gain=float(gain.max(initial=0.0)),
            fit_error=_range(batch, ERROR)[1] if batch.has(ERROR) else 0.0,
            scale_ranges={name: _range(batch, name) for name in self.scale_headers},
            matches=matches,
            glance=Glance.at(batch),
            labels=labels,
        )
        return tables, seen

    def _flag_faults(self, batch: Batch, flag: Flag) -> None:
        for extra in self.extras:
            extra.check(batch, self.roles, None, flag)
        for name in self.scale_headers:
            _flag_bad_scales(batch, name, label(name, self.scale_headers), flag)
        for role, largest in _LARGEST_SIZES.items():
            if role in batch.table.column_names:
                size = np.abs(batch.values(role))
                is_huge = (size > largest) & (size < np.inf)
                flag(f"{label(role, self.roles)} exceeds {largest:g} in size", is_huge, role)
        if "utility" in self.roles:
            utility = batch.values("utility")
            is_chosen = arrays.to_numpy(batch.table["chosen"].fill_null(False))
            best = batch.people.spread(batch.people.max(np.nan_to_num(utility, nan=-np.inf)))
            shown = label("utility", self.roles)
            problem = f"the chosen alternative does not have the highest {shown}"
            flag(problem, is_chosen & (utility < best), "utility")


def _places(owner: Ints, is_better: Bools) -> Codes:
    """Each one's better alternatives come first, so that they are whole without the others."""
    sizes = np.bincount(owner)
    places = np.arange(len(owner)) - (np.cumsum(sizes) - sizes).take(owner)
    if not is_better.all():
        places[np.argsort(2 * owner + ~is_better, kind="stable")] = places.copy()
    return places.astype(np.int32)


def _range(batch: Batch, name: str) -> tuple[float, float]:
    values = batch.values(name)
    return float(values.min()), float(values.max())


def _flag_bad_scales(batch: Batch, name: str, shown: str, flag: Flag) -> None:
    """Flag scales that are not positive numbers, or that vary within an individual."""
    least, most = _range(batch, name)
    if least == most and 1 / LARGEST_AMOUNT <= least <= LARGEST_AMOUNT:
        return
    values = batch.values(name)
    people = batch.people
    is_usable = (values >= 1 / LARGEST_AMOUNT) & (values <= LARGEST_AMOUNT)
    flag(f"{shown} is not a positive number from 1e-100 to 1e100", ~is_usable, name)
    differs = values != people.spread(values[people.starts])
    varies = people.any(differs) & ~people.any(~is_usable)
    flag(f"{shown} varies within an individual", people.spread(varies), name)


def scales_to_read(settings: Mapping[str, Any]) -> dict[str, str | None]:
    """The `scales` of `read_rows`. With no scale given, a drawn table's own column serves."""
    given = {SCALE: settings.get(SCALE)}
    if TRUE_SCALE in settings:
        given[TRUE_SCALE] = settings[TRUE_SCALE]
    return {name: value for name, value in given.items() if not isinstance(value, float)}


def _require_scale(settings: Mapping[str, Any], rows: Rows) -> None:
    """Refuse a campaign without a scale, and warn of a number that hides individuals' own."""
    if SCALE in rows.scales:
        return
    if SCALE not in settings:
        raise InputError(
            f"give {spell('scale')}, the Gumbel scale of the random terms in money: one over "
            "the size of the logit's cost coefficient, or the header of a column with each "
            "individual's own"
        )
    if rows.scenario.get("per_individual"):
        warn(
            f"the input has each individual's own scale, but {spell('scale', settings[SCALE])} "
            f"serves everybody: to use theirs, pass {spell('scale', 'utility_scale')}"
        )


def _scales(settings: Mapping[str, Any], rows: Rows, seen: _Seen) -> dict[str, Scale]:
    """Each scale option that has a value."""
    found = {}
    for name in (SCALE, TRUE_SCALE):
        if isinstance(settings.get(name), float):
            found[name] = Scale.of(settings[name])
    for name, (least, most) in seen.scale_ranges.items():
        if least < most:
            found[name] = Scale(rows.scales[name], least, most, column=name)
        elif name in settings:
            found[name] = Scale(rows.scales[name], least, most)
        else:  # a drawn table with one scale leaves that number in the settings
            found[name] = Scale.of(most)
    return found


def _schemas(rows: Rows, finder: _Finder, keep_valid: bool) -> dict[str, pa.Schema]:
    """Those of the finder's tables that the campaign needs."""
    schema = rows.frame.schema
    columns = [schema.field(name) for name in (*PAIR, *carried(schema), *rows.scales)]
    columns.append(schema.field("alternative").with_name("default_alternative"))
    columns.append(pa.field(PLACE, pa.int32()))
    numbers = ["gain", *candidate_columns(schema, finder.turnover), ID_DRAW]
    columns += [pa.field(name, pa.float64()) for name in numbers]
    if finder.tally_columns:
        columns += finder.tally_columns.fields()
    if finder.shape:
        columns += finder.shape.fields()
    if finder.has_all_rows:
        columns.append(pa.field(IS_DEFAULT, pa.bool_()))
    if finder.facilities is not None:
        columns += [pa.field(*each) for each in TRAFFIC_COLUMNS.items()]
    schemas = {"candidates": pa.schema(columns)}
    if rows.options.drop_invalid:
        schemas["rejected"] = checks.rejected_schema(schema)
    if keep_valid:
        schemas["valid"] = pa.schema(f for f in schema if not f.name.startswith(UNREADABLE))
    if finder.terms.holdout:
        schemas["holdout"] = pa.schema([schema.field("individual")])
    return schemas


def _found_again(valid: Frame | None, finder: _Finder, schema: pa.Schema, factor: float) -> Frame:
    assert valid is not None
    finder = replace(finder, factor=factor)
    frames, _ = valid.scan(finder, {"candidates": schema}, add, by="individual")
    return frames["candidates"]


def find_candidates(
    rows: Rows,
    settings: Mapping[str, Any],
    tally_columns: TallyColumns | None,
    facilities: Sequence[str] | None,
    *,
    keep_valid: bool,
    all_rows: bool,
) -> Population:
    """Check the input, and find the candidates and the scales that `settings` name, in one pass."""
    _require_scale(settings, rows)
    of_periods = (PERIODS, IN_ALL) if settings.get("periods") else ()
    checks.refuse_kept_names(rows.frame.schema, (*OFFERED, "position", *of_periods))
    finder = _Finder(
        roles=dict(rows.roles),
        scale_headers=dict(rows.scales),
        given_scale=settings.get(SCALE),
        terms=Terms.of(settings),
        tally_columns=tally_columns,
        turnover=settings.get("turnover") or 0.0,
        extras=rows.extras,
        shape=shape_in(settings),
        facilities=facilities,
        has_all_rows=all_rows or settings.get("eligible") == "all" or "congestion" in settings,
    )
    schemas = _schemas(rows, finder, keep_valid)
    with stage("checking rows and finding better alternatives"):
        frames, seen = rows.frame.scan(finder, schemas, add, by="individual")
    findings = checks.refuse_or_warn(
        seen.findings if seen else None, drop_invalid=rows.options.drop_invalid
    )
    seen = seen or _Seen(findings)
    mistakes.warn_of_emissions(seen.signs, rows.roles)

    scales = _scales(settings, rows, seen)
    constant = [name for name in rows.scales if scales[name].column is None]
    schema = pa.schema(each for each in schemas["candidates"] if each.name not in constant)
    found = frames["candidates"].select(schema.names)
    return Population(
        candidates=found.where(col("gain") > 0.0) if finder.has_all_rows else found,
        all_rows=found if finder.has_all_rows else None,
        labels=seen.labels,
        findings=findings,
        people=float(seen.people),
        least_gain=seen.least_gain,
        most_gain=seen.most_gain,
        rejected=frames.get("rejected"),
        valid=frames.get("valid"),
        scales=scales,
        fit_error=seen.fit_error if ERROR in rows.frame.schema.names else None,
        held_out=frames.get("holdout"),
        matches=seen.matches,
        at_factor=partial(_found_again, frames.get("valid"), finder, schema),
        glance=seen.glance,
        signs=seen.signs,
    )
