"""Checks of magnitudes: limits, and codes such as -1e9 for "unavailable"."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from persincent_spark.errors import InputError, warn
from persincent_spark.kernels import backend
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Floats
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import label

HEAVIEST = 1e12  # for offers, whose totals are not scaled to the weights
FAR = 1e5  # times the next value
FEW_UNITS = 100  # a value of fewer grid units keeps under three digits


def looks_like_code(size: float) -> bool:
    """Whether it is a size that programs write for "none": 1e9, 999999999 or the largest float."""
    return size >= 1e20 or (size > 9.9e8 and bool(re.fullmatch(r"10*|9+", f"{size:.0f}")))


def _if_code(size: float) -> str:
    beyond = spell("unavailable_beyond", float(f"{min(size / 10, 1e30):.0e}"))
    return (
        'If it is a code for "unavailable", mark such rows in a column `available`, '
        f"or pass {beyond}"
    )


def refuse_out_of_range(largest: Mapping[str, float], roles: Mapping[str, str]) -> None:
    """Refuse a column whose largest magnitude passes the limit."""
    for role, size in largest.items():
        if size > LARGEST_AMOUNT and not role.startswith("total"):
            advice = "" if role == "weight" else f". {_if_code(size)}"
            limit = f"the limit is {LARGEST_AMOUNT:g}"
            raise InputError(f"{label(role, roles)} reaches {size:g} in size; {limit}{advice}")


def count_magnitudes(role: str, values: Floats, largest: float, grid: Grid) -> Counter[str]:
    """Count what `check_magnitudes` needs of one batch."""
    limit, lost = FEW_UNITS * float(grid.unit), 0
    if loops := backend.compiled():
        nonzero, small = loops.count_small(values, limit)
    else:
        nonzero = int(np.count_nonzero(values != 0))
        small = np.count_nonzero(np.abs(values) < limit) - (len(values) - nonzero)
    if small:
        lost = int(np.count_nonzero(grid.is_rounded(values[np.abs(values) < limit])))
    counts = Counter({f"nonzero {role}": nonzero, f"lost {role}": lost})
    if looks_like_code(largest):
        size = np.abs(values)
        counts[f"near {role}"] = int(np.count_nonzero((size >= largest / FAR) & (size < largest)))
        lure = -largest if role == "cost" else largest
        counts[f"luring {role}"] = int(np.count_nonzero(values == lure))
        counts[f"ordinary {role}"] = int(np.count_nonzero(size[size < largest]))
    return counts


def check_magnitudes(
    role: str, roles: Mapping[str, str], counts: Counter[str], largest: float, grid: Grid
) -> None:
    """Refuse a column most of whose values the grid would erase, or whose likely code would count.

    Gains that small cannot matter beside real large ones, so welfare is refused only for a code.
    """
    name, lost, is_code = label(role, roles), counts[f"lost {role}"], looks_like_code(largest)
    others = counts[f"ordinary {role}" if is_code else f"nonzero {role}"]
    if 2 * lost > others and (is_code or role in ("utility", "cost")):
        advice = _if_code(largest) if is_code else "Are they all in the same unit?"
        raise InputError(
            f"{name} reaches {largest:g} in size, and beside that {lost:,} much smaller values "
            f"would keep under three digits. {advice}"
        )
    if not is_code or not others or counts[f"near {role}"]:
        return
    problem = f"{name} reaches {largest:g} in size, far beyond the rest"
    # A code in `social` alone may stand on someone's default, and leaving that would gain it all.
    if counts[f"luring {role}"] or (role == "social" and not counts["ordinary utility"]):
        raise InputError(f"{problem}, and would decide the result. {_if_code(largest)}")
    warn(f"{problem}, and is taken as a real value. {_if_code(largest)}")
