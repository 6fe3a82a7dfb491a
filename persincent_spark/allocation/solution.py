"""The solution that every solver returns, and the constraints that it keeps.

A `Constraint` stands for all the constraints of one kind: the budget, the limits, the group
budgets, or a feature's own. There can be a million of a kind, so each works on arrays. The summary,
`explain`, `verify` and the page go through a solution's list of them, and know no kind but the
budget.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.coupons.measured import Measurements
from persincent_spark.allocation.curve import Curve, SplitItem
from persincent_spark.allocation.instance import Instance
from persincent_spark.display import Block
from persincent_spark.engines.base import Frame
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_TOTAL, Grid, as_written
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.page_parts import BarChart, Section
from persincent_spark.tables.extra_columns import ExtraColumns
from persincent_spark.units import Units

THE_BUDGET = "the budget"
THE_LIMITS = "the limits"
MATERIAL = 0.2  # a share of the gain or of the budget that is worth a warning
TIED = 1e-9  # of the amounts compared
Tallies = Counter[Hashable]  # what an audit adds up over batches, under keys of its own


@dataclass(frozen=True)
class Totals:
    """An allocation's totals, relative to everyone's default, and its distance from the optimum."""

    budget: float | None
    spent: float
    welfare_gain: float
    steps: int
    shifted: int
    people_shifted: float
    marginal_price: float | None
    split_item: SplitItem | None
    gap_bound: float
    optimal: bool


def budget_price(totals: Totals) -> Fraction:
    """The welfare that one more unit of budget would bring: its Lagrange multiplier."""
    if totals.split_item:
        return Fraction(totals.split_item.efficiency)
    if totals.marginal_price:
        return Fraction(1 / totals.marginal_price)
    return Fraction(0)


def has_large_gap(totals: Totals) -> bool:
    """Whether a better allocation may gain materially more."""
    return totals.gap_bound > MATERIAL * abs(totals.welfare_gain)


class Labels(NamedTuple):
    """What a summary calls its figures."""

    money: str | None
    welfare: str | None
    is_predicted: bool  # whether gains are a table's benefits

    @property
    def gain(self) -> str:
        """What is gained, as in "a unit of ..."."""
        return "benefit" if self.is_predicted else "welfare"


class Claim(NamedTuple):
    """What one of an individual's alternatives takes of one constraint."""

    name: str
    charge: float  # in welfare per person, at the constraint's price
    amount: float = 0.0  # for her whole record
    room: tuple[float, float] | None = None  # by how much the total may fall and rise, if known
    too_dear_for: str | None = None  # the name of a cap on spend that this alone passes


def room_between(least: float | None, most: float | None, value: float) -> tuple[float, float]:
    """A claim's `room`, for a total that stands at `value`."""
    down = -np.inf if least is None else least - value
    up = np.inf if most is None else most - value
    return down, up


def passes_cap(spend: float, cap: float | None) -> bool:
    """Whether one record's spend is above a cap by more than rounding."""
    return cap is not None and spend > cap * (1 + TIED)


@dataclass(frozen=True)
class Bearing:
    """How constraints of one kind bear on one individual, for `explain`."""

    claims: Sequence[Sequence[Claim]]  # for each of her rows
    details: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # fields of her options
    remarks: Sequence[str] = ()  # sentences that come before her reason


@dataclass(frozen=True, kw_only=True)
class OnPage:
    """What constraints of one kind add to a run's page."""

    condition: str = ""  # follows the gain in the answer
    paragraph: str = ""  # under the answer
    binding: Sequence[str] = ()  # the names of those that hold the plan back
    unspent: str = ""  # a clause on money that they keep idle
    sections: Sequence[Section] = ()
    charts: Mapping[str, BarChart] = field(default_factory=dict)
    method: str = ""  # a sentence on how they are kept
    interaction: str = ""  # how people's choices affect each other, if they do


class AuditResult(NamedTuple):
    """What an audit makes of its tallies."""

    failures: list[str]
    priced_slack: float = 0.0  # Σ price × slack: its share of the gap
    size: float = 0.0  # of that sum's terms, for a tolerance
    dearest_price: float = 0.0  # the most that it charges anyone for a unit of money


class ConstraintAudit(ABC):
    """Works constraints of one kind out again from their definition, with no solver's code.

    It is sent to executors, which call all but `result` on each batch, so it holds little.
    """

    def as_faced(self, choices: Choices) -> Choices:
        """As `Constraint.as_faced`."""
        return choices

    def price_of_money(self, choices: Choices, so_far: Floats) -> Floats:
        """Each individual's price of money, given what earlier constraints make it."""
        return so_far

    def charges(self, choices: Choices) -> Floats | None:
        """The welfare that its prices take from each row, per person, beside that of money."""
        return None

    def too_dear(self, choices: Choices) -> Bools | None:
        """The rows that alone pass one of its caps on spend."""
        return None

    @abstractmethod
    def tally(self, choices: Choices, held: Ints) -> Tallies:
        """What the batch uses of it, with everyone on her row in `held`."""

    @abstractmethod
    def result(self, tallies: Tallies, solution: "Solution", instance: Instance) -> AuditResult:
        """Check the totals over all batches against the bounds, and against what is stated."""


class Constraint(ABC):
    """All the constraints of one kind, with the values and prices that a solution gives them."""

    option: ClassVar[str]  # the argument of `solve` that gives them
    noun: ClassVar[str]  # as in "this run has ..."
    name: ClassVar[str] = THE_LIMITS  # as in "the curve ignores ..."
    scope: ClassVar[str] = f"within {THE_LIMITS}"  # of the allocations that the bound covers
    # Whether one individual's incentive depends on what the others choose.
    is_interactive: ClassVar[bool] = False

    @property
    def is_given(self) -> bool:
        """Whether the user gave any."""
        return True

    @property
    def has_effect(self) -> bool:
        """Whether the solver had to heed them."""
        return self.is_given

    @abstractmethod
    def summary_keys(self) -> dict[str, Any]:
        """What a summary stores of them."""

    def input_keys(self) -> dict[str, Any]:
        """What the summary's `input` stores of them."""
        return {}

    def check_stored(self) -> None:
        """Raise a ValueError for figures that an edit has left unusable."""
        return

    def columns(self) -> ExtraColumns | None:
        """Their columns of the input."""
        return None

    def as_faced(self, choices: Choices) -> Choices:
        """A batch with the costs that people face under the solution, if those differ."""
        return choices

    @abstractmethod
    def audit(self, instance: Instance) -> ConstraintAudit:
        """For `verify`."""

    def audit_notes(self) -> list[str]:
        """What `verify` says of them beside its verdict."""
        return []

    @abstractmethod
    def bearing(self, choices: Choices, held: int) -> Bearing:
        """For a batch of one individual, as she faces it. She is on the row `held`."""

    def warnings(self, solution: "Solution", labels: Labels) -> list[str]:
        """Of a solution that is valid, but may not be what the user wants."""
        return []

    def lines(self) -> list[tuple[str, str]]:
        """Rows for the summary's main table."""
        return []

    def blocks(self, totals: Totals, labels: Labels) -> list[Block]:
        """Their own tables in the summary."""
        return []

    def on_page(self, totals: Totals, units: Units, records: str) -> OnPage:
        """`records` is what the page calls the input's individuals."""
        return OnPage()


def cap_in_units(money: Grid, cap: float | None) -> int:
    """The most that one record may cost under a cap on spend."""
    return LARGEST_TOTAL if cap is None else max(money.at_most(cap), 0)


def money_of(choices: Choices) -> list[tuple[float, float]]:
    """Each row's cost per person and for her whole record, in a batch of one individual."""
    costs = choices.grids.money.values(choices.cost).tolist()
    weight = float(choices.batch.values("weight")[0]) if choices.has_weights else 1.0
    return [(cost, cost * weight) for cost in costs]


@dataclass(frozen=True)
class BudgetConstraint(Constraint, ConstraintAudit):
    """The cap on everyone's spend. It is small, so it is its own audit."""

    option = noun = "budget"
    name = THE_BUDGET
    scope = f"within {THE_BUDGET}"

    most: float | None
    spent: float
    price: Fraction

    def summary_keys(self) -> dict[str, Any]:
        return {}  # they are among the totals

    def audit(self, instance: Instance) -> ConstraintAudit:
        return self

    def bearing(self, choices: Choices, held: int) -> Bearing:
        room = room_between(None, self.most, self.spent)
        claims = []
        for cost, spend in money_of(choices):
            cap = THE_BUDGET if passes_cap(spend, self.most) else None
            claims.append([Claim(THE_BUDGET, float(self.price) * cost, spend, room, cap)])
        return Bearing(claims)

    def price_of_money(self, choices: Choices, so_far: Floats) -> Floats:
        return so_far + float(self.price)

    def too_dear(self, choices: Choices) -> Bools:
        return choices.every_row().record_cost() > cap_in_units(choices.grids.spent, self.most)

    def tally(self, choices: Choices, held: Ints) -> Tallies:
        return Counter({"spent": int(choices.at(held).record_cost().sum())})

    def result(self, tallies: Tallies, solution: "Solution", instance: Instance) -> AuditResult:
        money = instance.grids.spent
        spent = tallies["spent"]
        failures = []
        if self.most is not None and spent > money.at_most(self.most):
            failures.append(
                f"the run commits {money.value(spent)!r}, over its budget of {self.most!r}"
            )
        priced_slack = float(self.price) * float(money.unspent(self.most, spent))
        return AuditResult(failures, priced_slack, dearest_price=float(self.price))


C = TypeVar("C", bound=Constraint)


@dataclass(frozen=True)
class Constraints:
    """A solution's constraints, and what follows from the list as a whole."""

    budget: BudgetConstraint
    others: Sequence[Constraint]

    @classmethod
    def of(cls, totals: Totals, others: Sequence[Constraint]) -> "Constraints":
        """With the budget that these totals state."""
        return cls(BudgetConstraint(totals.budget, totals.spent, budget_price(totals)), others)

    @property
    def all(self) -> list[Constraint]:
        """The budget comes first."""
        return [self.budget, *self.others]

    @property
    def given(self) -> list[Constraint]:
        """Those beside the budget, which is all that the curve knows."""
        return [each for each in self.others if each.is_given]

    @property
    def effective(self) -> list[Constraint]:
        """Those of `given` that shaped the allocation. With any, prices explain it, not steps."""
        return [each for each in self.others if each.has_effect]

    @property
    def change_costs(self) -> bool:
        """Whether costs under the solution are not the input's, so that the curve does not hold."""
        return any(each.is_interactive for each in self.effective)

    @property
    def bounds(self) -> str:
        """The name of what bounds totals beside the budget, such as "the limits"; or nothing."""
        names = [each.name for each in self.effective if not each.is_interactive]
        return " and ".join(dict.fromkeys(names))

    @property
    def scope(self) -> str:
        """Which allocations the bound covers, beside being within the budget; or nothing."""
        return " and ".join(dict.fromkeys(each.scope for each in self.effective))

    def find(self, kind: type[C]) -> C | None:
        """Those of one kind."""
        return next((each for each in self.others if isinstance(each, kind)), None)

    def refuse_interaction(self, why: str) -> None:
        """For what would be wrong if one individual's incentive depended on the others."""
        for each in self.given:
            if each.is_interactive:
                raise InputError(f"this run has {each.noun}, so {why}")

    def cost_of_bounds(self, totals: Totals, greedy: Totals | None) -> float | None:
        """The summary's `cost_of_limits`: the plain greedy's gain less this solution's."""
        if greedy is None or not self.bounds or self.change_costs:
            return None
        return float(as_written(greedy.welfare_gain) - as_written(totals.welfare_gain))


@dataclass(frozen=True)
class Solution:
    """An allocation, with its totals, its bound, the greedy's curve and its priced constraints."""

    totals: Totals
    curve: Curve
    make_allocation: Callable[[], Frame]
    beside_budget: Sequence[Constraint] = ()
    greedy: Totals | None = None  # the curve at the budget, if the allocation is not that point
    search: dict[str, Any] | None = None  # a report, if a search has tightened the linear bound
    oversized: int = 0  # options that the prices and the bound leave out: each alone passes a cap
    measured: Measurements | None = None  # an evaluation's, carried over to the curve

    @cached_property
    def allocation(self) -> Frame:
        """One row per individual, made on first use."""
        return self.make_allocation()

    @cached_property
    def constraints(self) -> Constraints:
        """The budget, and those beside it."""
        return Constraints.of(self.totals, self.beside_budget)

    @property
    def on_curve(self) -> bool:
        """Whether the curve tells what another budget would change."""
        return self.greedy is None

    @property
    def plain(self) -> Totals:
        """The plain greedy's totals at the same budget."""
        return self.greedy or self.totals

    @property
    def linear_gap(self) -> float:
        """The gap that the prices prove, without any search."""
        if self.search is None or self.greedy is None:
            return self.totals.gap_bound
        if "linear_gap" in self.search:
            return float(self.search["linear_gap"])
        return self.greedy.gap_bound - (self.totals.welfare_gain - self.greedy.welfare_gain)
