"""Publishing a folder or a file whole, or not at all.

Work goes to a hidden sibling of the target, under a lock, and `swap` then puts it in place.
"""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, BinaryIO

from persincent_spark.documents import as_text, check_version, parse_json
from persincent_spark.errors import InputError, OutageError, RunError, is_bad_path
from persincent_spark.spelling import spell
from persincent_spark.storage.failures import is_outage
from persincent_spark.storage.files import LocalStorage, PathLike, Storage, is_root, locate, sibling
from persincent_spark.storage.locks import locked
from persincent_spark.storage.swap import SUMMARY, recover, swap

FORMAT_VERSION = 1  # of every kind of result but these:
# A version rises when an earlier release would misread the result. What each has added:
# run: 2 the head of a curve, 3 terms and limits, 4 delays, 5 loads, oversized options and ids.
# offers: 2 closing, silence, posted rates and terms, 3 limits and ids.
# evaluation: 2 groups, and no baseline.
NEWEST_VERSIONS = {"run": 5, "offers": 3, "evaluation": 2}


@dataclass
class Staging:
    """A folder being written. Fill `summary`, with its `format_version` and `kind`."""

    storage: Storage
    path: str
    summary: dict[str, Any] = field(default_factory=dict)


def has_folder(store: Storage, folder: str) -> bool:
    """Whether anything was ever published there, whole or not."""
    return store.exists(folder) or store.exists(sibling(folder, "previous"))


def kind_of(store: Storage, folder: str) -> object:
    """The kind of result in a folder, or None if its summary does not say."""
    for path in (folder, sibling(folder, "previous")):
        try:
            return parse_json(store.read(f"{path}/{SUMMARY}"))["kind"]
        except (OSError, ValueError, TypeError, KeyError) as error:
            if is_outage(error):
                raise
    return None


def read_summary(store: Storage, folder: str, kind: str) -> tuple[dict[str, Any], str]:
    """A published folder's summary, and the folder's path.

    If the run that was replacing it was killed, that path is the hidden `.NAME.previous`.
    """
    article = "an" if kind[0] in "aeiou" else "a"
    what = f"{article} {kind} folder"
    whole = [p for p in (folder, sibling(folder, "previous")) if store.exists(f"{p}/{SUMMARY}")]
    if not whole:
        state = f"has no {SUMMARY}" if store.exists(folder) else "does not exist"
        raise InputError(f"{folder} is not {what}: it {state}")
    try:
        summary = parse_json(store.read(f"{whole[0]}/{SUMMARY}"))
        version, found = summary["format_version"], summary.get("kind")
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"{folder} is not {what}: its {SUMMARY} is damaged, or another program's"
        ) from None
    check_version(version, folder, NEWEST_VERSIONS.get(str(found), FORMAT_VERSION))
    if found != kind:
        raise InputError(f"{folder} is not {what}: its kind is {found}")
    return summary, whole[0]


def _holds(folder: str, path: str) -> bool:
    """Whether `path`, which may be a glob, lies in `folder` or is it."""
    if folder.startswith("/") and path.startswith("/"):
        folder, path = os.path.realpath(folder), os.path.realpath(path)
    outer, inner = folder.split("/"), path.split("/")
    pairs = zip(outer, inner, strict=False)
    return len(inner) >= len(outer) and all(a == b or fnmatchcase(a, b) for a, b in pairs)


def _check_target(
    store: Storage, target: str, kind: str, overwrite: bool, inputs: list[str | None]
) -> None:
    for path in inputs:
        if path is not None and path != target and _holds(path, target):
            raise InputError(f"{target} would lie inside the input {path}; choose another path")
    entry = store.entry(target)
    if entry is None or (entry.is_folder and not store.children(target)):
        return
    try:
        read_summary(store, target, kind)
    except InputError as error:
        raise InputError(f"{error}. It will not be replaced; choose another path") from None
    if not overwrite:
        raise InputError(f"{target} exists: pass {spell('overwrite', True)} to replace it")
    for path in inputs:
        if path is not None and _holds(target, path):
            raise InputError(f"{target} holds the input {path}, so it will not be replaced")


@contextmanager
def _disk_errors(target: str) -> Iterator[None]:
    try:
        yield
    except OutageError:  # which may be of the input, and names its own path
        raise
    except OSError as error:
        kind = InputError if is_bad_path(error) else RunError
        raise kind(f"cannot write {target}: {error.strerror or error}") from error


@contextmanager
def _parents(store: Storage, target: str) -> Iterator[None]:
    """Make the folders above `target`, and take them away again if nothing comes of the run."""
    if is_root(target):
        raise InputError(f"{target} is a whole bucket or file system; name a path inside it")
    missing = []
    parent = target.rpartition("/")[0] or "/"
    while isinstance(store, LocalStorage) and not store.exists(parent):
        missing.append(parent)
        parent = os.path.dirname(parent)
    store.make_folder(target.rpartition("/")[0] or "/")
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for folder in missing:
                os.rmdir(folder)
        raise


@contextmanager
def publish_folder(
    store: Storage,
    target: str,
    kind: str,
    *,
    overwrite: bool = False,
    inputs: Iterable[str | None] = (),
) -> Iterator[Staging]:
    """Publish what the block writes as a `kind` folder, which never replaces one of `inputs`."""
    target = os.path.realpath(target) if isinstance(store, LocalStorage) else target
    with (
        _disk_errors(target),
        _parents(store, target),
        locked(store, sibling(target, "lock")) as own,
    ):
        recover(store, target)
        _check_target(store, target, kind, overwrite, list(inputs))
        staging = Staging(store, f"{sibling(target, 'staging')}/{uuid.uuid4().hex[:12]}/out")
        try:
            store.make_folder(staging.path)
            yield staging
            own()
            swap(store, staging.path, target, to_json(staging.summary).encode() + b"\n")
        finally:
            with suppress(OSError, RunError):
                own()
                recover(store, target)


def _check_file(store: Storage, target: str, overwrite: bool, inputs: list[str | None]) -> None:
    entry = store.entry(target)
    if entry and entry.is_folder:
        raise InputError(f"{target} is a folder; name a file")
    if entry and any(path is not None and _holds(target, path) for path in inputs):
        raise InputError(f"{target} is the input, so it will not be replaced")
    if entry and not overwrite:
        raise InputError(f"{target} exists: pass {spell('overwrite', True)} to replace it")


@contextmanager
def publish_file(
    store: Storage, target: str, *, overwrite: bool = False, inputs: Iterable[str | None] = ()
) -> Iterator[BinaryIO]:
    """A file that appears at the located path `target` only if the block finishes."""
    inputs = list(inputs)
    staged = sibling(target, "staging-file")
    _check_file(store, target, overwrite, inputs)
    with (
        _disk_errors(target),
        _parents(store, target),
        locked(store, sibling(target, "lock")) as own,
    ):
        store.settle(target)
        _check_file(store, target, overwrite, inputs)  # another run may have written it meanwhile
        try:
            with store.create(staged) as file:
                yield file
            own()
            store.replace(staged, target)
        finally:
            with suppress(OSError, RunError):
                own()
                store.settle(target)
                store.delete(staged)


def publish_json(
    path: PathLike, values: Mapping[str, Any], overwrite: bool, *inputs: str | None
) -> None:
    """Write a JSON file whole, unless it would replace one of `inputs`."""
    with publish_file(*locate(os.fspath(path)), overwrite=overwrite, inputs=inputs) as file:
        file.write(to_json(values).encode() + b"\n")


def to_json(values: Mapping[str, Any]) -> str:
    """JSON text. Ids of a type that JSON lacks, such as dates, are written as strings."""
    return json.dumps(
        values,
        # With an indent, Python encodes several times more slowly.
        indent=None if len(values.get("groups") or ()) > 1000 else 1,
        allow_nan=False,
        default=as_text,
    )
