"""The columns that a run keeps beside the allocation's. They are part of the stored format."""

from persincent_spark.allocation.terms import Terms
from persincent_spark.engines.base import STEP
from persincent_spark.engines.expressions import Order, ascending
from persincent_spark.kernels.streams import MIXED

RANK = "_rank"  # her first step is 1
NEXT = "_next"  # the efficiency of her next step, or 0
TIE = "_tie"  # with a seed or mixed ids: her place among steps of equal efficiency
HOLDOUT = "holdout"
PROPENSITY = "propensity"  # the chance of the alternative that she got
ON_PLAN = "on_plan"  # with exploration: whether she got what the plan gives her
# With propensities, of each start: the plan gives it to her if the step of the efficiency
# PLAN_FROM is taken, and that of PLAN_UNTIL is not. Otherwise her propensity is OFF_PLAN.
PLAN_FROM, PLAN_UNTIL, OFF_PLAN = "_plan_from", "_plan_until", "_off_plan"
UNPAID = "unpaid_alternative"  # where a plan changes costs: her best there without an incentive
# Exact running totals: money and welfare on their grids, records and people off their default.
SPENT, GAINED, SHIFTED, PEOPLE = "_spent", "_gained", "_shifted", "_people"
# With redemption: the spend's variance and third central moment, and all the face values.
VARIANCE, THIRD, FACES = "_variance", "_third", "_faces"
MOMENTS = (VARIANCE, THIRD, FACES)


def tie_keys(terms: Terms) -> list[str]:
    """TIE, if the run has it."""
    return [TIE] if terms.seed is not None or terms.ids == MIXED else []


def plan_keys(terms: Terms) -> list[str]:
    """The columns of the starts that tell the propensities at any cut, if the run has those."""
    return [PLAN_FROM, PLAN_UNTIL, OFF_PLAN] if terms.propensities else []


def step_order(terms: Terms) -> Order:
    """The order of the curve."""
    return [("efficiency", "descending"), *ascending(*tie_keys(terms), "individual", RANK)]


def increment(total: str) -> str:
    """The column of what each step adds to a running total."""
    return f"{total}_by"


def working(name: str) -> str:
    """A column that is never stored, under a name that no user's column has."""
    return f"\0{name}"


_TOTALS = (SPENT, GAINED, SHIFTED, PEOPLE, *MOMENTS)
RESERVED = (
    STEP,
    "efficiency",
    "spent",
    "welfare_gain",
    RANK,
    NEXT,
    *_TOTALS,
    *map(increment, _TOTALS),
)
