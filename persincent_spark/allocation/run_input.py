"""Reading a run's input again, as the run read it."""

from typing import Any

from persincent_spark.allocation.choices import Defaults
from persincent_spark.allocation.congestion.columns import CongestionColumns
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.rules import columns_of
from persincent_spark.allocation.run import RunData
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import CATALOGUE, open_source


def input_of(run: RunData, table: TableLike | None) -> Any:
    """`table`, or else the input that the run was solved from."""
    table = run.source if table is None else table
    table = run.summary.input["location"] if table is None else table
    if table is None:
        raise InputError(f"the run's input was in memory: give it again with {spell('input')}")
    return table


def reopen(run: RunData, table: TableLike | None = None, **changed: Any) -> Instance:
    """The run's instance, from `table` or else from where the run read it.

    `changed` overrides the options with which it was read.
    """
    summary, table = run.summary, input_of(run, table)
    if summary.columns.get("individual") == INDEX:  # whichever columns are kept this time
        changed["individual"] = INDEX
    options = TableOptions(**summary.input["options"] | changed)
    extras: list[ExtraColumns] = [columns_of(summary.limits or ())]
    if summary.congestion is not None:
        extras.append(CongestionColumns())
    rows = read_rows(table, options, run.engine, extras=extras)
    shared = () if "keep" in changed else summary.input.get("per_individual", ())
    defaults = Defaults(rows.options.control, shared)
    return Instance(rows, run.solution.curve.grids, defaults, summary.input["fingerprint"])


def is_missing(run: RunData, table: TableLike | None) -> bool:
    """Whether the run's own input is gone. If it is still there, an error is a change in it."""
    if table is not None or run.source is not None:
        return False
    location, engine = run.summary.input["location"], run.engine
    options = TableOptions(**run.summary.input["options"])
    if location is None:
        return True
    try:
        if not location.startswith(CATALOGUE):
            store, path = engine.locate(location)
            if store.exists(path):
                return False
        open_source(location, options, engine)  # a glob, or a catalogue table
    except InputError:
        return True
    return False
