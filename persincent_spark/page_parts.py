"""What a page is made of, as plain data: any feature can describe its part without the report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from persincent_spark.display import number
from persincent_spark.units import Unit

BLANK = "–"
ROWS_SHOWN = 30  # the rest of a table opens on a click
Column = tuple[str, list[str]]  # a title and its cells


@dataclass(frozen=True)
class PageTable:
    """The first cell of a row is its heading."""

    name: str
    header: list[str]
    rows: list[tuple[str, ...]]
    note: str = ""
    csv: str = ""  # to download, in base 64

    @classmethod
    def of(cls, name: str, *columns: Column, note: str = "", csv: str = "") -> "PageTable":
        header, cells = zip(*columns, strict=True)
        return cls(name, list(header), list(zip(*cells, strict=True)), note, csv)

    @property
    def first(self) -> list[tuple[str, ...]]:
        return self.rows[:ROWS_SHOWN]

    @property
    def rest(self) -> list[tuple[str, ...]]:
        return self.rows[ROWS_SHOWN:]


def amounts(
    title: str,
    unit: Unit,
    values: Iterable[float | None],
    rounding: Callable[[float, int], float] = round,
) -> Column:
    """All with the same decimals, or 1.159 under 1,727.03 would read as a thousand."""
    scaled = unit.all_scaled(values)
    largest = max((abs(value) for value in scaled if value), default=1.0)
    decimals = max(2, 2 - math.floor(math.log10(largest)))
    last_digit = 10**-decimals
    needs_exponents = not 1e-6 <= largest < 1e15

    def cell(value: float | None) -> str:
        if value is None:
            return BLANK
        if value == 0 or needs_exponents:
            return number(value)
        if abs(value) < last_digit / 2:
            return f"<{last_digit:.{decimals}f}" if value > 0 else f">-{last_digit:.{decimals}f}"
        return f"{rounding(value, decimals):,.{decimals}f}"

    return unit.titled(title), [cell(value) for value in scaled]


def people(title: str, counts: Iterable[float]) -> Column:
    """Weights make fractions of people, which matter only among few."""
    counts = list(counts)
    is_whole = max(counts, default=0) >= 100 or all(count == round(count) for count in counts)
    if not is_whole:
        return amounts(title, Unit(None), counts)
    return title, ["<1" if 0 < count < 1 else number(round(count)) for count in counts]


@dataclass(frozen=True)
class Shown:
    """A figure's place in a section. It stays empty if the page has no figure of that name."""

    name: str
    caption: str


PagePart = str | Shown | PageTable  # a text is a paragraph


@dataclass(frozen=True)
class Section:
    """A reader's question, and the paragraphs, figures and tables that answer it."""

    question: str
    parts: Sequence[PagePart]


class Tone(Enum):
    """What a bar's colour says."""

    GOOD = auto()
    BAD = auto()
    PLAIN = auto()
    FAINT = auto()


@dataclass(frozen=True, kw_only=True)
class BarChart:
    """Horizontal bars, from the top down."""

    name: str  # of the values, for hover text
    title: str  # of their axis
    labels: Sequence[str]
    lengths: Sequence[float]
    tones: Sequence[Tone]
    # If the labels are users' names, the title of their axis. Our own may have several lines.
    category: str | None = None
    texts: Sequence[str] = ()  # past the bars' ends


class GroupBounds(ABC):
    """What a constraint on each group's spend adds to the page's table by group, and to others."""

    @abstractmethod
    def pinned_groups(self) -> list[Any]:
        """The groups that the table must show, however little they get."""

    @abstractmethod
    def page_columns(self, shown: Sequence[Any], money: Unit) -> list[Column]:
        """For these groups. A row for several groups together is `...` in `shown`."""

    @abstractmethod
    def page_note(self, pinned_shown: int) -> str:
        """For a table that has room for only so many of the pinned groups."""

    @abstractmethod
    def broken_by(self, costs: Mapping[Any, float], money: Unit) -> list[str]:
        """The bounds that another policy, which spends this on each group, would break."""
