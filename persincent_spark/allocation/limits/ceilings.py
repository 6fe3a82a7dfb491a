"""Options that alone cost more than the budget, or than a cap on spend that they count against.

No allocation has one, yet a linear program takes a part of it. Left in, it sets the cap's price and
widens the bound. This holds only if no option has a negative cost, which could make room for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add, or_
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import SPENT
from persincent_spark.allocation.grids import value_roles
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.measures import Tally, usage
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.solution import Solution
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.progress import stage

Worth = Callable[[Choices], Floats]  # of each row, at a solution's prices


class BindingCaps(NamedTuple):
    """Whether each cap rules out an option that the prices would buy."""

    limits: list[bool]  # for each limit that is a cap on spend
    groups: list[bool]


@dataclass(frozen=True)
class Ceilings:
    """The most that one record may cost, in units of spend."""

    budget: int
    tallies: Sequence[Tally]  # with `caps`: the limits on spend
    caps: Ints
    groups: pa.Array | None = None  # with `group_caps`: the input's groups
    group_caps: Ints | None = None

    @classmethod
    def of(cls, money: Grid, budget: float | None, limits: Sequence[Limit] = ()) -> "Ceilings":
        """Without those of groups."""
        capped = [(Tally.of(each.measure, each.where), each.spend_cap) for each in limits]
        tallies = [tally for tally, cap in capped if cap is not None]
        caps = np.array([money.at_most(cap) for _, cap in capped if cap is not None], np.int64)
        return cls(LARGEST_TOTAL if budget is None else money.at_most(budget), tallies, caps)

    def by_group(self, groups: pa.Array, caps: Ints) -> "Ceilings":
        """With a cap for each of the input's groups."""
        return replace(self, groups=groups, group_caps=caps)

    @property
    def lowest(self) -> int:
        """No option that costs this much or less is left out."""
        lowest = int(self.caps.min(initial=self.budget))
        return lowest if self.group_caps is None else int(self.group_caps.min(initial=lowest))

    def _group_of_rows(self, choices: Choices) -> Ints:
        places = pc.index_in(choices.batch.per_person("group"), self.groups)
        return choices.people.spread(arrays.to_numpy(places).astype(np.int64))

    def _oversized(self, choices: Choices) -> Bools:
        """Among the options that would otherwise be open."""
        most = np.full(choices.people.rows, self.budget)
        if self.tallies:
            most = usage(choices, self.tallies, {}).least(self.caps, self.budget)
        if self.group_caps is not None:
            most = np.minimum(most, self.group_caps[self._group_of_rows(choices)])
        cost = choices.every_row().record_cost()
        is_oversized: Bools = (cost > np.maximum(most, 0)) & (choices.gain >= 0)
        return is_oversized if choices.barred is None else is_oversized & ~choices.barred

    def bar(self, choices: Choices) -> Choices:
        """The choices, with these options ruled out."""
        barred = self._oversized(choices)
        return replace(
            choices, barred=barred if choices.barred is None else barred | choices.barred
        )

    def _count(self, choices: Choices) -> int:
        return int(np.count_nonzero(self._oversized(choices)))

    def count_in(self, instance: Instance, plain: Solution) -> int:
        """How many options may be left out. It takes a pass only if an option can cost so much."""
        if plain.curve.origin[SPENT] < 0:  # the greedy starts everyone on her cheapest option
            return 0
        if instance.grids.terms.explore:  # their spend can hide such an option
            return 0
        terms, largest = instance.grids.terms, instance.largest
        dearest = 2 * largest[value_roles(instance.rows)[0]] + terms.markup
        if dearest * largest.get("weight", 1.0) < instance.grids.spent.value(self.lowest):
            return 0
        with stage("finding the options that alone pass a cap"):
            return int(instance.fold(self._count, add))

    def _binding(self, worth: Worth, choices: Choices) -> Bools:
        """For each of `caps` and then of `group_caps`."""
        people = choices.people
        values = worth(choices)
        is_oversized = self._oversized(choices)
        is_open = ~is_oversized & ((choices.gain >= 0) | (choices.cost <= 0))
        if choices.barred is not None:
            is_open &= ~choices.barred
        best = people.spread(people.max(np.where(is_open, values, -np.inf)))
        cost = choices.every_row().record_cost()
        wanted = np.flatnonzero(is_oversized & (values > best) & (cost <= self.budget))
        by_limit = np.zeros(len(self.caps), dtype=bool)
        if self.tallies:
            for _, tally, amount in usage(choices, self.tallies, {}).entries(wanted):
                by_limit[tally[amount > self.caps[tally]]] = True
        if self.group_caps is None:
            return by_limit
        group = self._group_of_rows(choices)[wanted]
        by_group = np.zeros(len(self.group_caps), dtype=bool)
        by_group[group[cost[wanted] > self.group_caps[group]]] = True
        return np.concatenate([by_limit, by_group])

    def binding(self, instance: Instance, worth: Worth) -> BindingCaps:
        """Such a cap may have no price, since one more unit of it would not make room."""
        if not len(self.caps) and self.group_caps is None:
            return BindingCaps([], [])
        with stage("finding the caps that bind"):
            binds = instance.fold(partial(self._binding, worth), or_).tolist()
        return BindingCaps(binds[: len(self.caps)], binds[len(self.caps) :])
