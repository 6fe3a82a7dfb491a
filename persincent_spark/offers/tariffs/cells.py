"""A tariff's cells, and which of them each label of the input belongs to."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from persincent_spark.display import listed
from persincent_spark.errors import InputError
from persincent_spark.kernels.segments import Ints
from persincent_spark.near_matches import Spellings, is_number, loose
from persincent_spark.offers.tariffs.shape import MOST_LABELS, Label, LabelCounts, TariffShape

ENOUGH_TO_PRICE = 30  # individuals in a cell


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A row of a tariff. A band reaches from its first number up to its second, or is open."""

    values: dict[str, str | None] = field(default_factory=dict)
    bands: dict[str, list[float | None]] = field(default_factory=dict)
    amount: float = 0.0  # for each person and period, or each unit
    individuals: int = 0  # whom it may pay,
    people: float = 0.0  # and their weight
    expected_people: float = 0.0  # who are paid
    expected_spend: float = 0.0
    too_few: bool = False  # whether too few individuals stand behind these figures

    def text(self, column: str) -> str:
        """Its value or its band in one column, for a reader."""
        if column in self.values:
            return self.values[column] or "(empty)"
        low, high = self.bands[column]
        if low is None:
            return "any" if high is None else f"under {high:,.15g}"
        return f"{low:,.15g} or more" if high is None else f"{low:,.15g} to {high:,.15g}"

    def describe(self, by: Sequence[str]) -> str:
        """Such as "alternative: bus, km: 2 to 5"."""
        return ", ".join(f"{column}: {self.text(column)[:60]}" for column in by) or "everybody"


@dataclass(frozen=True)
class Tariff:
    """Cells that have been matched with an input."""

    shape: TariffShape
    cells: Sequence[Cell]
    keys: Ints  # the hashes of the input's labels, in order,
    cell_of_key: Ints  # and the cell of each

    @classmethod
    def blank(cls, shape: TariffShape, counts: LabelCounts) -> "Tariff":
        """With no amounts yet: every band, for each combination of the other columns' values."""
        labels = [each.label for each in counts.by_key.values()]
        kinds = {_without_bands(shape, label) for label in labels} if shape.by else {()}
        shape.refuse_too_many(None if counts.are_too_many else len(kinds) * shape.band_count)
        bands = {}
        for column, edges in shape.bands.items():
            at = shape.by.index(column)
            is_floor = edges[0] == 0 and all(label[at] for label in labels)  # as in km=0,2,5
            bands[column] = range(1 if is_floor else 0, len(edges) + 1)
        filled = [label for kind in kinds for label in _with_bands(shape, kind, bands)]
        cells = [_cell_of(shape, label) for label in sorted(filled, key=_reading_order)]
        return cls.of(shape, cells, counts)

    @classmethod
    def of(cls, shape: TariffShape, cells: Sequence[Cell], counts: LabelCounts) -> "Tariff":
        """Everyone who may be paid must have a cell, so that a slip cannot leave some out."""
        if counts.are_too_many:
            shape.refuse_too_many(None)
        cells = _spelt_as_input(shape, cells, counts)
        cell_of_label = covered_labels(shape, cells)
        keys = sorted(counts.by_key)
        lacking = {each.label for each in counts.by_key.values()} - cell_of_label.keys()
        if lacking:
            raise _no_row(shape, sorted(lacking, key=_reading_order), cells, counts)

        cell_of_key = [cell_of_label[counts.by_key[key].label] for key in keys]
        individuals = [0 for _ in cells]
        people = [0.0 for _ in cells]
        for key, at in zip(keys, cell_of_key, strict=True):
            individuals[at] += counts.by_key[key].individuals
            people[at] += float(counts.by_key[key].people)
        cells = [
            replace(cell, individuals=count, people=weight, too_few=count < ENOUGH_TO_PRICE)
            for cell, count, weight in zip(cells, individuals, people, strict=True)
        ]
        return cls(shape, cells, np.array(keys, np.int64), np.array(cell_of_key, np.int64))

    @property
    def amounts(self) -> list[float]:
        return [cell.amount for cell in self.cells]


def check_cells(shape: TariffShape | None, cells: Sequence[Cell]) -> None:
    """Refuse stored cells that an edit has left unusable."""
    if shape is None:
        raise ValueError("it has a tariff, unlike its settings")
    for cell in cells:
        has_columns = {*cell.values, *cell.bands} == set(shape.by)
        if not has_columns or cell.bands.keys() != shape.bands.keys() or cell.amount < 0:
            raise ValueError("a cell of its tariff is impossible")
    covered_labels(shape, cells)


def _without_bands(shape: TariffShape, label: Label) -> Label:
    pairs = zip(shape.by, label, strict=True)
    return tuple(None if column in shape.bands else part for column, part in pairs)


def _with_bands(shape: TariffShape, kind: Label, bands: Mapping[str, range]) -> Iterator[Label]:
    """The labels that have the values of `kind`, and any of these bands."""
    pairs = zip(shape.by, kind, strict=True)
    return product(*(bands.get(column, [part]) for column, part in pairs))


def _reading_order(label: Label) -> list[tuple[int, float, str]]:
    """Numbers by size, then words, then empty values."""
    order = []
    for part in label:
        if part is None:
            order.append((2, 0.0, ""))
        elif is_number(str(part)):
            order.append((0, float(loose(str(part))), str(part)))
        else:
            order.append((1, 0.0, str(part)))
    return order


def _cell_of(shape: TariffShape, label: Label) -> Cell:
    values: dict[str, Any] = {}
    bands = {}
    for column, part in zip(shape.by, label, strict=True):
        if isinstance(part, int):
            bands[column] = list(list(pairwise([None, *shape.bands[column], None]))[part])
        else:
            values[column] = part
    return Cell(values=values, bands=bands)


def _bands_of(shape: TariffShape, cell: Cell) -> dict[str, range]:
    """The numbers of the shape's bands that make up each of the cell's."""
    found = {}
    for column, edges in shape.bands.items():
        low, high = cell.bands[column]
        first = 0 if low is None else list(edges).index(low) + 1
        found[column] = range(
            first, len(edges) + 1 if high is None else list(edges).index(high) + 1
        )
    return found


def covered_labels(shape: TariffShape, cells: Sequence[Cell]) -> dict[Label, int]:
    """The cell of each label. Cells that overlap, or leave a gap between them, are refused."""
    cell_of_label: dict[Label, int] = {}
    spans: dict[Label, dict[str, range]] = {}  # for each kind: from its lowest band to its highest
    for at, cell in enumerate(cells):
        kind: Label = tuple(cell.values.get(column) for column in shape.by)
        bands = _bands_of(shape, cell)
        span = spans.setdefault(kind, dict(bands))
        for column, own in bands.items():
            span[column] = range(
                min(span[column].start, own.start), max(span[column].stop, own.stop)
            )
        if len(cell_of_label) + math.prod(map(len, bands.values())) > MOST_LABELS:
            raise InputError("the tariff's bands have too many different edges: make them alike")
        for label in _with_bands(shape, kind, bands):
            if (other := cell_of_label.setdefault(label, at)) != at:
                where = _cell_of(shape, label).describe(shape.by)
                raise InputError(
                    f"the tariff has an overlap: its rows {other + 1} and {at + 1} both give an "
                    f"amount for {where}"
                )
    for kind, span in spans.items():
        for label in _with_bands(shape, kind, span):
            if label not in cell_of_label:
                where = _cell_of(shape, label).describe(shape.by)
                raise InputError(
                    f"the tariff has a gap: no row is for {where}. A band ends where the next "
                    "begins. To pay nothing there, add a row with 0"
                )
    return cell_of_label


def _input_values(shape: TariffShape, counts: LabelCounts, column: str) -> set[str]:
    at = shape.by.index(column)
    return {part for each in counts.by_key.values() if isinstance(part := each.label[at], str)}


def _spelt_as_input(shape: TariffShape, cells: Sequence[Cell], counts: LabelCounts) -> list[Cell]:
    """A spreadsheet makes 007 into 7, and people type Bus for bus."""
    meant: dict[tuple[str, str | None], str] = {}
    for column in set(shape.by) - set(shape.bands):
        spellings = Spellings(column, _input_values(shape, counts, column))
        written = {value for cell in cells if (value := cell.values[column]) is not None}
        for value in written:
            found = spellings.of(value)
            if len(found) == 1:
                meant[column, value] = found[0]
    return [
        replace(
            cell, values={name: meant.get((name, text), text) for name, text in cell.values.items()}
        )
        for cell in cells
    ]


def _no_row(
    shape: TariffShape, lacking: Sequence[Label], cells: Sequence[Cell], counts: LabelCounts
) -> InputError:
    where = "; ".join(_cell_of(shape, label).describe(shape.by) for label in lacking[:3])
    if len(lacking) > 3:
        where += f"; and {len(lacking) - 3:,} more"
    message = (
        f"the tariff has a gap: it has no row for {where}, although the input has people there. To "
        "pay them nothing, add a row with the amount 0"
    )
    if unknown := unknown_values(shape, cells, counts):
        message += f". Nobody who may be paid has {unknown}"
    return InputError(message)


def unknown_values(shape: TariffShape, cells: Sequence[Cell], counts: LabelCounts) -> str:
    """The values of these cells that the input's labels lack, for a message."""
    said = []
    for column in shape.by:
        if column not in shape.bands:
            written = {value for cell in cells if (value := cell.values[column])}
            if unknown := sorted(written - _input_values(shape, counts, column)):
                said.append(f"the {column} {listed(unknown, 5)}")
    return ", or ".join(said)
