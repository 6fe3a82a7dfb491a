"""Numbers as people write them.

Whether 1,234 is about one or about a thousand shows only in other cells, maybe in another batch.
So a batch is read both ways and reports its clues, and `decimal_mark` decides at the end.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.engines import arrays
from persincent_spark.engines.arrays import Column
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell

MARKS = (".", ",")
DOUBT = "doubt"  # before a mark: a cell in which it could be decimal or group thousands
CURRENCY = "currency"
Clues = Mapping[str, str]  # an example for each kind of cell that was seen
_SYMBOLS = "€$£¥₹"
_FIRST_CELLS = 64
_RESPELLINGS = (  # a pattern, and its plain form
    ("[\u2212\u2013]", "-"),
    ("[\xa0\u202f\u2009]", " "),
    ("\u2019", "'"),
    (rf"^([-+(]?) ?[{_SYMBOLS}] *| ?[{_SYMBOLS}](\)?)$", r"\1\2"),
    (r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2"),  # as accountants write negative amounts
)


@dataclass(frozen=True)
class ParsedNumbers:
    """A batch of text read as numbers, with what it shows of the decimal mark."""

    values: pa.Array  # with a doubtful mark taken as decimal; null where there is no number
    clues: Clues = field(default_factory=dict)
    # For each decimal mark: the doubtful cells in which the other mark would group thousands.
    grouped: Mapping[str, pa.Array] = field(default_factory=dict)


def other_mark(mark: str) -> str:
    """The comma for the point, and the point for the comma."""
    return "," if mark == "." else "."


def _is_doubtful(text: pa.Array, mark: str) -> pa.Array:
    """Where a cell is like 1.234, whose mark could be decimal or group thousands."""
    return pc.match_substring_regex(text, rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$")


def _example(text: pa.Array, where: pa.Array) -> str | None:
    least: str | None = pc.min(text.filter(where)).as_py()
    return least


def _contains(text: pa.Array, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark)).as_py())


def read_numbers(text: pa.Array, decimal: str | None) -> ParsedNumbers:
    """Read text as numbers. `decimal` is the mark, if it is known."""
    return _plain(text, decimal) or _formatted(text, decimal)


def unmarked(printed: Column) -> Column:
    """Printed numbers rewritten as 125e-2, so that no choice of decimal mark can change them."""
    pattern = r"^(?P<whole>-?\d+)\.(?P<part>\d+)(?:[eE]\+?(?P<power>-?\d+))?$"
    found = pc.extract_regex(printed, pattern)
    whole = pc.struct_field(found, "whole")
    part = pc.struct_field(found, "part")
    written_power = pc.utf8_lpad(pc.struct_field(found, "power"), 1, "0").cast(pa.int32())
    power = pc.subtract(written_power, pc.utf8_length(part))
    spelt = pc.binary_join_element_wise(whole, part, "e", power.cast(pa.string()), "")
    return pc.coalesce(pc.replace_substring_regex(spelt, r"^(-?)0+(\d)", r"\1\2"), printed)


def _plain(text: pa.Array, decimal: str | None) -> ParsedNumbers | None:
    """The quick way, for bare numbers with one decimal mark that some cell proves."""
    first = text[:_FIRST_CELLS]
    mark = decimal or ("," if _contains(first, ",") else ".")
    with_points = text
    if mark == ",":
        if _contains(text, "."):
            return None
        with_points = pc.replace_substring(text, ",", ".")
    try:
        values = with_points.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if decimal:
        return ParsedNumbers(values)
    for cells in (first, text):
        marked = cells.filter(pc.match_substring(cells, mark))
        proof = _example(marked, pc.invert(_is_doubtful(marked, mark)))
        if proof is not None:
            return ParsedNumbers(values, {mark: proof})
    if len(marked):  # every mark is doubtful
        return None
    return ParsedNumbers(values)


def _formatted(written: pa.Array, decimal: str | None) -> ParsedNumbers:
    """The slow way, for currencies, thousands separators and doubtful marks."""
    text = pc.utf8_trim_whitespace(written)
    clues = {}
    for symbol in _SYMBOLS:
        if example := _example(written, pc.match_substring(text, symbol)):
            clues[CURRENCY + symbol] = example
    for pattern, plain in _RESPELLINGS:
        text = pc.replace_substring_regex(text, pattern, plain)
    if decimal:
        return ParsedNumbers(_read_with_mark(text, decimal), clues)

    readings = {mark: _read_with_mark(text, mark) for mark in MARKS}
    values = pc.coalesce(readings["."], readings[","])
    grouped = {}
    for mark in MARKS:
        other = other_mark(mark)
        proves = pc.and_(readings[mark].is_valid(), readings[other].is_null())
        if example := _example(written, proves):
            clues[mark] = example
        is_doubtful = _is_doubtful(text, mark).fill_null(False)
        if example := _example(written, is_doubtful):
            clues[DOUBT + mark] = example
        values = pc.if_else(is_doubtful, readings[mark], values)
        grouped[other] = pc.if_else(is_doubtful, readings[other], None)
    return ParsedNumbers(values, clues, grouped)


def _read_with_mark(text: pa.Array, mark: str) -> pa.Array:
    """Null where a cell is no number with this decimal mark."""
    other = other_mark(mark)
    groups_by_mark = rf"([{other}]\d{{2,3}})*[{other}]\d{{3}}"  # India has groups of two
    groups_by_space = r"([ ']\d{3})+"
    whole = rf"(\d+|[1-9]\d{{0,2}}({groups_by_mark}|{groups_by_space}))"
    digits = rf"({whole}([{mark}]\d*)?|[{mark}]\d+)"
    number = rf"(?i)^[-+]?({digits}(e[-+]?\d+)?|inf|infinity|nan)$"
    valid = arrays.only_where(pc.match_substring_regex(text, number), text)
    bare = pc.replace_substring_regex(valid, rf"^\+|[ '{other}]", "")
    return pc.replace_substring(bare, ",", ".").cast(pa.float64())


def proven(clues: Clues) -> set[str]:
    """The marks that some cell can only have as its decimal mark."""
    return {mark for mark in MARKS if mark in clues}


def decimal_mark(header: str, clues: Clues, elsewhere: Collection[str], *, point: bool) -> str:
    """A column's own cells decide, then the marks proven `elsewhere` in the table.

    With `point`, the format itself makes a doubtful point decimal.
    """
    advice = f"pass {spell('decimal', 'point')} or {spell('decimal', 'comma')}"
    money = [cell for clue, cell in sorted(clues.items()) if clue.startswith(CURRENCY)]
    if len(money) > 1:
        raise InputError(f"the column {header!r} mixes currencies: {money[0]!r} and {money[1]!r}")
    own = proven(clues)
    if len(own) > 1:
        raise InputError(
            f"the column {header!r} mixes decimal marks: {clues['.']!r} and {clues[',']!r}. "
            f"Correct it, or {advice} to list the cells that are written otherwise"
        )
    if own:
        return own.pop()
    doubts = [clues[DOUBT + mark] for mark in MARKS if DOUBT + mark in clues]
    if not doubts:
        return "."
    if point and DOUBT + "," not in clues and "," not in elsewhere:
        return "."
    # Where the format says point and another column says comma, neither is to be trusted.
    is_contested = point and "," in elsewhere and DOUBT + "." in clues
    if len(elsewhere) == 1 and not is_contested:
        return next(iter(elsewhere))
    raise InputError(
        f"the column {header!r} is ambiguous: {doubts[0]!r} may have a decimal mark or a "
        f"thousands separator. Write such numbers without one, or {advice} for all files"
    )
