"""`verify`, for every kind of result."""

import os
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import partial
from typing import Any

from persincent_spark.allocation.run import RUN_FOLDER
from persincent_spark.allocation.summary import KIND as RUN
from persincent_spark.analysis.evaluation.summary import KIND as EVALUATION
from persincent_spark.analysis.verification import (
    Verification,
    failed,
    verify_folder,
    verify_unchanged_file,
    verify_unchanged_folder,
)
from persincent_spark.api.arguments import VerifyArguments
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run
from persincent_spark.documents import parse_json
from persincent_spark.engines.base import Engine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.figures import KIND as OFFERS
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.offers.verify import verify_offers
from persincent_spark.options import pick, takes
from persincent_spark.spelling import spell
from persincent_spark.storage.checksums import find_edits, has_checksums
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import FORMAT_VERSION, publish_file, read_summary, to_json
from persincent_spark.tables.sources import engine_for
from persincent_spark.tables.writing import KIND as TABLE

RECEIPT = "verification"  # its kind


@takes(VerifyArguments)
def verify(
    run: Run | Offers | PathLike,
    *,
    input: TableLike | None = None,
    run_id: str | None = None,
    **keywords: Any,
) -> Verification:
    """Check a run or a round of offers against its input, and any saved result for edits.

    `run` may also be the path of an evaluation, a prepared folder, a fit, a simulation, a policy
    or a pacer. These are checked against their checksums alone.
    """
    running = pick(EngineOptions, keywords)
    kind = kind_of_result(run, running)
    if kind == OFFERS:
        if run_id is not None:
            raise InputError(f"{spell('run_id')} is for runs: a round of offers has no id")
        return _verify_round(run, input, running)
    if isinstance(run, str | os.PathLike) and _has_only_checksums(os.fspath(run), kind):
        if input is not None or run_id is not None:
            raise InputError(
                f"{spell('input')} and {spell('run_id')} are for runs and offers: this result is "
                "checked against its checksums alone"
            )
        return _verify_unchanged(os.fspath(run), kind, running)
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError("verify takes a run, a round of offers, or the path of a saved result")
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(opened_run("verify", run, input, running))
        except InputError as damage:
            if kind == RUN and not isinstance(run, Run) and (edits := _edits(run, running)):
                return failed([str(damage), *edits])
            raise
        return opened.verify(input=input, run_id=run_id)


def _edits(path: PathLike, running: EngineOptions) -> list[str]:
    """What the checksums show of a run folder that no longer opens."""
    with engine_for(None, running, path) as engine:
        store, asked = engine.locate(os.fspath(path))
        folder = RUN_FOLDER.read_summary(store, asked)[1]
        return find_edits(store, folder) if has_checksums(store, folder) else []


def _has_only_checksums(path: str, kind: object) -> bool:
    is_file = kind is None and path.lower().endswith(".json")
    return is_file or kind in (EVALUATION, TABLE)


def _verify_unchanged(path: str, kind: object, running: EngineOptions) -> Verification:
    with engine_for(path, running) as engine:
        store, located = engine.locate(path)
        if kind is not None:
            return verify_unchanged_folder(store, read_summary(store, located, str(kind))[1])
        if not store.exists(located):
            raise InputError(f"{path} does not exist")
        try:
            document = parse_json(store.read(located))
        except ValueError as error:
            return failed([f"{path} is not JSON: {error}"])
    return verify_unchanged_file(document, path)


def _verify_round(made: Any, table: TableLike | None, running: EngineOptions) -> Verification:
    with engine_of_offers(made, table, running) as engine:
        if isinstance(made, Offers):
            return verify_offers(made, engine, table, None)
        store, asked = engine.locate(os.fspath(made))
        folder = read_summary(store, asked, OFFERS)[1]
        return verify_folder(store, folder, partial(_verify_saved_round, folder, engine, table))


def _verify_saved_round(folder: str, engine: Engine, table: TableLike | None) -> Verification:
    try:
        made = open_offers(folder, engine)
    except InputError as damage:
        return failed([str(damage)])
    return verify_offers(made, engine, table, folder)


def verify_with_receipt(path: str, run: str, **keywords: Any) -> Verification:
    """`verify`, with a file that proves a pass, for schedulers that cannot trust an exit status.

    An earlier receipt at `path` is removed first.
    """
    with engine_for(run, pick(EngineOptions, keywords), path) as engine:
        store, target = engine.locate(path)
        if store.exists(target) and not _is_receipt(store, target):
            raise InputError(f"{target} exists and is not a receipt, so it will not be replaced")
        store.delete(target)
        result = verify(run, **keywords)
        if result.ok:
            about = {
                "format_version": FORMAT_VERSION,
                "kind": RECEIPT,
                "run": engine.locate(run)[1],
            }
            receipt = about | {"run_id": keywords["run_id"]} | asdict(result)
            with publish_file(store, target) as file:
                file.write(to_json(receipt).encode())
    return result


def _is_receipt(store: Storage, path: str) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError), store.open(path) as file:
        return bool(parse_json(file.read(1 << 16))["kind"] == RECEIPT)
    return False
