"""`Run`: what `solve` and `load` return."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

from persincent_spark.allocation.options import Question
from persincent_spark.allocation.query import answer
from persincent_spark.allocation.run import RunData, open_run, write_run
from persincent_spark.allocation.run_input import assignment, reopen
from persincent_spark.allocation.summary import KIND, Summary
from persincent_spark.analysis.compare import NEEDS_UTILITIES, compare_run
from persincent_spark.analysis.comparison import Comparison
from persincent_spark.analysis.explain import Explanation, explain_run
from persincent_spark.analysis.verification import Verification
from persincent_spark.analysis.verify import verify_run
from persincent_spark.api.arguments import (
    FigureOptions,
    LoadArguments,
    PageArguments,
    PlotArguments,
)
from persincent_spark.api.policy import Policy
from persincent_spark.display import Block
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import DataFrame, TableLike
from persincent_spark.errors import InputError
from persincent_spark.options import Destination, keywords_for, method_takes, pick, takes
from persincent_spark.serving.calibrate import rule_of
from persincent_spark.spelling import spell
from persincent_spark.storage.files import PathLike
from persincent_spark.storage.publish import Staging
from persincent_spark.tables.results import FolderResult
from persincent_spark.tables.sources import Workload, engine_for

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from pandas import Series
    from plotly.graph_objects import Figure

    from persincent_spark.report.document import Report


class Run(FolderResult):
    """An allocation, its summary, and the welfare curve. From `solve`, `load` or `Run.at`.

    Tables are Spark DataFrames on Spark and pandas DataFrames in process, made on first use.
    Runs read off one curve share its intermediate data, which `close` releases for them all.
    Methods that read the input again take `input`, in case it has moved or a loaded run was
    solved from a table in memory.
    """

    def __init__(self, data: RunData) -> None:
        inputs = [data.summary.input["location"], data.curve_folder]
        super().__init__(data.engine, KIND, inputs)
        self._held = data

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._held,)

    @property
    def _data(self) -> RunData:
        self._held.guard()
        return self._held

    @property
    def summary(self) -> Summary:
        """The totals, the bound, and how the run was made."""
        return self._held.summary

    @property
    def engine(self) -> str:
        """Where its tables are: "local" or "spark". `summary.engine` is where it was solved."""
        return self._engine.name

    @cached_property
    def allocation(self) -> DataFrame:
        """One row per individual: her default, her alternative, her incentive and its gain."""
        return self._data.solution.allocation.native()

    @cached_property
    def curve(self) -> DataFrame:
        """One row per step of the curve, past the budget too: all, or those up to `curve_to`."""
        return self._data.solution.curve.shown().native()

    @cached_property
    def changes(self) -> DataFrame | None:
        """Who has another offer than in the `previous` run, or the one asked by `at`; else None."""
        return self._table("changes")

    @cached_property
    def rejected(self) -> DataFrame | None:
        """With `drop_invalid`: the rows that were set aside, with the reason; else None."""
        return self._table("rejected")

    def _table(self, name: str) -> DataFrame | None:
        return self._data.tables[name]().native() if name in self._data.tables else None

    def to_frame(self) -> DataFrame:
        """The allocation, as `allocation` has it."""
        return self.allocation

    def assignment(self, *, input: TableLike | None = None) -> "Series | NDArray[np.int64]":
        """The alternative of each input row's individual, in the input's order.

        For a NumPy matrix: 0 for none, and k for column k from 1. For any other input: a pandas
        Series of names, on the caller's index if there is one.
        """
        found: Any = assignment(self._data, input)
        return found

    def policy(self, *, input: TableLike | None = None) -> Policy:
        """The run's prices as a rule that decides one individual at a time.

        It reads the input only if the run has limits, or a stored curve that ends too soon.
        """
        self._data.solution.constraints.refuse_interaction(
            "each incentive depends on everyone else's choice"
        )
        return Policy(rule_of(self._data, input))

    @method_takes(Question)
    def at(self, budget: float | None = None, **question: Any) -> "Run":
        """The greedy's answer to exactly one question, read off the curve without the input."""
        return Run(answer(self._data, Question(budget, **question)))

    def explain(self, individual: object, *, input: TableLike | None = None) -> Explanation:
        """Why the individual with this id gets her offer, and what else she could get."""
        return explain_run(self._data, individual, input)

    def verify(self, *, input: TableLike | None = None, run_id: str | None = None) -> Verification:
        """Check the allocation, the totals, the limits and the bound against the input.

        With `run_id`, it also fails unless `solve` was given that id.
        """
        return verify_run(self._data, input, run_id)

    def compare(self, *, input: TableLike | None = None, at_budget: bool = False) -> Comparison:
        """What subsidies, a tax or enforcement would cost for this run's welfare gain.

        With `at_budget`, what each subsidy would gain within this run's budget instead.
        """
        if self._data.has_costs:
            raise InputError(NEEDS_UTILITIES)
        self._data.solution.constraints.refuse_interaction(
            "policies that ignore it cannot be set beside it"
        )
        return compare_run(self._data, reopen(self._data, input, keep=()), at_budget)

    @method_takes(PlotArguments)
    def plot(self, name: str = "curve", **keywords: Any) -> "Figure":
        """One of the report's figures, for Plotly. One that this run lacks is an `InputError`.

        They are curve, bound, prices, shares, incentives, transitions, individual, groups and
        policies; with facilities, gains and loads.
        """
        from persincent_spark.report.facts import ReportFacts
        from persincent_spark.report.figures import plotly_figure

        return plotly_figure(ReportFacts(self._data, **vars(FigureOptions(**keywords))), name)

    @method_takes(PageArguments)
    def write_report(self, out: PathLike, **keywords: Any) -> "Report":
        """Write the report to `out`, an HTML file that works offline."""
        from persincent_spark.report.facts import ReportFacts
        from persincent_spark.report.page import write_page

        page = PageArguments(out, **keywords)
        if (page.simulation, page.individual, page.max_budget) != (None, None, None):
            unfit = f"{spell('simulation')}, {spell('individual')} or {spell('max_budget')}"
            self._data.solution.constraints.refuse_interaction(f"its page takes no {unfit}")
        facts = ReportFacts(
            self._data,
            input=page.input,
            individual=page.individual,
            max_budget=page.max_budget,
            extra=page.extra,
            by=page.by,
        )
        return write_page(facts, os.fspath(out), page.simulation, page.title, page.overwrite)

    def _write(self, staging: Staging, format: str) -> None:
        write_run(self._data, staging, format)

    def _blocks(self) -> list[Block]:
        return self.summary._blocks()

    def __repr__(self) -> str:
        shown = ("individuals", "budget", "spent", "welfare_gain")
        return f"Run({', '.join(f'{name}={getattr(self.summary, name)}' for name in shown)})"


def data_of(run: Run) -> RunData:
    """What a run holds, for the package's own use."""
    return run._data


@takes(LoadArguments)
def load(path: PathLike, **keywords: Any) -> Run:
    """Open a saved run.

    Its tables are read when they are first used. If the folder has been replaced by then, that
    is an `InputError`, as is a folder that is damaged.
    """
    return Run(open_run(path, engine_for(path, pick(EngineOptions, keywords))))


def query(path: str, destination: Destination | None, **keywords: Any) -> Summary:
    """`load`, `Run.at` and perhaps `Run.save`, on an engine that has room for all three."""
    running = pick(EngineOptions, keywords)
    if destination is None:  # only a few row groups are read
        engine = engine_for(path, running)
    else:
        engine = engine_for(path, running, destination.out, work=Workload("query"))
    with engine:
        found = Run(open_run(path, engine)).at(**keywords_for(Question, keywords))
        if destination is not None:
            found.save(destination.out, overwrite=destination.overwrite, format=destination.format)
    return found.summary
