"""What each candidate would add to the tallies that limits are on, if she took the offer.

The measures and the filters are those of `allocation/limits/measures.py`. A campaign differs from
a run in two ways: it counts in the user's units, and a move's cost is not known until it is priced.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.limits.measures import (
    MEASURES,
    NamedValues,
    RowValues,
    Tally,
    Usage,
    follows_payment,
    is_zero_on_default,
)
from persincent_spark.engines import arrays
from persincent_spark.kernels.segments import Array, Floats, Ints
from persincent_spark.offers.columns import IS_DEFAULT
from persincent_spark.tables.checks import Batch
from persincent_spark.tables.limit_columns import MEASURE

USE = "_use "  # begins the name of each column that `TallyColumns` adds to the candidates
OWN, DEFAULT = f"{USE}own ", f"{USE}default "  # of the candidate, and of her default
CODE, VALUE = "code ", "value "  # then: for a filter's column, and for a measure's


def is_for_limits(column: str) -> bool:
    """Whether `TallyColumns.entries` reads this column of the candidates."""
    return column.startswith(USE) or column == IS_DEFAULT


@dataclass(frozen=True)
class CandidateMatches:
    """What the filters found in the input."""

    moves: int
    matched: Ints  # by tally: the input's rows that pass its filter,
    varies: Ints  # the candidates who would change it,
    falls: Ints  # and those who would lower it
    seen: frozenset[tuple[str, str]]

    def __add__(self, other: "CandidateMatches") -> "CandidateMatches":
        return CandidateMatches(
            moves=self.moves + other.moves,
            matched=self.matched + other.matched,
            varies=self.varies + other.varies,
            falls=self.falls + other.falls,
            seen=self.seen | other.seen,
        )


class TallyEntries(NamedTuple):
    """The candidates who would change one tally."""

    rows: Ints
    amounts: Floats | None  # per person. For spend it is None: the amount is whatever she costs
    needs_payment: bool = True  # or else a move counts even if it is unpaid


@dataclass(frozen=True)
class TallyColumns:
    """Candidates carry each filter's code and each measure, for themselves and their default."""

    tallies: Sequence[Tally]
    periods: int  # gains and columns count in each, and people only once

    @cached_property
    def _named(self) -> NamedValues:
        return NamedValues(self.tallies)

    @cached_property
    def _measure_columns(self) -> list[str]:
        return sorted({tally.measure for tally in self.tallies} - set(MEASURES))

    def fields(self) -> list[pa.Field]:
        """The columns that `of` gives."""
        kinds = {CODE + name: pa.int32() for name in self._named.by_column}
        kinds |= {VALUE + name: pa.float64() for name in self._measure_columns}
        return [pa.field(side + name, kinds[name]) for name in kinds for side in (OWN, DEFAULT)]

    def of(
        self, batch: Batch, rows: Ints, defaults: Ints, gain: Floats
    ) -> tuple[dict[str, Array], CandidateMatches]:
        """For the candidates at `rows` of a checked batch, whose defaults are at `defaults`."""
        codes, seen = self._named.encode(batch)
        whole = {CODE + name: code.astype(np.int32, copy=False) for name, code in codes.items()}
        whole |= {VALUE + name: batch.values(MEASURE + name) for name in self._measure_columns}
        columns = {OWN + name: values[rows] for name, values in whole.items()}
        columns |= {DEFAULT + name: values[defaults] for name, values in whole.items()}
        matched = self._usage(whole, "", np.zeros(batch.people.rows), is_shifted=False).matched
        entries = self._entries(columns | {IS_DEFAULT: rows == defaults}, gain)
        varies = np.array([len(each.rows) for each in entries])
        falls = np.array([0 if e.amounts is None else np.sum(e.amounts < 0) for e in entries])
        return columns, CandidateMatches(len(rows), matched, varies, falls, seen)

    def entries(self, candidates: pa.Table) -> list[TallyEntries]:
        """For each tally, in order."""
        names = [name for name in candidates.column_names if is_for_limits(name)]
        columns = {name: arrays.to_numpy(candidates[name]) for name in names}
        return self._entries(columns, arrays.to_numpy(candidates["gain"]))

    def _usage(
        self, columns: Mapping[str, Array], side: str, gain: Floats, *, is_shifted: Array | bool
    ) -> Usage:
        """What one person uses on each row of one side."""
        values = RowValues(
            cost=np.broadcast_to(np.nan, len(gain)),
            gain=gain * self.periods,
            is_shifted=np.broadcast_to(is_shifted, len(gain)),
            headcount=np.broadcast_to(1.0, len(gain)),
            columns={
                name: columns[side + VALUE + name] * self.periods for name in self._measure_columns
            },
        )
        codes = {name: columns[side + CODE + name] for name in self._named.by_column}
        return Usage.of(self.tallies, values, codes)

    def _entries(self, columns: Mapping[str, Array], gain: Floats) -> list[TallyEntries]:
        is_shifted = ~columns[IS_DEFAULT] if IS_DEFAULT in columns else True
        own = self._usage(columns, OWN, gain, is_shifted=is_shifted)
        default = self._usage(columns, DEFAULT, np.zeros(len(gain)), is_shifted=False)
        return [_net_change(own, default, at, each.measure) for at, each in enumerate(self.tallies)]


def _net_change(own: Usage, default: Usage, tally: int, measure: str) -> TallyEntries:
    arrives = own.passes(tally)
    if measure == "spend":
        return TallyEntries(np.flatnonzero(arrives), None)
    if is_zero_on_default(measure):
        rows = np.flatnonzero(arrives)
        net = own.amounts[measure][rows]
    else:
        leaves = default.passes(tally)
        rows = np.flatnonzero(arrives | leaves)
        added = own.amounts[measure][rows] * arrives[rows]
        net = added - default.amounts[measure][rows] * leaves[rows]
    return TallyEntries(rows[net != 0], net[net != 0], follows_payment(measure))
