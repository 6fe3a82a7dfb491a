"""The result of `compare`, and how it reads."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from persincent_spark.allocation.groups.constraint import GROUPS_SHOWN
from persincent_spark.display import (
    Block,
    Printable,
    TextTable,
    number,
    rounded_down,
    rounded_up,
    spend_and_gain,
    to_pandas,
)
from persincent_spark.spelling import in_shell
from persincent_spark.storage.publish import FORMAT_VERSION

if TYPE_CHECKING:
    import pandas


EFFECTS = ("Regulator's cost", "Utility change", "Gain", "People shifted")
TITLES = {
    "personalized": "Personalised incentives",
    "proportional_subsidy": "Proportional subsidy",
    "flat_subsidy": "Flat subsidy",
    "tax": "Tax",
    "enforcement": "Enforcement",
}
KNOWN_UTILITIES = (
    "This comparison assumes that everyone's preferences are known. Without that, one round of "
    "real offers gains about as much as a proportional subsidy of the same cost."
)
RATE_DIGITS = 8  # of a rate within a budget: rounded at four, it would pass it or lose some movers


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Totals relative to everyone's default, with no policy."""

    regulator_cost: float  # revenue is negative
    utility_change: float  # individuals', in money, with what they receive or pay
    welfare_gain: float
    shifted: int
    people_shifted: float


@dataclass(frozen=True, kw_only=True)
class GroupEffects(Effects):
    """A policy's effects on one group."""

    group: Any


@dataclass(frozen=True, kw_only=True)
class PolicyEffects(Effects):
    """A policy's rate and its effects.

    One that cannot reach the target has no `rate`, and its effects are those at `ceiling_rate`.
    """

    name: str
    rate: float | None  # money per person for the flat subsidy, else per unit of welfare
    reaches_target: bool | None  # None where the budget was fixed, and not the gain
    ceiling_rate: float | None  # beyond which it gains nothing more, if it falls short
    groups: list[GroupEffects] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Comparison(Printable):
    """A run beside policies that treat everyone alike. `comparison["tax"]` is one of them.

    Attributes:
        policies: personalized (the run), proportional_subsidy, flat_subsidy, tax and enforcement,
            each with its `rate`, `regulator_cost`, `utility_change` and `welfare_gain`.
        target: The welfare gain that each must reach; None with `at_budget`.
        budget, money_unit, welfare_unit, scenario: As in the run's summary.
        notes: What the run is held to and the other policies are not.
    """

    format_version: int = FORMAT_VERSION
    kind: str = "comparison"
    at_budget: bool
    budget: float | None
    target: float | None  # the run's welfare gain, unless `at_budget`
    money_unit: str | None
    welfare_unit: str | None
    scenario: dict[str, Any] | None
    policies: list[PolicyEffects]
    notes: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> PolicyEffects:
        if name not in self:
            raise KeyError(f"no policy is called {name!r}: there are {', '.join(self)}")
        return next(policy for policy in self.policies if policy.name == name)

    def __iter__(self) -> Iterator[str]:
        return (policy.name for policy in self.policies)

    def to_dict(self) -> dict[str, Any]:
        """What `persincent compare --json` prints."""
        values = asdict(self)
        values["policies"] = [
            {"name": p["name"], "rate": p["rate"]} | p for p in values["policies"]
        ]
        return values

    def to_frame(self, *, by_group: bool = False) -> "pandas.DataFrame":
        """One row per policy; with `by_group`, one per policy and group."""
        policies = self.to_dict()["policies"]
        if by_group:
            return to_pandas(
                {"name": p["name"], "group": g["group"]} | g
                for p in policies
                for g in p["groups"] or ()
            )
        return to_pandas(policies).drop(columns="groups")

    def _blocks(self) -> list[Block]:
        return describe(self)


def describe(result: Comparison, *, by_group: bool = False) -> list[Block]:
    """The comparison as tables and sentences. `by_group` lists every effect in every group."""
    rows = [
        [TITLES[p.name], _rate(result, p), *_effects(p), _ratio(result, p)] for p in result.policies
    ]
    blocks: list[Block] = [
        _question(result),
        TextTable(rows, ("Policy", "Rate", *EFFECTS, "Ratio")),
        textwrap.fill(f"{KNOWN_UTILITIES} `simulate` measures that.", 88),
    ]
    blocks += [
        f"The {TITLES[p.name].lower()} cannot reach this gain at any rate. Its row shows the most "
        f"it can do, from {number(rounded_up(p.ceiling_rate or 0.0), result.money_unit)} per "
        "person."
        for p in result.policies
        if p.reaches_target is False
    ]
    if own := result["personalized"].groups:
        blocks += [_all_by_group(result, own)] if by_group else _costs_by_group(result, own)
    if result.scenario:
        synthetic = " for a synthetic population" if result.scenario.get("synthetic") else ""
        blocks.append(f"This is a scenario: the utilities were drawn at random{synthetic}.")
    return [*blocks, *result.notes]


def _question(result: Comparison) -> str:
    money = f"Money is in {result.money_unit}. " if result.money_unit else ""
    if not result.at_budget:
        target = number(rounded_down(result.target or 0.0), result.welfare_unit)
        return (
            f"The lowest rates that gain {target}.\n"
            f"{money}Revenue is a negative cost. The ratio is to the run's cost."
        )
    budget = number(rounded_up(result.budget or 0.0), result.money_unit)
    limit = "with no budget" if result.budget is None else f"within {budget}"
    welfare = f"Gains are in {result.welfare_unit}. " if result.welfare_unit else ""
    return f"The largest gains {limit}.\n{money}{welfare}The ratio is to the run's gain."


def _rate(result: Comparison, policy: PolicyEffects) -> str:
    if policy.rate is None:
        return "out of reach" if policy.reaches_target is False else "-"
    per = "person" if policy.name == "flat_subsidy" else result.welfare_unit or "unit"
    if result.at_budget and policy.rate:
        decimals = RATE_DIGITS - 1 - math.floor(math.log10(policy.rate))
        return f"{rounded_up(policy.rate, decimals):,.{RATE_DIGITS}g} per {per}"
    return f"{number(rounded_up(policy.rate))} per {per}"


def _ratio(result: Comparison, policy: PolicyEffects) -> str:
    figure = "welfare_gain" if result.at_budget else "regulator_cost"
    value = getattr(policy, figure)
    own = getattr(result["personalized"], figure)
    comparable = policy.name not in ("tax", "enforcement") and policy.reaches_target is not False
    return f"{value / own:,.2f}x" if own > 0 and comparable else "-"


def _effects(e: Effects) -> list[str]:
    cost, gain = spend_and_gain(e.regulator_cost, e.welfare_gain)
    return [cost, number(rounded_down(e.utility_change)), gain, number(e.people_shifted)]


def _costs_by_group(result: Comparison, own: Sequence[GroupEffects]) -> list[Block]:
    shown = sorted(range(len(own)), key=lambda at: -own[at].regulator_cost)[:GROUPS_SHOWN]
    costs = {p.name: p.groups or [] for p in result.policies if p.name != "enforcement"}
    rows = [
        [str(own[at].group), *(number(rounded_up(g[at].regulator_cost)) for g in costs.values())]
        for at in shown
    ]
    header = ("Cost by group", *(TITLES[name].split()[0] for name in costs))
    option = "--by-group" if in_shell.get() else "to_frame(by_group=True)"
    more = f", and {len(own) - len(shown):,} more groups" if len(own) > len(shown) else ""
    return [TextTable(rows, header), f"  {option} gives every effect{more}."]


def _all_by_group(result: Comparison, own: Sequence[GroupEffects]) -> TextTable:
    rows = []
    for at, each in enumerate(own):
        rows.append([str(each.group), *[""] * len(EFFECTS)])
        rows += [
            [f"  {TITLES[p.name]}", *_effects(p.groups[at])] for p in result.policies if p.groups
        ]
    return TextTable(rows, ("Group", *EFFECTS))
