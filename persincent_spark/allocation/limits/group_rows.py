"""Group budgets as rows of the program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from persincent_spark.allocation.columns import GAINED, SPENT
from persincent_spark.allocation.exact_totals import sums, with_totals
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.group_limits import GroupLimits, as_text
from persincent_spark.allocation.groups import GroupInfo, group_info
from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.limits.rules import refuse_too_many
from persincent_spark.allocation.solution import GroupTotals, Limit, Solution
from persincent_spark.engines.base import Frame
from persincent_spark.tables.limit_columns import as_filter_text


@dataclass(frozen=True)
class GroupRows:
    """The groups, and the rows of those that have a floor or a cap."""

    info: GroupInfo
    floors: Mapping[str, int]  # by name
    caps: Mapping[str, int]

    @classmethod
    def add_to(
        cls,
        program: Program,
        given: GroupLimits,
        plain: Solution,
        rejected: Frame | None,
        used: int,
    ) -> "GroupRows":
        """Add the rows to a program that has `used` limits. With no budget, floors do nothing."""
        count = used + given.count
        refuse_too_many(count, f"with the group budgets there are {count:,}")
        info, floors, caps = group_info(plain.curve, given, rejected), {}, {}
        given = info.limits
        for name, text in zip(given.names, as_filter_text(pa.array(given.names)), strict=True):
            limit = Limit(f"the cap of {name}:", "spend", None, None, None, {"group": [str(text)]})
            if name in given.caps:
                (caps[name],) = program.add_limit(replace(limit, max=given.caps[name]))
            if name in given.floors and program.budget is not None:
                floor = replace(limit, name=f"reserved for {name}:", min=given.floors[name])
                (floors[name],) = program.add_limit(floor)
        program.floors += floors.values()
        return cls(info, floors, caps)

    def totals(
        self, allocation: Frame, grids: Grids, prices: Sequence[float], shared: float
    ) -> list[GroupTotals]:
        """The summary's `groups`. `prices` are the rows', and `shared` is the budget's."""
        found = with_totals(allocation, grids).total(["group"], sums(SPENT, GAINED)).fetch()
        spends, gains = (self.info.column(found, name).tolist() for name in (SPENT, GAINED))
        groups, names = self.info.groups.to_pylist(), as_text(self.info.groups)
        limits, result = self.info.limits, []
        for group, name, spent, gain in zip(groups, names, spends, gains, strict=True):
            floor, cap = (each.get(name or "") for each in (limits.floors, limits.caps))
            lower, upper = (
                prices[r[name]] if name and name in r else 0.0 for r in (self.floors, self.caps)
            )
            price = max(shared + (upper - lower), 0.0)
            binding = "floor" if price < shared else "cap" if price > shared else "budget"
            value = grids.spent.value(spent)
            result.append(
                GroupTotals(
                    group=group,
                    min_spend=floor,
                    max_spend=cap,
                    spent=value if cap is None else min(value, cap),
                    welfare_gain=grids.gained.value(gain),
                    marginal_price=1 / price if price else None,
                    binding=binding if price else "none",
                    unused_floor=float(grids.spent.unspent(floor, spent)),
                )
            )
        return result
