"""The JSON files of policies and pacers. Reading a local one needs no library."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, TypeVar

from persincent_spark.documents import check_version, parse_json, typed, with_checksum
from persincent_spark.errors import InputError
from persincent_spark.serving.pacing.ledger import is_ledger
from persincent_spark.serving.rule import Rule
from persincent_spark.version import __version__

T = TypeVar("T")
PathLike = str | os.PathLike[str]
# A policy of version 1 lacks `mixed` ids, `most_cost` and empty values in filters. A pacer before
# version 3 has only its budget's account.
FORMAT_VERSIONS = {"policy": 2, "pacer": 3, "ledger": 1}
_URI = r"[A-Za-z][A-Za-z0-9+.-]+:/"


def as_document(kind: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values`, under the keys that every kind has."""
    about = {"format_version": FORMAT_VERSIONS[kind], "kind": kind, "package_version": __version__}
    return with_checksum({**about, **values})


def from_document(values: Any, kind: str, name: str, make: Callable[[dict[str, Any]], T]) -> T:
    """What `make` gives for a document of this kind. `name` is for messages."""
    found = values.get("kind") if isinstance(values, dict) else None
    if not found:
        raise InputError(f"{name} is not a {kind}")
    if found != kind:
        raise InputError(f"{name} is not a {kind}: its kind is {found}")
    check_version(values.get("format_version"), name, FORMAT_VERSIONS[kind])
    try:
        return make(values)
    except KeyError as key:
        raise InputError(f"{name} is a damaged {kind}: it lacks {key}") from None
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(f"{name} is a damaged {kind}: {error}") from None


def policy_document(rule: Rule) -> dict[str, Any]:
    """The content of a policy's file."""
    return as_document("policy", asdict(rule))


def rule_from(values: Any, name: str) -> Rule:
    """The reverse of `policy_document`."""
    rule: Rule = from_document(values, "policy", name, lambda each: typed(Rule, each))
    return rule


def read_document(path: PathLike) -> Any:
    """The file's parsed content."""
    path = os.fspath(path)
    if is_ledger(path):
        raise InputError(f"{path} is a ledger: `Pacer.load` opens it")
    try:
        if re.match(_URI, path):
            from persincent_spark.storage.files import locate

            store, located = locate(path)
            return parse_json(store.read(located))
        with open(os.path.expanduser(path), "rb") as file:
            return parse_json(file.read())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except UnicodeError:
        raise InputError(f"{path} is not JSON, and no ledger") from None
    except ValueError as error:
        raise InputError(f"{path} is not JSON: {error}") from None


def write_document(path: PathLike, values: Mapping[str, Any], overwrite: bool) -> None:
    """Write the file whole, or not at all."""
    from persincent_spark.storage.publish import publish_json

    if is_ledger(path):
        raise InputError(f"{os.fspath(path)} is a ledger, so it will not be replaced")
    publish_json(path, values, overwrite)
