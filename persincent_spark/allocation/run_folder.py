"""Opening a run folder, and refusing one that is damaged."""

import os
from dataclasses import replace
from functools import partial

import pyarrow as pa

from persincent_spark.allocation import cut
from persincent_spark.allocation.columns import (
    GAINED,
    NEXT,
    PEOPLE,
    RANK,
    SHIFTED,
    SPENT,
    UNPAID,
    tie_keys,
)
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.summary import KIND, Summary, kept_steps
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import STEP, Engine
from persincent_spark.engines.parquet import SortedFiles
from persincent_spark.errors import InputError
from persincent_spark.storage.files import PathLike, Storage
from persincent_spark.storage.publish import read_summary
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.stored import Columns, check_table, unchanged


def read_run_summary(store: Storage, path: str) -> tuple[Summary, str]:
    """A run folder's summary, and the folder's path, as `read_summary` gives it."""
    values, folder = read_summary(store, path, KIND)
    try:
        summary = Summary.from_dict(values)
        Grids.of(summary.grid_decimals, Terms.of(summary.settings))
        Rounding(**summary.rounding or {})
        TableOptions(**summary.input["options"])
        if not set(summary.curve_origin) <= {SPENT, GAINED, SHIFTED, PEOPLE}:
            raise ValueError("curve_origin has unknown keys")
    except (TypeError, KeyError, AttributeError, ValueError, InputError) as error:
        raise InputError(f"the summary of {path} is damaged: {error}") from None
    return summary, folder


def open_run(path: PathLike, engine: Engine, *, check: bool = True) -> RunData:
    """Open a run folder. Its tables are read on first use. `verify` does the `check` itself."""
    store, asked = engine.locate(os.fspath(path))
    summary, folder = read_run_summary(store, asked)
    guard = unchanged(store, asked, KIND)
    present = {entry.name for entry in store.children(folder)}
    if missing := {"curve", "starts"} - present:
        raise InputError(f"the run {asked} is damaged: it lacks {', '.join(sorted(missing))}")
    if check:
        check_tables(engine, folder, summary)
    steps = f"{folder}/curve"
    ordered = SortedFiles(engine.read_parquet([steps]), kept_steps(summary), store, steps)
    names = {"starts", "allocation"} | {"changes", "rejected"} & present
    tables = {name: partial(engine.read_parquet, [f"{folder}/{name}"]) for name in names}
    run = RunData.of(summary, ordered, tables, folder=folder, curve_folder=folder, guard=guard)
    if check:
        check_curve(run)
    return run


def check_curve(run: RunData) -> None:
    """Refuse a curve that does not pass through the greedy's totals, as another run's would not."""
    greedy, curve = run.summary.greedy or run.summary, run.solution.curve
    point = cut.at_steps(replace(curve, kept_to=None), max(greedy.steps, 0))
    found = cut.totals_in_user_units(curve, greedy.budget, point.totals)
    if any(found[n] != getattr(greedy, n) for n in ("spent", "welfare_gain", "people_shifted")):
        raise InputError(
            f"{run.folder or 'the run'} is damaged: the curve does not pass through the run's "
            f"totals at step {greedy.steps}"
        )


def check_tables(engine: Engine, folder: str, summary: Summary) -> None:
    """Check each table's columns and its number of rows against the summary."""
    offer: Columns = {
        **dict.fromkeys(("individual", "default_alternative", "alternative")),
        **dict.fromkeys(("incentive", "gain"), pa.float64()),
    }
    ties = tie_keys(Terms.of(summary.settings))
    opening = {**offer, **dict.fromkeys((NEXT, *ties), pa.float64())}
    starts = check_table(engine, folder, "starts", rows=summary.individuals, columns=opening)
    offer = {name: kind for name, kind in starts.items() if name not in (NEXT, *ties)}
    step: Columns = {
        **dict.fromkeys((STEP, *summary.curve_origin), pa.int64()),
        **dict.fromkeys(("efficiency", NEXT, *ties), pa.float64()),
        RANK: None,
    }
    check_table(engine, folder, "curve", rows=kept_steps(summary), columns={**offer, **step})
    own = {**offer, UNPAID: None} if summary.congestion and summary.congestion.iterations else offer
    allocation = check_table(engine, folder, "allocation", rows=summary.individuals, columns=own)
    if summary.changes is not None:
        rows = sum(summary.changes.values())
        check_table(engine, folder, "changes", rows=rows, columns={"change": pa.string()})
    if lost := allocation.keys() - offer.keys() - {UNPAID}:
        raise InputError(f"{folder} is damaged: starts/ lacks the column {min(lost)!r}")
