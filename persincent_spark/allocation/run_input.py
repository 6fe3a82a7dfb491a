"""Reading a run's input again, as the run read it, and the allocation in the order of its rows."""

from collections.abc import Mapping
from operator import add
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Defaults
from persincent_spark.allocation.coupons.columns import read_offers
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine
from persincent_spark.engines.choose import is_spark_frame
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.segments import Array
from persincent_spark.spelling import spell
from persincent_spark.storage.files import CATALOGUE
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.readers.base import INDEX
from persincent_spark.tables.readers.matrices import Matrices
from persincent_spark.tables.rows import row_ids
from persincent_spark.tables.sources import open_source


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
    summary = run.summary
    table = input_of(run, table)
    if summary.columns.get("individual") == INDEX:  # whichever columns are kept this time
        changed["individual"] = INDEX
    options = TableOptions(**summary.input["options"] | changed)
    extras = [columns for each in run.solution.beside_budget if (columns := each.columns())]
    rows = read_offers(table, options, run.engine, extras)
    shared = () if "keep" in changed else summary.input.get("per_individual", ())
    defaults = Defaults(rows.options.control, shared)
    return Instance(rows, run.solution.curve.grids, defaults, summary.input["fingerprint"])


def is_missing(run: RunData, table: TableLike | None) -> bool:
    """Whether the run's own input is gone. If it is still there, an error is a change in it."""
    if table is not None or run.source is not None:
        return False
    return is_gone(run.summary.input, run.engine)


def is_gone(read: Mapping[str, Any], engine: Engine) -> bool:
    """Whether nothing is found where a summary's `input` says that it was read."""
    location = read["location"]
    options = TableOptions(**read["options"])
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


def assignment(run: RunData, given: TableLike | None) -> Any:
    """The alternative of each row's individual: numbers for a NumPy matrix, and else names."""
    import pandas as pd

    table = input_of(run, given)
    options = TableOptions(**run.summary.input["options"])
    if is_spark_frame(table) or (isinstance(table, str) and table.startswith(CATALOGUE)):
        raise InputError("a Spark table has no order of rows: join `allocation` to it by the id")
    if isinstance(table, tuple):
        table = Matrices.of(options, *table)
    with quietly():
        if table is not run.source or not isinstance(table, Matrices):  # it may have changed
            reopen(run, table).fold(lambda _: 0, add)
        ids = table.ids if isinstance(table, Matrices) else row_ids(table, options, LocalEngine())
    allocation = run.solution.allocation
    if not isinstance(table, Matrices):
        chosen = allocation.select(["individual", "alternative"]).fetch()
        names = _of_each(ids, chosen["individual"], chosen["alternative"])
        if run.has_costs:  # she has no alternative, or was set aside
            names = names.fill_null(options.control or NONE)
        index = table.index if isinstance(table, pd.DataFrame) else None
        return _series(names, index)
    numbers = _numbers(table, allocation.select(["individual", "alternative"]).fetch())
    if table.index is None:
        return numbers
    return _series(pa.array([NONE, *table.names]).take(numbers), table.index)


def _of_each(ids: arrays.Column, known: arrays.Column, values: arrays.Column) -> arrays.Column:
    return values.take(pc.index_in(arrays.as_type(ids, known.type), arrays.whole(known)))


def _numbers(matrices: Matrices, chosen: pa.Table) -> Array:
    column = pc.add(pc.index_in(chosen["alternative"], pa.array(matrices.names)), 1).fill_null(0)
    if matrices.ids is not None:
        column = _of_each(matrices.ids, chosen["individual"], column).fill_null(0)
        return arrays.to_numpy(column).astype(np.int64)
    numbers = np.zeros(len(matrices.benefit), dtype=np.int64)
    numbers[arrays.to_numpy(chosen["individual"])] = arrays.to_numpy(column)
    return numbers


def _series(names: arrays.Column, index: Any) -> Any:
    series = names.to_pandas().rename("alternative")
    return series if index is None else series.set_axis(index)
