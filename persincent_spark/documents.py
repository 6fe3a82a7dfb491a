"""Parsing JSON and TOML, and a document's checksum. Whatever is wrong with one is a ValueError."""

import hashlib
import json
import reprlib
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from persincent_spark.errors import InputError

DEEPEST = 64  # levels of nesting; code that walks a document may then use recursion


def parse_json(text: str | bytes) -> Any:
    """The document's value."""
    return _parsed(json.loads, text)


def parse_toml(text: str) -> dict[str, Any]:
    """The document's top-level table."""
    document: dict[str, Any] = _parsed(tomllib.loads, text)
    return document


def as_text(value: object) -> str:
    """For JSON, a value of a type that it lacks, such as a date or bytes."""
    return value.hex() if isinstance(value, bytes) else str(value)


def checksum(values: Mapping[str, Any]) -> str:
    """The SHA-256 of a document's values, whatever its layout and the order of its keys."""
    text = json.dumps(values, sort_keys=True, separators=(",", ":"), default=as_text)
    return hashlib.sha256(text.encode()).hexdigest()


def with_checksum(values: Mapping[str, Any]) -> dict[str, Any]:
    """The document, with the `checksum` of all its other keys."""
    others = {key: value for key, value in values.items() if key != "checksum"}
    return others | {"checksum": checksum(others)}


def is_intact(document: Mapping[str, Any]) -> bool:
    """Whether a document from `with_checksum` is unchanged."""
    return bool(document.get("checksum") == with_checksum(document)["checksum"])


def check_version(version: object, what: str, newest: int = 1) -> None:
    """Refuse a format version that this release cannot read."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{what} has format version {version!r}, which is no version number")
    if version > newest:
        raise InputError(
            f"{what} has format version {version}, and this release reads up to version "
            f"{newest}: upgrade persincent"
        )


def _parsed(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    too_deep = ValueError(f"it is nested more than {DEEPEST} levels deep")
    try:
        level = [document := parse(text)]
    except RecursionError:
        raise too_deep from None
    for _ in range(DEEPEST):
        inner = (
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, dict | list)
        )
        level = [value for values in inner for value in values]
    if level:
        raise too_deep
    return document


def typed(kind: Any, value: Any, name: str = "it") -> Any:
    """A parsed `value` as the annotated `kind`, which may hold dataclasses, lists and dicts.

    Keys that a dataclass lacks are left out, since a later release may have added them.
    """
    origin, inner = get_origin(kind), get_args(kind)
    if kind is Any or (value is None and NoneType in inner and origin is UnionType):
        return value
    if origin is UnionType:
        return typed(inner[0], value, name)
    if is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        for each in fields(kind):
            if each.name not in value and each.default is each.default_factory is MISSING:
                raise ValueError(f"{name} lacks {each.name}")
        known = (each for each in fields(kind) if each.name in value)
        return kind(**{f.name: typed(f.type, value[f.name], f.name) for f in known})
    if origin is dict and isinstance(value, dict):
        return {key: typed(inner[1], each, f"{name}.{key}") for key, each in value.items()}
    if origin is list and isinstance(value, list):
        return [typed(inner[0], each, f"an item of {name}") for each in value]
    if kind in (int, float):
        if type(value) in (int, kind) and abs(value) <= (2**63 if kind is int else 1e300):
            return value
    elif type(value) is kind:
        return value
    raise ValueError(f"{name} is {reprlib.repr(value)}")
