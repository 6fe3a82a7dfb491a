"""Noticing huge stand-ins for "unavailable", such as -1e9, which would coarsen everyone's grid."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.tables.checks import label

HUGE = 1e5  # both a least size, and a least ratio to the values that it dwarfs
HEAVIEST = 1e12


def refuse_absurd(largest: Mapping[str, float], roles: Mapping[str, str]) -> None:
    for role, size in largest.items():
        if role == "weight" and size > HEAVIEST:
            raise InputError(f"{label(role, roles)} reaches {size:g}; the limit is {HEAVIEST:g}")
        if size > LARGEST_AMOUNT:
            raise InputError(
                f"{label(role, roles)} reaches {size:g} in size; the limit is {LARGEST_AMOUNT:g}. "
                + _advice(size)
            )


def _advice(size: float) -> str:
    return (
        'If such values stand for "unavailable", remove their rows, mark them in a column '
        f"`available`, or pass --unavailable-beyond {size / 10:.0e}"
    )


def count_blurred(role: str, values: Floats, largest: float, grid: Grid) -> Counter[str]:
    """Count the values that are dwarfed and lose digits for it, and those in between."""
    if largest < HUGE:
        return Counter()
    size = np.abs(values)
    dwarfed = size < largest / HUGE
    units = grid.scaled(size[dwarfed])
    blurred = np.abs(units - np.rint(units)) > units * 1e-9
    between = ~dwarfed & (size < largest / 10)
    return Counter({f"blurred {role}": int(blurred.sum()), f"between {role}": int(between.sum())})


def judge(
    role: str, name: str, counts: Counter[str], largest: float, grid: Grid, rows: int
) -> None:
    """Refuse values that stand far apart from all the rest, if the rest pay for it."""
    blurred = counts[f"blurred {role}"]
    message = (
        f"{name} reaches {largest:g} in size, so {blurred:,} much smaller values lose digits: "
        f"they are rounded to 1e{-grid.decimals}. {_advice(largest)}"
    )
    if blurred and not counts[f"between {role}"]:
        raise InputError(message)
    if blurred * 100 > rows:
        warn(message)
