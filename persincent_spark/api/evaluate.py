"""`evaluate`: what a policy really gains."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Unpack

from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.summary import KIND as RUN
from persincent_spark.allocation.terms import Terms
from persincent_spark.analysis.evaluation.experiment import evaluate_experiment
from persincent_spark.analysis.evaluation.folds import Bootstrap
from persincent_spark.analysis.evaluation.holdout import evaluate_holdout, fielded_run
from persincent_spark.analysis.evaluation.summary import EvaluationSummary
from persincent_spark.api.evaluation import Evaluation
from persincent_spark.api.opening import engine_of_offers, kind_of_result, opened_run
from persincent_spark.api.run import Run, data_of
from persincent_spark.engines.options import EngineOptions
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, warn
from persincent_spark.offers.fielded import fielded_campaign
from persincent_spark.offers.result import Offers, open_offers
from persincent_spark.offers.summary import KIND as OFFERS
from persincent_spark.spelling import spell
from persincent_spark.tables.keywords import TableKeywords, shows_keywords
from persincent_spark.tables.options import FileOptions, TableOptions, TrialOptions, split_options
from persincent_spark.tables.readers.memory import rereadable
from persincent_spark.tables.sources import Workload, engine_for

_OF_OUTCOMES = {"individual", "outcome", "cluster", *(each.name for each in fields(FileOptions))}


@shows_keywords
def evaluate(
    table: TableLike | Run | Offers,
    budget: float | None = None,
    *,
    assigned: str | None = None,
    outcome: str | None = None,
    propensity: str | None = None,
    score: str | None = None,
    cluster: str | None = None,
    against: str | None = None,
    outcomes: TableLike | None = None,
    input: TableLike | None = None,
    replicates: int = 400,
    seed: int = 0,
    limits: TableLike | Sequence[Mapping[str, Any]] | None = None,
    group_budgets: TableLike | None = None,
    round_to: float | None = None,
    max_incentive: float | None = None,
    fixed_cost: float | None = None,
    margin: float | None = None,
    money_unit: str | None = None,
    welfare_unit: str | None = None,
    **options: Unpack[TableKeywords],
) -> Evaluation:
    """Measure a policy on a randomised experiment, or a run or a campaign against its hold-out.

    Args:
        table: An experiment: costs and predicted benefits as for `solve`, with the columns
            `assigned` and `outcome`. Or with `outcomes`: a run, a round of offers, or its folder.
        budget: The most to spend; None for no limit.
        assigned: The column of the alternative that each individual got, or `none`.
        outcome: The column of what followed, in the unit of the benefits.
        propensity: The column of the chance of her assignment. By default, each arm's share.
        score: In place of those three: the column of unbiased scores of each row's effect.
        cluster: The column of the units that were randomised, such as households.
        against: The column of a second model's benefits, for a paired comparison.
        outcomes: For a run or a campaign: a table with the columns `individual` and `outcome`.
        input: Its input, if that has moved.
        replicates: How many times to resample, for the standard errors.
        seed: Draws the resamples, and orders tied steps.

    The other arguments are those of `solve`, and shape the policy that an experiment measures.

    Raises:
        InputError: The table or an argument is wrong. The message names the cause.

    >>> import pandas as pd
    >>> trial = pd.DataFrame({"assigned": ["offer", "none"] * 50, "outcome": [3, 1] * 50})
    >>> found = evaluate(trial.assign(cost=1, benefit=5), budget=100).summary
    >>> found.predicted_gain, found.measured_gain
    (500.0, 200.0)
    """
    table_options, engine_options = split_options(options)
    trial = TrialOptions(
        assigned=assigned,
        outcome=outcome,
        propensity=propensity,
        score=score,
        cluster=cluster,
        against=against,
    )
    bootstrap = Bootstrap(replicates, seed)
    problem = Problem(
        budget=budget,
        limits=limits,
        group_budgets=group_budgets,
        terms=Terms(
            round_to=round_to, max_incentive=max_incentive, fixed_cost=fixed_cost, margin=margin
        ),
        money_unit=money_unit,
        welfare_unit=welfare_unit,
    )
    chosen = engine_options
    kind, curve = kind_of_result(table, chosen), None
    if kind in (RUN, OFFERS):
        if outcomes is None:
            raise InputError(f"to measure it against its hold-out, give {spell('outcomes')}")
        _refuse_unused(problem, table_options, trial)
        reading = outcomes, table_options, trial, bootstrap
        summary = _against_holdout(table, kind, input, chosen, reading, problem)
    else:
        if outcomes is not None or input is not None:
            raise InputError(
                f"{spell('outcomes')} and {spell('input')} go with a run or a round of offers, "
                "and this is neither. An experiment has its outcomes in a column"
            )
        work = Workload("evaluate", table_options)
        with (
            engine_for(table, engine_options, *problem.paths, work=work) as engine,
            engine.closed_on_error(),
        ):
            summary, curve = evaluate_experiment(
                engine, rereadable(table), table_options, trial, problem, bootstrap
            )
    for note in summary.notes:
        warn(note)
    return Evaluation(summary, curve, engine_options)


def _refuse_unused(problem: Problem, options: TableOptions, trial: TrialOptions) -> None:
    own = [
        name for name in ("budget", "limits", "group_budgets") if getattr(problem, name) is not None
    ]
    given = [*own, *problem.terms.given(), *options.changed(), *trial.given()]
    for name in (name for name in given if name not in _OF_OUTCOMES):
        raise InputError(f"{spell(name)} is for an experiment: a run or a campaign has its own")


def _against_holdout(
    result: Any,
    kind: object,
    table: TableLike | None,
    options: EngineOptions,
    reading: tuple[Any, TableOptions, TrialOptions, Bootstrap],
    problem: Problem,
) -> EvaluationSummary:
    if kind == RUN:
        with opened_run("evaluate", result, table, options) as run:
            summary = evaluate_holdout(fielded_run(data_of(run), table), *reading)
    else:
        with engine_of_offers(result, table, options) as engine:
            fielded = fielded_campaign(open_offers(result, engine), engine, table)
            summary = evaluate_holdout(fielded, *reading)
    units = {n: getattr(problem, n) or getattr(summary, n) for n in ("money_unit", "welfare_unit")}
    return replace(summary, **units)
