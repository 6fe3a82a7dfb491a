"""From checked rows to candidates: each individual's alternatives that beat her default socially.

Only these can be offered, and with their log shares they hold all that the regulator knows.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.acceptance import log_shares
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.offers import scales
from persincent_spark.offers.scales import SCALE, Scale
from persincent_spark.offers.uses import Matched, Uses
from persincent_spark.progress import stage
from persincent_spark.tables import checks, social_sign
from persincent_spark.tables.checks import Batch, Findings, Flag, label
from persincent_spark.tables.rows import KEPT, UNREADABLE, Rows
from persincent_spark.tables.sentinel_checks import HEAVIEST
from persincent_spark.tables.totals import Glance

NEED = ("systematic_utility", "social", "chosen")
PLACE = "_place"  # a row's place among its individual's, from 0
LOG_SHARE = "_log_share"
GAP = "_gap"  # the default's systematic utility less this one's, in units of the scale
ID_DRAW = "_id_draw"  # a uniform draw from the individual's id: for samples and for ties
REFUSED = "_refused"  # the highest amount that she refused for it; only after a first round
CEILING = "_ceiling"  # the most that she may be offered, after offers that got no reply
ID_DRAW_STREAM = 600
PAIR = ("individual", "alternative")
OFFERED = (*PAIR, "incentive", "acceptance_probability", "gain", "default_alternative")


@dataclass(frozen=True)
class Population:
    """The candidates, and what the checks found in the input."""

    candidates: Frame
    findings: Findings
    least_gain: float
    most_gain: float
    rejected: Frame | None
    valid: Frame | None  # if asked for: the valid individuals' rows
    scales: Mapping[str, Scale]  # by option
    held_out: Frame | None  # the ids of the hold-out
    matched: Matched | None  # with limits
    at_factor: Callable[
        [float], Frame
    ]  # from `valid`: the candidates, at this multiple of the scale
    glance: Glance  # this and `signs` are for `refuse_mistakes`
    signs: Counter[str]


@dataclass(frozen=True)
class _Note:
    findings: Findings
    signs: Counter[str] = field(default_factory=Counter)
    least_gain: float = np.inf
    most_gain: float = 0.0
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of the scales
    matched: Matched | None = None
    glance: Glance = field(default_factory=Glance)

    def merged(self, other: "_Note") -> "_Note":
        least, most = min(self.least_gain, other.least_gain), max(self.most_gain, other.most_gain)
        ranges = dict(self.ranges)
        for name, ends in other.ranges.items():
            both = (*ends, *ranges.get(name, ()))
            ranges[name] = min(both), max(both)
        matched = self.matched or other.matched
        if self.matched and other.matched:
            matched = self.matched + other.matched
        findings, signs = self.findings + other.findings, self.signs + other.signs
        return _Note(findings, signs, least, most, ranges, matched, self.glance + other.glance)


def carried(schema: pa.Schema) -> list[str]:
    """The input's columns that go with an offer."""
    return [name for name in schema.names if name in ("weight", "group") or name.startswith(KEPT)]


def weights(table: pa.Table) -> Floats:
    """Each row's weight."""
    if "weight" in table.column_names:
        return arrays.to_numpy(table["weight"])
    return np.ones(table.num_rows)


def blocks(table: pa.Table) -> Iterator[Ints]:
    """Row numbers, a column per individual in order of `PLACE`; a block for each column height."""
    people = arrays.runs(table["individual"])
    order = np.empty(people.rows, dtype=np.int64)
    order[people.spread(people.starts) + arrays.to_numpy(table[PLACE])] = np.arange(people.rows)
    for size in np.flatnonzero(np.bincount(people.sizes)):
        yield order.take(people.starts[people.sizes == size] + np.arange(size)[:, None])


def _own_faults(
    roles: Mapping[str, str], headers: Mapping[str, str], batch: Batch, flag: Flag
) -> None:
    scales.flag_faults(headers, batch, flag)
    for role in ("systematic_utility", "social", "utility", "weight"):
        if role in batch.table.column_names:
            size, limit = (
                np.abs(batch.values(role)),
                HEAVIEST if role == "weight" else LARGEST_AMOUNT,
            )
            huge = (size > limit) & (size < np.inf)
            flag(f"{label(role, roles)} exceeds {limit:g} in size", huge, role)
    if "utility" in roles:
        utility, chosen = batch.values("utility"), batch.table["chosen"].fill_null(False)
        best = batch.people.spread(batch.people.max(np.nan_to_num(utility, nan=-np.inf)))
        problem = f"the chosen alternative does not have the highest {label('utility', roles)}"
        flag(problem, arrays.to_numpy(chosen) & (utility < best), "utility")


def _candidates(
    roles: Mapping[str, str],
    headers: Mapping[str, str],
    settings: Mapping[str, Any],
    uses: Uses | None,
    factor: float,
    table: pa.Table,
) -> tuple[dict[str, pa.Table], _Note]:
    checked = checks.check(table, roles, partial(_own_faults, roles, headers))
    if not checked.findings.individuals:
        return {"rejected": checked.rejected}, _Note(checked.findings)
    batch = checked.batch.by_name()
    people, table = batch.people, batch.table
    default = people.spread(np.flatnonzero(batch.values("chosen")))
    systematic, social = batch.values("systematic_utility"), batch.values("social")
    scale = (batch.values(SCALE) if SCALE in headers else settings[SCALE]) * factor
    gap, gain = (systematic.take(default) - systematic) / scale, social - social.take(default)

    terms = Terms(holdout=settings.get("holdout"), seed=settings.get("seed"))
    keys = batch.keys(settings.get("ids"))
    held_out = terms.held_out(keys)
    rows = np.flatnonzero((gain > 0) & ~people.spread(held_out))
    owner, gain = people.owner.take(rows), gain.take(rows)
    sizes = np.bincount(owner, minlength=len(people))
    columns = {
        name: arrays.take(table[name], rows) for name in (*PAIR, *carried(table.schema), *headers)
    }
    columns |= {
        "default_alternative": arrays.take(table["alternative"], default.take(rows)),
        "gain": gain,
        PLACE: (np.arange(len(rows)) - (np.cumsum(sizes) - sizes).take(owner)).astype(np.int32),
        LOG_SHARE: log_shares(people, -gap).take(rows),
        GAP: gap.take(rows),
        ID_DRAW: uniform(keys, 0, ID_DRAW_STREAM).take(owner),
    }
    gains = float(gain.min(initial=np.inf)), float(gain.max(initial=0.0))
    ranges = {n: (float(batch.values(n).min()), float(batch.values(n).max())) for n in headers}
    more, matched = uses.columns(batch, rows, default.take(rows), gain) if uses else ({}, None)
    signs = social_sign.count_signs(batch)
    note = _Note(checked.findings, signs, *gains, ranges, matched, Glance.at(batch))
    tables = {"candidates": pa.table(columns | more), "valid": table, "rejected": checked.rejected}
    return tables | {
        "holdout": pa.table({"individual": batch.ids.filter(pa.array(held_out))})
    }, note


def find_candidates(
    rows: Rows, settings: Mapping[str, Any], uses: Uses | None, *, keep_valid: bool
) -> Population:
    """Check the input, and find the candidates and the scales that `settings` name, in one pass."""
    scales.check_given(settings, rows)
    schema, number = rows.frame.schema, pa.float64()
    checks.refuse_kept_names(schema, (*OFFERED, "position"))
    given = [schema.field(name) for name in (*PAIR, *carried(schema), *rows.scales)]
    default = schema.field("alternative").with_name("default_alternative")
    added = [(name, number) for name in ("gain", LOG_SHARE, GAP, ID_DRAW)]
    added += uses.fields() if uses else []
    schemas = {"candidates": pa.schema([*given, default, (PLACE, pa.int32()), *added])}
    if rows.options.drop_invalid:
        schemas["rejected"] = checks.rejected_schema(schema)
    if keep_valid:
        schemas["valid"] = pa.schema(f for f in schema if not f.name.startswith(UNREADABLE))
    if settings.get("holdout"):
        schemas["holdout"] = pa.schema([schema.field("individual")])
    kernel = partial(_candidates, dict(rows.roles), dict(rows.scales), dict(settings), uses)
    with stage("checking rows and finding better alternatives"):
        frames, note = rows.frame.scan(partial(kernel, 1.0), schemas, _Note.merged, by="individual")
    seen = note.findings if note else None
    findings = checks.refuse_or_warn(seen, drop_invalid=rows.options.drop_invalid)
    note = note or _Note(findings)
    social_sign.warn_of_emissions(note.signs, rows.roles)
    gains = note.least_gain, note.most_gain
    found = scales.found_scales(settings, rows, note.ranges)
    constant = [name for name in rows.scales if found[name].column is None]
    names = [name for name in schemas["candidates"].names if name not in constant]

    def at_factor(factor: float) -> Frame:
        own = {"candidates": schemas["candidates"]}
        again, _ = frames["valid"].scan(partial(kernel, factor), own, _Note.merged, by="individual")
        return again["candidates"].select(names)

    candidates = frames["candidates"].select(names)
    rejected, valid, held_out = map(frames.get, ("rejected", "valid", "holdout"))
    return Population(
        candidates,
        findings,
        *gains,
        rejected,
        valid,
        found,
        held_out,
        note.matched,
        at_factor,
        note.glance,
        note.signs,
    )


def as_offers(frame: Frame, *more: str) -> Frame:
    """The columns of `offers/`."""
    names = [*OFFERED, *more, *carried(frame.schema)]
    return frame.select({name.removeprefix(KEPT): name for name in names})
