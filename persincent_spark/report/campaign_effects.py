"""The tables of a round's page that go by a column: who gets the money, and what else changes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import to_digits
from persincent_spark.offers.effects import PER_PERSON, VALUE, FurtherColumns, RoundEffects
from persincent_spark.offers.previous import sent_offers
from persincent_spark.offers.replay import Replay
from persincent_spark.offers.result import Offers, is_input_missing, tables_of
from persincent_spark.offers.summary import OfferSummary
from persincent_spark.page_parts import BLANK, PagePart, PageTable, Section, amounts, people
from persincent_spark.report.receivers import (
    KEY,
    MOST_SHOWN,
    Breakdown,
    BreakdownRow,
    columns_named,
    known_column,
)
from persincent_spark.spelling import spell
from persincent_spark.units import Units, label, percent, readable, signed

BANDS = 5  # into which a column of many numbers is cut, with about as many people in each
MOST_VALUES = 100_000  # from which those bands are found
_MONEY_TITLES = {"offers": "Expected this round", "accepted": "Paid so far"}  # by table
# The columns by which the money cannot be totalled.
_UNFIT = ("individual", "incentive", "gain", "weight", "acceptance_probability", "position")


def _money(table: Frame, name: str, periods: int) -> Expr:
    """What each row of the table `name` costs, or is expected to."""
    money = col("incentive") * float(periods)
    if "weight" in table.schema.names:
        money = money * col("weight")
    if name == "offers":
        money = money * col("acceptance_probability")
    return money


def _money_by(
    column: str, sources: Mapping[str, Frame], name: str, periods: int, units: Units
) -> PageTable:
    """A row for each value of `column`, and a column of money for each of these tables."""
    nothing = {source: lit(0.0) for source in sources}
    first, *others = [
        table.select({KEY: col(column)} | nothing | {source: _money(table, source, periods)})
        for source, table in sources.items()
    ]
    found = Breakdown.of(first.union(others[0]) if others else first, list(sources))
    shown = found.shown()
    columns = []
    in_csv = {}
    for source in sources:
        title = _MONEY_TITLES[source]
        columns.append(amounts(title, units.money, [each.totals[source] for each in shown]))
        in_csv[units.money.titled(title)] = partial(_total_for_csv, source)
    return PageTable.of(
        name,
        (label(column), [each.name("values") for each in shown]),
        *columns,
        note="Incentives alone, without any fixed cost or cost of contacts.",
        csv=found.csv(column, in_csv),
    )


def _total_for_csv(name: str, row: BreakdownRow) -> float:
    return to_digits(row.totals[name], 10)


def _per_head(name: str, row: BreakdownRow) -> float:
    return to_digits(row.totals[name] / (row.totals["people"] or 1.0), 10)


def _edges(by_person: Frame) -> list[float]:
    """Of the bands of a column of many numbers. Empty for any other."""
    kind = by_person.schema.field(VALUE).type
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return []
    known = by_person.where(abs(col(VALUE).as_float()) < np.inf)
    totals = known.total([VALUE], {"people": ("sum", "people")}).materialize()
    if totals.count() <= MOST_SHOWN:
        return []
    thinned = totals.map(partial(_thinned, totals.count() // MOST_VALUES + 1), totals.schema)
    found = thinned.fetch().sort_by(VALUE)
    values, weights = (arrays.to_numpy(found[name]) for name in (VALUE, "people"))
    below = np.cumsum(weights)
    edges = values[np.searchsorted(below, below[-1] * np.arange(1, BANDS) / BANDS)]
    for digits in range(2, 16):  # the fewest that keep the edges apart
        rounded = {to_digits(edge, digits) for edge in edges}
        if len(rounded) == len(set(edges)):
            break
    return sorted(rounded)


def _thinned(stride: int, totals: pa.Table) -> pa.Table:
    return totals.filter(pa.array(arrays.hashes(totals[VALUE]) % np.uint64(stride) == 0))


def _gains_by(column: str, by_person: Frame, name: str, units: Units) -> PageTable:
    """What the people of each value, or of each band, are expected to get and to gain."""
    key: Expr = col(VALUE)
    titles = None
    if edges := _edges(by_person):
        key = lit(0)
        for edge in edges:
            key = key + (col(VALUE) >= edge).choose(1, 0)
        key = (
            (abs(col(VALUE).as_float()) < np.inf)
            .choose(key, len(edges) + 1)
            .or_else(len(edges) + 1)
        )
        ends = list(map(number, edges))
        between = [f"{low} to {high}" for low, high in pairwise(ends)]
        titles = [f"under {ends[0]}", *between, f"{ends[-1]} or more", None]
    found = Breakdown.of(by_person.select({KEY: key} | {n: col(n) for n in PER_PERSON}), PER_PERSON)
    if found.whole.stands_for <= MOST_SHOWN:
        rows = sorted(found.largest, key=lambda row: (row.value is None, row.value))
        if titles:
            rows = [replace(row, value=titles[row.value]) for row in rows]
        found = replace(found, largest=rows)
    shown = found.shown()
    money = units.money
    in_csv = {
        "People": partial(_total_for_csv, "people"),
        "People paid": partial(_total_for_csv, "paid"),
        money.titled("Paid"): partial(_total_for_csv, "spend"),
        money.titled("Net gain per head"): partial(_per_head, "net_gain"),
    }
    return PageTable.of(
        name,
        (label(column), [each.name("values") for each in shown]),
        people("People", [each.totals["people"] for each in shown]),
        ("Share paid", [percent(each.totals["paid"], each.totals["people"]) for each in shown]),
        amounts("Paid", money, [each.totals["spend"] for each in shown]),
        amounts("Net gain per head", money, [_per_head("net_gain", each) for each in shown]),
        note="As expected of this round. The net gain is what they are paid, less what they give "
        "up, plus any time that they save. It is for each head, paid or not.",
        csv=found.csv(column, in_csv),
    )


def _extra_table(summary: OfferSummary, effects: RoundEffects, extra: Sequence[str]) -> PageTable:
    found = effects.on_columns(extra)
    columns = [
        ("Column", [label(each.column) for each in found]),
        ("Total before", [readable(each.before) for each in found]),
    ]
    if summary.round > 1:
        columns.append(("By accepted offers", [signed(readable(each.so_far)) for each in found]))
    if summary.offers:
        columns.append(("Expected change", [signed(readable(each.expected)) for each in found]))
    relative = [
        signed(percent(each.so_far + each.expected, abs(each.before))) if each.before else BLANK
        for each in found
    ]
    who = "people who are not held out" if summary.settings.get("holdout") else "people"
    notes = [f"Totals over all {who} and all periods, in each column's own unit."]
    for each in found:
        if each.unknown:
            notes.append(
                f"{label(each.column)} leaves out {each.unknown:,} individuals who lack a value."
            )
    return PageTable.of("extra", *columns, ("Relative change", relative), note=" ".join(notes))


class ColumnSections:
    """For `by` and `extra`. `left_out` names what needs the input, if that is not found."""

    def __init__(
        self, made: Offers, engine: Engine, table: Any, by: Sequence[str], extra: Sequence[str]
    ) -> None:
        self._made = made
        self._extra = extra
        schema = tables_of(made)["offers"].schema
        carried = [name for name in by if known_column(name, schema.names)]
        others = [name for name in by if name not in carried]
        self._by = columns_named(
            by, pa.schema([*schema, *((n, pa.string()) for n in others)]), _UNFIT
        )
        self._effects = None
        self.left_out: list[str] = []
        if not (extra or (by and made.summary.offers) or others):
            return
        if is_input_missing(made, engine, table):
            columns_named(by, schema, _UNFIT)
            self._leave_out(by, extra, "was not found")
            return
        for name in extra:
            if known_column(name, _UNFIT):
                raise InputError(
                    f"{name} cannot be an extra column: the round has its own use for it"
                )
        self._extra = [known_column(name, schema.names) or name for name in extra]
        named = dict.fromkeys(others, "by") | dict.fromkeys(self._extra, "extra")
        more = FurtherColumns({name: by for name, by in named.items() if name not in schema.names})
        try:
            replay = Replay.of(made, engine, table, more)
        except InputError:
            if table is not None or named:
                raise
            self._leave_out(by, extra, "has changed")  # the offers carry all that was asked for
            return
        offers = sent_offers(made, replay.setup.rows)
        if "position" in offers.schema.names:  # without the rest of the queue
            offers = offers.where(col("position") <= made.summary.offers)
        self._effects = RoundEffects(replay, offers)

    def _leave_out(self, by: Sequence[str], extra: Sequence[str], why: str) -> None:
        self.left_out = [f"the net gain by {label(name)}" for name in by]
        self.left_out += [f"the change in {label(name)}" for name in extra]
        warn(
            f"the round's input {why}, so the report leaves out {'; '.join(self.left_out)}. "
            f"Give it with {spell('input')}"
        )

    def _tables_by(self, column: str, number: int, units: Units) -> Iterator[PagePart]:
        summary, held = self._made.summary, tables_of(self._made)
        by_person = None
        if self._effects and summary.offers and column in self._by:
            by_person = self._effects.by_person(column)
        if by_person is not None:
            yield _gains_by(column, by_person, f"gains-by-{number}", units)
        if self._effects and column not in held["offers"].schema.names:
            held = self._effects.with_column(column)
        sources = {
            name: held[name]
            for name in _MONEY_TITLES
            if name in held and column in held[name].schema.names and held[name].count()
        }
        if sources and (by_person is None or "accepted" in sources):
            periods = summary.settings.get("periods") or 1
            yield _money_by(column, sources, f"by-{number}", periods, units)

    def sections(self, units: Units) -> list[Section]:
        columns = list(self._by)
        if "group" in tables_of(self._made)["offers"].schema.names:
            columns.append("group")
        parts = [
            table
            for number, column in enumerate(dict.fromkeys(columns), 1)
            for table in self._tables_by(column, number, units)
        ]
        sections = [Section("Who gets the money?", parts)]
        if self._effects and self._extra:
            table = _extra_table(self._made.summary, self._effects, self._extra)
            sections.append(Section("What else changes?", [table]))
        return sections
