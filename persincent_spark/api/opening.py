"""Results that a function is given as objects or as folders, and the engines to open them on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from persincent_spark.allocation.run import RUN_FOLDER, open_run
from persincent_spark.api.run import Run
from persincent_spark.engines.base import Engine
from persincent_spark.engines.choose import call_for_spark
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.offers.result import OFFERS_FOLDER, Offers, tables_of
from persincent_spark.storage.files import CATALOGUE, PathLike, is_remote, locate
from persincent_spark.storage.publish import kind_of
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.sources import Workload, engine_for


@contextmanager
def opened_run(
    command: str,
    run: Run | Offers | PathLike,
    table: TableLike | None,
    running: EngineOptions,
    *outputs: PathLike,
) -> Iterator[Run]:
    """A run as it is, or a folder's for the length of the block, on an engine fit for its input."""
    if isinstance(run, Offers):
        raise InputError(f"{command} takes a run, not a round of offers")
    if isinstance(run, Run):
        if running.engine not in ("auto", run.engine):
            raise InputError(f"this run is on the {run.engine} engine: `load` it on the other")
        yield run
        return
    path = os.fspath(run)
    work = Workload(command)
    if not (is_remote(path) and call_for_spark(running, (path,))):
        recorded = RUN_FOLDER.read_summary(*locate(path))[0].input
        table = recorded["location"] if table is None else table
        work = Workload(command, TableOptions(**recorded["options"]))
    with engine_for(path if table is None else table, running, path, *outputs, work=work) as engine:
        yield Run(open_run(path, engine, check=command != "verify"))


def kind_of_result(result: object, running: EngineOptions) -> object:
    """The `kind` of a result or of its folder; None for anything else."""
    if isinstance(result, Run | Offers):
        return result.summary.kind
    if not isinstance(result, str | os.PathLike) or os.fspath(result).startswith(CATALOGUE):
        return None
    path = os.fspath(result)
    if not is_remote(path):
        return kind_of(*locate(path))
    with engine_for(path, running) as engine:
        return kind_of(*engine.locate(path))


@contextmanager
def engine_of_offers(
    made: Any, table: TableLike | None, running: EngineOptions, *outputs: PathLike
) -> Iterator[Engine]:
    """A round's own engine, or for the length of the block one that is fit for its input."""
    if isinstance(made, Offers):
        yield tables_of(made)["offers"].engine
        return
    path = os.fspath(made)
    if table is None and not (is_remote(path) and call_for_spark(running, (path,))):
        table = OFFERS_FOLDER.read_summary(*locate(path))[0].input["location"]
    work = Workload("audit")
    with engine_for(path if table is None else table, running, path, *outputs, work=work) as engine:
        yield engine
