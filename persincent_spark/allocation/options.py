"""The options that say what to solve. Those that bear on each individual alone are in `terms`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from persincent_spark.allocation.coupons.measured import Measurements
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.types import TableLike
from persincent_spark.errors import InputError, require_number, warn
from persincent_spark.options import (
    HelpGroup,
    Options,
    amount,
    file,
    option,
    probability,
    switch,
    whole_number,
    word,
)
from persincent_spark.spelling import argument, spell

TIME_LIMIT = 60.0  # seconds
MEMORY_LIMIT = 1024.0  # megabytes
OVERSPEND_RISK = 0.05


def checked_risk(name: str, value: Any) -> float:
    """The check of an option that is the chance of passing a cap."""
    risk = require_number(name, value)
    if risk >= 1:
        raise InputError(
            f"{argument(name)} is a probability below 1, such as 0.05 for 5%, not {risk:g}"
        )
    return risk


@dataclass(frozen=True)
class Budget(Options):
    """The budget, which functions also take by position."""

    budget: float | None = amount("the most to spend (default: no limit)", "Q")


@dataclass(frozen=True, kw_only=True)
class LimitOptions(Options):
    """Bounds on totals, beside the budget."""

    help_group = HelpGroup.LIMITS

    limits: TableLike | Sequence[Mapping[str, Any]] | None = file(
        "a table of rules, with measure, min, max, per, name and filters"
    )
    group_budgets: TableLike | None = file("a table with group, min_spend and max_spend")


@dataclass(frozen=True, kw_only=True)
class PriceLimit(Options):
    """A floor on the return."""

    help_group = HelpGroup.LIMITS

    max_price: float | None = amount("the most money to pay per unit of gain", "P", positive=True)


@dataclass(frozen=True, kw_only=True)
class RiskOption(Options):
    """For offers that cost only when they are redeemed."""

    help_group = HelpGroup.LIMITS

    overspend_risk: float | None = option(
        None,
        f"with redemption: the chance that a cap may be passed (default: {OVERSPEND_RISK:g})",
        check=checked_risk,
        type=probability,
        metavar="P",
    )


@dataclass(frozen=True, kw_only=True)
class UnitOptions(Options):
    """Labels, which are kept with a result."""

    help_group = HelpGroup.FURTHER

    money_unit: str | None = word("a label such as EUR", "LABEL")
    welfare_unit: str | None = word("a label such as 'kg CO2'", "LABEL")


@dataclass(frozen=True, kw_only=True)
class WelfareValue(Options):
    """What a result is appraised at."""

    help_group = HelpGroup.FURTHER

    value_of_welfare: float | None = amount("money per unit of welfare: adds an appraisal")


@dataclass(frozen=True, kw_only=True)
class CongestionOption(Options):
    """For inputs whose utilities depend on traffic."""

    help_group = HelpGroup.LIMITS

    congestion: TableLike | Callable[[Any], Any] | None = file(
        "a table of facilities, whose delays change with their loads; in Python also a function"
    )


@dataclass(frozen=True, kw_only=True)
class RunOptions(Options):
    """How far to search, and what to keep."""

    help_group = HelpGroup.FURTHER

    exact: bool = switch("go on from the greedy's allocation to the proven optimum")
    time_limit: float | None = amount(f"seconds for that search (default: {TIME_LIMIT:g})", "S")
    memory_limit: float | None = amount(
        f"megabytes for that search (default: {MEMORY_LIMIT:g})", "MB", positive=True
    )
    curve_to: float | None = amount("order and keep the curve only up to this spend", "Q")
    run_id: str | None = word("a name for this very run, on which `verify` can insist", "ID")


@dataclass(frozen=True)
class SearchLimits:
    """When an exact search gives up on a proof."""

    seconds: float
    megabytes: float


@dataclass(frozen=True, kw_only=True)
class MatrixProblem(WelfareValue, UnitOptions, RunOptions, RiskOption, PriceLimit, LimitOptions):
    """What can be asked of any input, even a matrix."""


@dataclass(frozen=True, kw_only=True)
class TableProblem(CongestionOption, MatrixProblem):
    """Also what needs a table of utilities."""


@dataclass(frozen=True, kw_only=True)
class Problem(TableProblem, Budget):
    """All that says what to solve, checked."""

    terms: Terms = field(default_factory=Terms)
    measured: Measurements | None = None  # by an evaluation
    has_reserves: bool = True  # else every offer is taken to cost its predicted mean

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curve_to is not None and (self.budget is None or self.curve_to < self.budget):
            budget = "no limit" if self.budget is None else f"{self.budget:.15g}"
            raise InputError(
                f"{spell('curve_to')} must be at least {spell('budget')}, which is {budget}"
            )
        if self.congestion is not None:
            self._refuse_unfit_for_congestion()
        if not self.exact and (self.time_limit is not None or self.memory_limit is not None):
            warn(
                f"{spell('time_limit')} and {spell('memory_limit')} have no effect without "
                + spell("exact", True)
            )

    def _refuse_unfit_for_congestion(self) -> None:
        refusal = f"{spell('congestion')} does not take"
        if self.exact:
            raise InputError(
                f"{refusal} {spell('exact')}: the search proves nothing once delays change"
            )
        if self.max_price is not None:
            raise InputError(
                f"{refusal} {spell('max_price')}: a step's cost changes with the delays"
            )
        if self.terms.holdout:
            raise InputError(
                f"{refusal} {spell('holdout')}: those held out would feel the others' traffic too"
            )

    @property
    def search(self) -> SearchLimits | None:
        """When an exact search gives up; None if there is no such search."""
        if not self.exact:
            return None
        seconds = TIME_LIMIT if self.time_limit is None else self.time_limit
        return SearchLimits(seconds, self.memory_limit or MEMORY_LIMIT)

    @property
    def has_limits(self) -> bool:
        """Whether it has limits or group budgets."""
        return self.limits is not None or self.group_budgets is not None

    @property
    def workload(self) -> str:
        """Its name among the estimates of memory."""
        if self.congestion is not None:
            return "congestion with limits" if self.has_limits else "congestion"
        if self.has_limits:
            return "limits"
        if self.value_of_welfare is not None:
            return "appraisal"
        return "exact" if self.exact else "solve"

    @property
    def paths(self) -> list[str]:
        """The files that it reads beside the input."""
        given = self.group_budgets, self.limits, self.congestion
        return [os.fspath(each) for each in given if isinstance(each, str | os.PathLike)]


@dataclass(frozen=True)
class Question(Options):
    """What to read off a curve: exactly one of these."""

    budget: float | None = amount("another budget", "Q")
    _: KW_ONLY
    target: float | None = amount("a welfare gain to reach at the least budget", "B")
    max_price: float | None = amount("the most money to pay per unit of welfare", "P")
    max_steps: int | None = whole_number("the number of steps to take", "K")
