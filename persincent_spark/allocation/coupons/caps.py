"""The bounds on totals that are left to chance: the budget, spend and redemptions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from persincent_spark.allocation.limits.measures import Tally, is_redemptions
from persincent_spark.allocation.limits.totals import Limit
from persincent_spark.allocation.solution import Solution
from persincent_spark.tables.limit_columns import as_filter_text

L = TypeVar("L", bound=Limit)
GroupBound = tuple[float | None, float | None]  # a floor and a cap


@dataclass(frozen=True, kw_only=True)
class ReservedSolution(Solution):
    """Its limits and groups have the bounds that were planned. These are the user's, in order."""

    asked_limits: Sequence[Limit]
    asked_groups: Sequence[GroupBound]


def is_of_some_customers(tally: Tally) -> bool:
    """Whether it filters on anything but the offer."""
    return bool(dict(tally.where).keys() - {"alternative"})


class Bound(NamedTuple):
    """On one tally. A maximum holds at the stated risk, and a minimum on average."""

    tally: Tally
    least: float | None
    most: float | None


@dataclass(frozen=True)
class Bounds:
    """The budget, which comes first, then those of limits, and then each group's cap."""

    all: Sequence[Bound]
    of_limit: dict[int, int]  # from a limit's number to its place in `all`
    of_group: dict[Any, int]

    @classmethod
    def of(
        cls,
        budget: float | None,
        limits: Sequence[Limit],
        groups: Sequence[tuple[Any, float]],
        has_redemption: bool,
    ) -> "Bounds":
        """`groups` has the name and the cap of those that have one."""
        bounds = [Bound(Tally("spend"), None, budget)]
        of_limit, of_group = {}, {}
        for at, limit in enumerate(limits):
            counts_uses = has_redemption and is_redemptions(limit.measure)
            if limit.per is None and (limit.measure == "spend" or counts_uses):
                of_limit[at] = len(bounds)
                bounds.append(Bound(Tally.of(limit.measure, limit.where), limit.min, limit.max))
        texts = as_filter_text(pa.array([name for name, _ in groups])).to_pylist() if groups else []
        for (name, cap), text in zip(groups, texts, strict=True):
            of_group[name] = len(bounds)
            bounds.append(Bound(Tally.of("spend", {"group": [text or ""]}), None, cap))
        return cls(bounds, of_limit, of_group)

    @property
    def tallies(self) -> list[Tally]:
        return [each.tally for each in self.all]

    @property
    def budget(self) -> float | None:
        return self.all[0].most

    def on(self, limits: Sequence[L]) -> list[L]:
        """Those limits, with these bounds in place of their own."""
        bounded = list(limits)
        for at, place in self.of_limit.items():
            bounded[at] = replace(limits[at], min=self.all[place].least, max=self.all[place].most)
        return bounded
