"""The welfare curve: the steps in one global order, with its running totals."""

from collections.abc import Mapping
from dataclasses import dataclass

from persincent_spark.allocation.columns import GAINED, NEXT, RANK, SPENT, step_order, tie_keys
from persincent_spark.allocation.grids import Grids
from persincent_spark.allocation.rounding import Rounding
from persincent_spark.engines.base import STEP, Frame, Ordered
from persincent_spark.engines.expressions import Expr, Order, col
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.spelling import spell


@dataclass(frozen=True)
class Curve:
    """Everything that the greedy needs to answer for any budget."""

    starts: Frame  # an allocation with no step taken, and NEXT
    ordered: Ordered  # an allocation row for each step, its efficiency, RANK, NEXT and totals
    origin: Mapping[str, int]  # the running totals before the first step
    grids: Grids
    rounding: Rounding
    kept_to: float | None = None  # if `ordered` is only the head: the spend that it covers
    steps: Frame | None = None  # all, fresh from the hulls: cheaper to filter than `ordered`

    def past_its_end(self) -> InputError:
        """The error for a question that the head of a curve cannot answer."""
        return InputError(
            f"this run keeps the curve only up to a spend of {self.kept_to:.15g}, and the answer "
            f"lies past it: solve again with a larger {spell('curve_to')}, or without it"
        )

    @property
    def columns(self) -> list[str]:
        """Names of the allocation's columns."""
        keys = NEXT, *tie_keys(self.grids.terms)
        return [name for name in self.starts.schema.names if name not in keys]

    @property
    def order(self) -> Order:
        """The order of the steps."""
        return step_order(self.grids.terms)

    @property
    def any_order(self) -> Frame:
        """The steps, in whichever form is cheaper to filter."""
        return self.ordered.frame if self.steps is None else self.steps

    def stored(self) -> Frame:
        """The columns of `curve/`."""
        frame = self.ordered.frame
        first = [STEP, "individual", "alternative", "efficiency", "incentive", "gain"]
        first += [role for role in ("weight", "group") if role in self.columns]
        totals = {
            "spent": in_user_units(col(SPENT), self.grids.spent),
            "welfare_gain": in_user_units(col(GAINED), self.grids.gained),
        }
        rest = [*self.columns, RANK, NEXT, *tie_keys(self.grids.terms), *self.origin]
        return frame.select({n: col(n) for n in first} | totals | {n: col(n) for n in rest})

    def shown(self) -> Frame:
        """The curve as users see it."""
        stored = self.stored()
        names = stored.schema.names
        return stored.select(names[: names.index("welfare_gain") + 1])


def in_user_units(units: Expr, grid: Grid) -> Expr:
    """A column of grid units, converted to the input's units."""
    return units / grid.power if grid.decimals >= 0 else units.as_float() * grid.power
