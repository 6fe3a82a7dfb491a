"""The measures that a limit can be on, and what rows use of limits.

A *measure* is one of `MEASURES`, or a column of numbers. A *tally* is the total of one measure over
the rows that pass one filter. Every limit is linear in one or two tallies.

Rows with the same values in a filter's columns share a *cell*, and tallies with the same measure
and columns share a *block*. The work on a row therefore grows with the blocks, and not with the
limits: a cap for each of 1,000 zones is one look-up.

A new built-in measure is one entry of `MEASURES`. The audit and `serving/rule.py` do their own
arithmetic, and need a line each.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.weighted_sums import weight_of
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints, Segments
from persincent_spark.tables.checks import NONE, Batch
from persincent_spark.tables.limit_columns import EMPTY, MEASURE

TOTAL = "total"  # below a ratio's line: the same measure, over all rows
GROSS_GAIN = "\0gain"  # stands for a limit's `gain` where the aim is the gain net of a price


@dataclass(frozen=True)
class RowValues:
    """What the measures of some rows follow from: all in grid units, or all in the user's."""

    cost: Array  # over her default
    gain: Array  # likewise
    is_shifted: Array  # whether the row is another than her default
    headcount: Array  # the people whom the row stands for
    columns: Mapping[str, Array] = field(default_factory=dict)  # the measures that are columns

    def amounts(self, measure: str) -> Array:
        """Each row's amount of a measure, built in or not."""
        if measure in MEASURES:
            return MEASURES[measure].amount(self)
        if measure == GROSS_GAIN:
            return self.gain
        return self.columns[measure]


@dataclass(frozen=True)
class Measure:
    """A measure that needs no column."""

    unit: Literal["money", "welfare", "people"]  # which decides its grid
    amount: Callable[[RowValues], Array]
    # If not, a move also takes away what her default had: the total is a net change.
    is_zero_on_default: bool = False
    # Only a row that is paid for has any. So a share of it lies from 0 to 1, a plan can bring it
    # down to 0, and it changes when delays change who must be paid.
    follows_payment: bool = False
    # All of an individual's rows have the same amount, so only a filter makes a move change it.
    is_same_on_all_rows: bool = False


MEASURES: Mapping[str, Measure] = {
    "spend": Measure(
        unit="money",
        amount=lambda rows: rows.cost,
        is_zero_on_default=True,
        follows_payment=True,
    ),
    "gain": Measure(
        unit="welfare",
        amount=lambda rows: rows.gain,
        is_zero_on_default=True,
    ),
    "shifted": Measure(
        unit="people",
        amount=lambda rows: rows.headcount * rows.is_shifted,
        is_zero_on_default=True,
        follows_payment=True,
    ),
    "people": Measure(
        unit="people",
        amount=lambda rows: rows.headcount,
        is_same_on_all_rows=True,
    ),
}


def is_redemptions(measure: str) -> bool:
    """Whether, in a run with redemption, it is read from the chances as a column would be."""
    return measure.casefold() == "redemptions"


def is_zero_on_default(measure: str) -> bool:
    """See `Measure`. A column is not."""
    return measure in MEASURES and MEASURES[measure].is_zero_on_default


def follows_payment(measure: str) -> bool:
    """See `Measure`. A column does not."""
    return measure in MEASURES and MEASURES[measure].follows_payment


def is_same_on_all_rows(measure: str) -> bool:
    """See `Measure`. A column is not."""
    return measure in MEASURES and MEASURES[measure].is_same_on_all_rows


def grids_by_measure(
    columns: Mapping[str, Grid], *, money: Grid, welfare: Grid, people: Grid
) -> dict[str, Grid]:
    """The grid of each measure. `columns` has those of the input's own columns."""
    by_unit = {"money": money, "welfare": welfare, "people": people}
    built_in = {name: by_unit[measure.unit] for name, measure in MEASURES.items()}
    return {**columns, **built_in}


def grids_of_totals(grids: Grids, columns: Mapping[str, Grid]) -> dict[str, Grid]:
    """`grids_by_measure`, for the amounts of whole records in a run."""
    return grids_by_measure(columns, money=grids.spent, welfare=grids.gained, people=grids.people)


def measure_grids(frame: Frame, terms: float) -> dict[str, Grid]:
    """For each column that is a measure, a grid for sums of `terms` weighted values."""
    weight = weight_of(frame)
    columns = [name for name in frame.schema.names if name.startswith(MEASURE)]
    if not columns:
        return {}
    sizes = {column: abs(col(column)) * weight for column in columns}
    largest_finite: Aggregates = {
        column: ("max", (size < math.inf).choose(size, 0.0)) for column, size in sizes.items()
    }
    grids = {}
    for column, largest in frame.total([], largest_finite).fetch().to_pylist()[0].items():
        name = column.removeprefix(MEASURE)
        if largest is not None and largest > LARGEST_AMOUNT:
            raise InputError(f"limits: the measure {name} has values beyond {LARGEST_AMOUNT:g}")
        grids[name] = Grid.fit(largest or 0.0, terms)
    return grids


Filter = tuple[tuple[str, tuple[str, ...]], ...]  # columns in order, each with its values


class Tally(NamedTuple):
    """One measure, over the rows that pass a filter."""

    measure: str
    where: Filter = ()

    @classmethod
    def of(cls, measure: str, where: Mapping[str, Sequence[str]]) -> "Tally":
        """The same tally, in whatever order the columns and their values come."""
        in_order = sorted((column, tuple(sorted(values))) for column, values in where.items())
        return cls(measure, tuple(in_order))

    def denominator(self, per: str) -> "Tally":
        """The tally below the line, in a ratio of this one to `per`."""
        if per == TOTAL:
            return Tally(self.measure)
        return Tally(per, self.where)


# The first tallies of every program, and their numbers.
COMMON = (Tally("gain"), Tally("spend"), Tally("shifted"))
GAIN, SPEND, SHIFTED = range(3)


class NamedValues:
    """The values that some tallies' filters name. Their codes count from 1, and 0 is any other."""

    def __init__(self, tallies: Sequence[Tally]) -> None:
        self.by_column: dict[str, dict[str, int]] = {}
        for tally in tallies:
            for column, values in tally.where:
                codes = self.by_column.setdefault(column, {})
                for value in values:
                    codes.setdefault(value, len(codes) + 1)

    def encode(self, batch: Batch) -> tuple[dict[str, Array], frozenset[tuple[str, str]]]:
        """Each row's code, by column; and the pairs of a column and a named value that occur."""
        codes = {}
        seen: set[tuple[str, str]] = set()
        for column, values in self.by_column.items():
            places, texts = batch.filter_values(column)
            named = pa.array(list(values), pa.string())
            found = pc.index_in(texts.fill_null(EMPTY), named)
            seen |= {(column, value) for value in named.take(found.drop_null()).to_pylist()}
            codes[column] = arrays.decoded(arrays.to_numpy(found.fill_null(-1)) + 1, places)
        return codes, frozenset(seen)


@dataclass(frozen=True)
class TallyBlock:
    """The tallies of one measure whose filters are on the same columns."""

    measure: str
    tallies: Sequence[int]
    cell: Array | None  # each row's; None if all rows are in cell 0
    cells: int
    member_cell: Ints  # with `member_tally`: the pairs of a cell and a tally that it is in,
    member_tally: Ints  # in order of cell and then of tally

    def by_row(self, by_cell: Array) -> Array:
        """A value for each row, or one for them all."""
        return by_cell if self.cell is None else arrays.decoded(by_cell, self.cell)

    def cell_of(self, rows: Ints) -> Ints:
        """The cells of these rows."""
        return np.zeros_like(rows) if self.cell is None else self.cell.take(rows).astype(np.int64)

    def only(self, kept: Bools) -> "TallyBlock":
        """The block of these rows."""
        return self if self.cell is None else replace(self, cell=self.cell[kept])


@dataclass(frozen=True)
class Usage:
    """What each of some rows adds to each tally. Tallies are known by their numbers."""

    amounts: Mapping[str, Array]  # by measure, for each row
    blocks: Sequence[TallyBlock]
    row_count: int
    tally_count: int
    matched: Ints  # by tally: the rows of the input that pass its filter
    seen: frozenset[tuple[str, str]]  # the pairs of a column and a named value that the input has

    @staticmethod
    def of(tallies: Sequence[Tally], values: RowValues, codes: Mapping[str, Array]) -> "Usage":
        """For rows that are not in a `Choices`. `codes` are from `NamedValues(tallies).encode`."""
        count = len(values.gain)
        cells = _Cells(NamedValues(tallies), codes, np.zeros(count, dtype=np.int8))
        blocks, matched = cells.blocks(tallies, np.arange(count))
        amounts = {block.measure: values.amounts(block.measure) for block in blocks}
        return Usage(amounts, blocks, count, len(tallies), matched, frozenset())

    def passes(self, tally: int) -> Bools:
        """Whether each row counts in this tally."""
        block = self._block_of(tally)
        by_cell = np.zeros(block.cells, dtype=bool)
        by_cell[block.member_cell[block.member_tally == tally]] = True
        return np.broadcast_to(block.by_row(by_cell), self.row_count)

    def added_to(self, tally: int) -> Array:
        """What each row adds to this tally."""
        added: Array = self.amounts[self._block_of(tally).measure] * self.passes(tally)
        return added

    def _block_of(self, tally: int) -> TallyBlock:
        return next(block for block in self.blocks if tally in block.tallies)

    def worth(self, by_tally: Floats) -> Floats:
        """Each row's amounts at these values per unit. The order of additions is fixed."""
        worth = np.zeros(self.row_count)
        for block in self.blocks:
            by_cell = np.bincount(block.member_cell, by_tally[block.member_tally], block.cells)
            if by_cell.any():
                worth += block.by_row(by_cell) * self.amounts[block.measure]
        return worth

    def least(self, by_tally: Array, most: float) -> Array:
        """For each row, the least of `most` and of the values of the tallies that it is in."""
        least = np.full(self.row_count, most, dtype=by_tally.dtype)
        for block in self.blocks:
            by_cell = np.full(block.cells, most, dtype=by_tally.dtype)
            np.minimum.at(by_cell, block.member_cell, by_tally[block.member_tally])
            np.minimum(least, block.by_row(by_cell), out=least)
        return least

    def totals(self, rows: Ints, *, count: bool = False) -> Ints:
        """Each tally over these rows, in grid units; with `count`, how many of them add to it."""
        totals = np.zeros(self.tally_count, dtype=np.int64)
        for block in self.blocks:
            amounts = self.amounts[block.measure].take(rows)
            if count:
                amounts = amounts != 0
            by_cell = np.zeros(block.cells, dtype=np.int64)
            np.add.at(by_cell, block.cell_of(rows), amounts.astype(np.int64, copy=False))
            np.add.at(totals, block.member_tally, by_cell[block.member_cell])
        return totals

    def entries(self, rows: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """What these rows use, block by block: places in `rows`, tallies and grid units."""
        for block in self.blocks:
            bounds = np.searchsorted(block.member_cell, np.arange(block.cells + 1))
            cell = block.cell_of(rows)
            amounts = self.amounts[block.measure].take(rows)
            spans = Segments.from_sizes(np.where(amounts != 0, bounds[cell + 1] - bounds[cell], 0))
            place = np.repeat(np.arange(len(rows)), spans.sizes)
            member = np.arange(spans.rows) + (bounds[cell] - spans.starts)[place]
            yield place, block.member_tally[member], amounts[place].astype(np.int64)


def usage(
    choices: Choices,
    tallies: Sequence[Tally],
    columns: Mapping[str, Grid],
    rows: Ints | None = None,
) -> Usage:
    """What these rows of a batch, or all, use of the tallies.

    Amounts are for whole records, in the units of `grids_of_totals`, and in the smallest integer
    type that holds them. `columns` has the grids of the measures that are columns.
    """
    if rows is None:
        rows = np.arange(choices.people.rows)
    named = NamedValues(tallies)
    codes, seen = named.encode(choices.batch)
    is_implied = np.zeros(choices.people.rows, dtype=np.int8)
    if len(choices.implied):
        is_implied[choices.implied] = 1
        for column in codes.keys() - {"alternative"}:
            codes[column] = _with_implied_codes(codes[column], choices)
    blocks, matched = _Cells(named, codes, is_implied).blocks(tallies, rows)

    values = _record_values(choices, rows, columns)
    measures = dict.fromkeys(block.measure for block in blocks)
    amounts = {measure: narrowed(values.amounts(measure)) for measure in measures}
    return Usage(amounts, blocks, len(rows), len(tallies), matched, seen)


def narrowed(values: Array) -> Array:
    """Integers in the smallest type that holds them."""
    largest = int(np.abs(values).max(initial=0))
    return values.astype(np.min_scalar_type(-largest - 1), copy=False)


def _record_values(choices: Choices, rows: Ints, columns: Mapping[str, Grid]) -> RowValues:
    chosen = choices.at(rows)
    weight = choices.batch.values("weight").take(rows) if choices.has_weights else 1.0
    units = {}
    for name, grid in columns.items():
        # An implied `none` has no value, and uses nothing.
        values = np.nan_to_num(choices.batch.values(MEASURE + name).take(rows))
        units[name] = grid.units(values * weight)
    return RowValues(
        cost=chosen.record_cost(),
        gain=chosen.record_gain(),
        is_shifted=chosen.is_shifted(),
        headcount=choices.headcount().take(chosen.owners),
        columns=units,
    )


def _with_implied_codes(codes: Array, choices: Choices) -> Array:
    """An implied `none` comes first, and has the value that all her other rows share."""
    people, implied = choices.people, choices.implied
    codes = codes.copy()
    codes[implied] = codes[implied + 1]
    rows_differ = people.min(codes) != people.max(codes)
    codes[implied[rows_differ[people.owner[implied]]]] = 0
    return codes


@dataclass(frozen=True)
class _Cells:
    """Sorts rows into cells, for each set of columns that some filter is on."""

    named: NamedValues
    codes: Mapping[str, Array]  # by column, for each row
    is_implied: Array  # 1 on a row `none` that the input lacks

    def blocks(self, tallies: Sequence[Tally], rows: Ints) -> tuple[list[TallyBlock], Ints]:
        """The blocks for these rows, and how many of all the rows pass each tally's filter."""
        blocks = []
        matched = np.zeros(len(tallies), dtype=np.int64)
        for columns, by_measure in _by_columns_and_measure(tallies).items():
            cell, examples = self._cells(columns)
            sizes = np.bincount(cell)
            cell_of_rows = narrowed(cell.take(rows))
            for measure, numbers in by_measure.items():
                members = [self._passing(tallies[number], examples) for number in numbers]
                matched[numbers] = [sizes[cells].sum() for cells in members]
                if not columns and is_zero_on_default(measure):  # an implied row adds nothing
                    first = np.zeros(len(numbers), dtype=np.int64)
                    blocks.append(TallyBlock(measure, numbers, None, 1, first, np.array(numbers)))
                else:
                    blocks.append(_block(measure, cell_of_rows, len(examples), numbers, members))
        return blocks, matched

    def _cells(self, columns: Sequence[str]) -> tuple[Array, Ints]:
        """Each row's cell, and a row of each cell."""
        cell = self.is_implied
        for column in columns:
            code_count = len(self.named.by_column[column]) + 1
            joint = cell.astype(np.int64) * code_count + self.codes[column]
            cell = arrays.ranked(pa.array(joint))[0]
        examples = np.zeros(int(cell.max()) + 1 if len(cell) else 0, dtype=np.int64)
        examples[cell] = np.arange(len(cell))
        return cell, examples

    def _passing(self, tally: Tally, examples: Ints) -> Ints:
        """The cells that pass its filter. An implied `none` passes only one that names it."""
        if NONE in dict(tally.where).get("alternative", ()):
            passes = np.ones(len(examples), dtype=bool)
        else:
            passes = self.is_implied[examples] == 0
        for column, values in tally.where:
            code_of = self.named.by_column[column]
            is_wanted = np.zeros(len(code_of) + 1, dtype=bool)
            is_wanted[[code_of[value] for value in values]] = True
            passes &= is_wanted[self.codes[column][examples]]
        return np.flatnonzero(passes)


def _by_columns_and_measure(
    tallies: Sequence[Tally],
) -> dict[tuple[str, ...], dict[str, list[int]]]:
    """The tallies' numbers."""
    numbers: dict[tuple[str, ...], dict[str, list[int]]] = defaultdict(dict)
    for number, tally in enumerate(tallies):
        columns = tuple(column for column, _ in tally.where)
        numbers[columns].setdefault(tally.measure, []).append(number)
    return numbers


def _block(
    measure: str, cell: Array, cells: int, numbers: Sequence[int], members: Sequence[Ints]
) -> TallyBlock:
    """`members` has the cells of each of the tallies with these `numbers`."""
    member_cell = np.concatenate(members)
    member_tally = np.repeat(numbers, [len(each) for each in members])
    order = np.argsort(member_cell, kind="stable")
    return TallyBlock(measure, numbers, cell, cells, member_cell[order], member_tally[order])
