"""A run: a solution and its summary, and the folder that stores them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.allocation.solution import Solution
from persincent_spark.allocation.summary import Summary, kept_steps, solution_of
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import Engine, Frame, Ordered, unguarded
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError
from persincent_spark.tables.ids import id_kind
from persincent_spark.tables.result_folder import held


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

    def refuse_congestion(self, why: str) -> None:
        """For what would be wrong of a run with congestion."""
        if self.summary.congestion:
            raise InputError(f"this run has congestion, so {why}")


def _unpickled(summary: Summary, curve: Frame, frames: Mapping[str, Frame], source: Any) -> RunData:
    return RunData.of(summary, Ordered(curve, kept_steps(summary)), held(frames), source=source)
