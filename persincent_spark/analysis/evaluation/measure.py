"""One model's policy on an experiment, down to totals by fold.

The predictions put the steps in the greedy's order, and the running total of their scores is the
measured curve (Sverdrup, Wu, Athey and Wager, arXiv 2306.11979). Totals by fold and by range of
that order are all that the bootstrap needs, so the steps are sorted only once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices, Chosen
from persincent_spark.allocation.columns import RANK, SPENT, TIE, step_order
from persincent_spark.allocation.exact_totals import paid, sums
from persincent_spark.allocation.hulls import hulls_of, increments
from persincent_spark.allocation.instance import Instance
from persincent_spark.analysis.evaluation.balance import AssignmentCounts
from persincent_spark.analysis.evaluation.columns import own_folds
from persincent_spark.analysis.evaluation.folds import (
    FOLD,
    added_up,
    by_fold,
    groups_to_show,
    integer_fields,
    totalled,
)
from persincent_spark.analysis.evaluation.overview import ExperimentOverview
from persincent_spark.analysis.evaluation.scores import (
    PAID,
    SCORE,
    OutcomeScores,
    ScoredBatch,
    Scorer,
)
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Aggregates, Frame, Output
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid
from persincent_spark.kernels.hull import cheapest, lp_extremes
from persincent_spark.kernels.inference import FOLDS
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.progress import stage

COST = "cost"
GAIN = "gain"  # as predicted
SERVED = "served"  # people
_AMOUNTS = (COST, GAIN, SERVED, SCORE, PAID)  # for whole records, in grid units
_HEADS = "heads"
_BASELINE_SCORE = "untargeted score"
_RANGE = "range"
_LAST_EFFICIENCY: Aggregates = {"efficiency": ("min", "efficiency")}
_OPTION = ["individual", "alternative"]
_Units = dict[str, Ints]  # amounts in grid units

# From the policy's budget, and the least and the most that can be spent, to the budgets at which
# the curve has its points.
CurveBudgets = Callable[[float | None, float, float], Sequence[float]]


@dataclass(frozen=True)
class UntargetedPolicy:
    """The baseline that needs no model: alternatives given out at random.

    Giving one alternative to all who have it has a total cost and a total predicted gain. The
    LP-extremes of those totals are the alternatives worth giving, and a budget mixes two of them.
    """

    extremes: Sequence[str | None]  # by rising cost; None for the default
    costs: Ints
    mix: Floats  # the share of individuals who get each extreme, at the budget

    @classmethod
    def of(cls, overview: ExperimentOverview, budget: int) -> "UntargetedPolicy":
        """`budget` is in grid units."""
        names = [None, *overview.alternatives]
        cost = np.array([0, *overview.by_alternative("cost").values()], np.int64)
        gain = np.array([0, *overview.by_alternative("gain").values()], np.int64)
        as_one_person = Segments.from_sizes(np.array([len(names)]))
        rank = np.arange(len(names), dtype=np.int32)
        start = cheapest(as_one_person, cost, gain, rank)
        rows = np.append(start, lp_extremes(as_one_person, cost, gain, rank, start).row)

        places = np.arange(len(rows))
        reached = np.interp(budget, cost[rows], places)
        mix = np.maximum(1 - np.abs(places - reached), 0.0)
        return cls([names[row] for row in rows], cost[rows], mix)

    def places(self, choices: Choices) -> Ints:
        """Each row's place among the extremes; or one past them, if it is none or is barred."""
        past = len(self.extremes)
        found = pc.index_in(choices.batch.names, pa.array(self.extremes, pa.string()))
        of_names = arrays.to_numpy(found.fill_null(past)).astype(np.int64)
        places: Ints = arrays.decoded(of_names, choices.batch.name)
        return places if choices.barred is None else np.where(choices.barred, past, places)


@dataclass(frozen=True)
class FoldTotals:
    """Amounts with a row for each fold. They are added up exactly, in grid units."""

    units: Mapping[str, Ints]
    grids: Mapping[str, Grid]

    def by_fold(self, name: str) -> Floats:
        return self.grids[name].values(self.units[name])

    def columns(self, name: str) -> Floats:
        """Each column's total."""
        return self.grids[name].values(self.units[name].sum(axis=0))

    def running(self, name: str) -> Floats:
        """The running total of the columns."""
        return self.grids[name].values(np.cumsum(self.units[name].sum(axis=0)))

    def total(self, name: str) -> float:
        return float(self.running(name)[-1])


@dataclass(frozen=True)
class PolicyByFold:
    """A policy's totals, and the baseline's."""

    budgets: Floats  # at the end of each range but the last
    efficiency: Floats  # of the last step within each of those budgets; NaN before the first
    by_alternative: FoldTotals | None  # at the budget, if the allocation was given
    ranges: FoldTotals  # the first is everyone's start, and the last is past all the budgets
    groups: pa.Array | None
    heads: Ints  # by fold and group
    chosen: FoldTotals  # by group, at the budget
    baseline: UntargetedPolicy
    baseline_steps: FoldTotals  # what each of its LP-extremes adds
    baseline_scores: Floats  # by fold and group, at the budget
    counts: AssignmentCounts  # the scorer's other amounts, in grid units
    pulls: Ints | None  # by fold and arm, as `ScoredBatch` has them


@dataclass(frozen=True)
class _SmallTotals:
    """The totals by fold that the driver gets from each batch."""

    everyone: _Units
    extremes: _Units  # a column for each extreme of the baseline
    pulls: Ints | None

    def __add__(self, other: "_SmallTotals") -> "_SmallTotals":
        return _SmallTotals(
            {name: each + other.everyone[name] for name, each in self.everyone.items()},
            {name: each + other.extremes[name] for name, each in self.extremes.items()},
            None if self.pulls is None or other.pulls is None else self.pulls + other.pulls,
        )


def _grid_of_totals(folds: Ints, columns: Ints | int, width: int, values: Ints) -> Ints:
    """The totals of `values`, with a row for each fold and `width` columns."""
    totals = np.zeros(FOLDS * width, dtype=np.int64)
    np.add.at(totals, folds * width + columns, values)
    return totals.reshape(FOLDS, width)


def _amounts(options: Chosen, scored: ScoredBatch) -> _Units:
    served = options.is_shifted() * options.choices.headcount().take(options.owners)
    amounts = {COST: options.record_cost(), GAIN: options.record_gain(), SERVED: served}
    for name, values in scored.rows.items():
        amounts[name] = values.take(options.rows)
    return amounts


@dataclass(frozen=True)
class _ScoringPass:
    """The kernel. It gives the scored `steps`, the totals of the `starts`, and maybe `options`."""

    scorer: Scorer
    baseline: UntargetedPolicy
    seed: int
    arms: int  # with the control
    by_group: bool
    with_options: bool

    @property
    def amounts(self) -> list[str]:
        return [COST, GAIN, SERVED, *self.scorer.names]

    def schemas(self, given: pa.Schema) -> dict[str, pa.Schema]:
        totals = integer_fields([FOLD, *self.amounts])
        if self.by_group:
            totals.append(given.field("group"))
        individual = given.field("individual")
        order = [("efficiency", pa.float64()), (TIE, pa.float64()), (RANK, pa.int32())]
        schemas = {
            "steps": pa.schema([individual, *order, *totals]),
            "starts": pa.schema(totals + integer_fields([_HEADS, _BASELINE_SCORE])),
        }
        if self.with_options:
            schemas["options"] = pa.schema([individual, given.field("alternative"), *totals])
        return schemas

    def __call__(self, choices: Choices) -> Output[_SmallTotals]:
        batch, people = choices.batch, choices.people
        scored = self.scorer(choices)
        fold = own_folds(choices, self.seed)

        def keys(owners: Ints) -> dict[str, arrays.Column]:
            if self.by_group:
                return {FOLD: fold.take(owners), "group": batch.per_person("group").take(owners)}
            return {FOLD: fold.take(owners)}

        start, _, steps, order = hulls_of(choices)
        at_start = _amounts(choices.at(start), scored)
        after_step = _amounts(choices.at(steps.row, steps.owner), scored)
        columns = {"individual": arrays.take(batch.ids, steps.owner), **keys(steps.owner)}
        for name in ("efficiency", TIE, RANK):
            columns[name] = order[name]
        for name in after_step:
            columns[name] = increments(steps, after_step[name], at_start[name])
        tables = {"steps": pa.table(columns)}

        extreme = self.baseline.places(choices)
        share = np.append(self.baseline.mix, 0.0).take(extreme)
        at_start[_BASELINE_SCORE] = people.sum(np.rint(share * scored.rows[SCORE]).astype(np.int64))
        at_start[_HEADS] = choices.headcount()
        tables["starts"] = added_up(keys(np.arange(len(people))), at_start)

        of_rows = _amounts(choices.at(np.arange(people.rows)), scored)
        if self.with_options:
            names = {name: batch.table[name] for name in _OPTION}
            tables["options"] = pa.table(names | keys(people.owner) | of_rows)
        return tables, self._small_totals(scored, of_rows, extreme, fold, people)

    def _small_totals(
        self, scored: ScoredBatch, of_rows: _Units, extreme: Ints, fold: Ints, people: Segments
    ) -> _SmallTotals:
        fold_of_row = people.spread(fold)
        everyone = {}
        for name, values in scored.people.items():
            everyone[name] = _grid_of_totals(fold, 0, 1, values)[:, 0]
        extremes = {}
        width = len(self.baseline.extremes) + 1
        for name, values in of_rows.items():
            extremes[name] = _grid_of_totals(fold_of_row, extreme, width, values)[:, :-1]
        pulls = None
        if scored.pulls is not None:
            pulls = _grid_of_totals(fold_of_row, scored.pulls.arm, self.arms, scored.pulls.pull)
        return _SmallTotals(everyone, extremes, pulls)


def _totals_of_ranges(edges: Ints, names: Sequence[str], steps: pa.Table) -> pa.Table:
    place = np.searchsorted(edges, arrays.to_numpy(steps[SPENT])) + 1
    columns = {_RANGE: place} | {name: steps[name] for name in (FOLD, *names, "efficiency")}
    return totalled(pa.table(columns), [_RANGE, FOLD], {**sums(*names), **_LAST_EFFICIENCY})


def _by_range(
    ordered: Frame, edges: Ints, starts: _Units, names: Sequence[str]
) -> tuple[_Units, Floats]:
    """Range 0 is the starts. Each further one ends at an edge, and the last has all the rest.

    It also gives the efficiency of the last step before each edge.
    """
    schema = pa.schema([*integer_fields([_RANGE, FOLD, *names]), ("efficiency", pa.float64())])
    parts = ordered.map(partial(_totals_of_ranges, edges, names), schema).materialize()
    ranges = by_fold(parts, _RANGE, pa.array(np.arange(len(edges) + 2)), names)
    for name in names:
        ranges[name][:, 0] = starts[name].sum(axis=1)
    found = parts.total([_RANGE], _LAST_EFFICIENCY).fetch()
    efficiency = np.full(len(edges) + 2, np.nan)
    efficiency[arrays.to_numpy(found[_RANGE])] = arrays.to_numpy(found["efficiency"])
    return ranges, np.fmin.accumulate(efficiency)[1:-1]


def _counts_only(amounts: _Units) -> _Units:
    return {name: totals for name, totals in amounts.items() if name not in _AMOUNTS}


def measure_policy(
    instance: Instance,
    overview: ExperimentOverview,
    scorer: Scorer,
    budget: float | None,
    allocation: Frame | None,
    curve_budgets: CurveBudgets,
) -> PolicyByFold:
    """The greedy's curve, and its point at `budget`; or in that point's place, an `allocation`."""
    schema, money = instance.rows.frame.schema, instance.grids.spent
    most = LARGEST_TOTAL if budget is None else money.at_most(budget)
    groups = groups_to_show(overview.groups, schema)
    baseline = UntargetedPolicy.of(overview, most)
    kernel = _ScoringPass(
        scorer,
        baseline,
        seed=instance.grids.terms.seed or 0,
        arms=len(overview.alternatives) + 1,
        by_group=groups is not None,
        with_options=allocation is not None,
    )
    names = kernel.amounts
    with stage("scoring the steps"):
        frames, small = instance.scan(kernel, kernel.schemas(schema), add)
        starts = by_fold(frames["starts"], "group", groups, [*names, _HEADS, _BASELINE_SCORE])

    with stage("ordering the steps"):
        steps = frames["steps"]
        origin = int(starts[COST].sum())
        end = origin + (steps.total([], {COST: ("sum", COST)}).fetch()[COST][0].as_py() or 0)
        budgets = curve_budgets(
            budget, money.value(origin), money.value(max(end, baseline.costs[-1]))
        )
        edges = np.array([money.at_most(each) for each in budgets])
        ordered = steps.accumulate(step_order(instance.grids.terms), {SPENT: (COST, origin)}).frame
        keys = [FOLD] if groups is None else [FOLD, "group"]
        ordered = ordered.select([SPENT, "efficiency", *keys, *names])
        if groups is not None and allocation is None:  # it is read again below
            ordered = ordered.materialize()
        ranges, efficiency = _by_range(ordered, edges, starts, names)

    grids = {COST: money, GAIN: instance.grids.gained, SERVED: instance.grids.people}
    grids[SCORE] = scorer.grid
    if isinstance(scorer, OutcomeScores) and scorer.paid_grid is not None:
        grids[PAID] = scorer.paid_grid
    by_alternative = None
    if allocation is not None:
        taken = frames["options"].join(paid(allocation).select(_OPTION), _OPTION, "inner")
        taken = taken.materialize()
        chosen = by_fold(taken, "group", groups, names)
        offers = pa.array(overview.alternatives, pa.string())
        by_alternative = FoldTotals(by_fold(taken, "alternative", offers, names), grids)
    elif groups is not None:
        added = by_fold(ordered.where(col(SPENT) <= most), "group", groups, names)
        chosen = {name: starts[name] + added[name] for name in names}
    else:
        within = 1 + int(np.searchsorted(edges, most, "right"))
        if most >= end:
            within += 1
        chosen = {name: ranges[name][:, :within].sum(axis=1, keepdims=True) for name in names}

    baseline_steps = {name: np.diff(small.extremes[name], axis=1, prepend=0) for name in grids}
    return PolicyByFold(
        budgets=np.array(budgets),
        efficiency=efficiency,
        by_alternative=by_alternative,
        ranges=FoldTotals(ranges, grids),
        groups=groups,
        heads=starts[_HEADS],
        chosen=FoldTotals(chosen, grids),
        baseline=baseline,
        baseline_steps=FoldTotals(baseline_steps, grids),
        baseline_scores=scorer.grid.values(starts[_BASELINE_SCORE]),
        counts=AssignmentCounts(
            ranges=_counts_only(ranges),
            chosen=_counts_only(chosen),
            extremes=_counts_only(small.extremes),
            everyone=small.everyone,
        ),
        pulls=small.pulls,
    )
