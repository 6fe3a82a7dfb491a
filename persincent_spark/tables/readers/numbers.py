"""Numbers as people write them.

Whether 1,234 is about one or about a thousand shows only in other cells, maybe in another batch.
So a batch is read both ways and reports its clues, and `decimal_mark` decides at the end.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines.arrays import Column
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell

MARKS = (".", ",")
DOUBT = "doubt"  # before a mark: a cell in which it could be decimal or group thousands
CURRENCY = "currency"
Clues = Mapping[str, str]  # an example for each kind of cell that was seen
_EITHER = r"^[-+]?[1-9]\d{0,2}[%s]\d{3}$"
_SYMBOLS = "€$£¥₹"
_FIRST_CELLS = 64


@dataclass(frozen=True)
class Numbers:
    """A batch of text read as numbers, with what it shows of the decimal mark."""

    values: pa.Array  # with a doubtful mark taken as decimal; null where there is no number
    clues: Clues = field(default_factory=dict)
    grouped: Mapping[str, pa.Array] = field(default_factory=dict)  # by decimal mark: the others


def _example(text: pa.Array, where: pa.Array) -> str | None:
    least: str | None = pc.min(text.filter(where)).as_py()
    return least


def _contains(text: pa.Array, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark)).as_py())


def read_numbers(text: pa.Array, decimal: str | None) -> Numbers:
    """Read text as numbers. `decimal` is the mark, if it is known."""
    return _plain(text, decimal) or _formatted(text, decimal)


def unmarked(printed: Column) -> Column:
    """Printed numbers rewritten as 125e-2, so that no choice of decimal mark can change them."""
    pattern = r"^(?P<whole>-?\d+)\.(?P<part>\d+)(?:[eE]\+?(?P<power>-?\d+))?$"
    found = pc.extract_regex(printed, pattern)
    whole, part, power = (pc.struct_field(found, at) for at in range(3))
    power = pc.subtract(pc.utf8_lpad(power, 1, "0").cast(pa.int32()), pc.utf8_length(part))
    spelt = pc.binary_join_element_wise(whole, part, "e", power.cast(pa.string()), "")
    return pc.coalesce(pc.replace_substring_regex(spelt, r"^(-?)0+(\d)", r"\1\2"), printed)


def _plain(text: pa.Array, decimal: str | None) -> Numbers | None:
    """The quick way, for bare numbers with one decimal mark that the first few cells prove."""
    first = text[:_FIRST_CELLS]
    mark = decimal or ("," if _contains(first, ",") else ".")
    if mark == "," and _contains(text, "."):
        return None
    with suppress(pa.ArrowInvalid):
        values = (text if mark == "." else pc.replace_substring(text, ",", ".")).cast(pa.float64())
        for cells in () if decimal else (first, text):
            marked = cells.filter(pc.match_substring(cells, mark))
            proof = _example(marked, pc.invert(pc.match_substring_regex(marked, _EITHER % mark)))
            if proof is not None:
                return Numbers(values, {mark: proof})
        return Numbers(values) if decimal or not len(marked) else None
    return None


def _pattern(mark: str) -> str:
    other = "," if mark == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}(([{other}]\d{{2,3}})*[{other}]\d{{3}}|([ ']\d{{3}})+))"
    return rf"(?i)^[-+]?(({whole}([{mark}]\d*)?|[{mark}]\d+)(e[-+]?\d+)?|inf|infinity|nan)$"


def _formatted(written: pa.Array, decimal: str | None) -> Numbers:
    text, clues = pc.utf8_trim_whitespace(written), {}
    for symbol in _SYMBOLS:
        if example := _example(written, pc.match_substring(text, symbol)):
            clues[CURRENCY + symbol] = example
    for pattern, plain in (
        ("[\u2212\u2013]", "-"),
        ("[\xa0\u202f\u2009]", " "),
        ("\u2019", "'"),
        (rf"^([-+(]?) ?[{_SYMBOLS}] *| ?[{_SYMBOLS}](\)?)$", r"\1\2"),
        (r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2"),  # as accountants write negative amounts
    ):
        text = pc.replace_substring_regex(text, pattern, plain)

    readings = {}
    for mark in [decimal] if decimal else MARKS:
        bare = pc.if_else(pc.match_substring_regex(text, _pattern(mark)), text, None)
        bare = pc.replace_substring_regex(bare, r"^\+|[ ',]" if mark == "." else r"^\+|[ '.]", "")
        readings[mark] = pc.replace_substring(bare, ",", ".").cast(pa.float64())
    if decimal:
        return Numbers(readings[decimal], clues)

    grouped, values = {}, pc.coalesce(*readings.values())
    for mark, other in (MARKS, MARKS[::-1]):
        proves = pc.and_(readings[mark].is_valid(), readings[other].is_null())
        doubtful = pc.match_substring_regex(text, _EITHER % mark).fill_null(False)
        for clue, where in ((mark, proves), (DOUBT + mark, doubtful)):
            if example := _example(written, where):
                clues[clue] = example
        values = pc.if_else(doubtful, readings[mark], values)
        grouped[other] = pc.if_else(doubtful, readings[other], None)
    return Numbers(values, clues, grouped)


def proven(clues: Clues) -> set[str]:
    """The marks that some cell can only have as its decimal mark."""
    return {mark for mark in MARKS if mark in clues}


def decimal_mark(header: str, clues: Clues, elsewhere: Collection[str], *, point: bool) -> str:
    """A column's own cells decide, then the marks proven `elsewhere` in the table.

    With `point`, the format itself makes a doubtful point decimal.
    """
    advice = f"pass {spell('decimal', 'point')} or {spell('decimal', 'comma')}"
    if len(money := [cell for clue, cell in sorted(clues.items()) if CURRENCY in clue]) > 1:
        raise InputError(f"the column {header!r} mixes currencies: {money[0]!r} and {money[1]!r}")
    if len(own := proven(clues)) > 1:
        raise InputError(
            f"the column {header!r} mixes decimal marks: {clues['.']!r} and {clues[',']!r}. "
            f"Correct it, or {advice} to list the cells that are written otherwise"
        )
    doubts = [clues[DOUBT + mark] for mark in MARKS if DOUBT + mark in clues]
    if own or not doubts:
        return min(own, default=".")
    if point and DOUBT + "," not in clues and "," not in elsewhere:
        return "."
    # Where the format says point and another column says comma, neither is to be trusted.
    if len(elsewhere) == 1 and not (point and "," in elsewhere and DOUBT + "." in clues):
        return min(elsewhere)
    raise InputError(
        f"the column {header!r} is ambiguous: {doubts[0]!r} may have a decimal mark or a "
        f"thousands separator. Write such numbers without one, or {advice} for all files"
    )
