"""The appraisal of a round's offers, with the range of each part.

Every part is a sum over records of a value that depends on the row on which each ends. So their
covariances are sums too, and the model's error shifts any mix of them as it does the spend.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from itertools import combinations_with_replacement
from operator import add
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.appraisal import Appraisal
from persincent_spark.display import Z_95
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.acceptance import total
from persincent_spark.kernels.grid import Grid, add_by_place, exact_sum
from persincent_spark.kernels.models.surplus import surplus
from persincent_spark.kernels.segments import Floats
from persincent_spark.kernels.spend import Drift, Spend
from persincent_spark.offers.assessor import sensitivity_of
from persincent_spark.offers.columns import with_incentives
from persincent_spark.offers.error import ModelError
from persincent_spark.offers.planning import RoundOffers, RoundPlan
from persincent_spark.offers.priced_blocks import BlockOffers
from persincent_spark.offers.pricer import PricedBatch, Pricer
from persincent_spark.offers.search import even_sample
from persincent_spark.offers.traffic.columns import LOAD, of_facility
from persincent_spark.progress import stage

SPEND, GAIN, SURPLUS, TIME, DEADWEIGHT = np.eye(5)  # each picks one part of a mix
_PAIRS = list(combinations_with_replacement(range(4), 2))  # of the parts that are ever mixed
MOST_DOUBLINGS, HALVINGS = 8, 30  # in the search for the end of a ratio's range


class Benefits(NamedTuple):
    """What a block's people gain for themselves, in the user's money."""

    surplus: Floats  # by row, if she ends there: beyond her best unpaid choice at the new delays
    variance: Floats  # by column: what is left of that, given the row
    time: Floats  # by column: what the new delays alone would gain her


def benefits_of(offers: BlockOffers, grid: Grid) -> Benefits:
    """Per person, over all periods."""
    block = offers.block
    scale = grid.values(np.broadcast_to(block.rules.scale, block.lot.shape))
    in_all = surplus(block.responders, offers.added, offers.chance)
    time = np.zeros(len(scale))
    if np.any(block.time_saved):
        unpaid = block.offered(np.zeros_like(offers.amount))
        time = total(unpaid.chance * surplus(block.responders, unpaid.added, unpaid.chance).by_row)
    return Benefits((in_all.by_row - time) * scale, in_all.variance * scale**2, time * scale)


class _Outcomes(NamedTuple):
    """A block's outcomes: a move to each row, and then being on each row without a move."""

    chance: Floats
    parts: Floats  # by part: its value for one person. Time counts only for how it varies
    variance: Floats  # by part and column: what is left of it, given the outcome
    time: Floats  # by column: the mean time savings


def _outcomes(batch: PricedBatch, offers: BlockOffers, external: Floats | None) -> _Outcomes:
    block, pricer = offers.block, batch.pricer
    own = benefits_of(offers, pricer.grid)
    expected_gain, unmoved = offers.outcome()
    nothing = np.zeros_like(offers.chance)
    unmoved = nothing if unmoved is None else np.minimum(unmoved, offers.chance)
    moved = offers.chance - unmoved
    cost = pricer.grid.values(offers.cost)

    if_unmoved = pricer.grid.values(offers.added * block.rules.scale) - own.time
    of_movers = offers.chance * own.surplus - unmoved * if_unmoved
    if_moved = np.divide(of_movers, moved, out=own.surplus.copy(), where=moved > 1e-9 * unmoved)
    explained = total(
        moved * if_moved**2 + unmoved * if_unmoved**2 - offers.chance * own.surplus**2
    )
    variance = np.zeros((len(SPEND), len(expected_gain)))
    variance[SURPLUS > 0] = np.maximum(own.variance - explained, 0.0)

    gain = block.lasting_gain
    if pricer.turnover:  # some move from another alternative than the one that was surveyed
        movers = total(moved)
        origin = (total(moved * block.gain) - expected_gain) / np.maximum(movers, 1e-12)
        spread = pricer.turnover * total(block.surveyed.shares() * block.gain**2) - origin**2
        gain = gain - origin
        variance[GAIN > 0] = movers * np.maximum(spread, 0.0)

    time = nothing
    if external is not None and block.all_moves:
        to_others = of_facility(batch.table, external) * arrays.to_numpy(batch.table[LOAD])
        time = to_others.take(block.rows) * pricer.rules.periods
        time = total(time * block.all_moves.is_default) - time
    moving = [cost, gain, if_moved, time, nothing]
    staying = [cost, nothing, if_unmoved, nothing, cost]
    parts = np.concatenate([moving, staying], axis=1)
    return _Outcomes(np.concatenate([moved, unmoved]), parts, variance, own.time)


@dataclass(frozen=True)
class _Sums:
    """`surplus` and `deadweight` hold their totals where a `Spend` has the gain."""

    surplus: Spend
    deadweight: Spend
    time: Fraction
    covariances: list[Fraction]  # of each of `_PAIRS`

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.surplus + other.surplus,
            self.deadweight + other.deadweight,
            self.time + other.time,
            add_by_place(self.covariances, other.covariances),
        )


_NOTHING = _Sums(Spend(), Spend(), Fraction(), [Fraction() for _ in _PAIRS])


def _block_sums(batch: PricedBatch, external: Floats | None, offers: BlockOffers) -> _Sums:
    block = offers.block
    weight = block.prospects.weight
    chance, parts, variance, time = _outcomes(batch, offers, external)
    means = [total(chance * each) for each in parts]
    squared = weight * block.people  # the factor on a variance
    covariances = []
    for one, other in _PAIRS:
        each = total(chance * parts[one] * parts[other]) - means[one] * means[other]
        covariances.append(exact_sum((each + variance[one] if one == other else each) * squared))

    def as_gain(part: Floats) -> Spend:
        at = int(part.argmax())
        found = Spend.gaining(means[at] * weight, parts[at] * weight, chance, block.copies)
        return found + Spend(gain_variance=exact_sum(variance[at] * squared))

    # At the most, she takes her largest offer and gives up nothing.
    most = batch.pricer.grid.values(offers.amount.max(axis=0)) * block.people
    of_surplus = replace(as_gain(SURPLUS), most_gain=exact_sum(most))
    return _Sums(of_surplus, as_gain(DEADWEIGHT), exact_sum(time * block.people), covariances)


def _sums(pricer: Pricer, external: Floats | None, rows: pa.Table) -> _Sums:
    batch = PricedBatch(pricer, rows)
    return sum((_block_sums(batch, external, each) for each in batch.listed()), _NOTHING)


def _drifts(
    pricer: Pricer, error: ModelError | None, external: Floats | None, listed: Frame
) -> Callable[[Floats], Drift]:
    """How the model's error shifts any mix of the parts."""
    if error is None or not listed.count():
        return lambda mix: Drift()
    batch = PricedBatch(pricer, even_sample(listed))
    offers = batch.listed()
    parts = np.zeros((len(SPEND), len(batch.gain)))
    for each in offers:
        own, staying = np.split(_outcomes(batch, each, external).parts, 2, axis=1)
        if each.block.all_moves:  # what she gets on her default is no part of any response
            is_default = each.block.all_moves.is_default
            own = (own - (staying * is_default).sum(axis=1, keepdims=True)) * ~is_default
        parts[:, each.block.rows] = own
    found = sensitivity_of(error, batch, offers)
    stands_for = listed.count() / max(len(batch.gain), 1)

    def drift(mix: Floats) -> Drift:
        use = (mix[:, None] * parts).sum(axis=0)
        return found.of_spend(use).times(float(np.sum(np.abs(found.taken * use))) * stands_for)

    return drift


@dataclass(frozen=True)
class _Mixes:
    """The ranges of sums and ratios of the parts, which count as normal but for the drift."""

    means: Floats
    covariances: Floats  # by part and part
    drift: Callable[[Floats], Drift]

    def interval(self, mix: Floats) -> list[float]:
        variance = math.fsum((np.outer(mix, mix) * self.covariances).flat)
        drift = self.drift(mix)
        deviation = math.hypot(math.sqrt(max(variance, 0.0)), drift.deviation)
        middle = math.fsum(mix * self.means)
        bend = drift.bend * (Z_95 * drift.deviation / (deviation or 1.0)) ** 2
        low, high = middle + bend - Z_95 * deviation, middle + bend + Z_95 * deviation
        return [min(low, middle), max(high, middle)]

    def ratio_interval(self, above: Floats, below: Floats) -> list[float] | None:
        """Fieller's: the ratios r for which the range of above − r × below holds 0.

        None if `below` may well be 0, so that it has no end.
        """
        size = math.fsum(below * self.means)
        if size <= 0:
            return None
        ratio = math.fsum(above * self.means) / size
        low, high = self.interval(above - ratio * below)

        def is_inside(other: float) -> bool:
            least, most = self.interval(above - other * below)
            return least <= 0 <= most

        ends = [_last_inside(is_inside, ratio, side * (high - low) / size) for side in (-1, 1)]
        return None if None in ends else [end for end in ends if end is not None]


def _last_inside(is_inside: Callable[[float], bool], inside: float, step: float) -> float | None:
    if not step:
        return inside
    for _ in range(MOST_DOUBLINGS):
        if not is_inside(inside + step):
            break
        step *= 2
    else:
        return None
    for _ in range(HALVINGS):
        step /= 2
        if is_inside(inside + step):
            inside += step
    return inside


def appraise(plan: RoundPlan, made: RoundOffers) -> Appraisal | None:
    """None unless welfare has a value, and the round makes offers."""
    value = plan.campaign.value_of_welfare
    if value is None or not made.spend.offers:
        return None
    external = None
    if made.traffic:
        plan = plan.under(made.traffic.delays)
        external = np.array([each.external_cost for each in made.traffic.facilities])
    pricer = replace(plan.pricer, limits=None)
    with stage("appraising the offers"):
        listed = with_incentives(plan.candidates, made.offers).materialize()
        sums = listed.fold(partial(_sums, pricer, external), add, by="individual") or _NOTHING
        drift = _drifts(pricer, plan.error, external, listed)

    spend, unit = made.spend, pricer.grid.unit
    cost, gain, own = float(spend.mean * unit), float(spend.gain), float(sums.surplus.gain)
    time = float(sums.time)
    covariances = np.zeros((len(SPEND), len(SPEND)))
    for (one, other), each in zip(_PAIRS, sums.covariances, strict=True):
        covariances[one, other] = covariances[other, one] = float(each)
    mixes = _Mixes(np.array([cost, gain, own, time, 0.0]), covariances, drift)
    benefits = value * GAIN + SURPLUS + TIME
    intervals = {
        "value_of_gain": [value * end for end in spend.gain_interval()],
        "participant_surplus": list(
            replace(sums.surplus, gain_drift=drift(SURPLUS)).gain_interval()
        ),
        "time_savings": mixes.interval(TIME) if made.traffic else None,
        "spend": [float(Fraction(end) * unit) for end in spend.interval()],
        "net_benefit": mixes.interval(benefits - SPEND),
        "benefit_cost_ratio": mixes.ratio_interval(benefits, SPEND),
        "cost_per_unit": mixes.ratio_interval(SPEND, GAIN),
        "deadweight": list(replace(sums.deadweight, gain_drift=drift(DEADWEIGHT)).gain_interval()),
    }
    found = Appraisal.of(
        value, spend=cost, gain=gain, surplus=own, time_savings=time if made.traffic else None
    )
    return replace(
        found,
        deadweight=float(spend.deadweight * unit),
        intervals={name: ends for name, ends in intervals.items() if ends is not None},
    )
