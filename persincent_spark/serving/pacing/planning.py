"""From a run to what a pacer needs of it: the user's bounds, and how the plan used each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import PEOPLE, SPENT
from persincent_spark.allocation.coupons.payouts import point_of
from persincent_spark.allocation.coupons.stating import forecast_of
from persincent_spark.allocation.exact_totals import HEADS, sums, with_totals
from persincent_spark.allocation.groups.constraint import GroupBudgets
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.constraint import Limits
from persincent_spark.allocation.limits.measures import Tally, grids_of_totals, usage
from persincent_spark.allocation.limits.totals import LimitTotals
from persincent_spark.allocation.run import RunData
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col, lit
from persincent_spark.kernels.grid import Grid, to_digits
from persincent_spark.kernels.segments import Ints
from persincent_spark.serving.batches import OptionRanker, served_rows
from persincent_spark.serving.pacing.new_values import CapOnEach, caps_on_each
from persincent_spark.serving.pacing.plan import (
    PacingPlan,
    PaymentDoubt,
    PlannedGroup,
    PlannedLimit,
    PlannedUse,
)
from persincent_spark.serving.pacing.timeline import (
    BIN,
    Timeline,
    timeline_of,
    with_bins,
    with_seconds,
)
from persincent_spark.serving.rule import Rule
from persincent_spark.sizes import SIZES
from persincent_spark.tables.arrivals import ARRIVAL, moments_of
from persincent_spark.tables.checks import KEPT
from persincent_spark.tables.limit_columns import as_filter_text

DIGITS = 6  # of what only scales a pacer's steps


class _ByBin(NamedTuple):
    """For each of some totals, a row with a value for each bin, in grid units."""

    amounts: Ints  # each offer's counts by its size, whatever its sign
    people: Ints


@dataclass(frozen=True)
class _Uses:
    """Turns totals by bin into a `PlannedUse`."""

    timeline: Timeline | None
    people: Grid

    def __call__(self, found: _ByBin, at: int, grid: Grid) -> PlannedUse:
        amounts = found.amounts[at].astype(np.float64)
        count = self.people.value(int(found.people[at].sum()))
        if not count:
            return PlannedUse()
        size = to_digits(float(amounts.sum()) * float(grid.unit) / count, DIGITS)
        has_path = self.timeline is not None and len(amounts) == len(self.timeline.starts)
        path = self.timeline.path(amounts, count) if self.timeline and has_path else []
        return PlannedUse(count, size, path)


def plan_of(
    run: RunData, rule: Rule, served: Frame | None, instance: Instance | None
) -> PacingPlan:
    """`served` is the rule's allocation, if it differs from the run's. Limits need `instance`."""
    summary, grids = run.summary, run.solution.curve.grids
    most_price = summary.settings.get("max_price")
    plan = PacingPlan(
        budget=summary.budget,
        least_efficiency=1 / most_price if most_price else 0.0,
        doubt=_doubt(run),
    )
    timeline, rows = None, None
    if ARRIVAL in summary.columns:
        if served is None:
            served = run.solution.allocation
        rows = with_seconds(with_totals(served, grids, [ARRIVAL])).materialize()
        timeline = timeline_of(rows)
    uses = _Uses(timeline, grids.people)
    if rows is not None and timeline is not None:
        rows = with_bins(rows, timeline)
        found = rows.total([BIN], {**sums(PEOPLE, HEADS), SPENT: ("sum", abs(col(SPENT)))})
        by_bin = found.fetch().sort_by(BIN)
        spent, people, heads = (arrays.to_numpy(by_bin[name]) for name in (SPENT, PEOPLE, HEADS))
        spend = uses(_ByBin(spent[None], people[None]), 0, grids.spent)
        plan = replace(plan, spend=spend, period=timeline.period(heads, summary.individuals))
    else:
        plan = replace(plan, spend=PlannedUse(summary.people_shifted, rule.typical_cost))
    if rule.groups:
        plan = replace(plan, groups=_groups(run, rows, uses))
    limits = run.solution.constraints.find(Limits)
    if limits and limits.limits and instance is not None:
        plan = replace(plan, limits=_limits(run, rule, limits, instance, uses))
    return plan


def _doubt(run: RunData) -> PaymentDoubt | None:
    summary, solution = run.summary, run.solution
    forecast = forecast_of(summary, solution.curve)
    if forecast.is_certain:
        return None
    point = point_of(forecast, solution)
    ratio, error = forecast.spend_ratio(point)
    fixed_costs = (solution.curve.grids.terms.fixed_cost or 0.0) * summary.people_shifted
    own = _ratio(summary.spent - fixed_costs, solution.totals.spent - fixed_costs) or ratio
    dispersion = 0.0
    if not solution.curve.grids.has_redemption:
        dispersion = forecast.unexplained_variance(point, own)
    return PaymentDoubt(forecast.risk, own, to_digits(error / ratio * own, DIGITS), dispersion)


def _ratio(expected: float | None, predicted: float | None) -> float | None:
    """Of a total as the summary states it, to that which was solved for."""
    if expected is None or predicted is None or min(expected, predicted) <= 0:
        return None
    return to_digits(expected / predicted, DIGITS)


def _groups(run: RunData, rows: Frame | None, uses: _Uses) -> dict[str, PlannedGroup]:
    """Those with a floor or a cap. Too many to be limits all follow the path of the spend."""
    grids, budgets = run.solution.curve.grids, run.solution.constraints.find(GroupBudgets)
    assert budgets is not None
    pairs = [
        (solved, stated)
        for solved, stated in zip(budgets.groups, run.summary.groups or (), strict=True)
        if solved.min_spend is not None or solved.max_spend is not None
    ]
    names = as_filter_text(pa.array([solved.group for solved, _ in pairs]))
    bin_count = 1
    if rows is not None and uses.timeline and len(pairs) <= SIZES.most_groups_as_limits:
        bin_count = len(uses.timeline.starts)
    else:
        rows = with_totals(run.solution.allocation, grids).with_columns({BIN: lit(0)})
    amounts = {**sums(PEOPLE), SPENT: ("sum", abs(col(SPENT)))}
    totals = rows.where(col(PEOPLE) > 0).total(["group", BIN], amounts).fetch()
    place = pc.index_in(as_filter_text(arrays.whole(totals["group"])), names)
    cell = arrays.to_numpy(place.fill_null(len(names))), arrays.to_numpy(totals[BIN])
    found = _ByBin(*np.zeros((2, len(names) + 1, bin_count), dtype=np.int64))
    np.add.at(found.amounts, cell, arrays.to_numpy(totals[SPENT]))
    np.add.at(found.people, cell, arrays.to_numpy(totals[PEOPLE]))
    groups = {}
    for at, (name, (solved, stated)) in enumerate(zip(names.to_pylist(), pairs, strict=True)):
        use = replace(uses(found, at, grids.spent), ratio=_ratio(stated.spent, solved.spent))
        groups[name] = PlannedGroup(stated.min_spend, stated.max_spend, use)
    return groups


def _limits(
    run: RunData, rule: Rule, limits: Limits, instance: Instance, uses: _Uses
) -> list[PlannedLimit]:
    ranker = OptionRanker.of(rule, instance.rows)
    kernel = partial(_limit_uses, ranker, limits.measure_grids, uses.timeline)
    found = _ByBin(*instance.fold(kernel, add))
    grids = grids_of_totals(instance.grids, limits.measure_grids)
    charges = {Tally.of(each.measure, each.where): at for at, each in enumerate(rule.charges)}
    by_charge = [uses(found, at, grids[each.measure]) for at, each in enumerate(rule.charges)]
    pairs = zip(limits.limits, run.summary.limits or (), strict=True)
    planned = [_limit(solved, stated, charges, by_charge) for solved, stated in pairs]
    return planned + [_for_each(each, charges, by_charge) for each in caps_on_each(run.summary)]


def _for_each(
    cap: CapOnEach, charges: Mapping[Tally, int], by_charge: Sequence[PlannedUse]
) -> PlannedLimit:
    charge = charges[Tally.of(cap.rule.measure, cap.rule.where)]
    return PlannedLimit(
        name=cap.rule.name,
        charge=charge,
        per=None,
        min=None,
        max=cap.rule.max,
        multipliers={},
        use=PlannedUse(size=by_charge[charge].size),
        each=cap.columns,
        known=[charges[Tally.of(each.measure, each.where)] for each in cap.limits],
    )


def _limit(
    solved: LimitTotals,
    stated: LimitTotals,
    charges: Mapping[Tally, int],
    by_charge: Sequence[PlannedUse],
) -> PlannedLimit:
    """A ratio follows the path of its denominator."""
    tally = Tally.of(solved.measure, solved.where)
    use = by_charge[charges[tally]]
    per = None
    if solved.per is None:
        use = replace(use, ratio=_ratio(stated.value, solved.value))
    else:
        per = charges[tally.denominator(solved.per)]
        bound = max(abs(each) for each in (stated.min, stated.max) if each is not None)
        use = replace(by_charge[per], size=max(use.size, bound * by_charge[per].size))
    return PlannedLimit(
        name=stated.name,
        charge=charges[tally],
        per=per,
        min=stated.min,
        max=stated.max,
        multipliers=dict(solved.multipliers),
        use=use,
    )


def _limit_uses(
    ranker: OptionRanker, measures: Mapping[str, Grid], timeline: Timeline | None, choices: Choices
) -> Ints:
    """The two arrays of a `_ByBin`, by charge, for what the rule gives this batch."""
    tallies = ranker.tallies(choices)
    held, _ = served_rows(ranker, choices)
    moved = np.flatnonzero(held != choices.default)
    found = np.zeros((2, len(tallies), len(timeline.starts) if timeline else 1), dtype=np.int64)
    bins = np.zeros(len(moved), dtype=np.int64)
    if timeline is not None:
        arrivals = arrays.take(choices.batch.table[KEPT + ARRIVAL], held[moved])
        bins = timeline.bins(moments_of(arrivals).seconds)

    rows = np.concatenate([held[moved], choices.default[moved]])
    entries = usage(choices, tallies, measures, rows).entries(np.arange(len(rows)))
    heads = choices.headcount().take(moved)
    for place, tally, amount in entries:
        is_default, person = np.divmod(place, max(len(moved), 1))
        pairs, pair = np.unique(person * len(tallies) + tally, return_inverse=True)
        net = np.zeros(len(pairs), dtype=np.int64)
        np.add.at(net, pair, np.where(is_default, -amount, amount))
        person, tally = np.divmod(pairs[net != 0], len(tallies))
        np.add.at(found[0], (tally, bins[person]), np.abs(net[net != 0]))
        np.add.at(found[1], (tally, bins[person]), heads[person])
    return found
