"""`evaluate` on a randomised experiment: from the table to the summary and the curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.solve import read_problem
from persincent_spark.analysis.evaluation import folds
from persincent_spark.analysis.evaluation.balance import Counts, Reach, check_assignment
from persincent_spark.analysis.evaluation.cells import CellLayout, count_cells
from persincent_spark.analysis.evaluation.columns import TrialColumns
from persincent_spark.analysis.evaluation.folds import Bootstrap
from persincent_spark.analysis.evaluation.measure import COST, GAIN, Measurement, measure
from persincent_spark.analysis.evaluation.scores import (
    COUNTED,
    SCORE,
    GivenScores,
    OutcomeScores,
    Scorer,
)
from persincent_spark.analysis.evaluation.strata import Design, design_of
from persincent_spark.analysis.evaluation.summary import EvaluationSummary, MeasuredGroup, Rival, Z
from persincent_spark.analysis.evaluation.survey import Assignments, Survey, survey
from persincent_spark.display import listed
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.bootstrap import Resamples
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.progress import stage
from persincent_spark.spelling import spell
from persincent_spark.storage.publish import FORMAT_VERSION, STRATA_VERSION
from persincent_spark.tables.checks import NONE
from persincent_spark.tables.options import TableOptions, TrialOptions

RANGES = 400
SAME = 1e-10  # of two gains: a smaller difference between them is rounding
FEW_MATCHED = 5  # who are expected both to be given an arm by the policy, and to have drawn it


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


def _less(left: Any, right: Any) -> Any:
    """The difference of two gains, and exactly 0 where they are one sum, taken in two orders."""
    difference = np.subtract(left, right)
    size = np.abs(left).max(initial=0.0)
    return np.where(np.abs(difference) <= SAME * size, 0.0, difference)


@dataclass(frozen=True)
class _Model:
    """One model's policy, measured."""

    instance: Instance
    survey: Survey
    totals: Measurement
    settings: dict[str, Any]
    budget: float | None  # with limits, what the policy spends
    is_limited: bool
    bootstrap: Bootstrap
    design: Design | None  # None for a table that has its own scores
    reach: Reach

    @property
    def has_baseline(self) -> bool:
        """Offers at random would break the limits, and some may be beyond the experiment."""
        return not self.is_limited and bool(self.reach.extremes[self.totals.mix > 0].all())

    @cached_property
    def resamples(self) -> Resamples:
        heads = self.totals.heads.sum(axis=1)
        drawn = self.bootstrap.resamples(heads)
        if self.totals.pulls is not None:  # the estimate does not suffer from the arms' luck
            drawn = drawn.holding(self.totals.pulls, heads)
        return drawn if self.design is None else replace(drawn, widening=self.design.widening)

    def total(self, name: str) -> float:
        return float(self.totals.chosen.running(name)[-1])

    def replicates(self, spent: Floats) -> Floats:
        """Each replicate's gain at these spends. One at the curve's end takes every step."""
        ranges = self.totals.ranges
        cuts = np.where(spent >= ranges.running(COST)[-1], np.inf, spent)
        return self.resamples.along(ranges.cost, ranges.score, cuts)

    @cached_property
    def at_budget(self) -> Floats:
        """Each replicate's gain. It keeps the allocation where the curve cannot be cut anew."""
        if self.is_limited or not self.reach.points.all():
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
    instance = Instance.of(rows, problem.terms)
    with stage("checking the experiment"):
        assignments = Assignments.of(control, rows.roles)
        found = survey(instance, assignments)
        if "assigned" in rows.roles and found.names:
            layout = CellLayout.of(found, assignments, instance.largest)
            design = design_of(count_cells(instance, layout), "propensity" in rows.roles)
            scorer: Scorer = OutcomeScores.of(found, instance, layout, design.strata)
        elif "assigned" in rows.roles:
            raise InputError("nobody has an alternative with a cost and a benefit to measure")
        else:
            design, scorer = None, GivenScores.of(found, instance)
    allocation, budget = None, problem.budget
    if problem.limits is not None or problem.group_budgets is not None:
        solution = solver(instance, budget, None)
        allocation, budget = solution.allocation, solution.totals.spent
    totals = measure(instance, found, scorer, budget, allocation, budgets_for)
    if design is None:
        reach = Reach.whole(len(totals.budgets), len(totals.extremes))
    else:
        groups = totals.groups.to_pylist() if totals.groups else []
        counts = Counts.of(totals.counts, layout.mass)
        reach = check_assignment(counts, design, rows.roles, groups, totals.extremes)
    is_limited = allocation is not None
    return _Model(instance, found, totals, settings, budget, is_limited, bootstrap, design, reach)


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
        is_first_format = own.has_baseline and "group" not in rows.roles
        summary = EvaluationSummary(
            **_totals(own),
            format_version=FORMAT_VERSION if is_first_format else STRATA_VERSION,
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
            | {"replicates": bootstrap.replicates, "limited": own.is_limited},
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
    totals = {
        "spent": min(own.total(COST), budget),
        "predicted_gain": own.total(GAIN),
        "measured_gain": own.total(SCORE),
        "standard_error": own.error(own.at_budget),
    }
    if not own.has_baseline:
        return totals
    untargeted, replicates = own.baseline(np.array([budget]))
    return totals | {
        "untargeted_spent": min(float(own.totals.untargeted.running(COST)[-1]), budget),
        "untargeted_gain": float(untargeted[0]),
        "targeting_gain": float(_less(own.total(SCORE), untargeted[0])),
        "targeting_standard_error": own.error(_less(own.at_budget, replicates[:, 0])),
    }


def _groups(own: _Model) -> list[MeasuredGroup] | None:
    """Each group's part of both policies. For its errors, a replicate keeps the allocation."""
    chosen, mixed = own.totals.chosen, own.totals.mixed
    if own.totals.groups is None:
        return None
    measured = {
        "measured_gain": chosen.columns(SCORE).tolist(),
        "standard_error": own.error(own.resamples.totals(chosen.score)),
    }
    if own.has_baseline:
        measured |= {
            "untargeted_gain": mixed.sum(axis=0).tolist(),
            "targeting_gain": _less(chosen.columns(SCORE), mixed.sum(axis=0)).tolist(),
            "targeting_standard_error": own.error(own.resamples.totals(_less(chosen.score, mixed))),
        }
    spent, predicted = chosen.columns(COST).tolist(), chosen.columns(GAIN).tolist()
    groups = []
    for at, name in enumerate(own.totals.groups.to_pylist()):
        is_served = bool(spent[at] or predicted[at])
        has_no_events = is_served and not chosen.score[:, at].any()
        is_too_few = own.design is not None and name not in own.design.telling
        if has_no_events or is_too_few:
            figures = dict.fromkeys(measured)
        else:
            figures = {figure: values[at] for figure, values in measured.items()}
        groups.append(
            MeasuredGroup(group=name, spent=spent[at], predicted_gain=predicted[at], **figures)
        )
    return groups


def _rival(own: _Model, rival: _Model, column: str) -> Rival:
    return Rival(
        column=column,
        spent=rival.total(COST),
        predicted_gain=rival.total(GAIN),
        measured_gain=rival.total(SCORE),
        standard_error=own.error(rival.at_budget),
        difference=float(_less(own.total(SCORE), rival.total(SCORE))),
        difference_standard_error=own.error(_less(own.at_budget, rival.at_budget)),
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
        "targeting_gain": _less(gain, untargeted),
        "targeting_standard_error": own.error(_less(replicates, baselines)),
    }
    if rival:
        its_spend, its_gain = (rival.totals.ranges.running(name)[1:-1] for name in (COST, SCORE))
        columns |= {"against_gain": its_gain, "difference": _less(gain, its_gain)}
        columns["difference_standard_error"] = own.error(
            _less(replicates, rival.replicates(its_spend))
        )
    lacks_baseline = ~_with_baseline(own)
    for name in ("untargeted_gain", "targeting_gain", "targeting_standard_error"):
        columns[name] = pa.array(columns[name], pa.float64(), mask=lacks_baseline)
    is_measured = own.reach.points & rival.reach.points if rival else own.reach.points
    return pa.table(columns).filter(pa.array(is_measured))


def _with_baseline(own: _Model) -> Bools:
    """The points of the curve that have a baseline."""
    budgets, is_open = own.totals.budgets, own.reach.extremes
    if not own.has_baseline:
        return np.zeros(len(budgets), dtype=bool)
    costs = own.totals.untargeted.running(COST)
    return np.equal(np.interp(budgets, costs, (~is_open).astype(np.float64)), 0.0)


def _doubts(own: _Model, rival: _Model | None) -> list[str]:
    found, notes = own.survey, []
    if found.unused and not own.instance.rows.options.alternatives:
        notes.append(
            f"some individuals got {listed(found.unused, 5)}, which is neither an alternative nor "
            "the control, so their outcomes are not used"
        )
    estimates = [each.totals.chosen.score.sum(axis=1) for each in (own, rival) if each]
    if own.has_baseline:
        estimates.append(own.totals.mixed.sum(axis=1))
    notes += folds.doubts(own.totals.heads.sum(axis=1), estimates, found.least_chance)
    notes += _rare_arm(own)
    if len(found.groups) > folds.MOST_GROUPS:
        notes.append(folds.TOO_MANY_GROUPS)
    return notes


def _rare_arm(own: _Model) -> list[str]:
    """If none of those served drew such an arm, the outcomes show nothing of its noise."""
    arms, counts = len(own.survey.names), own.totals.counts
    if own.design is None or arms < 2 or "propensity" in own.instance.rows.roles:
        return []
    chances = own.design.strata.arm.chance
    rarest = float(chances[chances > 0].min(initial=1.0))
    share = counts["chosen"][COUNTED].sum() / max(counts["everyone"][COUNTED].sum(), 1)
    served = share * own.instance.tally.findings.individuals
    if not 0 < served / arms * rarest < FEW_MATCHED:
        return []
    return [
        f"the rarest arm has a share of {rarest:.2g}, so next to none of those served can have "
        "got it. If the policy gives it, the interval may be too narrow: leave its benefit empty, "
        "or measure on more individuals"
    ]
