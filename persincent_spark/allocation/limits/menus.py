"""Menus: the instance cut down to what limits need, so that many passes are cheap.

A *tally* is the total of one measure over the rows that pass one filter. Every limit is linear in
one or two tallies. Rows with the same values in a filter's columns share a *cell*, and tallies
with the same measure and columns share a *block*. The work on a row therefore grows with the
blocks, and not with the limits: a cap for each of 1,000 zones is one look-up.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints, Segments
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.limit_columns import EMPTY, MEASURE

Filter = tuple[tuple[str, tuple[str, ...]], ...]  # columns in order, each with its values


class Tally(NamedTuple):
    """One measure, over the rows that pass a filter."""

    measure: str
    where: Filter = ()

    @classmethod
    def of(cls, measure: str, where: Mapping[str, Sequence[str]]) -> "Tally":
        """The same tally, in whatever order the columns and their values come."""
        return cls(measure, tuple(sorted((name, tuple(sorted(v))) for name, v in where.items())))


# The first tallies of every program, and their numbers.
COMMON = (Tally("gain"), Tally("spend"), Tally("shifted"))
GAIN, SPEND, SHIFTED = range(3)


@dataclass(frozen=True)
class Block:
    """The tallies of one measure whose filters are on the same columns."""

    measure: str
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


@dataclass(frozen=True)
class Menus:
    """The options of a batch's individuals who have any choice. Amounts are for whole records."""

    starts: Array
    default: Array  # each individual's row
    key: Hashes  # of each row's individual and alternative
    amounts: Mapping[str, Array]  # by measure
    blocks: Sequence[Block]
    tallies: int
    matched: Ints  # by tally: the rows of the input that pass its filter
    seen: frozenset[tuple[str, str]] = field(default_factory=frozenset)  # columns' named values
    losses: int = 0  # options that are left out, since they pay someone to lower welfare

    def people(self) -> Segments:
        """The rows of each individual. What this caches is too large to keep between passes."""
        return Segments(self.starts.astype(np.int64), len(self.key))

    def only(self, kept: Bools) -> "Menus":
        """The menus of these individuals."""
        people = self.people()
        rows, starts = people.spread(kept), Segments.from_sizes(people.sizes[kept]).starts
        return replace(
            self,
            starts=starts,
            default=starts + (self.default - people.starts)[kept],
            key=self.key[rows],
            amounts={measure: amounts[rows] for measure, amounts in self.amounts.items()},
            blocks=[b if b.cell is None else replace(b, cell=b.cell[rows]) for b in self.blocks],
        )

    def worth(self, by_tally: Floats) -> Floats:
        """Each row's amounts at these values per unit. The order of additions is fixed."""
        worth = np.zeros(len(self.key))
        for block in self.blocks:
            by_cell = np.bincount(block.member_cell, by_tally[block.member_tally], block.cells)
            if by_cell.any():
                worth += block.by_row(by_cell) * self.amounts[block.measure]
        return worth

    def least(self, by_tally: Array, most: float) -> Array:
        """For each row, the least of `most` and of the values of the tallies that it is in."""
        least = np.full(len(self.key), most, dtype=by_tally.dtype)
        for block in self.blocks:
            by_cell = np.full(block.cells, most, dtype=by_tally.dtype)
            np.minimum.at(by_cell, block.member_cell, by_tally[block.member_tally])
            np.minimum(least, block.by_row(by_cell), out=least)
        return least

    def totals(self, rows: Ints, *, count: bool = False) -> Ints:
        """Each tally over these rows; with `count`, how many of them add to it."""
        totals = np.zeros(self.tallies, dtype=np.int64)
        for block in self.blocks:
            amounts = self.amounts[block.measure].take(rows)
            by_cell = np.zeros(block.cells, dtype=np.int64)
            terms = (amounts != 0 if count else amounts).astype(np.int64, copy=False)
            np.add.at(by_cell, block.cell_of(rows), terms)
            np.add.at(totals, block.member_tally, by_cell[block.member_cell])
        return totals

    def net_totals(self, held: Ints) -> Ints:
        """Each tally with everyone on her row in `held`, less that with all on their defaults."""
        moved = np.flatnonzero(held != self.default)
        return self.totals(held[moved]) - self.totals(self.default[moved].astype(np.int64))

    def entries(self, rows: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """What these rows use, block by block: places in `rows`, tallies and amounts."""
        for block in self.blocks:
            bounds = np.searchsorted(block.member_cell, np.arange(block.cells + 1))
            cell, amounts = block.cell_of(rows), self.amounts[block.measure].take(rows)
            spans = Segments.from_sizes((bounds[cell + 1] - bounds[cell]) * (amounts != 0))
            place = np.repeat(np.arange(len(rows)), spans.sizes)
            member = np.arange(spans.rows) + (bounds[cell] - spans.starts)[place]
            yield place, block.member_tally[member], amounts[place].astype(np.int64)


@dataclass(frozen=True)
class MenuMaker:
    """The kernel that makes a batch's `Menus`."""

    tallies: Sequence[Tally]
    grids: Mapping[str, Grid]  # of the measures that are columns

    def __call__(self, choices: Choices) -> Menus:
        return self.with_rows(choices)[0]

    def with_rows(self, choices: Choices) -> tuple[Menus, Ints]:
        """The menus, and the row of `choices` that each of their rows is."""
        is_open = (choices.gain >= 0) | (choices.cost <= 0)  # nobody is paid to lower welfare
        losses = len(is_open) - int(np.count_nonzero(is_open))
        if choices.barred is not None:
            is_open &= ~choices.barred
        sizes = choices.people.sum(is_open.astype(np.int64))
        rows = np.flatnonzero(is_open & choices.people.spread(sizes > 1))
        key = mix(choices.row_keys().take(rows))
        menus = self._of(choices, rows, Segments.from_sizes(sizes[sizes > 1]).starts, key)
        return replace(menus, losses=losses), rows

    def of_every_row(self, choices: Choices) -> Menus:
        """Menus that leave nothing out and have no keys, for the totals of any allocation."""
        rows = np.arange(choices.people.rows)
        return self._of(choices, rows, choices.people.starts, np.zeros(len(rows), dtype=np.uint64))

    def _of(self, choices: Choices, rows: Ints, starts: Ints, key: Hashes) -> Menus:
        chosen = choices.at(rows)
        is_shifted = chosen.is_shifted()
        people = choices.headcount().take(chosen.owners)
        amounts = {"spend": chosen.record_cost(), "gain": chosen.record_gain()}
        amounts |= {"shifted": people * is_shifted, "people": people}
        weight = 1.0 if choices.weight is None else choices.batch.values("weight").take(rows)
        for name, grid in self.grids.items():  # an implied `none` has no value, and uses nothing
            values = np.nan_to_num(choices.batch.values(MEASURE + name).take(rows))
            amounts[name] = grid.units(values * weight)

        cells = _Cells(choices, self.tallies)
        blocks, matched = cells.blocks(rows)
        return Menus(
            _narrow(starts),
            _narrow(np.flatnonzero(~is_shifted)),
            key,
            {each.measure: _narrow(amounts[each.measure]) for each in blocks},
            blocks,
            len(self.tallies),
            matched,
            frozenset(cells.seen),
        )


def _narrow(values: Array) -> Array:
    """Integers in the smallest type that holds them."""
    largest = int(np.abs(values).max(initial=0))
    return values.astype(np.min_scalar_type(-largest - 1), copy=False)


class _Cells:
    """Sorts one batch's rows into cells, for each set of columns that some filter is on."""

    def __init__(self, choices: Choices, tallies: Sequence[Tally]) -> None:
        self.choices, self.tallies = choices, tallies
        self.seen = set[tuple[str, str]]()
        self.code_of = defaultdict[str, dict[str, int]](dict)  # 0 is any value that none names
        for name, values in (pair for tally in tallies for pair in tally.where):
            for value in values:
                self.code_of[name].setdefault(value, len(self.code_of[name]) + 1)
        self.codes = {name: self._coded(name) for name in self.code_of}
        self.is_implied = np.zeros(choices.people.rows, dtype=np.int8)
        self.is_implied[choices.implied] = 1

    def _coded(self, name: str) -> Array:
        places, texts = self.choices.batch.filter_values(name)
        named = pa.array(list(self.code_of[name]), pa.string())
        code = arrays.to_numpy(pc.index_in(texts.fill_null(EMPTY), named).fill_null(-1)) + 1
        self.seen |= {(name, value) for value in named.take(code[code > 0] - 1).to_pylist()}
        codes = arrays.decoded(code, places)
        if name != "alternative" and len(implied := self.choices.implied):
            # An implied `none` comes first, and has the value that all her other rows share.
            people, codes = self.choices.people, codes.copy()
            codes[implied] = codes[implied + 1]
            codes[implied] *= (people.min(codes) == people.max(codes))[people.owner[implied]]
        return codes

    def blocks(self, rows: Ints) -> tuple[list[Block], Ints]:
        """The blocks for these rows, and how many of all the rows pass each tally's filter."""
        families = defaultdict[tuple[str, ...], dict[str, list[int]]](lambda: defaultdict(list))
        for number, tally in enumerate(self.tallies):
            families[tuple(name for name, _ in tally.where)][tally.measure].append(number)
        blocks, matched = [], np.zeros(len(self.tallies), dtype=np.int64)
        for columns, by_measure in families.items():
            cell, sample = self._cells(columns)
            sizes, own = np.bincount(cell), _narrow(cell.take(rows))
            codes = {name: self.codes[name][sample] for name in columns}
            for measure, numbers in by_measure.items():
                members = [self._passing(self.tallies[n], codes, sample) for n in numbers]
                matched[numbers] = [sizes[each].sum() for each in members]
                owner = np.repeat(numbers, [len(each) for each in members])
                order = np.argsort(member := np.concatenate(members), kind="stable")
                if not columns and measure in ("gain", "spend", "shifted"):  # 0 on a default
                    first = np.zeros(len(numbers), dtype=np.int64)
                    blocks.append(Block(measure, None, 1, first, np.array(numbers)))
                else:
                    blocks.append(Block(measure, own, len(sample), member[order], owner[order]))
        return blocks, matched

    def _cells(self, columns: Sequence[str]) -> tuple[Array, Ints]:
        """Each row's cell, and a row of each cell."""
        cell: Array = self.is_implied
        for name in columns:
            joint = cell.astype(np.int64) * (len(self.code_of[name]) + 1) + self.codes[name]
            cell = arrays.ranked(pa.array(joint))[0]
        sample = np.zeros(int(cell.max()) + 1, dtype=np.int64)
        sample[cell] = np.arange(len(cell))
        return cell, sample

    def _passing(self, tally: Tally, codes: Mapping[str, Array], sample: Ints) -> Ints:
        """The cells that pass its filter. An implied `none` passes only one that names it."""
        passes: Bools = self.is_implied[sample] == 0
        passes |= NONE in dict(tally.where).get("alternative", ())
        for name, values in tally.where:
            wanted = np.zeros(len(self.code_of[name]) + 1, dtype=bool)
            wanted[[self.code_of[name][value] for value in values]] = True
            passes &= wanted[codes[name]]
        return np.flatnonzero(passes)
