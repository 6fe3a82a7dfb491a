"""`evaluate`: what a policy really gains."""

from dataclasses import dataclass, fields, replace
from typing import Any

from persincent_spark.allocation.options import LimitOptions, Problem
from persincent_spark.allocation.summary import KIND as RUN
from persincent_spark.allocation.terms import Terms
from persincent_spark.analysis.evaluation.experiment import evaluate_experiment
from persincent_spark.analysis.evaluation.holdout import Rollout, evaluate_holdout, rollout_of_run
from persincent_spark.analysis.evaluation.options import (
    BootstrapOptions,
    EvaluateArguments,
    ExperimentOptions,
)
from persincent_spark.api.evaluation import Evaluation
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run, data_of
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.offers.fielded import fielded_campaign
from persincent_spark.offers.figures import KIND as OFFERS
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.options import pick, takes
from persincent_spark.spelling import spell
from persincent_spark.tables.options import FileOptions, TableOptions
from persincent_spark.tables.readers.memory import rereadable
from persincent_spark.tables.sources import Workload, engine_for

# The options that say how to read a table of outcomes.
_OF_OUTCOMES = {"individual", "outcome", "cluster"} | {each.name for each in fields(FileOptions)}


@takes(EvaluateArguments)
def evaluate(
    table: TableLike | Run | Offers,
    budget: float | None = None,
    *,
    outcomes: TableLike | None = None,
    input: TableLike | None = None,
    **keywords: Any,
) -> Evaluation:
    """Measure a policy on a randomised experiment, or a run or a campaign against its hold-out.

    An experiment has costs and predicted benefits as for `solve`, and the columns `assigned` and
    `outcome`. The budget, limits and terms shape the policy that it measures.

    Raises:
        InputError: The table or an argument is wrong. The message names the cause.

    >>> import pandas as pd
    >>> trial = pd.DataFrame({"assigned": ["offer", "none"] * 50, "outcome": [3, 1] * 50})
    >>> found = evaluate(trial.assign(cost=1, benefit=5), budget=100).summary
    >>> found.predicted_gain, found.measured_gain
    (500.0, 200.0)
    """
    request = _Request.of(budget, keywords)
    kind = kind_of_result(table, request.running)
    if kind in (RUN, OFFERS):
        if outcomes is None:
            raise InputError(f"to measure it against its hold-out, give {spell('outcomes')}")
        evaluation = request.against_holdout(table, kind, outcomes, input)
    else:
        if outcomes is not None or input is not None:
            raise InputError(
                f"{spell('outcomes')} and {spell('input')} go with a run or a round of offers, "
                "and this is neither. An experiment has its outcomes in a column"
            )
        evaluation = request.on_experiment(table)
    for note in evaluation.summary.notes:
        warn(note)
    return evaluation


@dataclass(frozen=True)
class _Request:
    """The options of `evaluate`, sorted and checked."""

    reading: TableOptions
    running: EngineOptions
    named: ExperimentOptions
    bootstrap: BootstrapOptions
    problem: Problem

    @classmethod
    def of(cls, budget: float | None, keywords: dict[str, Any]) -> "_Request":
        terms = pick(Terms, keywords | {"seed": None})  # that seed is the bootstrap's
        return cls(
            reading=pick(TableOptions, keywords),
            running=pick(EngineOptions, keywords),
            named=pick(ExperimentOptions, keywords),
            bootstrap=pick(BootstrapOptions, keywords),
            problem=pick(Problem, keywords | {"budget": budget, "terms": terms}),
        )

    def on_experiment(self, table: Any) -> Evaluation:
        work = Workload("evaluate", self.reading)
        engine = engine_for(table, self.running, *self.problem.paths, work=work)
        with engine, engine.closed_on_error():
            summary, curve = evaluate_experiment(
                engine, rereadable(table), self.reading, self.named, self.problem, self.bootstrap
            )
        return Evaluation(summary, curve, self.running)

    def against_holdout(
        self, result: Any, kind: object, outcomes: TableLike, table: TableLike | None
    ) -> Evaluation:
        """`table` is the result's input, if that has moved."""
        self._refuse_options_of_experiment()
        if kind == RUN:
            with opened_run("evaluate", result, table, self.running) as run:
                return self._measure(rollout_of_run(data_of(run), table), outcomes)
        with engine_of_offers(result, table, self.running) as engine:
            rollout = fielded_campaign(open_offers(result, engine), engine, table)
            return self._measure(rollout, outcomes)

    def _measure(self, rollout: Rollout, outcomes: TableLike) -> Evaluation:
        summary = evaluate_holdout(rollout, outcomes, self.reading, self.named, self.bootstrap)
        summary = replace(
            summary,
            money_unit=self.problem.money_unit or summary.money_unit,
            welfare_unit=self.problem.welfare_unit or summary.welfare_unit,
        )
        return Evaluation(summary, None, self.running)

    def _refuse_options_of_experiment(self) -> None:
        bounds = ["budget", *(each.name for each in fields(LimitOptions))]
        given = [name for name in bounds if getattr(self.problem, name) is not None]
        given += self.problem.terms.given()
        given += self.reading.changed()
        given += self.named.named_columns()
        unused = [name for name in given if name not in _OF_OUTCOMES]
        if unused:
            raise InputError(
                f"{spell(unused[0])} is for an experiment: a run or a campaign has its own"
            )
