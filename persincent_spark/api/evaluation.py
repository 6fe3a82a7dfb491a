"""`Evaluation`: what `evaluate` returns."""

import os
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from persincent_spark.allocation.coupons.measured import Measurements
from persincent_spark.allocation.options import Problem
from persincent_spark.analysis.evaluation.folder import open_evaluation, write_evaluation
from persincent_spark.analysis.evaluation.ratios import measurements_of
from persincent_spark.analysis.evaluation.summary import KIND, EvaluationSummary, MeasuredTotals
from persincent_spark.api.arguments import LoadArguments
from persincent_spark.display import Block, Printable, to_pandas
from persincent_spark.engines.base import Engine
from persincent_spark.engines.choose import open_engine
from persincent_spark.engines.local.engine import LocalEngine
from persincent_spark.engines.options import EngineOptions
from persincent_spark.errors import InputError, require_choice, require_number
from persincent_spark.options import method_takes, pick
from persincent_spark.report.document import Report
from persincent_spark.report.drawing import Spec, as_plotly
from persincent_spark.report.evaluation import evaluation_figure, write_evaluation_page
from persincent_spark.spelling import argument
from persincent_spark.storage.files import PathLike, is_remote

if TYPE_CHECKING:
    import pandas
    from plotly.graph_objects import Figure


def _engine_reaching(path: PathLike, options: EngineOptions) -> Engine:
    """An engine that can read and write there. So little data never needs Spark for its size."""
    if is_remote(os.fspath(path)):
        return open_engine(options, os.fspath(path))
    return LocalEngine()


class Evaluation(Printable):
    """A policy's measured gain: its `summary`, and for an experiment its `curve`.

    It is small and holds no engine, wherever it was computed.
    """

    def __init__(
        self, summary: EvaluationSummary, curve: pa.Table | None, options: EngineOptions
    ) -> None:
        self.summary = summary
        self._curve = curve
        self._options = options

    @cached_property
    def curve(self) -> "pandas.DataFrame | None":
        """The totals along the budget, with `lower` and `upper` at 95%. None against a hold-out."""
        return None if self._curve is None else self._curve.to_pandas()

    def to_frame(self) -> "pandas.DataFrame":
        """The totals of each group, or of everyone if there are no groups."""
        rows: Sequence[MeasuredTotals] = self.summary.groups or [self.summary]
        names = ["group", *(each.name for each in fields(MeasuredTotals))]
        return to_pandas({name: getattr(row, name, None) for name in names} for row in rows)

    def _figure(self, max_budget: float | None) -> Spec:
        if max_budget is not None:
            max_budget = require_number("max_budget", max_budget, positive=True)
        return evaluation_figure(self.summary, self._curve, max_budget)

    def plot(self, *, max_budget: float | None = None) -> "Figure":
        """For Plotly: the measured curve and its band, the prediction and the baseline.

        Against a hold-out: the measured and the predicted gain, by group.
        """
        return as_plotly(self._figure(max_budget))

    def write_report(
        self,
        out: PathLike,
        *,
        max_budget: float | None = None,
        title: str | None = None,
        overwrite: bool = False,
    ) -> Report:
        """Write the figure and the summary to `out`, an HTML file that works offline."""
        drawn = self._figure(max_budget)
        with _engine_reaching(out, self._options) as engine:
            return write_evaluation_page(
                self.summary, drawn, engine, os.fspath(out), title, overwrite
            )

    def save(self, path: PathLike, *, overwrite: bool = False, format: str = "parquet") -> None:
        """Write the folder, whole or not at all. `format="csv"` adds `curve.csv`."""
        require_choice("format", format, ("parquet", "csv"))
        inputs = [self.summary.input.get(name) for name in ("location", "result")]
        with (
            _engine_reaching(path, self._options) as engine,
            engine.publish(path, KIND, overwrite=overwrite, inputs=inputs) as staging,
        ):
            write_evaluation(staging, engine, self.summary, self._curve, format)

    @classmethod
    @method_takes(LoadArguments)
    def load(cls, path: PathLike, **keywords: Any) -> "Evaluation":
        """Open a saved evaluation."""
        options = pick(EngineOptions, keywords)
        with _engine_reaching(path, options) as engine:
            summary, curve = open_evaluation(path, engine)
        return cls(summary, curve, options)

    def _blocks(self) -> list[Block]:
        return self.summary._blocks()

    def __repr__(self) -> str:
        names = ("spent", "predicted_gain", "measured_gain", "standard_error")
        shown = ", ".join(f"{name}={getattr(self.summary, name)}" for name in names)
        return f"Evaluation({shown})"


def measurements_for(evaluation: Any, problem: Problem, running: EngineOptions) -> Measurements:
    """What an evaluation, or the folder of one, tells a run."""
    if isinstance(evaluation, Evaluation):
        summary, curve = evaluation.summary, evaluation._curve
    elif isinstance(evaluation, str | os.PathLike):
        with _engine_reaching(evaluation, running) as engine:
            summary, curve = open_evaluation(evaluation, engine)
    else:
        raise InputError(f"{argument('evaluation')} must be an evaluation, or the path of one")
    return measurements_of(summary, curve, problem.has_limits)
