"""The verdict of `verify`, and the checks of files that every kind of result shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from persincent_spark.display import Block, Printable
from persincent_spark.documents import is_intact
from persincent_spark.errors import InputError
from persincent_spark.storage.checksums import find_edits, has_checksums
from persincent_spark.storage.files import Storage

NO_CHECKSUMS = (
    "The folder has no checksums, so an edit would show only in what follows from the input."
)
ONLY_UNCHANGED = "nothing in it has changed since it was written.\nIt is not worked out again."


@dataclass(frozen=True, repr=False)
class Verification(Printable):
    """Whether a result holds against its input and its checksums. It is true if `ok`.

    Attributes:
        ok: Whether every check passed.
        failures: What is wrong, one message each.
        upper_bound: No allocation within the limits gains more than this; where plans change
            costs, none at the same costs. None after a failure, and for anything but a run.
        notes: Limits that a campaign missed, what was not checked, and what the bound covers.
        confirmed: What holds, in words. Empty after a failure.
    """

    ok: bool
    failures: list[str]
    upper_bound: float | None
    notes: list[str]
    confirmed: str = ""

    def __bool__(self) -> bool:
        return self.ok

    def _blocks(self) -> list[Block]:
        return verdict(self, "The run" if self.upper_bound is not None else "The result")


def failed(failures: Sequence[str], notes: Sequence[str] = ()) -> Verification:
    """The verdict on a result with these faults."""
    return Verification(False, list(failures), None, list(notes))


def verdict(result: Verification, name: str) -> list[Block]:
    """The verdict in words, on the result called `name`."""
    if not result.ok:
        return [f"{name} FAILED verification.", *result.failures]
    return [f"{name} is verified: {result.confirmed}", *result.notes]


def verify_folder(store: Storage, folder: str, check: Callable[[], Verification]) -> Verification:
    """The verdict of `check` on a folder's content, together with what its checksums show."""
    if not has_checksums(store, folder):
        result = check()
        return replace(result, notes=[*result.notes, NO_CHECKSUMS])
    edits = find_edits(store, folder)
    if not edits:
        return check()
    try:
        result = check()  # it can name the rows
    except InputError as fault:  # such as an input that is not where the edited summary says
        return failed([str(fault), *edits])
    return failed([*result.failures, *edits], result.notes)


def verify_unchanged_folder(store: Storage, folder: str) -> Verification:
    """For a folder that is checked by its checksums alone."""
    if not has_checksums(store, folder):
        raise InputError(f"{folder} has no checksums, so it cannot be verified: make it again")
    if edits := find_edits(store, folder):
        return failed(edits)
    return Verification(True, [], None, [], ONLY_UNCHANGED)


def verify_unchanged_file(document: Any, path: str) -> Verification:
    """For a result that is one JSON file."""
    if not isinstance(document, dict) or "checksum" not in document:
        raise InputError(
            f"{path} has no checksum, so it cannot be verified. Name a result's folder, or a fit, "
            "a simulation, a policy or a pacer that this release has saved"
        )
    if not is_intact(document):
        return failed([f"edited since it was written: {path}"])
    return Verification(True, [], None, [], ONLY_UNCHANGED)
