"""Putting a staged folder in place of an earlier one, so that a kill at any moment is harmless.

A folder with a `summary.json` is always whole. The earlier folder steps aside to `.NAME.previous`
and is deleted only once the new one is complete; `recover` puts it back otherwise.

Away from a local disk a rename may be a copy, file by file. There the earlier summary is first
saved to `.NAME.journal`, and `.NAME.arriving` marks a target that holds part of the new folder.
"""

import os

from persincent_spark.storage.files import LocalStorage, Storage, sibling

SUMMARY = "summary.json"


def swap(store: Storage, staged: str, target: str, summary: bytes) -> None:
    """Put `staged` in place of `target`. Hold the lock, and call `recover` afterwards."""
    previous = sibling(target, "previous")
    replacing = store.exists(f"{target}/{SUMMARY}")
    if isinstance(store, LocalStorage):
        store.write(f"{staged}/{SUMMARY}", summary)
        _flush(staged)
        if replacing:
            store.rename(target, previous)
        store.rename(staged, target)
        return
    if replacing:
        earlier = store.read(f"{target}/{SUMMARY}")
        _place(store, sibling(target, "journal"), earlier, target)
        store.delete(f"{target}/{SUMMARY}")
        _merge(store, target, previous)
        _place(store, f"{previous}/{SUMMARY}", earlier, target)
    store.write(sibling(target, "arriving"), b"")
    _merge(store, staged, target)
    _place(store, f"{target}/{SUMMARY}", summary, target)


def recover(store: Storage, target: str) -> None:
    """Undo an unfinished swap, and delete all that runs have left beside `target`."""
    previous = sibling(target, "previous")
    journal = sibling(target, "journal")
    arriving = sibling(target, "arriving")
    if not store.exists(f"{target}/{SUMMARY}"):
        if store.exists(arriving):
            store.delete(target)
            store.delete(arriving)
        if store.exists(journal):
            store.delete(f"{previous}/{SUMMARY}")
            _merge(store, previous, target)
            _place(store, f"{target}/{SUMMARY}", store.read(journal), target)
        elif store.exists(f"{previous}/{SUMMARY}"):
            store.rename(previous, target)
    for leftover in (arriving, journal, f"{previous}/{SUMMARY}", previous):
        store.delete(leftover)
    store.delete(sibling(target, "staging-file"))
    store.delete(sibling(target, "staging"))


def _place(store: Storage, path: str, data: bytes, target: str) -> None:
    """Write a small file that must never be seen half written."""
    store.write(sibling(target, "staging-file"), data)
    store.rename(sibling(target, "staging-file"), path)


def _merge(store: Storage, source: str, target: str) -> None:
    """Move what `source` holds into `target`. Doing so again finishes an interrupted move."""
    store.make_folder(target)
    if not store.exists(source):
        return
    for child in store.children(source):
        moved = f"{target}/{child.name}"
        if not store.exists(moved):
            store.rename(child.path, moved)
        elif child.is_folder:
            _merge(store, child.path, moved)


def _flush(folder: str) -> None:
    """A rename can reach the disk before the data does, which a power cut would show."""
    for parent, _, names in os.walk(folder):
        for name in names:
            # Windows flushes only what is open for writing, which mounts of object stores refuse.
            with open(os.path.join(parent, name), "rb+" if os.name == "nt" else "rb") as file:
                os.fsync(file.fileno())
