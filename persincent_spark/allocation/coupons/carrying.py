"""Carrying what an evaluation found to be paid over to another curve.

Its ratio is that of its own mix of offers. Other terms or customers give another mix, and a smaller
budget picks those whose chances were predicted lowest, and so most often too low.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import NEXT
from persincent_spark.allocation.coupons.measured import CarriedOver, Measurements, PartRatio
from persincent_spark.allocation.curve import Curve
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.weighted_sums import weight_of
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.kernels.grid import add_counts, exact_sums, to_digits
from persincent_spark.kernels.segments import Floats
from persincent_spark.progress import stage
from persincent_spark.tables.checks import REDEMPTION

# Falling efficiencies, four to each halving. The mix is found at these, whatever the budget.
_LEVELS = np.ldexp(np.tile([1.75, 1.5, 1.25, 1.0], 160), np.repeat(np.arange(80, -80, -1), 4))
_AMOUNTS = ("predicted", "face")
LEAST_SHARE = 1e-4  # of the largest payments: a level with less takes the figures of the next
DIGITS = 6


def carried_over(measured: Measurements, curve: Curve) -> Measurements:
    """`measured`, with what it implies along this curve. It takes one pass over the steps."""
    if not measured.by_alternative:
        return measured
    with stage("carrying the evaluation over"):
        names, predicted, faces = _held_by_level(curve)
    planned = predicted - predicted[0] if curve.grids.terms.explore else predicted
    payments = planned.sum(axis=1)
    is_new = np.diff(planned, axis=0, prepend=0.0).any(axis=1)
    has_shares = (predicted >= 0).all(axis=1)  # negative costs may outweigh an offer's others
    kept = np.flatnonzero(is_new & has_shares & (payments > LEAST_SHARE * payments.max()))[::-1]
    if not len(kept):
        return measured
    levels, offers = _LEVELS[kept], [measured.of_offer(name) for name in names]
    ratio, error = np.array([measured.spend(level) for level in levels]).T
    mean, mix, mix_error = _mix(measured, offers, predicted[kept], faces[kept], ratio)

    if measured.own_efficiency is None:
        factor, error = mix, np.maximum(mix_error, error / ratio)
    else:
        # Its own curve already has its own changes of mix, so only the difference counts, at the
        # one point where its mix is known. For the part that differs, those changes are a doubt.
        shares = planned[kept] / payments[kept, None]
        held = np.array([np.interp(measured.own_efficiency, levels, each) for each in shares.T])
        here, here_error = _mean_factor(offers, held)
        own_offers = list(measured.by_alternative.values())
        _, own_error = _mean_factor(own_offers, np.array([each.share for each in own_offers]))
        widening = max(here_error / here / own_error, 1.0) if own_error else 1.0
        differing = max(1 - np.minimum(held, np.array([each.share for each in offers])).sum(), 0.0)
        doubt = differing * (ratio / measured.spend(measured.own_efficiency).value - 1)
        factor, error = np.full_like(mix, here), np.hypot(widening * error / ratio, doubt)

    def rounded(values: Floats) -> list[float]:
        return [to_digits(each, DIGITS) for each in values]

    carried = CarriedOver(levels.tolist(), *map(rounded, (mean, mix, factor, error)))
    return replace(measured, carried=carried)


def _mean_factor(offers: Sequence[PartRatio], shares: Floats) -> tuple[Floats, Floats]:
    """With its standard error. The last axis of `shares` is the offer."""
    factor, error = np.array([(each.factor, each.error) for each in offers]).T
    return (shares * factor).sum(axis=-1), np.sqrt(np.square(shares * factor * error).sum(axis=-1))


def _mix(
    measured: Measurements,
    offers: Sequence[PartRatio],
    predicted: Floats,
    faces: Floats,
    ratio: Floats,
) -> tuple[Floats, Floats, Floats]:
    """For each level: the mean factor; that with the chances' pull; and its error in proportion."""
    payments = predicted.sum(axis=1)
    mean, error = _mean_factor(offers, predicted / payments[:, None])
    chances = np.array([each.chance for each in offers], dtype=np.float64)
    below_mean = np.nansum(faces * chances - predicted, axis=1) / payments / ratio
    mix = np.maximum(mean + measured.pull * below_mean, mean / 2)
    return mean, mix, np.hypot(error, measured.pull_error * below_mean) / mix


def _held_by_level(curve: Curve) -> tuple[list[str], Floats, Floats]:
    """The offers, and for each level and offer the predicted payments and the face values."""

    def offers(rows: Frame, efficiency: Expr) -> Frame:
        face = col("incentive") * weight_of(rows)
        predicted = face * col(REDEMPTION) if curve.grids.has_redemption else face
        keys = {"alternative": col("alternative"), "from": efficiency, "until": col(NEXT)}
        return paid(rows).select(keys | {"predicted": predicted, "face": face})

    rows = offers(curve.starts, lit(float(_LEVELS[0])))
    rows = rows.union(offers(curve.any_order, col("efficiency")))
    changes = rows.fold(_changes_by_level, add_counts) or Counter()
    names = sorted({name for _, name, _ in changes})
    totals = np.zeros((len(_AMOUNTS), len(_LEVELS) + 1, len(names)), dtype=object)
    for (amount, name, level), change in changes.items():
        totals[_AMOUNTS.index(amount), level, names.index(name)] = change
    predicted, faces = totals.cumsum(axis=1)[:, :-1].astype(np.float64)
    return names, predicted, faces


def _changes_by_level(table: pa.Table) -> Counter[tuple[str, str, int]]:
    """An offer is held from the level of its own step, until that of her next. Sums are exact."""
    codes, distinct = arrays.ranked(table["alternative"])
    names, width = distinct.to_pylist(), len(_LEVELS) + 1
    ends = [np.searchsorted(-_LEVELS, -arrays.to_numpy(table[name])) for name in ("from", "until")]
    places = np.concatenate([codes.astype(np.int64) * width + each for each in ends])
    changes: dict[tuple[str, str, int], Any] = {}
    for amount in _AMOUNTS:
        values = arrays.to_numpy(table[amount])
        for place, change in exact_sums(np.r_[values, -values], places).items():
            changes[amount, names[place // width], place % width] = change
    return Counter(changes)
