"""The JSON files of policies and pacers. Reading a local one needs no library."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from persincent_spark.documents import check_version, parse_json, with_checksum
from persincent_spark.errors import InputError
from persincent_spark.version import __version__

T = TypeVar("T")
FIRST_VERSION = 1
SECOND_VERSION = 2  # a policy with `mixed` ids, `most_cost` or an empty value, and its pacer


def document(kind: str, version: int, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, under the keys that every such file has."""
    about = {"format_version": version, "kind": kind, "package_version": __version__}
    return with_checksum({**about, **values})


def parsed(values: Any, kind: str, name: str, make: Callable[[dict[str, Any]], T]) -> T:
    """What `make` gives for a document of this kind. `name` is for messages."""
    if not isinstance(values, dict) or values.get("kind") != kind:
        found = values.get("kind") if isinstance(values, dict) else None
        raise InputError(f"{name} is not a {kind}" + f": its kind is {found}" * bool(found))
    check_version(values.get("format_version"), name, SECOND_VERSION)
    try:
        return make(values)
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is a damaged {kind}: {cause}") from None


def read(path: str | os.PathLike[str]) -> Any:
    """The file's document."""
    path = os.fspath(path)
    try:
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path):
            from persincent_spark.storage.files import locate

            store, located = locate(path)
            return parse_json(store.read(located))
        with open(os.path.expanduser(path), "rb") as file:
            return parse_json(file.read())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}") from None


def write(path: str | os.PathLike[str], values: Mapping[str, Any], overwrite: bool) -> None:
    """Write the file whole, or not at all."""
    from persincent_spark.storage.publish import publish_json

    publish_json(path, values, overwrite)
