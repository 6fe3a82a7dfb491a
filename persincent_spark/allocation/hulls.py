"""The pass that finds each individual's LP-extremes: her start, and the steps from it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices, Chosen
from persincent_spark.allocation.columns import (
    GAINED,
    MOMENTS,
    NEXT,
    OFF_PLAN,
    PEOPLE,
    PLAN_FROM,
    PLAN_UNTIL,
    RANK,
    SHIFTED,
    SPENT,
    TIE,
    increment,
    plan_keys,
    tie_keys,
)
from persincent_spark.allocation.instance import Instance
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import add_counts
from persincent_spark.kernels.hull import Steps, cheapest, lp_extremes
from persincent_spark.kernels.segments import Array, Ints
from persincent_spark.progress import stage

Narrow = Callable[[Choices], Choices]  # bars more options than the terms do


@dataclass(frozen=True)
class Hulls:
    """Everyone's LP-extremes, as rows of an allocation."""

    starts: Frame  # an allocation with no step taken, and NEXT
    steps: Frame  # an allocation row for each step, its efficiency, RANK, NEXT and increments
    origin: dict[str, int]  # the totals of `starts`


class BatchHulls(NamedTuple):
    """The LP-extremes of one batch."""

    start: Ints  # each individual's first row
    start_keys: dict[str, Array]  # her NEXT, and her place among ties
    steps: Steps
    step_keys: dict[str, Array]  # each step's NEXT, and its keys in the curve's order


def hulls_of(choices: Choices) -> BatchHulls:
    """Everyone's start, and her steps from it."""
    cost, gain = choices.open_points()
    if choices.has_costs:  # an offer may cost less than none
        start = cheapest(choices.people, cost, gain, choices.batch.name)
    else:
        start = choices.default
    steps = lp_extremes(choices.people, cost, gain, choices.batch.name, start)

    efficiency = choices.grids.efficiency(steps.slope)
    firsts = np.flatnonzero(steps.rank == 1)
    after_start = np.zeros(len(start))
    after_start[steps.owner.take(firsts)] = efficiency.take(firsts)
    after_step = np.roll(efficiency, -1)
    after_step[firsts - 1] = 0.0  # the step before someone's first is another's last
    start_keys: dict[str, Array] = {NEXT: after_start}
    step_keys: dict[str, Array] = {
        "efficiency": efficiency,
        RANK: steps.rank.astype(np.int32),
        NEXT: after_step,
    }
    if tie_keys(choices.grids.terms):
        start_keys[TIE] = choices.tie_places()
        step_keys[TIE] = start_keys[TIE].take(steps.owner)
    return BatchHulls(start, start_keys, steps, step_keys)


def increments(steps: Steps, reached: Ints, at_start: Ints) -> Ints:
    """What each step adds to an amount, from its values after each step and on everyone's start."""
    firsts = np.flatnonzero(steps.rank == 1)
    earlier = np.roll(reached, 1)
    earlier[firsts] = at_start.take(steps.owner.take(firsts))
    added: Ints = np.subtract(reached, earlier, out=earlier)
    return added


def _places_in_plan(started: Chosen, planned: Choices) -> dict[str, Array]:
    """The `plan_keys` of everyone's start. `planned` has her choices without the draws."""
    count = len(started.rows)
    since, until = np.full(count, np.inf), np.zeros(count)
    draws = started.choices.draws
    if draws is None:
        return {PLAN_FROM: since, PLAN_UNTIL: until, OFF_PLAN: np.ones(count)}
    own = hulls_of(planned)
    since[draws.is_drawn & (own.start != started.rows)] = 0.0
    until[draws.is_drawn] = own.start_keys[NEXT][draws.is_drawn]
    leading_to_it = np.flatnonzero(own.steps.row == started.rows.take(own.steps.owner))
    owners = own.steps.owner.take(leading_to_it)
    since[owners] = own.step_keys["efficiency"].take(leading_to_it)
    until[owners] = own.step_keys[NEXT].take(leading_to_it)
    off_plan = draws.propensity(started.owners, started.is_shifted(), np.zeros(count, dtype=bool))
    return {PLAN_FROM: since, PLAN_UNTIL: until, OFF_PLAN: off_plan}


def _starts_and_steps(
    narrow: Narrow | None, choices: Choices
) -> tuple[dict[str, pa.Table], Counter[str]]:
    planned = choices.as_planned()
    if narrow is not None:
        choices, planned = narrow(choices), narrow(planned)
    hulls = hulls_of(choices)
    steps = hulls.steps
    started = choices.at(hulls.start)
    reached = choices.at(steps.row, steps.owner)
    columns = reached.offers() | hulls.step_keys
    before = started.totals()
    for total, values in reached.totals().items():
        added = increments(steps, values, before[total])
        columns[increment(total)] = added.astype(np.int8) if total == SHIFTED else added
    starts = started.offers() | hulls.start_keys
    if plan_keys(choices.grids.terms):
        starts |= _places_in_plan(started, planned)
    tables = {"starts": pa.table(starts), "steps": pa.table(columns)}
    return tables, Counter({total: int(values.sum()) for total, values in before.items()})


def find_hulls(instance: Instance, narrow: Narrow | None = None) -> Hulls:
    """One pass over the instance, in parallel across individuals."""
    totals = [SPENT, GAINED, SHIFTED]
    if instance.rows.has_weights:
        totals.append(PEOPLE)
    if instance.grids.has_redemption:
        totals += MOMENTS
    added = [(increment(t), pa.int8() if t == SHIFTED else pa.int64()) for t in totals]
    keys = [(name, pa.float64()) for name in (NEXT, *tie_keys(instance.grids.terms))]
    starts = pa.schema([*instance.offer_schema, *keys])
    steps = pa.schema([*starts, ("efficiency", pa.float64()), (RANK, pa.int32()), *added])
    in_plan = [(name, pa.float64()) for name in plan_keys(instance.grids.terms)]
    schemas = {"starts": pa.schema([*starts, *in_plan]), "steps": steps}
    with stage("checking rows and finding LP-extremes"):
        frames, origin = instance.scan(partial(_starts_and_steps, narrow), schemas, add_counts)
    return Hulls(frames["starts"], frames["steps"], {total: origin[total] for total in totals})
