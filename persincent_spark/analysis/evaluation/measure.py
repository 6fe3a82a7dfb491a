"""One model's policy on an experiment, down to totals by fold.

The predictions put the steps in the greedy's order, and the running total of their scores is the
measured curve (Sverdrup, Wu, Athey and Wager, arXiv 2306.11979). Totals by fold and by range of
that order are all that the bootstrap needs, so the steps are sorted only once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Chosen
from persincent_spark.allocation.columns import RANK, SPENT, TIE, step_order
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.hulls import increments, walk
from persincent_spark.allocation.instance import Instance
from persincent_spark.analysis.evaluation.folds import FOLD, MOST_GROUPS, added_up, by_fold
from persincent_spark.analysis.evaluation.scores import SCORE, Scorer
from persincent_spark.analysis.evaluation.survey import Survey, folds
from persincent_spark.analysis.evaluation.untargeted import Untargeted
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame, Output
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.bootstrap import FOLDS
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.progress import stage

COST, GAIN = "cost", "gain"
AMOUNTS = COST, GAIN, SCORE  # for whole records, in grid units
HEADS, MIXED, RANGE = "heads", "untargeted score", "range"
_PAIR = ["individual", "alternative"]
_Note = dict[tuple[str, str], Ints]  # by part of `Counts` and amount: totals by fold
_PULLS = "arms", "pull"  # in the note too


@dataclass(frozen=True)
class Totals:
    """Cost, predicted gain and score, each with a row for each fold, in the user's units."""

    cost: Floats
    gain: Floats
    score: Floats
    exact: dict[str, list[int]]  # the sum of each column, in grid units
    grids: dict[str, Grid]

    @classmethod
    def of(cls, units: dict[str, Ints], grids: dict[str, Grid]) -> "Totals":
        cost, gain, score = (grids[name].values(units[name]) for name in AMOUNTS)
        return cls(cost, gain, score, {n: units[n].sum(axis=0).tolist() for n in AMOUNTS}, grids)

    def columns(self, name: str) -> Floats:
        """Each column's total."""
        return self.grids[name].values(np.array(self.exact[name]))

    def running(self, name: str) -> Floats:
        """The running total of the columns."""
        return self.grids[name].values(np.cumsum(self.exact[name]))


@dataclass(frozen=True)
class Measurement:
    """A policy's totals, and the baseline's."""

    budgets: Floats  # at the end of each range but the last
    ranges: Totals  # the first is everyone's start, and the last is past all the budgets
    untargeted: Totals  # what each of its LP-extremes adds
    extremes: Sequence[str | None]  # their names
    mix: Floats  # the share who get each of them at the budget
    groups: pa.Array | None
    heads: Ints  # by fold and group
    chosen: Totals  # by group, at the budget
    mixed: Floats  # by fold and group: the baseline's scores at the budget
    counts: dict[str, dict[str, Ints]]  # the scorer's other amounts, for each part of `Counts`
    pulls: Ints | None  # by fold and arm, as `Scored` has them


@dataclass(frozen=True)
class _Pass:
    scorer: Scorer
    untargeted: Untargeted
    mix: Floats
    seed: int
    by_group: bool
    with_options: bool
    arms: int  # with the control

    def __call__(self, choices: Choices) -> Output[_Note]:
        batch, people = choices.batch, choices.people
        scored, fold = self.scorer(choices), folds(choices, self.seed)
        score = scored.rows[SCORE]
        group = batch.per_person("group") if self.by_group else None

        def keys(owners: Ints) -> dict[str, arrays.Column]:
            return {FOLD: fold.take(owners)} | ({"group": group.take(owners)} if group else {})

        def amounts(rows: Chosen) -> dict[str, Ints]:
            return {
                COST: rows.record_cost(),
                GAIN: rows.record_gain(),
                **{name: values.take(rows.rows) for name, values in scored.rows.items()},
            }

        start, _, steps, order = walk(choices)
        started, reached = amounts(choices.at(start)), amounts(choices.at(steps.row, steps.owner))
        columns = {"individual": arrays.take(batch.ids, steps.owner), **keys(steps.owner)}
        columns |= {name: order[name] for name in ("efficiency", TIE, RANK)}
        columns |= {name: increments(steps, reached[name], started[name]) for name in reached}
        tables = {"steps": pa.table(columns)}

        every, extremes = choices.at(np.arange(people.rows)), len(self.mix)
        place = arrays.decoded(self.untargeted.places(batch.names), batch.name)
        place = place if choices.barred is None else np.where(choices.barred, extremes, place)
        cell, values = people.spread(fold) * (extremes + 1) + place, amounts(every)
        note = {("everyone", n): _placed(fold, each, 1)[:, 0] for n, each in scored.people.items()}
        for name, each in values.items():
            note["extremes", name] = _placed(cell, each, extremes + 1)[:, :extremes]
        if scored.pulls:
            arm, pull = scored.pulls
            note[_PULLS] = _placed(people.spread(fold) * self.arms + arm, pull, self.arms)
        mixed = people.sum(np.rint(np.append(self.mix, 0.0).take(place) * score).astype(np.int64))
        own = keys(np.arange(len(people)))
        tables["starts"] = added_up(
            own | started | {HEADS: choices.headcount(), MIXED: mixed}, [*own]
        )
        if self.with_options:
            named = {name: batch.table[name] for name in _PAIR}
            tables["options"] = pa.table(named | keys(people.owner) | values)
        return tables, note


def _placed(cells: Ints, values: Ints, columns: int) -> Ints:
    """The totals of `values`, with a row for each fold. `cells` number those rows' places."""
    totals = np.zeros(FOLDS * columns, dtype=np.int64)
    np.add.at(totals, cells, values)
    return totals.reshape(FOLDS, columns)


def _merged(left: _Note, right: _Note) -> _Note:
    return {key: values + right[key] for key, values in left.items()}


def _in_ranges(edges: Ints, names: Sequence[str], table: pa.Table) -> pa.Table:
    found = np.searchsorted(edges, arrays.to_numpy(table[SPENT])) + 1
    return added_up({RANGE: found} | {n: table[n] for n in (FOLD, *names)}, [RANGE, FOLD])


def _integers(*names: str) -> list[tuple[str, pa.DataType]]:
    return [(name, pa.int64()) for name in names]


def measure(
    instance: Instance,
    found: Survey,
    scorer: Scorer,
    budget: float | None,
    allocation: Frame | None,
    budgets_for: Callable[[float, float], Sequence[float]],
) -> Measurement:
    """The greedy's curve, and its point at `budget`; or in that point's place, an `allocation`.

    `budgets_for` gives the ends of the ranges, from the least and the most that can be spent.
    """
    names = [COST, GAIN, *scorer.names]
    schema, money = instance.rows.frame.schema, instance.grids.spent
    grids = {COST: money, GAIN: instance.grids.gained, SCORE: scorer.grid}
    most = LARGEST_TOTAL if budget is None else money.at_most(budget)
    groups, untargeted = _groups(found, schema), Untargeted.of(found)
    keys = [(FOLD, pa.int64()), *([schema.field("group")] if groups else [])]
    order = [("efficiency", pa.float64()), (TIE, pa.float64()), (RANK, pa.int32())]
    schemas = {
        "steps": pa.schema([schema.field("individual"), *keys, *order, *_integers(*names)]),
        "starts": pa.schema([*keys, *_integers(*names, HEADS, MIXED)]),
    }
    if allocation is not None:
        schemas["options"] = pa.schema([*map(schema.field, _PAIR), *keys, *_integers(*names)])
    seed = instance.grids.terms.seed or 0
    kernel = _Pass(
        scorer,
        untargeted,
        untargeted.mix(most),
        seed,
        bool(groups),
        bool(allocation),
        len(found.names) + 1,
    )
    with stage("scoring the steps"):
        frames, note = instance.scan(kernel, schemas, _merged)
        values = groups or pa.array([None], pa.string())
        starts = by_fold(frames["starts"], "group", values, [*names, HEADS, MIXED])
    origin = int(starts[COST].sum())

    with stage("ordering the steps"):
        steps = frames["steps"]
        end = origin + (steps.total([], {COST: ("sum", COST)}).fetch()[COST][0].as_py() or 0)
        budgets = budgets_for(money.value(origin), money.value(max(end, untargeted.costs[-1])))
        ordered = steps.accumulate(step_order(instance.grids.terms), {SPENT: (COST, origin)}).frame
        ordered = ordered.select([SPENT, *pa.schema(keys).names, *names])
        ordered = ordered.materialize() if groups and allocation is None else ordered
        edges = np.array([money.at_most(each) for each in budgets])
        parts = ordered.map(
            partial(_in_ranges, edges, names), pa.schema(_integers(RANGE, FOLD, *names))
        )
        ranges = by_fold(parts, RANGE, pa.array(np.arange(len(edges) + 2)), names)
    for name in names:
        ranges[name][:, 0] = starts[name].sum(axis=1)

    if allocation is not None:
        taken = frames["options"].join(paid(allocation).select(_PAIR), _PAIR, "inner")
        chosen = by_fold(taken, "group", values, names)
    elif groups:
        added = by_fold(ordered.where(col(SPENT) <= most), "group", values, names)
        chosen = {name: starts[name] + added[name] for name in names}
    else:
        within = np.searchsorted(edges, most, "right") + 1 + (most >= end)
        chosen = {name: ranges[name][:, :within].sum(axis=1, keepdims=True) for name in names}
    baseline = {name: np.diff(note["extremes", name], axis=1, prepend=0) for name in AMOUNTS}
    pulls = note.pop(_PULLS, None)
    parts_of = {"ranges": ranges, "chosen": chosen, "extremes": {}, "everyone": {}}
    for (part, name), totals in note.items():
        parts_of[part][name] = totals
    return Measurement(
        np.array(budgets),
        Totals.of(ranges, grids),
        Totals.of(baseline, grids),
        untargeted.names,
        kernel.mix,
        groups,
        starts[HEADS],
        Totals.of(chosen, grids),
        scorer.grid.values(starts[MIXED]),
        {
            part: {name: totals for name, totals in found.items() if name not in AMOUNTS}
            for part, found in parts_of.items()
        },
        pulls,
    )


def _groups(found: Survey, schema: pa.Schema) -> pa.Array | None:
    if not 0 < len(found.groups) <= MOST_GROUPS:
        return None
    return arrays.ranked(pa.array([*found.groups], schema.field("group").type))[1]
