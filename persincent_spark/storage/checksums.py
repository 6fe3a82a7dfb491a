"""The checksums of a published folder, which show any later change to it.

They cover what cannot be worked out again from the input, such as `changes/` once the previous
run is gone. They detect edits and accidents, and are no signature: anyone can write new ones.
"""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from persincent_spark.display import listed
from persincent_spark.documents import checksum, is_intact, parse_json, with_checksum
from persincent_spark.errors import InputError
from persincent_spark.storage.files import Storage
from persincent_spark.storage.publish import Staging, to_json
from persincent_spark.storage.swap import SUMMARY

CHECKSUMS = "checksums.json"
THREADS = 8  # on an object store, each mostly waits
_WITHOUT_CHECKSUMS = ("0.1.0", None)  # the `package_version` of folders that never had them


def write_checksums(staging: Staging) -> None:
    """Record the staged files and the summary. Nothing may be written there afterwards."""
    store = staging.storage
    folder = staging.path
    document = {
        "summary": checksum(staging.summary),
        "files": _digests(store, folder, _names(store, folder)),
    }
    store.write(f"{folder}/{CHECKSUMS}", to_json(with_checksum(document)).encode() + b"\n")


def has_checksums(store: Storage, folder: str) -> bool:
    """Whether the folder was written with checksums, even if they are lost."""
    if store.exists(f"{folder}/{CHECKSUMS}"):
        return True
    return _summary(store, folder).get("package_version") not in _WITHOUT_CHECKSUMS


def find_edits(store: Storage, folder: str, *, sheets: bool = True) -> list[str]:
    """What has changed in a folder since it was written, one message each.

    Without `sheets`, the CSV files are left out. Users may keep files of their own beside ours.
    """
    if not has_checksums(store, folder):
        return []
    if not store.exists(f"{folder}/{CHECKSUMS}"):
        return [f"{CHECKSUMS} has been deleted"]
    recorded = _recorded(store, folder)
    if recorded is None:
        return [f"{CHECKSUMS} has been edited"]
    return _differences(store, folder, recorded, sheets=sheets)


def _differences(
    store: Storage, folder: str, recorded: Mapping[str, Any], *, sheets: bool
) -> list[str]:
    written = recorded["files"]
    present = set(_names(store, folder))
    if not sheets:
        written = {name: digest for name, digest in written.items() if not name.endswith(".csv")}
    tables = tuple({name.partition("/")[0] + "/" for name in written})
    found = _digests(store, folder, present & written.keys())
    edited = [name for name, digest in found.items() if digest != written[name]]
    if checksum(_summary(store, folder)) != recorded["summary"]:
        edited.append(SUMMARY)
    added = [
        name
        for name in present - written.keys()
        if name.startswith(tables) or ("/" in name and name.endswith(".parquet"))
    ]
    changes = {"edited": edited, "deleted": list(written.keys() - present), "added": added}
    return [
        f"{how} since the folder was written: {listed(sorted(names), 5)}"
        for how, names in changes.items()
        if names
    ]


def refuse_edits(store: Storage, folder: str) -> None:
    """Before a new result is built on this one, whose own checksums would hide the edit.

    No result is built on a CSV file, and users may well fill in their answers in `offers.csv`.
    """
    if edits := find_edits(store, folder, sheets=False):
        raise InputError(f"{folder} is damaged: {'; '.join(edits)}. Restore it, or write it again")


def _summary(store: Storage, folder: str) -> Mapping[str, Any]:
    summary: Mapping[str, Any] = parse_json(store.read(f"{folder}/{SUMMARY}"))
    return summary


def _recorded(store: Storage, folder: str) -> Mapping[str, Any] | None:
    """The checksums as they were written, or None if they have changed."""
    try:
        document = parse_json(store.read(f"{folder}/{CHECKSUMS}"))
    except ValueError:
        return None
    return document if isinstance(document, dict) and is_intact(document) else None


def _names(store: Storage, folder: str) -> list[str]:
    """The paths within the folder of all files but hidden ones, which readers skip too."""
    return [entry.path.removeprefix(f"{folder}/") for entry in store.data_files(folder)]


def _digests(store: Storage, folder: str, names: Iterable[str]) -> dict[str, str]:
    names = sorted(names)
    with ThreadPoolExecutor(THREADS) as pool:
        digests = pool.map(store.sha256, [f"{folder}/{name}" for name in names])
        return dict(zip(names, digests, strict=True))
