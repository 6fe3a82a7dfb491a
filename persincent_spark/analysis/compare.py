"""What a run's welfare gain would cost by subsidy, tax or enforcement."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from persincent_spark.allocation.columns import GAINED, PEOPLE, SHIFTED, SPENT
from persincent_spark.allocation.exact_totals import assigned, sums, with_totals
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.run import RunData
from persincent_spark.analysis.comparison import Comparison, GroupEffects, PolicyEffects
from persincent_spark.analysis.responses import LOST, POSSIBLE, RATE, RateResponse, best_responses
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import as_written
from persincent_spark.progress import stage

NEEDS_UTILITIES = (
    "this run comes from a table of costs and benefits, which does not say how people would "
    "respond to a subsidy or a tax: comparing policies needs the columns utility and social"
)
GridTotals = Counter[str]  # on the grids
ByGroup = dict[Any, GridTotals]  # under None, where the input has no groups


def compare_run(run: RunData, instance: Instance, at_budget: bool = False) -> Comparison:
    """Find each policy's rate and effects. `instance` is the run's own, and has utilities."""
    summary, grids = run.summary, instance.grids
    with stage("finding best responses"):
        responses = best_responses(instance)
    with stage("searching each policy's rate"):
        own = _own_totals(run, responses.losses)
        target = None if at_budget else sum(totals[GAINED] for totals in own.values())
        units = _Converter(grids, _in_order(own) if "group" in summary.columns else None, target)
        budget = None if summary.budget is None else as_written(summary.budget) / grids.spent.unit
        (rate, per_unit), (amount, flat) = (
            _search(response, target, budget) for response in (responses.per_unit, responses.flat)
        )

    def subsidy(response: RateResponse, rate: Fraction) -> Callable[[GridTotals], int]:
        # Whoever moves is paid at least her loss, although weighted losses are rounded up.
        return lambda t: max(round(rate * t[response.base] * response.base_unit), t[LOST])

    def tax(totals: GridTotals) -> int:
        return -round(rate * (totals[POSSIBLE] - totals[GAINED]))

    price = float(1 / grids.exact_efficiency(1 / rate)) if rate else 0.0
    per_person = float(amount * grids.money.unit)
    policies = [
        units.policy("personalized", None, own, lambda totals: totals[SPENT]),
        units.policy("proportional_subsidy", price, per_unit, subsidy(responses.per_unit, rate)),
        units.policy("flat_subsidy", per_person, flat, subsidy(responses.flat, amount)),
    ]
    policies[0] = replace(policies[0], regulator_cost=summary.spent)
    if not at_budget:
        policies.append(units.policy("tax", price, per_unit, tax))
        policies.append(units.policy("enforcement", None, own, lambda _: 0))
    elif (limit := summary.budget) is not None:  # a cost that just fits may be a float above it
        policies = [replace(p, regulator_cost=min(p.regulator_cost, limit)) for p in policies]
    return Comparison(
        at_budget=at_budget,
        budget=summary.budget,
        target=None if at_budget else summary.welfare_gain,
        money_unit=summary.money_unit,
        welfare_unit=summary.welfare_unit,
        scenario=summary.scenario,
        policies=policies,
        notes=_notes(run),
    )


def _notes(run: RunData) -> list[str]:
    terms = run.solution.curve.grids.terms
    own = {
        "limits": run.solution.limits,
        "group budgets": run.solution.groups,
        "maximum incentive": terms.max_incentive is not None,
        "fixed cost": terms.fixed_cost,
        "margin": terms.margin,
    }
    names = " and ".join(name for name, given in own.items() if given)
    said = {
        f"The other policies are free of the run's {names}.": names,
        "No policy reaches those in the hold-out.": terms.holdout,
    }
    return [sentence for sentence, holds in said.items() if holds]


def _by_group(rows: Iterable[dict[str, Any]]) -> ByGroup:
    return {
        row.get("group"): Counter({k: v or 0 for k, v in row.items() if k not in ("group", RATE)})
        for row in rows
    }


def _in_order(groups: Iterable[Any]) -> list[Any]:
    return sorted(groups, key=lambda group: (group is None, group))


def _own_totals(run: RunData, losses: Frame | None) -> ByGroup:
    allocation, grids = run.solution.allocation, run.solution.curve.grids
    keys = ["group"] if "group" in run.summary.columns else []
    aggregates = {**sums(SPENT, GAINED, SHIFTED, PEOPLE), LOST: ("sum", SPENT)}
    rows = with_totals(allocation, grids).total(keys, aggregates)
    own = _by_group(rows.fetch().to_pylist())
    if losses is not None:
        true = assigned(losses, allocation).total(keys, sums(LOST)).fetch()
        per_head = grids.fixed_cost * grids.money.unit * grids.people.unit / grids.spent.unit
        for group, totals in _by_group(true.to_pylist()).items():
            # The fixed cost is spent, and reaches nobody.
            own[group][LOST] = totals[LOST] + round(per_head * own[group][PEOPLE])
    return own


def _search(
    response: RateResponse, target: int | None, budget: Fraction | None
) -> tuple[Fraction, ByGroup]:
    """The rate, in grid units, and what it leads to."""
    rows = response.totals(response.within(budget) if target is None else response.reaching(target))
    return as_written(max((row[RATE] or 0.0 for row in rows), default=0.0)), _by_group(rows)


@dataclass(frozen=True)
class _Converter:
    """Turns totals on the grids into a policy in the user's units."""

    grids: Grids
    groups: list[Any] | None
    target: int | None

    def policy(
        self, name: str, rate: float | None, totals: ByGroup, paid: Callable[[GridTotals], int]
    ) -> PolicyEffects:
        overall: GridTotals = Counter()
        for each in totals.values():
            overall.update(each)
        short = self.target is not None and overall[GAINED] < self.target
        groups = [
            GroupEffects(group=group, **self._effects(totals.get(group, Counter()), paid))
            for group in self.groups or ()
        ]
        return PolicyEffects(
            name=name,
            rate=None if short else rate,
            reaches_target=None if self.target is None else not short,
            ceiling_rate=rate if short else None,
            groups=None if self.groups is None else groups,
            **self._effects(overall, paid),
        )

    def _effects(self, totals: GridTotals, paid: Callable[[GridTotals], int]) -> dict[str, Any]:
        cost = paid(totals)
        return {
            "regulator_cost": self.grids.spent.value(cost),
            "utility_change": self.grids.spent.value(cost - totals[LOST]),
            "welfare_gain": self.grids.gained.value(totals[GAINED]),
            "shifted": totals[SHIFTED],
            "people_shifted": self.grids.people.value(totals[PEOPLE]),
        }
