"""Sums of floats without rounding, which therefore do not depend on order or on batches."""

from fractions import Fraction

import numpy as np

from persincent_spark.kernels.segments import Floats, Ints

_EXPONENTS = 4096
_LEAST = 1074  # no float's exponent is below minus this


def exact_sums(values: Floats, groups: Ints) -> dict[int, Fraction]:
    """The sum of the finite `values` in each group that has any."""
    fraction, exponent = np.frexp(values)
    digits = (fraction * 2.0**53).astype(np.int64)
    keys, place = np.unique(groups * _EXPONENTS + (exponent + _LEAST), return_inverse=True)
    high, low = np.zeros((2, len(keys)), dtype=np.int64)  # in halves, so that neither overflows
    np.add.at(high, place, digits >> 26)
    np.add.at(low, place, digits & (2**26 - 1))
    totals: dict[int, int] = {}
    for key, upper, lower in zip(keys.tolist(), high.tolist(), low.tolist(), strict=True):
        group, shift = divmod(key, _EXPONENTS)
        totals[group] = totals.get(group, 0) + (((upper << 26) + lower) << shift)
    return {group: Fraction(total, 2 ** (_LEAST + 53)) for group, total in totals.items()}
