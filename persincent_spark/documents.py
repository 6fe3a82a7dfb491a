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
_LARGEST = {int: 2**63, float: 1e300}  # in size, so that arithmetic on them cannot overflow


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
        document = parse(text)
    except RecursionError:
        raise too_deep from None
    level = [document]
    for _ in range(DEEPEST):
        level = _one_level_down(level)
    if level:
        raise too_deep
    return document


def _one_level_down(level: list[Any]) -> list[Any]:
    inner: list[Any] = []
    for value in level:
        if isinstance(value, dict):
            inner.extend(value.values())
        elif isinstance(value, list):
            inner.extend(value)
    return inner


def typed(kind: Any, value: Any, name: str = "it") -> Any:
    """A parsed `value` as the annotated `kind`, which may hold dataclasses, lists and dicts.

    Keys that a dataclass lacks are left out, since a later release may have added them.
    """
    if kind is Any:
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:  # such as `int | None`
        if value is None and NoneType in arguments:
            return None
        return typed(arguments[0], value, name)
    if is_dataclass(kind) and isinstance(value, dict):
        return _as_dataclass(kind, value, name)
    if origin is dict and isinstance(value, dict):
        return {key: typed(arguments[1], each, f"{name}.{key}") for key, each in value.items()}
    if origin is list and isinstance(value, list):
        return [typed(arguments[0], each, f"an item of {name}") for each in value]
    if not _is_of_type(kind, value):
        raise ValueError(f"{name} is {reprlib.repr(value)}")
    return value


def _as_dataclass(kind: Any, values: Mapping[str, Any], name: str) -> Any:
    for field in fields(kind):
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required and field.name not in values:
            raise ValueError(f"{name} lacks {field.name}")
    given = [field for field in fields(kind) if field.name in values]
    return kind(
        **{field.name: typed(field.type, values[field.name], field.name) for field in given}
    )


def _is_of_type(kind: Any, value: Any) -> bool:
    """An integer will do for a float, but true is no number."""
    if kind in (int, float):
        return type(value) in (int, kind) and abs(value) <= _LARGEST[kind]
    return type(value) is kind
