"""Slips in the ids of a table that was typed or edited by hand. Each leaves every row valid."""

import unicodedata

import pyarrow as pa

from persincent_spark.errors import warn
from persincent_spark.spelling import spell
from persincent_spark.tables.readers.cells import GAPS


def find_slips(pairs: pa.Table, *, is_text: bool, alternative_leads: bool) -> list[str]:
    """The doubts that these individuals and alternatives raise. Only text has comments."""
    doubts = []
    if pairs["individual"].type == pa.string():
        ids = _distinct(pairs["individual"])
        doubts += _split(pairs, ids)
        if is_text:
            doubts += [*_commented("individual", ids), *_gaps(ids)]
    if is_text and alternative_leads and pairs["alternative"].type == pa.string():
        doubts += _commented("alternative", _distinct(pairs["alternative"]))
    advice = f"If the ids are right as they stand, {spell('text_ids', True)} says so"
    return [f"{doubt}. {advice}" for doubt in doubts]


def _distinct(column: pa.ChunkedArray) -> list[str]:
    return sorted(column.unique().drop_null().to_pylist())


def _commented(role: str, names: list[str]) -> list[str]:
    """Ids may begin with #, as order numbers do, so such a row cannot just be skipped."""
    marked = [name for name in names if name.startswith("#") and name not in GAPS]
    if not marked or len(marked) == len(names):
        return []
    return [f"the {role} {marked[0]!r} may be data or a comment: to leave a row out, delete it"]


def _gaps(ids: list[str]) -> list[str]:
    """Among names, NA may be one. Among numbers and codes, it is how R writes a missing id."""
    gaps = [name for name in ids if name in GAPS]
    coded = sum(any(letter.isdigit() for letter in name) for name in ids)
    if "#N/A" in gaps or (gaps and coded and coded + len(gaps) == len(ids)):
        return [f"the individual {gaps[0]!r} looks like a missing id: correct or delete its rows"]
    return []


def _split(pairs: pa.Table, ids: list[str]) -> list[str]:
    """Ids that are nearly the same and share no alternative look like one individual's halves."""
    spellings: dict[str, list[str]] = {}
    for name in ids:
        plain = unicodedata.normalize("NFKC", name).casefold().strip().rstrip(".,;")
        spellings.setdefault(plain, []).append(name)
    similar = [names for names in spellings.values() if len(names) > 1]
    if not similar:
        return []
    menus: dict[str, set[object]] = {}
    for row in pairs.to_pylist():
        menus.setdefault(row["individual"], set()).add(row["alternative"])
    for first, *others in similar:
        for other in others:
            if not menus[first] & menus[other]:
                return [f"{_alike(first, other)}, and share no alternative: spell them alike"]
    warn(f"{_alike(*similar[0][:2])}, and are taken for two individuals")
    return []


def _alike(first: str, other: str) -> str:
    return (
        f"the ids {first!r} and {other!r} differ only in case, spaces, encoding or final "
        "punctuation"
    )
