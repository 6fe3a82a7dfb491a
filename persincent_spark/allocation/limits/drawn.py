"""Those whom a draw takes out of a plan with limits: what they use, and what it would give them."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from operator import add
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.draws import exploration_passes
from persincent_spark.allocation.hulls import Narrow
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.menus import BestOptions, MenuMaker
from persincent_spark.allocation.limits.program import Program
from persincent_spark.engines import arrays
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Floats, Hashes, Ints, Segments
from persincent_spark.progress import stage

# Of the mean gain of those who are paid. The prices of limits are known only about so well.
PRICE_PRECISION = 1e-3
Served = Counter[tuple[int, int]]  # people, by the hashes of a class of ties and of a name


def explored_totals(instance: Instance, maker: MenuMaker) -> Ints:
    """Each tally over those who explore."""
    if not instance.grids.terms.explore:
        return np.zeros(len(maker.tallies), dtype=np.int64)
    with stage("totalling those who explore"):
        totals: Ints = instance.fold(partial(_explored_totals, maker), add)
    return totals


def _explored_totals(maker: MenuMaker, choices: Choices) -> Ints:
    use = maker.of_every_row(choices)
    moved = choices.anchor != choices.default
    return use.totals(choices.anchor[moved]) - use.totals(choices.default[moved])


def left_for_plan(program: Program, explored: Ints, instance: Instance) -> Program:
    """With each bound less what those who explore use. A cap that they alone pass is refused."""
    used = [ceil(row.bound - row.slack(explored)) for row in program.rows]
    for row, amount in zip(program.rows, used, strict=True):
        if 0 <= row.bound < amount and not row.is_minimum and not row.is_ratio:
            grid = program.grids[row.measure]
            needed, most = grid.value(amount), grid.value(row.bound)
            raise exploration_passes(instance.grids.terms, f"the limit ({row.label})", needed, most)
    return program.tightened(used)


class _Ties(NamedTuple):
    """The options that are as good as someone's best, for those who have several."""

    rows: Ints
    people: Segments
    kind: Hashes  # each row's class: a hash of the names in her tie
    name: Hashes


@dataclass(frozen=True)
class Counterfactual:
    """Gives each individual her best option at a solution's prices.

    Where options tie, the plan divided people among them. Those who were drawn are divided in the
    same shares, or a whole segment would seem to have had no chance of its offer.
    """

    maker: MenuMaker
    narrow: Narrow
    by_tally: Floats  # the worth of a unit of each
    tolerance: float  # for one person, in the units of that worth
    served: Served | None = None

    def _best(self, choices: Choices) -> tuple[Ints, _Ties]:
        menus, rows = self.maker.with_rows(self.narrow(choices.as_planned()))
        best = BestOptions.by_worth(menus, menus.people(), menus.worth(self.by_tally), menus.key)
        owners = choices.people.owner.take(rows)
        planned = choices.default.copy()
        planned[owners.take(best.rows)] = rows.take(best.rows)

        weight = choices.batch.values("weight").take(rows) if choices.has_weights else 1.0
        is_near = best.reduced_cost <= self.tolerance * weight
        has_tie = best.people.sum(is_near.astype(np.int64)) > 1
        tied = rows[is_near & best.people.spread(has_tie)]
        names = mix(arrays.hashes(choices.batch.names)).take(choices.batch.name.take(tied))
        order = np.lexsort((names, choices.people.owner.take(tied)))
        tied, names = tied[order], names[order]
        people = Segments.of(choices.people.owner.take(tied))
        return planned, _Ties(tied, people, people.spread(people.sum(names)), names)

    def count(self, choices: Choices, held: Ints) -> Served:
        """How the plan divided the ties of one batch. Everyone is on her row in `held`."""
        if choices.draws is None:
            return Counter()
        _, ties = self._best(choices)
        owners = choices.people.owner.take(ties.rows)
        is_served = (held.take(owners) == ties.rows) & ~choices.draws.is_drawn.take(owners)
        return Counter(
            zip(ties.kind[is_served].tolist(), ties.name[is_served].tolist(), strict=True)
        )

    def dividing(self, served: Served) -> "Counterfactual":
        """With the counts of all batches."""
        return replace(self, served=served)

    def planned_rows(self, choices: Choices, held: Ints) -> Ints:
        """Each individual's row under the plan."""
        if choices.draws is None or self.served is None:
            return held
        planned, ties = self._best(choices)
        pairs = zip(ties.kind.tolist(), ties.name.tolist(), strict=True)
        served = np.array([self.served[pair] for pair in pairs], dtype=np.int64)
        owners = choices.people.owner.take(ties.rows)
        up_to = np.cumsum(served)
        up_to -= ties.people.spread((up_to - served).take(ties.people.starts))
        draw = choices.grids.terms.tie_break(choices.keys).take(owners)
        place = draw * ties.people.spread(ties.people.sum(served))
        is_hers = (up_to - served <= place) & (place < up_to)
        planned[owners[is_hers]] = ties.rows[is_hers]
        return np.where(choices.draws.is_drawn, planned, held)
