"""The pass that finds each individual's LP-extremes: her start, and the steps from it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import (
    GAINED,
    NEXT,
    PEOPLE,
    RANK,
    SHIFTED,
    SPENT,
    TIE,
    increment,
    tie_keys,
)
from persincent_spark.allocation.instance import Instance
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.hull import Steps, cheapest, lp_extremes
from persincent_spark.kernels.segments import Array, Ints
from persincent_spark.kernels.sums import add_counts
from persincent_spark.progress import stage

Narrow = Callable[[Choices], Choices]  # bars more options than the terms do


@dataclass(frozen=True)
class Hulls:
    """Everyone's LP-extremes, as rows of an allocation."""

    starts: Frame  # an allocation with no step taken, and NEXT
    steps: Frame  # an allocation row for each step, its efficiency, RANK, NEXT and increments
    origin: dict[str, int]  # the totals of `starts`


def walk(choices: Choices) -> tuple[Ints, dict[str, Array], Steps, dict[str, Array]]:
    """Everyone's starting row and its NEXT; the steps, and their NEXT and keys of the order."""
    points = choices.people, *choices.open_points(), choices.batch.name
    start = cheapest(*points) if "cost" in choices.batch.table.column_names else choices.default
    steps = lp_extremes(*points, start)
    efficiency, firsts = choices.grids.efficiency(steps.slope), np.flatnonzero(steps.rank == 1)
    opening, following = np.zeros(len(start)), np.roll(efficiency, -1)
    opening[steps.owner.take(firsts)], following[firsts - 1] = efficiency.take(firsts), 0.0
    keys: dict[str, Array]
    keys = {"efficiency": efficiency, RANK: steps.rank.astype(np.int32), NEXT: following}
    opening_keys: dict[str, Array] = {NEXT: opening}
    if tie_keys(choices.grids.terms):
        opening_keys[TIE] = choices.tie_places()
        keys[TIE] = opening_keys[TIE].take(steps.owner)
    return start, opening_keys, steps, keys


def increments(steps: Steps, reached: Ints, at_start: Ints) -> Ints:
    """What each step adds to an amount, from its values after each step and on everyone's start."""
    firsts, earlier = np.flatnonzero(steps.rank == 1), np.roll(reached, 1)
    earlier[firsts] = at_start.take(steps.owner.take(firsts))
    added: Ints = np.subtract(reached, earlier, out=earlier)
    return added


def _starts_and_steps(
    narrow: Narrow | None, choices: Choices
) -> tuple[dict[str, pa.Table], Counter[str]]:
    if narrow is not None:
        choices = narrow(choices)
    start, opening, steps, keys = walk(choices)
    started, reached = choices.at(start), choices.at(steps.row, steps.owner)
    columns, before = reached.offers() | keys, started.totals()
    for total, values in reached.totals().items():
        added = increments(steps, values, before[total])
        columns[increment(total)] = added.astype(np.int8) if total == SHIFTED else added
    tables = {"starts": pa.table(started.offers() | opening), "steps": pa.table(columns)}
    return tables, Counter({total: int(values.sum()) for total, values in before.items()})


def find_hulls(instance: Instance, narrow: Narrow | None = None) -> Hulls:
    """One pass over the instance, in parallel across individuals."""
    totals = [SPENT, GAINED, SHIFTED, *[PEOPLE] * ("weight" in instance.rows.roles)]
    added = [(increment(t), pa.int8() if t == SHIFTED else pa.int64()) for t in totals]
    keys = [(name, pa.float64()) for name in (NEXT, *tie_keys(instance.grids.terms))]
    starts = pa.schema([*instance.offer_schema, *keys])
    steps = pa.schema([*starts, ("efficiency", pa.float64()), (RANK, pa.int32()), *added])
    schemas = {"starts": starts, "steps": steps}
    with stage("checking rows and finding LP-extremes"):
        frames, origin = instance.scan(partial(_starts_and_steps, narrow), schemas, add_counts)
    return Hulls(frames["starts"], frames["steps"], {total: origin[total] for total in totals})
