"""The terms of a programme: what each individual may be paid, whatever the others get.

A term is declared here, with what it does to an option and how it is said. The audit and the
scalar rule of serving work each one out again, with arithmetic of their own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from persincent_spark.display import listed, number
from persincent_spark.errors import InputError, require_choice, require_number
from persincent_spark.kernels.draws import LARGEST_SEED, uniform
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints
from persincent_spark.kernels.streams import EXPLORE_STREAM, HOLDOUT_STREAM, ID_KINDS, TIE_STREAM
from persincent_spark.options import HelpGroup, Options, amount, option, pick, whole_number
from persincent_spark.spelling import argument


def _addend(name: str, value: Any) -> float:
    """An amount that is added to costs, and so may be no larger than they may."""
    if require_number(name, value) == 0:
        return 0.0
    return require_number(name, value, positive=True)


def _share(name: str, value: Any) -> float:
    share = require_number(name, value)
    if share >= 1:
        raise InputError(f"{argument(name)} is a share below 1, such as 0.1, not {share:g}")
    return share


@dataclass(frozen=True, kw_only=True)
class PaymentTerms(Options):
    """The terms that runs, experiments and campaigns all take."""

    help_group = HelpGroup.LIMITS

    round_to: float | None = amount("make each incentive a multiple of this", "U", positive=True)
    max_incentive: float | None = amount("the most to pay one person")
    fixed_cost: float | None = option(
        None, "charged to the budget for each person paid", check=_addend, type=float, metavar="X"
    )


@dataclass(frozen=True, kw_only=True)
class MarginTerm(Options):
    """For incentives that are worked out from known utilities, and so leave her indifferent."""

    help_group = HelpGroup.LIMITS

    margin: float | None = option(
        None, "added to each incentive", check=_addend, type=float, metavar="X"
    )


@dataclass(frozen=True, kw_only=True)
class HoldoutTerms(Options):
    """What is drawn from each individual's id."""

    help_group = HelpGroup.LIMITS

    holdout: float | None = option(
        None, "the share of individuals who get nothing", check=_share, type=float, metavar="P"
    )
    seed: int | None = whole_number(
        "draws the hold-out, and orders tied steps", "S", most=LARGEST_SEED
    )


@dataclass(frozen=True, kw_only=True)
class ExploreTerm(Options):
    """For a run whose log is to measure other policies too."""

    help_group = HelpGroup.LIMITS

    explore: float | None = option(
        None,
        "the share of customers who get a random offer, or none",
        check=_share,
        type=float,
        metavar="P",
    )


@dataclass(frozen=True, kw_only=True)
class Terms(ExploreTerm, HoldoutTerms, MarginTerm, PaymentTerms):
    """All the terms of one result, checked."""

    # No option: the kind of ids that the draws are made from, as `tables/ids.py` defines it.
    ids: str | None = field(default=None, compare=False)
    # No option: True if the allocation has `propensity`. Stored runs with a hold-out may lack it.
    propensities: bool | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ids is not None:
            require_choice("ids", self.ids, ID_KINDS)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Terms":
        """From a summary's `settings`, or any mapping that has some of the fields."""
        return pick(cls, settings)

    def given(self) -> dict[str, Any]:
        """The options that were set."""
        settings = self.settings()
        return {name: settings[name] for name in settings if name not in ("ids", "propensities")}

    def settings(self) -> dict[str, Any]:
        """What a summary keeps of them."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def only_draws(self) -> "Terms":
        """The same hold-out and ties, and no rule on what may be paid."""
        return Terms(holdout=self.holdout, seed=self.seed, ids=self.ids)

    def for_allocation(self) -> "Terms":
        """Those of a new allocation, which has propensities if any draw can overrule its plan."""
        is_drawn = self.holdout is not None or self.explore is not None
        return replace(self, propensities=is_drawn or None)

    def as_planned(self) -> "Terms":
        """The terms under which everyone gets what the plan gives her."""
        return replace(self, holdout=None, explore=None, propensities=None)

    @property
    def has_draws(self) -> bool:
        """Whether a hold-out, an exploration or an order of ties is drawn from the ids."""
        return bool(self.holdout or self.explore) or self.seed is not None

    @property
    def markup(self) -> float:
        """The most that the terms add to what an alternative costs."""
        return (self.round_to or 0.0) + (self.fixed_cost or 0.0) + (self.margin or 0.0)

    @property
    def bounds_incentives(self) -> bool:
        """Whether `rules_out` can rule out anything."""
        return self.max_incentive is not None

    def rules_out(self, incentives: Ints, money: Grid) -> Bools:
        """Which of these incentives, in units of `money`, may not be paid."""
        if self.max_incentive is None:
            return np.zeros(len(incentives), dtype=bool)
        return incentives > money.at_most(self.max_incentive)

    def held_out(self, ids: Hashes) -> Bools:
        """Who is in the hold-out. It depends on her id and the seed alone."""
        if not self.holdout:
            return np.zeros(len(ids), dtype=bool)
        return uniform(ids, self.seed or 0, HOLDOUT_STREAM) < self.holdout

    def explores(self, ids: Hashes) -> Bools:
        """Who gets a random alternative. Nobody in the hold-out does."""
        if not self.explore:
            return np.zeros(len(ids), dtype=bool)
        return (uniform(ids, self.seed or 0, EXPLORE_STREAM) < self.explore) & ~self.held_out(ids)

    def tie_break(self, ids: Hashes) -> Floats:
        """Each individual's place among steps of equal efficiency."""
        return uniform(ids, self.seed or 0, TIE_STREAM)

    def describe(self, money: Callable[[float], str] = number, *, has_costs: bool = False) -> str:
        """The terms in a line, but for rounding. A table that `has_costs` has customers."""
        person, incentive = ("customer", "offer") if has_costs else ("person", "incentive")
        said = []
        if self.max_incentive is not None:
            said.append(f"at most {money(self.max_incentive)} a {person}")
        if self.fixed_cost is not None:
            each = "offer made" if has_costs else "person paid"
            said.append(f"a fixed cost of {money(self.fixed_cost)} for each {each}")
        if self.margin is not None:
            said.append(f"a margin of {money(self.margin)} in each {incentive}")
        if self.holdout is not None:
            said.append(f"a hold-out of {number(100 * self.holdout)}%")
        if self.explore is not None:
            said.append(f"a random offer or none for {number(100 * self.explore)}%")
        if self.seed is not None:
            said.append(f"seed {self.seed}")
        return ", ".join(said)

    def burdens(self) -> list[str]:
        """The names of those that cost the run welfare, and that a subsidy or a tax is free of."""
        names = []
        if self.max_incentive is not None:
            names.append("maximum incentive")
        if self.fixed_cost:
            names.append("fixed cost")
        if self.margin:
            names.append("margin")
        return names

    def why_ruled_out(self, alternatives: Sequence[Any], *, has_costs: bool = False) -> str:
        """A sentence on the alternatives that `rules_out` has taken from one individual."""
        most = number(self.max_incentive)
        incentive = "offer" if has_costs else "incentive"
        return f"The maximum {incentive} of {most} rules out {listed(alternatives)}."
