"""`evaluate` on a randomised experiment: from the table to the summary and the curve.

overview.py   the first pass: the arms, the groups and the range of the outcomes
cells.py      the second pass: totals, from which strata.py finds each arm's share and mean
measure.py    the third pass: scores.py scores each row, and the greedy's steps are totalled
plans.py      the allocation, where the curve is not enough
balance.py    the test that the arms were assigned at random
here          resampling those totals, for the standard errors
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.coupons.chances import mean_chances
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.solve import read_problem
from persincent_spark.analysis.evaluation.balance import Measurable, check_assignment
from persincent_spark.analysis.evaluation.cells import CellLayout, count_cells
from persincent_spark.analysis.evaluation.columns import ArmNames, ExperimentColumns
from persincent_spark.analysis.evaluation.folds import (
    MOST_GROUPS,
    TOO_MANY_GROUPS,
    interval_doubts,
    resamples_for,
)
from persincent_spark.analysis.evaluation.measure import (
    COST,
    GAIN,
    SERVED,
    CurveBudgets,
    FoldTotals,
    PolicyByFold,
    measure_policy,
)
from persincent_spark.analysis.evaluation.options import BootstrapOptions, ExperimentOptions
from persincent_spark.analysis.evaluation.overview import ExperimentOverview, overview_of
from persincent_spark.analysis.evaluation.plans import (
    PlanToMeasure,
    rare_in_log,
    without_alternatives,
)
from persincent_spark.analysis.evaluation.scores import (
    CERTAIN,
    COUNTED,
    PAID,
    SCORE,
    GivenScores,
    OutcomeScores,
    Scorer,
)
from persincent_spark.analysis.evaluation.spending import SpendByFold
from persincent_spark.analysis.evaluation.strata import ExperimentDesign, design_of
from persincent_spark.analysis.evaluation.summary import (
    BASELINE_KEYS,
    EvaluationSummary,
    MeasuredGroup,
    MeasuredRival,
)
from persincent_spark.analysis.evaluation.visits import by_visit
from persincent_spark.display import Z_95, listed
from persincent_spark.engines.base import Engine
from persincent_spark.engines.expressions import col
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, quietly
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.inference import Resamples
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.progress import stage
from persincent_spark.serving.batches import limit_columns_of, terms_of
from persincent_spark.serving.rule import Rule
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import NONE, REDEMPTION
from persincent_spark.tables.options import TableOptions

CURVE_RANGES = 400
SAME_GAIN = 1e-10  # of two gains: a smaller difference between them is rounding
FEW_MATCHED = 5  # who are expected both to be given an arm by the policy, and to have drawn it


def _curve_budgets(budget: float | None, least: float, most: float) -> list[float]:
    """Where the curve has its points. Half of them lie below twice the budget, and one at it."""
    near = min(2 * budget, most) if budget else most
    if 0 < near < most / 2:
        points = CURVE_RANGES // 2 + 1
        spread = np.append(np.linspace(least, near, points), np.linspace(near, most, points))
    else:
        spread = np.linspace(least, most, CURVE_RANGES + 1)
    budgets = {least, most}
    if budget is not None and budget < most:
        budgets.add(budget)
    rounded = [to_digits(each, 6) for each in spread[1:-1]]
    budgets.update(each for each in rounded if least < each < most)
    return sorted(budgets)


def _difference(left: Any, right: Any) -> Any:
    """Of two gains. It is exactly 0 where they are one sum, taken in two orders."""
    difference = np.subtract(left, right)
    size = np.abs(left).max(initial=0.0)
    return np.where(np.abs(difference) <= SAME_GAIN * size, 0.0, difference)


def _cuts(steps: FoldTotals, spent: Floats) -> Floats:
    """Where to cut a resampled curve. A spend at the curve's end takes every step."""
    return np.where(spent >= steps.total(COST), np.inf, spent)


class _CurveGains(NamedTuple):
    gains: Floats  # at each budget
    replicates: Floats  # the same, with a row for each replicate


@dataclass(frozen=True, kw_only=True)
class _MeasuredPolicy:
    """One model's policy, and its resamples."""

    instance: Instance
    overview: ExperimentOverview
    design: ExperimentDesign | None  # None for a table that has its own scores
    totals: PolicyByFold
    measurable: Measurable
    settings: dict[str, Any]
    budget: float | None  # with limits, what the policy spends
    is_limited: bool
    is_off_curve: bool  # with limits, or as a saved policy
    bootstrap: BootstrapOptions
    left_out: Sequence[str]  # alternatives that the log hardly gave
    unmeasured: int  # offers of a saved policy that had no chance in the log

    @property
    def has_baseline(self) -> bool:
        """Offers at random would break the limits, and some may be beyond the experiment."""
        is_given = self.totals.baseline.mix > 0
        return not self.is_limited and bool(self.measurable.extremes[is_given].all())

    @property
    def heads(self) -> Ints:
        """The people in each fold."""
        heads: Ints = self.totals.heads.sum(axis=1)
        return heads

    @property
    def gain_by_fold(self) -> Floats:
        gains: Floats = self.totals.chosen.by_fold(SCORE).sum(axis=1)
        return gains

    def total(self, name: str) -> float:
        return self.totals.chosen.total(name)

    def on_curve(self, name: str) -> Floats:
        """An amount at each of the curve's budgets."""
        return self.totals.ranges.running(name)[1:-1]

    @cached_property
    def resamples(self) -> Resamples:
        resamples = resamples_for(self.heads, self.bootstrap)
        if self.totals.pulls is not None:  # the estimate does not suffer from the arms' luck
            resamples = resamples.holding(self.totals.pulls, self.heads)
        if self.design is not None:
            resamples = replace(resamples, widening=self.design.widening)
        return resamples

    def _resampled(self, steps: FoldTotals, spent: Floats) -> Floats:
        return self.resamples.along(steps.by_fold(COST), steps.by_fold(SCORE), _cuts(steps, spent))

    @cached_property
    def curve_replicates(self) -> Floats:
        """Each replicate's gain at each of the curve's points."""
        return self._resampled(self.totals.ranges, self.on_curve(COST))

    @cached_property
    def replicates(self) -> Floats:
        """Each one's gain at the budget. It keeps the allocation where the curve cannot be cut."""
        if self.is_off_curve or not self.measurable.points.all():
            return self.resamples.totals(self.gain_by_fold)
        return self._resampled(self.totals.ranges, np.array([self.total(COST)]))[:, 0]

    def baseline_at(self, budgets: Floats) -> _CurveGains:
        steps = self.totals.baseline_steps
        gains = np.interp(_cuts(steps, budgets), steps.running(COST), steps.running(SCORE))
        return _CurveGains(gains, self._resampled(steps, budgets))

    def spend(self, totals: FoldTotals, *, running: bool = False) -> SpendByFold:
        """For each column of `totals`, or for their running total at each of the curve's points."""
        amounts = [totals.by_fold(name) for name in (COST, PAID, SERVED)]
        if running:
            amounts = [np.cumsum(each, axis=1)[:, 1:-1] for each in amounts]
        cost, paid, served = amounts
        return SpendByFold(cost, paid, served * (self.instance.grids.terms.fixed_cost or 0.0))

    def error(self, replicates: Floats) -> Any:
        """The standard error: one number, or a list with one for each column."""
        return self.resamples.error(replicates).tolist()


@dataclass(frozen=True)
class _Experiment:
    """What does not depend on the model that is measured."""

    engine: Engine
    table: TableLike
    problem: Problem
    bootstrap: BootstrapOptions
    rule: Rule | None

    def measure(
        self, options: TableOptions, columns: ExperimentColumns, curve_budgets: CurveBudgets
    ) -> _MeasuredPolicy:
        problem = self.problem
        control = options.control or NONE
        extras = [columns] if self.rule is None else [columns, limit_columns_of(self.rule)]
        with stage("reading the input"):
            rows, solver, settings = read_problem(self.engine, self.table, options, problem, extras)
            if control != NONE and not rows.frame.where(col("alternative").eq(control)).count():
                # Only the column `assigned` names it.
                rows = replace(rows, options=replace(options, control=None))
            rows = by_visit(rows)
        instance = Instance.of(rows, problem.terms)
        with stage("checking the experiment"):
            arm_names = ArmNames.of(control, rows.roles)
            overview = overview_of(instance, arm_names)

        plan = PlanToMeasure.of(instance, problem, solver, self.rule)
        left_out = rare_in_log(overview, rows)
        if left_out:
            plan = plan.without(left_out)
            with quietly():
                instance = Instance.of(without_alternatives(rows, left_out), problem.terms)
            overview = overview_of(instance, arm_names)
        with stage("checking the experiment"):
            scorer, design = _scorer_and_design(instance, overview, arm_names)

        def measured(plan: PlanToMeasure) -> PolicyByFold:
            return measure_policy(
                instance, overview, scorer, plan.budget, plan.allocation, curve_budgets
            )

        totals = measured(plan)
        extremes = totals.baseline.extremes
        if isinstance(scorer, OutcomeScores) and design is not None:
            if scorer.has_propensities and totals.counts.chosen[CERTAIN].any():
                plan = plan.allocated()
                by_offer = (totals if totals.by_alternative else measured(plan)).by_alternative
                assert by_offer is not None
                counts = by_offer.units[CERTAIN].sum(axis=0).tolist()
                plan = plan.less(dict(zip(overview.alternatives, counts, strict=True)))
            groups = [] if totals.groups is None else totals.groups.to_pylist()
            in_people = totals.counts.in_people(scorer.layout.mass)
            measurable = check_assignment(in_people, design, rows.roles, groups, extremes)
        else:
            measurable = Measurable.everything(len(totals.budgets), len(extremes))
        return _MeasuredPolicy(
            instance=instance,
            overview=overview,
            design=design,
            totals=totals,
            measurable=measurable,
            settings=settings,
            budget=plan.budget,
            is_limited=plan.has_limits,
            is_off_curve=plan.has_limits or self.rule is not None,
            bootstrap=self.bootstrap,
            left_out=left_out,
            unmeasured=plan.unmeasured,
        )

    def measure_rival(
        self, options: TableOptions, own_columns: ExperimentColumns, own: _MeasuredPolicy
    ) -> _MeasuredPolicy:
        """The second model's policy, with its curve at the budgets of the first."""
        benefit, against = own_columns.benefit, own_columns.rival
        assert against is not None
        columns = replace(own_columns, benefit=against, rival=benefit)

        def same_budgets(*_: float | None) -> Sequence[float]:
            return [float(each) for each in own.totals.budgets]

        try:
            with quietly():
                rival = self.measure(replace(options, benefit=against), columns, same_budgets)
        except InputError as error:
            raise InputError(f"with {spell('against', against)} as the benefit: {error}") from None
        if not np.array_equal(own.totals.heads, rival.totals.heads):
            raise InputError(f"{benefit} and {against} must be given for the same customers")
        return rival


def _scorer_and_design(
    instance: Instance, overview: ExperimentOverview, arm_names: ArmNames
) -> tuple[Scorer, ExperimentDesign | None]:
    roles = instance.rows.roles
    if "assigned" not in roles:
        return GivenScores.of(overview, instance), None
    if not overview.alternatives:
        raise InputError("nobody has an alternative with a cost and a benefit to measure")
    layout = CellLayout.of(overview, arm_names, instance.largest)
    design = design_of(count_cells(instance, layout), has_propensities="propensity" in roles)
    return OutcomeScores.of(overview, instance, layout, design.strata), design


def evaluate_experiment(
    engine: Engine,
    table: TableLike,
    options: TableOptions,
    named: ExperimentOptions,
    problem: Problem,
    bootstrap: BootstrapOptions,
    rule: Rule | None = None,
) -> tuple[EvaluationSummary, pa.Table]:
    """The summary and the curve. A `rule` takes the place of the problem's budget and terms."""
    terms = problem.terms if rule is None else replace(terms_of(rule).as_planned(), ids=None)
    # Ties go by a hash: ids may follow the assignment, as in a file that is sorted by arm.
    problem = replace(problem, terms=replace(terms, seed=bootstrap.seed), has_reserves=False)
    experiment = _Experiment(engine, table, problem, bootstrap, rule)
    columns = ExperimentColumns(named, benefit=options.benefit or "benefit", rival=named.against)
    own = experiment.measure(options, columns, _curve_budgets)
    rival = experiment.measure_rival(options, columns, own) if named.against else None

    rows, tally = own.instance.rows, own.instance.tally
    settings = {name: value for name, value in own.settings.items() if name != "exact"}
    if rule is not None:
        settings["policy"] = True
    if own.instance.grids.has_redemption:
        settings[REDEMPTION] = True
    if own.left_out:
        settings["left_out"] = list(own.left_out)
    with stage("resampling"):
        curve = _curve(own, rival)
        summary = EvaluationSummary(
            **_totals(own),
            budget=problem.budget,
            alternatives=own.overview.alternatives,
            mean_chances=mean_chances(rows.frame) if own.instance.grids.has_redemption else None,
            groups=_groups(own),
            against=None if rival is None else _comparison(own, rival, str(named.against)),
            individuals=tally.findings.individuals,
            people=own.instance.grids.people.value(tally.counts["people"]),
            rejected=tally.findings.rejected,
            folds=own.resamples.folds,
            curve_points=len(curve),
            money_unit=problem.money_unit,
            welfare_unit=problem.welfare_unit,
            columns=dict(rows.roles),
            settings=settings | {"replicates": bootstrap.replicates, "limited": own.is_limited},
            input={
                "location": rows.location,
                "fingerprint": tally.findings.fingerprint,
                "options": options.changed() | named.named_columns(),
            },
            engine=engine.name,
            notes=_notes(own, rival),
        )
    return summary, curve


def _totals(own: _MeasuredPolicy) -> dict[str, Any]:
    budget = np.inf if own.budget is None else own.budget
    totals: dict[str, Any] = {
        "offers": own.total(SERVED),
        "spent": min(own.total(COST), budget),
        "predicted_gain": own.total(GAIN),
        "measured_gain": own.total(SCORE),
        "standard_error": own.error(own.replicates),
    }
    if own.has_baseline:
        baseline = own.baseline_at(np.array([budget]))
        added = _difference(own.replicates, baseline.replicates[:, 0])
        totals["untargeted_spent"] = min(own.totals.baseline_steps.total(COST), budget)
        totals["untargeted_gain"] = float(baseline.gains[0])
        totals["targeting_gain"] = float(_difference(own.total(SCORE), baseline.gains[0]))
        totals["targeting_standard_error"] = own.error(added)
        untargeted = own.baseline_at(own.totals.budgets)
        totals |= _area(own, untargeted, own.measurable.points & _points_with_baseline(own))
    if (by_offer := own.totals.by_alternative) is not None and PAID in by_offer.grids:
        spend = own.spend(by_offer)
        totals |= spend.pooled().keys(own.resamples, own.total(SCORE), own.replicates)
        totals["by_alternative"] = spend.offers(own.resamples, own.overview.alternatives)
    return totals


def _area(own: _MeasuredPolicy, other: _CurveGains, is_measured: Bools) -> dict[str, float]:
    """Between the measured curve and the `other`, up to the budget, if all of that is measured."""
    budgets = own.totals.budgets
    is_within = budgets <= (np.inf if own.budget is None else own.budget)
    if is_within.sum() < 2 or not is_measured[is_within].all():
        return {}
    half_widths = np.diff(budgets[is_within]) / 2
    widths = np.append(half_widths, 0.0) + np.append(0.0, half_widths)
    heights = _difference(own.on_curve(SCORE), other.gains)[is_within]
    replicates = _difference(own.curve_replicates, other.replicates)[:, is_within]
    return {
        "area": math.fsum(heights * widths),
        "area_standard_error": own.error((replicates * widths).sum(axis=1)),
    }


def _groups(own: _MeasuredPolicy) -> list[MeasuredGroup] | None:
    """Each group's part of both policies. For its errors, a replicate keeps the allocation."""
    if own.totals.groups is None:
        return None
    chosen = own.totals.chosen
    scores = chosen.by_fold(SCORE)
    measured = {
        "measured_gain": chosen.columns(SCORE).tolist(),
        "standard_error": own.error(own.resamples.totals(scores)),
    }
    if own.has_baseline:
        untargeted = own.totals.baseline_scores.sum(axis=0)
        added_by_fold = _difference(scores, own.totals.baseline_scores)
        measured["untargeted_gain"] = untargeted.tolist()
        measured["targeting_gain"] = _difference(chosen.columns(SCORE), untargeted).tolist()
        measured["targeting_standard_error"] = own.error(own.resamples.totals(added_by_fold))

    spent = chosen.columns(COST).tolist()
    predicted = chosen.columns(GAIN).tolist()
    groups = []
    for at, name in enumerate(own.totals.groups.to_pylist()):
        is_served = bool(spent[at] or predicted[at])
        has_no_events = is_served and not scores[:, at].any()
        is_too_few = own.design is not None and name not in own.design.measurable_groups
        if has_no_events or is_too_few:
            figures = dict.fromkeys(measured)
        else:
            figures = {figure: values[at] for figure, values in measured.items()}
        groups.append(
            MeasuredGroup(group=name, spent=spent[at], predicted_gain=predicted[at], **figures)
        )
    return own.spend(chosen).added_to(groups, own.resamples) if PAID in chosen.grids else groups


def _comparison(own: _MeasuredPolicy, rival: _MeasuredPolicy, column: str) -> MeasuredRival:
    other = _CurveGains(rival.on_curve(SCORE), rival.curve_replicates)
    return MeasuredRival(
        **_area(own, other, own.measurable.points & rival.measurable.points),
        column=column,
        spent=rival.total(COST),
        predicted_gain=rival.total(GAIN),
        measured_gain=rival.total(SCORE),
        standard_error=own.error(rival.replicates),
        difference=float(_difference(own.total(SCORE), rival.total(SCORE))),
        difference_standard_error=own.error(_difference(own.replicates, rival.replicates)),
    )


def _curve(own: _MeasuredPolicy, rival: _MeasuredPolicy | None) -> pa.Table:
    budgets = own.totals.budgets
    gain = own.on_curve(SCORE)
    replicates = own.curve_replicates
    error = own.resamples.error(replicates)
    baseline = own.baseline_at(budgets)
    columns = {
        "budget": budgets,
        "spent": np.minimum(own.on_curve(COST), budgets),
        "predicted_gain": own.on_curve(GAIN),
        "measured_gain": gain,
        "standard_error": error,
        "lower": gain - Z_95 * error,
        "upper": gain + Z_95 * error,
        "untargeted_gain": baseline.gains,
        "targeting_gain": _difference(gain, baseline.gains),
        "targeting_standard_error": own.error(_difference(replicates, baseline.replicates)),
        "offers": own.on_curve(SERVED),
        "efficiency": pa.array(own.totals.efficiency, from_pandas=True),
    }
    if PAID in own.totals.ranges.grids:
        columns["measured_spend"] = own.on_curve(PAID)
        spend = own.spend(own.totals.ranges, running=True)
        columns["spend_standard_error"] = spend.errors(own.resamples)
    lacks_baseline = ~_points_with_baseline(own)
    for name in BASELINE_KEYS:
        columns[name] = pa.array(columns[name], pa.float64(), mask=lacks_baseline)

    is_measured = own.measurable.points
    if rival is not None:
        differences = _difference(replicates, rival.curve_replicates)
        columns["against_gain"] = rival.on_curve(SCORE)
        columns["difference"] = _difference(gain, rival.on_curve(SCORE))
        columns["difference_standard_error"] = own.error(differences)
        is_measured = is_measured & rival.measurable.points
    return pa.table(columns).filter(pa.array(is_measured))


def _points_with_baseline(own: _MeasuredPolicy) -> Bools:
    """Those at which the baseline gives out only extremes that can be measured."""
    budgets = own.totals.budgets
    if not own.has_baseline:
        return np.zeros(len(budgets), dtype=bool)
    is_unknown = (~own.measurable.extremes).astype(np.float64)
    unknown_share = np.interp(budgets, own.totals.baseline_steps.running(COST), is_unknown)
    return np.equal(unknown_share, 0.0)


def _notes(own: _MeasuredPolicy, rival: _MeasuredPolicy | None) -> list[str]:
    overview = own.overview
    notes = []
    if own.left_out:
        notes.append(
            f"next to nobody in the log got {listed(own.left_out, 5)}, so the curve and the "
            "baseline leave that out"
        )
    if own.unmeasured:
        notes.append(
            f"{own.unmeasured:,} of the policy's offers had no chance in the log, so their effect "
            "is not measured"
        )
    unused = [name for name in overview.unused if name not in own.left_out]
    if unused and not own.instance.rows.options.alternatives:
        notes.append(
            f"some customers got {listed(unused, 5)}, which is neither an alternative "
            "nor the control, so their outcomes are not used"
        )
    estimates = [own.gain_by_fold]
    if rival is not None:
        estimates.append(rival.gain_by_fold)
    if own.has_baseline:
        estimates.append(own.totals.baseline_scores.sum(axis=1))
    notes += interval_doubts(own.heads, estimates, overview.least_chance)
    if (share := _share_of_rare_arm(own)) is not None:
        notes.append(
            f"the rarest arm has a share of {share:.2g}, so next to none of those served can have "
            "got it. If the policy gives it, the interval may be too narrow: leave its benefit "
            "empty, or measure on more customers"
        )
    if len(overview.groups) > MOST_GROUPS:
        notes.append(TOO_MANY_GROUPS)
    return notes


def _share_of_rare_arm(own: _MeasuredPolicy) -> float | None:
    """Of an arm that none of those served may have drawn, so that no outcome shows its noise."""
    arms = len(own.overview.alternatives)
    if own.design is None or arms < 2 or "propensity" in own.instance.rows.roles:
        return None
    chances = own.design.strata.arm.chance
    rarest = float(chances[chances > 0].min(initial=1.0))
    counts = own.totals.counts
    share_served = counts.chosen[COUNTED].sum() / max(counts.everyone[COUNTED].sum(), 1)
    served = share_served * own.instance.tally.findings.individuals
    matched = served / arms * rarest
    return rarest if 0 < matched < FEW_MATCHED else None
