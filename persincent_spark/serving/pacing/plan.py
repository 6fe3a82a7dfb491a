"""What a policy keeps of its run for a pacer: the bounds, and how the plan used each."""

from dataclasses import dataclass, field
from itertools import pairwise

CLOCKS = ("number", "wall", "utc")  # of arrivals: numbers, or times without a zone or with one


def _check_path(path: list[float]) -> None:
    if len(path) == 1 or any(early > late for early, late in pairwise([0.0, *path, 1.0])):
        raise ValueError("a path does not rise from 0 to 1")


@dataclass(frozen=True)
class PlannedUse:
    """How the plan used one total."""

    count: float = 0.0  # the people whose offers change it,
    size: float = 0.0  # and by how much each does on average
    # With arrivals: the places in the run's period, from 0 to 1, between which it used equal parts.
    path: list[float] = field(default_factory=list)
    ratio: float | None = None  # as in `PaymentDoubt`, if it has its own

    def __post_init__(self) -> None:
        _check_path(self.path)
        if min(self.count, self.size, self.ratio or 0.0) < 0:
            raise ValueError("a planned use is negative")


@dataclass(frozen=True, kw_only=True)
class PlannedLimit:
    """One of the run's limits. It knows its totals by the numbers of the rule's charges."""

    name: str
    charge: int
    per: int | None  # below a ratio's line
    min: float | None
    max: float | None
    multipliers: dict[str, float]  # of "min" and "max", which the charges' prices hold already
    use: PlannedUse
    # If it has any, it holds for each new value of these columns: on options that pass no `known`.
    each: list[str] = field(default_factory=list)
    known: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class PlannedGroup:
    """One group's budget."""

    floor: float | None
    cap: float | None
    use: PlannedUse


@dataclass(frozen=True)
class RunPeriod:
    """When the run's individuals came. Times are in seconds since 1970."""

    first: float
    last: float
    clock: str
    arrivals: list[float]  # a path, as in `PlannedUse`

    def __post_init__(self) -> None:
        _check_path(self.arrivals)
        if self.clock not in CLOCKS or not self.first < self.last or not self.arrivals:
            raise ValueError("the run's period is out of range")


@dataclass(frozen=True)
class PaymentDoubt:
    """How real payments may differ from the predicted ones."""

    risk: float  # that a cap may be passed
    ratio: float = 1.0  # real over predicted, as an evaluation measured it,
    error: float = 0.0  # and its standard error
    dispersion: float = 0.0  # without chances: a payment's variance over its mean

    def __post_init__(self) -> None:
        if not 0 <= self.risk < 1 or self.ratio <= 0 or min(self.error, self.dispersion) < 0:
            raise ValueError("the doubt of payments is out of range")


@dataclass(frozen=True, kw_only=True)
class PacingPlan:
    """The key `plan` of a policy."""

    budget: float | None = None
    least_efficiency: float = 0.0  # from the run's `max_price`
    spend: PlannedUse = field(default_factory=PlannedUse)
    limits: list[PlannedLimit] = field(default_factory=list)
    groups: dict[str, PlannedGroup] = field(default_factory=dict)
    period: RunPeriod | None = None
    doubt: PaymentDoubt | None = None  # None where every cost is certain
