"""`evaluate` on a randomised experiment: from the table to the summary and the curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solve import Problem, read_problem
from persincent_spark.analysis.evaluation import folds, scores
from persincent_spark.analysis.evaluation.folds import Bootstrap
from persincent_spark.analysis.evaluation.measure import COST, GAIN, SCORE, Measurement, measure
from persincent_spark.analysis.evaluation.summary import EvaluationSummary, MeasuredGroup, Rival, Z
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.bootstrap import Resamples
from persincent_spark.kernels.segments import Floats
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.options import TableOptions, TrialOptions
from persincent_spark.tables.trial_columns import TrialColumns

RANGES = 400


def _budgets(budget: float | None, least: float, most: float) -> list[float]:
    """Where the curve has its points. Half of them lie below twice the budget, and one at it."""
    near = most if not budget else min(2 * budget, most)
    half = RANGES // 2
    spread = np.linspace(least, most, RANGES + 1)
    if 0 < near < most / 2:
        spread = np.append(np.linspace(least, near, half + 1), np.linspace(near, most, half + 1))
    own = [] if budget is None or budget >= most else [budget]
    inner = (float(f"{each:.6g}") for each in spread[1:-1])
    return sorted({least, most, *own, *(each for each in inner if least < each < most)})


@dataclass(frozen=True)
class _Model:
    """One model's policy, measured."""

    instance: Instance
    survey: scores.Survey
    totals: Measurement
    settings: dict[str, Any]
    budget: float | None  # the baseline's: with limits, what the policy spends
    is_fixed: bool  # whether a replicate keeps the allocation, or else cuts the curve anew
    bootstrap: Bootstrap

    @cached_property
    def resamples(self) -> Resamples:
        return self.bootstrap.resamples(self.totals.heads.sum(axis=1))

    def total(self, name: str) -> float:
        return float(self.totals.chosen.running(name)[-1])

    def replicates(self, spent: Floats) -> Floats:
        """Each replicate's gain at these spends. One at the curve's end takes every step."""
        ranges = self.totals.ranges
        cuts = np.where(spent >= ranges.running(COST)[-1], np.inf, spent)
        return self.resamples.along(ranges.cost, ranges.score, cuts)

    @cached_property
    def at_budget(self) -> Floats:
        if self.is_fixed:
            return self.resamples.totals(self.totals.chosen.score.sum(axis=1))
        return self.replicates(np.array([self.total(COST)]))[:, 0]

    def baseline(self, budgets: Floats) -> tuple[Floats, Floats]:
        """The untargeted gain at these budgets, and each replicate's."""
        steps = self.totals.untargeted
        cuts = np.where(budgets >= steps.running(COST)[-1], np.inf, budgets)
        gain = np.interp(cuts, steps.running(COST), steps.running(SCORE))
        return gain, self.resamples.along(steps.cost, steps.score, cuts)

    def error(self, replicates: Floats) -> Any:
        return self.resamples.error(replicates).tolist()


def _measured(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    trial: TrialColumns,
    problem: Problem,
    bootstrap: Bootstrap,
    budgets_for: Callable[[float, float], Sequence[float]],
) -> _Model:
    with stage("reading the input"):
        rows, solver, settings = read_problem(engine, table, options, problem, trial)
        control = options.control or NONE
        if control != NONE and not rows.frame.where(col("alternative").eq(control)).count():
            rows = replace(rows, options=replace(options, control=None))  # only `assigned` has it
    instance, assignments = (
        Instance.of(rows, problem.terms),
        scores.Assignments.of(control, rows.roles),
    )
    with stage("checking the experiment"):
        found = scores.survey(instance, assignments)
    allocation, budget = None, problem.budget
    if problem.limits is not None or problem.group_budgets is not None:
        solution = solver(instance, budget, None)
        allocation, budget = solution.allocation, solution.totals.spent
    scorer = scores.Scorer.of(found, assignments, instance)
    totals = measure(instance, found, scorer, budget, allocation, budgets_for)
    return _Model(instance, found, totals, settings, budget, allocation is not None, bootstrap)


def evaluate_experiment(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    trial: TrialOptions,
    problem: Problem,
    bootstrap: Bootstrap,
) -> tuple[EvaluationSummary, pa.Table]:
    """The summary and the curve."""
    # Ties go by a hash: ids may follow the assignment, as in a file that is sorted by arm.
    problem = replace(problem, terms=replace(problem.terms, seed=bootstrap.seed))
    benefit, rival = options.benefit or "benefit", None
    columns, budgets = (
        TrialColumns(trial, benefit, trial.against),
        partial(_budgets, problem.budget),
    )
    own = _measured(engine, table, options, columns, problem, bootstrap, budgets)
    if trial.against:
        theirs = (
            replace(options, benefit=trial.against),
            TrialColumns(trial, trial.against, benefit),
        )
        try:
            with quietly():
                rival = _measured(
                    engine,
                    table,
                    *theirs,
                    problem,
                    bootstrap,
                    lambda *_: own.totals.budgets.tolist(),
                )
        except InputError as error:
            raise InputError(
                f"with {spell('against', trial.against)} as the benefit: {error}"
            ) from None
        if not np.array_equal(own.totals.heads, rival.totals.heads):
            raise InputError(
                f"{benefit} and {trial.against} must be given for the same individuals"
            )
    with stage("resampling"):
        curve = _curve(own, rival)
        findings, counts, rows = (
            own.instance.tally.findings,
            own.instance.tally.counts,
            own.instance.rows,
        )
        summary = EvaluationSummary(
            **_totals(own),
            budget=problem.budget,
            groups=_groups(own),
            against=_rival(own, rival, str(trial.against)) if rival else None,
            individuals=findings.individuals,
            people=own.instance.grids.people.value(counts["people"]),
            rejected=findings.rejected,
            folds=own.resamples.folds,
            curve_points=len(curve),
            money_unit=problem.money_unit,
            welfare_unit=problem.welfare_unit,
            columns=dict(rows.roles),
            settings={name: value for name, value in own.settings.items() if name != "exact"}
            | {"replicates": bootstrap.replicates, "limited": own.is_fixed},
            input={
                "location": rows.location,
                "fingerprint": findings.fingerprint,
                "options": options.changed() | trial.given(),
            },
            engine=engine.name,
            notes=_doubts(own, rival),
        )
    return summary, curve


def _totals(own: _Model) -> dict[str, Any]:
    budget = np.inf if own.budget is None else own.budget
    untargeted, replicates = own.baseline(np.array([budget]))
    return {
        "spent": min(own.total(COST), budget),
        "predicted_gain": own.total(GAIN),
        "measured_gain": own.total(SCORE),
        "standard_error": own.error(own.at_budget),
        "untargeted_spent": min(float(own.totals.untargeted.running(COST)[-1]), budget),
        "untargeted_gain": float(untargeted[0]),
        "targeting_gain": own.total(SCORE) - float(untargeted[0]),
        "targeting_standard_error": own.error(own.at_budget - replicates[:, 0]),
    }


def _groups(own: _Model) -> list[MeasuredGroup] | None:
    """Each group's part of both policies. For its errors, a replicate keeps the allocation."""
    chosen, mixed = own.totals.chosen, own.totals.mixed
    if own.totals.groups is None:
        return None
    columns = {
        "group": own.totals.groups.to_pylist(),
        "spent": chosen.columns(COST).tolist(),
        "predicted_gain": chosen.columns(GAIN).tolist(),
        "measured_gain": chosen.columns(SCORE).tolist(),
        "standard_error": own.error(own.resamples.totals(chosen.score)),
        "untargeted_gain": mixed.sum(axis=0).tolist(),
        "targeting_gain": (chosen.columns(SCORE) - mixed.sum(axis=0)).tolist(),
        "targeting_standard_error": own.error(own.resamples.totals(chosen.score - mixed)),
    }
    rows = zip(*columns.values(), strict=True)
    return [MeasuredGroup(**dict(zip(columns, row, strict=True))) for row in rows]


def _rival(own: _Model, rival: _Model, column: str) -> Rival:
    return Rival(
        column=column,
        spent=rival.total(COST),
        predicted_gain=rival.total(GAIN),
        measured_gain=rival.total(SCORE),
        standard_error=own.error(rival.at_budget),
        difference=own.total(SCORE) - rival.total(SCORE),
        difference_standard_error=own.error(own.at_budget - rival.at_budget),
    )


def _curve(own: _Model, rival: _Model | None) -> pa.Table:
    budgets = own.totals.budgets
    spent, predicted, gain = (own.totals.ranges.running(name)[1:-1] for name in (COST, GAIN, SCORE))
    replicates, (untargeted, baselines) = own.replicates(spent), own.baseline(budgets)
    error = own.resamples.error(replicates)
    columns = {
        "budget": budgets,
        "spent": np.minimum(spent, budgets),
        "predicted_gain": predicted,
        "measured_gain": gain,
        "standard_error": error,
        "lower": gain - Z * error,
        "upper": gain + Z * error,
        "untargeted_gain": untargeted,
        "targeting_gain": gain - untargeted,
        "targeting_standard_error": own.error(replicates - baselines),
    }
    if rival:
        its_spend, its_gain = (rival.totals.ranges.running(name)[1:-1] for name in (COST, SCORE))
        columns |= {"against_gain": its_gain, "difference": gain - its_gain}
        columns["difference_standard_error"] = own.error(replicates - rival.replicates(its_spend))
    return pa.table(columns)


def _doubts(own: _Model, rival: _Model | None) -> list[str]:
    estimates = [each.totals.chosen.score.sum(axis=1) for each in (own, rival) if each]
    heads, found = own.totals.heads.sum(axis=1), own.survey
    notes = scores.design_doubts(
        found, has_chosen_arms=bool(own.instance.rows.options.alternatives)
    )
    notes += folds.doubts(heads, [*estimates, own.totals.mixed.sum(axis=1)], found.least_chance)
    return notes + [folds.TOO_MANY_GROUPS] * (len(found.groups) > folds.MOST_GROUPS)
