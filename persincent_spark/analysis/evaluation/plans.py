"""The plan that an experiment measures, and the offers of it that a log could never have given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

from persincent_spark.allocation.columns import SPENT
from persincent_spark.allocation.exact_totals import paid, sums, with_totals
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.options import Problem
from persincent_spark.allocation.solve import Solver
from persincent_spark.analysis.evaluation.overview import ExperimentOverview
from persincent_spark.display import counted, listed
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col
from persincent_spark.errors import InputError, quietly
from persincent_spark.serving.batches import allocation_by, terms_of
from persincent_spark.serving.rule import Rule
from persincent_spark.spelling import spell
from persincent_spark.tables.rows import Rows

# Of a saved policy's offers. Under limits it differs from its own run by a few whole records, and
# must still be measured on that run's log.
MOST_UNMEASURED = 0.01


@dataclass(frozen=True, kw_only=True)
class PlanToMeasure:
    """The point of the curve at a budget, or an allocation."""

    budget: float | None  # off the curve, what it spends
    allocation: Frame | None  # None as long as the curve tells enough
    allocate: Callable[[], Frame]
    has_limits: bool = False
    is_policy: bool = False
    unmeasured: int = 0  # offers that the log could not have given

    @classmethod
    def of(
        cls, instance: Instance, problem: Problem, solver: Solver, rule: Rule | None
    ) -> "PlanToMeasure":
        """A saved `rule`'s, or else that of the problem."""
        if rule is not None:
            with quietly():
                given = allocation_by(rule, instance.rows, terms_of(rule).as_planned())
            totals = with_totals(given, instance.grids).total([], sums(SPENT)).fetch()
            return cls(
                budget=instance.grids.spent.value(totals[SPENT][0].as_py() or 0),
                allocation=given,
                allocate=lambda: given,
                has_limits=bool(rule.charges or rule.groups),
                is_policy=True,
            )
        has_limits = problem.has_limits
        if not has_limits and problem.max_price is None and "paid" not in instance.rows.roles:
            return cls(
                budget=problem.budget,
                allocation=None,
                allocate=lambda: solver(instance, problem.budget, None).allocation,
            )
        solution = solver(instance, problem.budget, None)
        return cls(
            budget=solution.totals.spent if has_limits else solution.totals.budget,
            allocation=solution.allocation,
            allocate=lambda: solution.allocation,
            has_limits=has_limits,
        )

    def allocated(self) -> "PlanToMeasure":
        """With its allocation."""
        return self if self.allocation is not None else replace(self, allocation=self.allocate())

    def _offers(self) -> dict[str, int]:
        counts = paid(self.allocate()).total(["alternative"], {"n": ("count", "alternative")})
        return {row["alternative"]: row["n"] for row in counts.fetch().to_pylist()}

    def without(self, alternatives: Sequence[str]) -> "PlanToMeasure":
        """For a table that is about to lose these alternatives."""
        offers = self._offers()
        return self.less({name: offers.get(name, 0) for name in alternatives}).allocated()

    def less(self, beyond_log: Mapping[str, int]) -> "PlanToMeasure":
        """With so many offers of each name that had no chance. More than a few are refused."""
        count = self.unmeasured + sum(beyond_log.values())
        if not count or (
            self.is_policy and count <= MOST_UNMEASURED * sum(self._offers().values())
        ):
            return replace(self, unmeasured=count)
        given = [f"{name!r} to {counted(n, 'customer')}" for name, n in beyond_log.items() if n]
        advice = "Leave those benefits empty"
        if not self.is_policy:
            advice += f", lower {spell('budget')}, or measure the log's own {spell('policy')}"
        raise InputError(
            f"the policy gives offers that the log never could: {listed(given, 10)}. Their "
            f"propensities leave no chance of that, or next to nobody got it, so the effect cannot "
            f"be measured. {advice}. A run with {spell('explore')} gives every offer a chance"
        )


def rare_in_log(overview: ExperimentOverview, rows: Rows) -> list[str]:
    """With propensities: the alternatives that fewer than two got, unless that is all of them."""
    if "propensity" not in rows.roles:
        return []
    rare = [name for name, count in overview.by_alternative("got").items() if count < 2]
    return rare if len(rare) < len(overview.alternatives) else []


def without_alternatives(rows: Rows, names: Sequence[str]) -> Rows:
    """The table without their rows."""
    is_named: Expr = reduce(or_, (col("alternative").eq(name) for name in names))
    return replace(rows, frame=rows.frame.where(~is_named.or_else(False)))
