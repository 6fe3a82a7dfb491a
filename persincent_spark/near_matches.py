"""Values that people spell in several ways: by case, spacing, accents or the form of a number.

A served policy uses this too, so it imports no library.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from decimal import Decimal

from persincent_spark.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]\d{1,3})?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ ,']\d{3})+", re.ASCII)
_ACCENTS_AND_INVISIBLES = re.compile("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]")
_SEPARATORS = r"[\s_./'\u2019\u2010-\u2015-]+"
_BETWEEN_DIGITS = re.compile(rf"(?<=\d){_SEPARATORS}(?=\d)")
_BETWEEN_WORDS = re.compile(rf"(?<=[^\W_]){_SEPARATORS}(?=[^\W_])|\s+|(?<=[^\W\d])\.$")
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
# Letters whose marks Unicode does not set apart.
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ø": "o", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
SHORTEST_TYPO = 4  # letters; shorter words that differ in one are codes, such as DE and DK


def _without_case(text: str) -> str:
    text = unicodedata.normalize("NFKD", text.casefold())
    return _ACCENTS_AND_INVISIBLES.sub("", text).translate(_PLAIN_LETTERS).strip()


def loose(text: str) -> str:
    """What all spellings of a value share.

    >>> [loose(each) for each in ("Saint-Étienne", "zone 01", "1,50", "18 - 25", "A-")]
    ['saintetienne', 'zone1', '1.5', '18:25', 'a-']
    """
    if text.isascii() and text.isdigit():
        return text.lstrip("0") or "0"
    text = _without_case(text)
    if _THOUSANDS.fullmatch(text):
        text = re.sub("[ ,']", "", text)
    if _NUMBER.fullmatch(text):
        number = f"{Decimal(text.replace(',', '.')):f}"
        if "." in number:
            number = number.rstrip("0").rstrip(".")
        return number
    text = _BETWEEN_DIGITS.sub(":", text)
    return _LEADING_ZEROS.sub("", _BETWEEN_WORDS.sub("", text))


def is_number(text: str) -> bool:
    """Whether it is a number, in any form that `loose` knows."""
    return _NUMBER.fullmatch(loose(text)) is not None


class Spellings:
    """The values of one column, to be found again under any spelling."""

    def __init__(self, column: str, values: Iterable[str]) -> None:
        self.column = column
        self._by_key: dict[str, list[str]] = defaultdict(list)
        for value in values:
            self._by_key[loose(value)].append(value)

    def of(self, text: str) -> list[str]:
        """Those that are `text`, or another spelling of it."""
        return sorted(self._by_key.get(loose(text), ()))

    def meant_by(self, name: str, named: Collection[str]) -> str:
        """The value that a limit means by `name`, which is `name` itself if there is none.

        Several spellings are refused, since some rows would escape the limit. They pass as
        different values if the limit's table has `named` each.
        """
        found = self.of(name)
        if not found:
            return name
        if len(found) == 1:
            return found[0]
        is_id = self.column == "individual"  # ids may differ by case alone
        if name in found and (is_id or all(each in named for each in found)):
            return name
        raise InputError(
            f"the input's {self.column} has the spellings {' and '.join(map(repr, found[:5]))}. "
            "Spell them alike in the input, or name each of them"
        )


def words_of(text: str) -> list[str]:
    """Its words and numbers, without case and accents."""
    return re.findall(r"\d+|[^\W\d_]+", _without_case(text))


def is_typo(words: list[str], others: list[str]) -> bool:
    """Whether one slip in one word tells them apart: a letter more, less, wrong or swapped.

    So does a contraction beside other words, such as St for Saint.
    """
    if len(words) != len(others):
        return False
    differing = [pair for pair in zip(words, others, strict=True) if pair[0] != pair[1]]
    if len(differing) != 1:
        return False
    one, other = differing[0]
    if not (one + other).isalpha() or max(len(one), len(other)) < SHORTEST_TYPO:
        return False
    short, long = sorted((one, other), key=len)
    is_contraction = len(words) > 1 and short == long[0] + long[-1]
    return is_contraction or _differ_by_one_slip(one, other)


def _differ_by_one_slip(one: str, other: str) -> bool:
    # Only what lies between their common start and their common end is compared.
    while one and other and one[0] == other[0]:
        one, other = one[1:], other[1:]
    while one and other and one[-1] == other[-1]:
        one, other = one[:-1], other[:-1]
    is_swap = len(one) == 2 and one == other[::-1]
    return is_swap or max(len(one), len(other)) == 1
