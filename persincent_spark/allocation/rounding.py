"""What rounding the input to its grids can change, counted so that the bound covers it."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.grids import Grids
from persincent_spark.engines import arrays
from persincent_spark.kernels.grid import any_product_rounded, round_up
from persincent_spark.kernels.segments import Ints

NEGLIGIBLE = 1e-12  # of the gain: as little as the floats in a summary can tell
IMPRECISE = 1e-3  # of the spend or of the gain: enough to show in a total
OPTIMAL_WITHIN = 1e-6  # of the gain: a gap that only rounding leaves open


@dataclass(frozen=True)
class Rounding:
    """The most by which any allocation's true spend and gain can differ from those on the grids."""

    money: float = 0.0
    welfare: float = 0.0

    @classmethod
    def of(cls, counts: Counter[str], grids: Grids) -> "Rounding":
        """From the totals of `count_errors`."""
        return cls(
            grids.spent.value(counts["money error"]), grids.gained.value(counts["welfare error"])
        )

    def allowance(self, price: float) -> float:
        """How much welfare that is worth, at `price` units of welfare per unit of money."""
        return self.welfare + price * self.money


def widen(gap: Fraction, allowance: float, gain: float) -> dict[str, Any]:
    """`gap_bound` and `optimal`, from a gap on the grids and the allowance for rounding.

    `gain` is the size of gain beside which the allowance is judged.
    """
    counted = allowance if allowance > NEGLIGIBLE * abs(gain) else 0.0
    return {
        "gap_bound": float(gap) + counted,
        "optimal": not gap and counted <= OPTIMAL_WITHIN * abs(gain),
    }


def count_errors(choices: Choices) -> Counter[str]:
    """Each individual's largest errors, added up in units of `spent` and of `gained`."""
    batch, grids, people = choices.batch, choices.grids, choices.people
    roles = ("cost", "benefit") if choices.has_costs else ("utility", "social")
    everyone = np.arange(len(people))
    errors = Counter[str]()
    columns = zip(roles, (grids.money, grids.welfare), (choices.cost, choices.gain), strict=True)
    for name, (role, grid, units) in zip(("money", "welfare"), columns, strict=True):
        # An amount is the difference of two values, each rounded by half a unit at most.
        if role == "cost" and grids.has_redemption:  # one value, and its product with the chance
            rounded = np.ones(len(people), dtype=np.int64)
        else:
            rounded = grid.any_rounded(batch.values(role), people).astype(np.int64)
        error = int(choices.weighted(rounded, everyone, up=True).sum())
        if choices.weight is not None:
            error += _weight_errors(choices, choices.weight, units)
        errors[f"{name} error"] = error
    if errors["money error"] and not choices.has_costs:
        errors["welfare error"] += _tie_errors(choices)
    return errors


def _weight_errors(choices: Choices, weight: Ints, units: Ints) -> int:
    """From rounding the weights themselves, and their products with the amounts."""
    grids, people = choices.grids, choices.people
    products = any_product_rounded(units, people, weight, grids.factor)
    inexact = grids.weight.values(weight) != arrays.to_numpy(choices.batch.per_person("weight"))
    by_weight = grids.weighted(people.max(np.abs(units)), inexact.astype(np.int64), up=True)
    return int(products.sum()) + int(by_weight.sum())


def _tie_errors(choices: Choices) -> int:
    """From utilities that the grid cannot tell apart: gains may count from another default."""
    grids = choices.grids
    least = round_up(np.array([grids.margin]), grids.round_to)[0] + grids.fixed_cost
    tied = np.flatnonzero(choices.cost <= least)
    if len(tied) == len(choices.people):
        return 0
    utility, owners = choices.batch.values("utility"), choices.people.owner.take(tied)
    own = utility.take(choices.default.take(owners))
    better = utility.take(tied) - own > 2.0**-50 * np.abs(own)
    return int(choices.weighted(np.abs(choices.gain.take(tied)) * better, owners, up=True).sum())
