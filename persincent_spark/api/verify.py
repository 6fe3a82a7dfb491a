"""`verify`, for every kind of result."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, Unpack

from persincent_spark.allocation.run_folder import read_run_summary
from persincent_spark.allocation.summary import KIND as RUN
from persincent_spark.analysis.evaluation.summary import KIND as EVALUATION
from persincent_spark.analysis.verification import (
    Verification,
    failed,
    verify_folder,
    verify_unchanged_file,
    verify_unchanged_folder,
)
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run
from persincent_spark.documents import parse_json
from persincent_spark.engines.base import Engine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.offers.summary import KIND as OFFERS
from persincent_spark.offers.verify import verify_offers
from persincent_spark.spelling import spell
from persincent_spark.storage.checksums import find_edits, has_checksums
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import read_summary
from persincent_spark.tables.keywords import EngineKeywords, shows_keywords
from persincent_spark.tables.options import split_options
from persincent_spark.tables.sources import engine_for
from persincent_spark.tables.writing import KIND as TABLE


@shows_keywords
def verify(
    run: Run | Offers | PathLike,
    *,
    input: TableLike | None = None,
    run_id: str | None = None,
    **options: Unpack[EngineKeywords],
) -> Verification:
    """Check a run or a round of offers against its input, and any saved result for edits.

    `run` may also be the path of an evaluation, a prepared folder, a fit, a simulation, a policy
    or a pacer. These are checked against their checksums alone.
    """
    kind = kind_of_result(run, options)
    if kind == OFFERS:
        if run_id is not None:
            raise InputError(f"{spell('run_id')} is for runs: a round of offers has no id")
        return _verify_round(run, input, options)
    if isinstance(run, str | os.PathLike) and _has_only_checksums(os.fspath(run), kind):
        if input is not None or run_id is not None:
            raise InputError(
                f"{spell('input')} and {spell('run_id')} are for runs and offers: this result is "
                "checked against its checksums alone"
            )
        return _verify_unchanged(os.fspath(run), kind, options)
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError("verify takes a run, a round of offers, or the path of a saved result")
    with ExitStack() as stack:
        try:
            opened = stack.enter_context(opened_run("verify", run, input, options))
        except InputError as damage:
            if kind == RUN and not isinstance(run, Run) and (edits := _edits(run, options)):
                return failed([str(damage), *edits])
            raise
        return opened.verify(input=input, run_id=run_id)


def _edits(path: PathLike, options: Mapping[str, Any]) -> list[str]:
    """What the checksums show of a run folder that no longer opens."""
    (chosen,) = split_options(options, EngineOptions)
    with engine_for(None, chosen, path) as engine:
        store, asked = engine.locate(os.fspath(path))
        folder = read_run_summary(store, asked)[1]
        return find_edits(store, folder) if has_checksums(store, folder) else []


def _has_only_checksums(path: str, kind: object) -> bool:
    is_file = kind is None and path.lower().endswith(".json")
    return is_file or kind in (EVALUATION, TABLE)


def _verify_unchanged(path: str, kind: object, options: Mapping[str, Any]) -> Verification:
    (chosen,) = split_options(options, EngineOptions)
    with engine_for(path, chosen) as engine:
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


def _verify_round(made: Any, table: TableLike | None, options: Mapping[str, Any]) -> Verification:
    with engine_of_offers(made, table, options) as engine:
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
