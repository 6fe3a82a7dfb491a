"""A run: a solution and its summary, and the folder that stores them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from persincent_spark.allocation.changes import count_changes
from persincent_spark.allocation.columns import (
    GAINED,
    MOMENTS,
    NEXT,
    OFF_PLAN,
    PEOPLE,
    PLAN_FROM,
    PLAN_UNTIL,
    RANK,
    SHIFTED,
    SPENT,
    TIE,
    UNPAID,
    plan_keys,
    tie_keys,
)
from persincent_spark.allocation.curve import Curve, at_steps, totals_in_user_units
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import (
    KIND,
    Summary,
    constraints_of,
    kept_steps,
    labels_of,
    solution_of,
)
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import STEP, Engine, Frame, Ordered, unguarded
from persincent_spark.engines.parquet import SortedFiles
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.progress import stage, timed_stages
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging
from persincent_spark.tables.checks import REDEMPTION
from persincent_spark.tables.ids import id_kind
from persincent_spark.tables.options import TableOptions
from persincent_spark.tables.result_folder import (
    Columns,
    ResultFolder,
    Sheet,
    StoredTable,
    Tables,
    held,
    require_columns,
)


@dataclass
class RunData:
    """A solution, with all else that a run folder holds. Users see it through `Run`."""

    summary: Summary
    solution: Solution
    tables: Mapping[str, Callable[[], Frame]]  # `changes` and `rejected`, where it has them
    source: TableLike | None = None  # the input, if it was a table in memory
    folder: str | None = None  # where this very run was opened from
    curve_folder: str | None = None  # the run folder that its curve is read from
    guard: Callable[[], None] = unguarded  # raises if its tables can no longer be read

    @classmethod
    def of(
        cls,
        summary: Summary,
        ordered: Ordered,
        tables: Mapping[str, Callable[[], Frame]],
        **rest: Any,
    ) -> "RunData":
        """A run from its summary, its curve, and the other tables of its folder."""
        grids = Grids.of(summary.grid_decimals, Terms.of(summary.settings))
        rounding = Rounding(**summary.rounding or {})
        kept_to = None if summary.curve_steps is None else summary.settings["curve_to"]
        curve = Curve(tables["starts"](), ordered, summary.curve_origin, grids, rounding, kept_to)
        others = {name: tables[name] for name in ("changes", "rejected") if name in tables}
        return cls(summary, solution_of(summary, curve, tables["allocation"]), others, **rest)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.engine.distributed:
            raise TypeError("a run on Spark cannot be pickled: `save` it, and `load` it elsewhere")
        self.guard()
        curve = self.solution.curve
        frames = {"starts": curve.starts, "allocation": self.solution.allocation}
        frames |= {name: make() for name, make in self.tables.items()}
        return _unpickled, (self.summary, curve.stored(), frames, self.source)

    @property
    def engine(self) -> Engine:
        """The engine that holds the run's tables."""
        return self.solution.curve.starts.engine

    @property
    def ids(self) -> str:
        """The kind of ids that its draws are made from."""
        curve = self.solution.curve
        return curve.grids.terms.ids or id_kind(curve.starts.schema.field("individual").type)

    @property
    def has_costs(self) -> bool:
        """Whether the input gives costs and benefits, and not utilities."""
        return labels_of(self.summary).is_predicted

    @property
    def has_weights(self) -> bool:
        """Whether its records stand for several people."""
        return "weight" in self.summary.columns


def _unpickled(summary: Summary, curve: Frame, frames: Mapping[str, Frame], source: Any) -> RunData:
    return RunData.of(summary, Ordered(curve, kept_steps(summary)), held(frames), source=source)


class RunFolder(ResultFolder[Summary]):
    """The folder of a run. Its formats differ only in keys that have a default."""

    kind = KIND

    def parse(self, values: dict[str, Any]) -> Summary:
        summary = Summary.from_dict(values)
        Grids.of(summary.grid_decimals, Terms.of(summary.settings))
        Rounding(**summary.rounding or {})
        TableOptions(**summary.input["options"])
        if not set(summary.curve_origin) <= {SPENT, GAINED, SHIFTED, PEOPLE, *MOMENTS}:
            raise ValueError("curve_origin has unknown keys")
        return summary

    def tables(self, summary: Summary) -> list[StoredTable]:
        offer: Columns = {
            **dict.fromkeys(("individual", "default_alternative", "alternative")),
            **dict.fromkeys(("incentive", "gain"), pa.float64()),
        }
        if REDEMPTION in summary.columns:
            offer = {**offer, REDEMPTION: pa.float64()}
        terms = Terms.of(summary.settings)
        order = dict.fromkeys((NEXT, *tie_keys(terms)), pa.float64())
        in_plan = dict.fromkeys(plan_keys(terms), pa.float64())
        totals = dict.fromkeys((STEP, *summary.curve_origin), pa.int64())
        step = {**offer, **order, **totals, "efficiency": pa.float64(), RANK: None}
        own = {**offer, UNPAID: None} if constraints_of(summary).change_costs else offer
        tables = [
            StoredTable("starts", summary.individuals, {**offer, **order, **in_plan}),
            StoredTable("curve", kept_steps(summary), step),
            StoredTable("allocation", summary.individuals, own),
            StoredTable("rejected", None, {"reason": None}, is_optional=True),
        ]
        if summary.changes is not None:
            rows = sum(summary.changes.values())
            tables.append(StoredTable("changes", rows, {"change": pa.string()}))
        return tables

    def check_together(self, folder: str, columns: Mapping[str, Columns]) -> None:
        """Starts, steps and the allocation all have the columns of an offer, kept ones too."""
        keys = NEXT, TIE, PLAN_FROM, PLAN_UNTIL, OFF_PLAN
        offer = {name: kind for name, kind in columns["starts"].items() if name not in keys}
        for name in ("curve", "allocation"):
            require_columns(folder, name, columns[name], offer)
        if lost := columns["allocation"].keys() - columns["starts"].keys() - {UNPAID}:
            raise InputError(f"{folder} is damaged: starts/ lacks the column {min(lost)!r}")

    def sheets(self, tables: Tables) -> dict[str, Sheet]:
        allocation = tables["allocation"]()
        return {
            "allocation.csv": Sheet(allocation, ["individual"], "the allocation"),
            "payments.csv": Sheet(paid(allocation), ["individual"], "the allocation"),
        }


RUN_FOLDER = RunFolder()


def open_run(path: PathLike, engine: Engine, *, check: bool = True) -> RunData:
    """Open a run folder. Its tables are read on first use. `verify` does the `check` itself."""
    opened = RUN_FOLDER.open(engine, path, check=check)
    store, folder = engine.locate(opened.path)
    if missing := {"curve", "starts"} - {entry.name for entry in store.children(folder)}:
        raise InputError(f"the run {folder} is damaged: it lacks {', '.join(sorted(missing))}")
    summary = opened.summary
    ordered = SortedFiles(opened.tables["curve"](), kept_steps(summary), store, f"{folder}/curve")
    run = RunData.of(
        summary, ordered, opened.tables, folder=folder, curve_folder=folder, guard=opened.guard
    )
    if check:
        check_curve(run)
    return run


def write_run(run: RunData, staging: Staging, format: str) -> None:
    """Fill a run folder, and add the time that it took to the run's summary."""
    curve = run.solution.curve
    with timed_stages() as seconds:
        with stage("writing the curve"):
            tables = {"curve": curve.stored(), "starts": curve.starts}
            RUN_FOLDER.write_tables(staging, tables, "parquet")
        with stage("writing the allocation"):
            tables = {"allocation": run.solution.allocation}
            tables |= {name: make() for name, make in run.tables.items()}
            RUN_FOLDER.write_tables(staging, tables, format)
    changes = run.summary.changes
    if "changes" in run.tables:
        changes = count_changes(run.engine.read_parquet([f"{staging.path}/changes"]))
    seconds = run.summary.stage_seconds | seconds
    run.summary = replace(
        run.summary, **RUN_FOLDER.versions(), stage_seconds=seconds, changes=changes
    )
    staging.summary = run.summary.to_dict()


def check_curve(run: RunData) -> None:
    """Refuse a curve that does not pass through the greedy's totals, as another run's would not."""
    greedy, curve = run.solution.plain, run.solution.curve
    point = at_steps(curve.as_if_whole(), max(greedy.steps, 0))
    found = totals_in_user_units(curve, greedy.budget, point.totals)
    if any(found[n] != getattr(greedy, n) for n in ("spent", "welfare_gain", "people_shifted")):
        raise InputError(
            f"{run.folder or 'the run'} is damaged: the curve does not pass through the run's "
            f"totals at step {greedy.steps}"
        )
