"""Numbers, tables and results as people read them, in a terminal or a notebook."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas

Z_95 = 1.959964  # standard errors on each side of a 95% interval


def _is_plain(value: float) -> bool:
    """Whether it is written without an exponent."""
    return not value or 1e-6 <= abs(value) < 1e15


def _decimals(value: float) -> int:
    """The place of the last digit that `number` shows. It is negative left of the point."""
    for_four_digits = 3 - math.floor(math.log10(abs(value))) if value else 0
    return max(2, for_four_digits) if _is_plain(value) else for_four_digits


def number(value: float | None, unit: str | None = None) -> str:
    """Rounded for reading: two decimals, or more to keep four digits."""
    if value is None:
        return "none"
    if _is_plain(value):
        text = re.sub(r"\.0+$|(\.\d\d\d*?)0+$", r"\1", f"{value + 0.0:,.{_decimals(value)}f}")
    else:
        text = f"{value:.4g}"
    return f"{text} {unit}" if unit else text


def rounded_up(value: float, decimals: int | None = None) -> float:
    """Up to the digits that `number` shows, for what is needed: typed back, it is enough."""
    last_digit = Fraction(10) ** -(_decimals(value) if decimals is None else decimals)
    return float(math.ceil(Fraction(repr(float(value))) / last_digit) * last_digit)


def rounded_down(value: float, decimals: int | None = None) -> float:
    """Down to those digits, for what is reached: typed back as a target, it is met."""
    return 0.0 - rounded_up(-value, decimals)


def spend_and_gain(
    spent: float, gain: float, money: str | None = None, welfare: str | None = None
) -> tuple[str, str]:
    """A plan's totals as text. As a budget and a target, each leads to a plan that is as good."""
    return number(rounded_up(spent), money), number(rounded_down(gain), welfare)


def span_text(interval: Sequence[float]) -> str:
    """Such as "1 to 2", rounded outwards."""
    low, high = interval
    return f"{number(rounded_down(low))} to {number(rounded_up(high))}"


def range_text(interval: Sequence[float]) -> str:
    """A 95% range, rounded outwards."""
    return f"95% range {span_text(interval)}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun: "1 row", "1,200 rows". Give a `plural` that is not made with an s."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {plural or noun + 's'}"


def listed(names: Sequence[object], most: int = 30) -> str:
    """The first few names for a message, and how many more there are."""
    shown = ", ".join(str(name)[:60] for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def escape_controls(text: str) -> str:
    """`text` with its control characters spelt out, so that it cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], text)


@dataclass(frozen=True)
class TextTable:
    """Aligned text. With a header, every column but the first is set to the right."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    def __str__(self) -> str:
        rows = [[escape_controls(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        right = [bool(self.header) and at > 0 for at in range(len(widths))]
        lines = (
            "  ".join(
                cell.rjust(width) if flush else cell.ljust(width)
                for cell, width, flush in zip(row, widths, right, strict=True)
            )
            for row in rows
        )
        return "\n".join(f"  {line}".rstrip() for line in lines)

    def html(self) -> str:
        """The same table for a notebook."""

        def row(cells: Sequence[str], is_header: bool) -> str:
            tags = ["th" if is_header or not at else "td" for at in range(len(cells))]
            sides = ["right" if self.header and at else "left" for at in range(len(cells))]
            parts = zip(tags, sides, map(escape, cells), strict=True)
            return "".join(
                f'<{tag} style="text-align: {side}">{text}</{tag}>' for tag, side, text in parts
            )

        rows = [row(self.header, True), *(row(cells, False) for cells in self.rows)]
        return f"<table>{''.join(f'<tr>{cells}</tr>' for cells in rows if cells)}</table>"


Block = str | TextTable  # a paragraph or a table


def as_text(blocks: Iterable[Block]) -> str:
    """Blocks for a terminal, a blank line apart."""
    return escape_controls("\n\n".join(map(str, blocks)))


class Printable(ABC):
    """A result that prints as its command does, and that a notebook shows as tables."""

    @abstractmethod
    def _blocks(self) -> Sequence[Block]: ...

    def __str__(self) -> str:
        return as_text(self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "".join(
            block.html()
            if isinstance(block, TextTable)
            else f'<p style="white-space: pre-wrap">{escape(block)}</p>'
            for block in self._blocks()
        )


def to_pandas(rows: Iterable[Mapping[str, object]]) -> "pandas.DataFrame":
    """For a result's `to_frame`."""
    import pandas

    return pandas.DataFrame(list(rows))
