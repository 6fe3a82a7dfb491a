"""What a pacer is asked to keep: a budget and other bounds, over a count or a period."""

import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from persincent_spark.documents import typed
from persincent_spark.errors import InputError, require_count, require_number
from persincent_spark.serving.pacing.accounts import FIRST_STEP, LEAST_STEP
from persincent_spark.serving.pacing.bounds import MinMax, bounds_of, paced_bounds
from persincent_spark.serving.pacing.plan import PacingPlan
from persincent_spark.serving.pacing.schedule import Moment, Period

MOST_ARRIVALS = 10**15
LARGEST_BUDGET = 1e100


@dataclass(frozen=True, kw_only=True)
class PacerTerms:
    """It has `arrivals`, or else a `period`."""

    budget: float
    arrivals: int | None
    period: Period | None
    bounds: dict[str, MinMax]  # by name, in the order of the plan
    least_step: float = LEAST_STEP  # of its prices. A pacer keeps the one that it began with

    def __post_init__(self) -> None:
        if require_number("budget", self.budget) > LARGEST_BUDGET:
            raise InputError(f"budget must be at most {LARGEST_BUDGET:g}, not {self.budget:g}")
        if (self.arrivals is None) == (self.period is None):
            raise InputError(
                "a pacer goes by count or by the clock: give arrivals, or start and end"
            )
        if self.arrivals is not None:
            require_count("arrivals", self.arrivals, least=1, most=MOST_ARRIVALS)
        if not 0 < self.least_step <= FIRST_STEP:
            raise ValueError("its step is out of range")

    @classmethod
    def of(
        cls,
        plan: PacingPlan,
        budget: float,
        arrivals: int | None,
        start: Moment | None,
        end: Moment | None,
        limits: Any,
    ) -> "PacerTerms":
        """From the arguments of `Policy.paced`."""
        budget = require_number("budget", budget)
        if (start is None) != (end is None):
            raise InputError("give both start and end")
        return cls(
            budget=budget,
            arrivals=None if arrivals is None else require_count("arrivals", arrivals, least=1),
            period=None if start is None or end is None else Period.of(start, end),
            bounds=paced_bounds(plan, budget, {} if limits is None else limits),
        )

    def progress(self, moment: float | None, arrived: int) -> float:
        """The share of the period that has passed with one more arrival. A count can pass 1."""
        if self.period is not None:
            return self.period.progress(time.time() if moment is None else moment)
        assert self.arrivals is not None
        return (arrived + 1) / self.arrivals

    def first_difference(self, other: "PacerTerms") -> str | None:
        """What these terms have, where the `other` ones differ: for a message."""
        if self.budget != other.budget:
            return f"a budget of {self.budget:.15g}, not {other.budget:.15g}"
        if (self.arrivals, self.period) != (other.arrivals, other.period):
            return f"{self.span}, not {other.span}"
        for name, own in self.bounds.items():
            if own != other.bounds[name]:
                return f"other limits: {name!r} is {tuple(own)}, not {tuple(other.bounds[name])}"
        return None

    @property
    def span(self) -> str:
        """Its count or its period, in words."""
        if self.period is None:
            return f"{self.arrivals:,} arrivals"
        period = self.period
        return f"the period {period.text(period.start)} to {period.text(period.end)}"

    def to_dict(self) -> dict[str, Any]:
        """Its keys of a pacer's file."""
        return {
            "budget": self.budget,
            "arrivals": self.arrivals,
            "period": None if self.period is None else asdict(self.period),
            "limits": {name: list(each) for name, each in self.bounds.items()},
            "least_step": self.least_step,
        }

    @classmethod
    def from_dict(cls, plan: PacingPlan, values: Mapping[str, Any]) -> "PacerTerms":
        """The reverse of `to_dict`."""
        limits = typed(dict[str, list[float | None]], values["limits"], "limits")
        bounds = {name: MinMax(*limits[name]) for name in bounds_of(plan)}
        if MinMax(None, None) in bounds.values():
            raise ValueError("a limit has no bound")
        return cls(
            budget=typed(float, values["budget"], "budget"),
            arrivals=typed(int | None, values["arrivals"], "arrivals"),
            period=typed(Period | None, values["period"], "period"),
            bounds=bounds,
            least_step=typed(float, values["least_step"], "least_step"),
        )
