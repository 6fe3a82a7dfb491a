"""Hashes, draws, decimals and filter texts of single values, in plain Python.

Each equals what `kernels/hashing.py`, `kernels/draws.py`, `kernels/grid.py`, `tables/ids.py` or
`tables/limit_columns.py` gives for a column, so that a service holds out and serves the same
individuals as a run.
"""

import math
import re
import struct
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import TypeGuard

from persincent_spark.kernels.streams import MIXED, PLAIN_INTEGER

MASK = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15
_PLAIN_INTEGER = re.compile(PLAIN_INTEGER)


def mix(value: int) -> int:
    """Scramble 64 bits."""
    value &= MASK
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 & MASK
    value = (value ^ value >> 27) * 0x94D049BB133111EB & MASK
    return value ^ value >> 31


def _combine(first: int, second: int) -> int:
    value = (first ^ second) * _GOLDEN & MASK
    return value ^ value >> 32


def hash_text(text: str | bytes) -> int:
    """The hash of a name or an id."""
    data = text.encode(errors="backslashreplace") if isinstance(text, str) else text
    hashed = (len(data) + 1) * _GOLDEN & MASK
    for at in range(0, len(data) or 1, 8):
        hashed = _combine(hashed, int.from_bytes(data[at : at + 8], "little"))
    return mix(hashed)


def hash_id(value: object, kind: str) -> int:
    """The hash of an id in a run whose ids are of this `kind`. There, 17 and "17" are one id."""
    if isinstance(value, bytes):
        return hash_text(value)
    if _is_plain_integer(value, kind):
        return mix(value + _GOLDEN)
    text = _id_text(value)
    if kind in ("integer", MIXED) and (integer := _integer(text)) is not None:
        return mix(integer + _GOLDEN)
    if kind == "float" and not isinstance(value, str):
        number = float(text) + 0.0  # so that −0 is 0
        (bits,) = struct.unpack("<Q", struct.pack("<d", number))
        return mix(bits + _GOLDEN)
    return hash_text(text)


def plain_id(value: object, kind: str) -> int | str | None:
    """The same for all the ways to write one id, and None for a missing one."""
    if _is_plain_integer(value, kind):
        return value
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else _id_text(value)
    is_missing = not isinstance(value, str | bytes) and text in (
        "None",
        "nan",
        "NaN",
        "<NA>",
        "NaT",
    )
    if is_missing or not text.strip():
        return None
    if kind != "text" and (integer := _integer(text)) is not None:
        return integer
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _is_plain_integer(value: object, kind: str) -> TypeGuard[int]:
    return type(value) is int and kind in ("integer", MIXED) and -(2**63) <= value < 2**63


def _id_text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _integer(text: str) -> int | None:
    """The 64-bit integer that prints as `text`, with or without .0, if there is one."""
    text = text.removesuffix(".0")
    if _PLAIN_INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63:
        return int(text)
    return None


@lru_cache
def _salt(seed: int, stream: int) -> int:
    return mix(_combine(mix(seed + _GOLDEN), (stream + _GOLDEN) & MASK))


def uniform(key: int, seed: int, stream: int) -> float:
    """A draw strictly between 0 and 1."""
    return ((mix(_combine(key, _salt(seed, stream))) >> 12) + 0.5) * 2.0**-52


def written(amount: float) -> Fraction:
    """The decimal that it prints as, so that tenths add up."""
    return Fraction(repr(amount))


def filter_text(value: object) -> str | None:
    """A value as a filter compares it: 1.0 is 1, True is true, and "" is missing."""
    if type(value) is int:
        return str(value)
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    text = f"{value.normalize():f}" if isinstance(value, Decimal) else str(value).strip()
    if whole := re.fullmatch(r"(-?\d+)\.0+|([\d-]{10}) 00:00:00[.0]*", text):
        return whole[1] or whole[2]
    if text.lower() in ("true", "false"):
        return text.lower()
    return text or None
