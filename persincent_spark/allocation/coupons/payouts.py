"""What an allocation off the curve will really use of the budget and of each cap: one pass."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.columns import SPENT
from persincent_spark.allocation.coupons.caps import is_of_some_customers
from persincent_spark.allocation.coupons.forecast import Forecast
from persincent_spark.allocation.coupons.measured import Measurements, PartRatio
from persincent_spark.allocation.curve import Cut, last_point_within
from persincent_spark.allocation.exact_totals import paid
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.limits.measures import NamedValues, RowValues, Tally, Usage
from persincent_spark.allocation.solution import Solution
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.payments import Payment, Payout, central_moments, is_lumpy
from persincent_spark.kernels.segments import Floats, Ints, Segments
from persincent_spark.kernels.spend import LARGE_RECORDS
from persincent_spark.progress import stage
from persincent_spark.tables.checks import REDEMPTION, Batch
from persincent_spark.tables.limit_columns import FILTER, as_filter_text

_POWERS = {"people": 0, "variance": 2, "third": 3}  # of the face value, in each amount
_POWERS |= dict.fromkeys(("predicted", "mean", "drift", "pulled", "most"), 1)


class Use(NamedTuple):
    """What a plan uses of one cap."""

    predicted: float  # as the solvers count it
    payout: Payout


def point_of(forecast: Forecast, solution: Solution) -> Cut:
    """The point of the curve that spends as much. Its ratios are taken for the solution's."""
    curve = forecast.curve.as_if_whole()
    return last_point_within(curve, SPENT, curve.grids.spent.at_most(solution.totals.spent))


@dataclass(frozen=True)
class _Sums:
    """Totals by tally, in grid units, and the payments of the largest variance in each."""

    totals: Mapping[str, Ints]
    large: Floats  # a row for each: its tally, then a `Payment`

    def __add__(self, other: "_Sums") -> "_Sums":
        totals = {name: each + other.totals[name] for name, each in self.totals.items()}
        return _Sums(totals, _largest(np.vstack([self.large, other.large])))


def _largest(payments: Floats) -> Floats:
    tally, face, chance, people = payments.T
    variance, _ = central_moments(face, chance)
    payments = payments[np.lexsort((people, chance, face, -variance, tally))]
    own = Segments.of(payments[:, 0])
    return payments[np.arange(own.rows) - own.spread(own.starts) < LARGE_RECORDS]


@dataclass(frozen=True)
class _Adder:
    """The kernel, for the input's rows that are paid. A tally is of `spend` or else of uses."""

    tallies: Sequence[Tally]
    grids: Mapping[tuple[str, str], Grid]  # by measure and amount
    ratio: float  # before any factor
    error: float  # in proportion
    measured: Measurements | None
    mean_factor: float  # of the plan's offers

    def _kind(self, tally: Tally) -> tuple[str, bool, bool]:
        """Its measure, and whether it takes the factors of the offers, and those of the groups.

        A group's own factor already has what sets its offers apart from everyone's.
        """
        by_group = bool(self.measured and self.measured.by_group) and is_of_some_customers(tally)
        return tally.measure, not by_group or "alternative" in dict(tally.where), by_group

    def _ratios(self, batch: Batch, by_offer: bool, by_group: bool) -> tuple[Floats, Floats]:
        """Each row's ratio and error: its own offer's and group's, where those were measured."""
        start = self.ratio if by_offer else self.ratio * self.mean_factor
        ratio, error = (np.full(len(batch.table), each) for each in (start, self.error))
        parts: list[tuple[Any, Iterable[PartRatio]]] = []
        if self.measured and by_offer:
            parts.append((batch.name, map(self.measured.of_offer, batch.names.to_pylist())))
        if self.measured and by_group:
            codes, names = arrays.ranked(as_filter_text(batch.table["group"]))
            known = self.measured.by_group
            parts.append((codes, (known.get(n or "", PartRatio()) for n in names.to_pylist())))
        for places, found in parts:
            factor, own = np.array([(each.factor, each.error) for each in found]).take(places, 0).T
            ratio, error = ratio * factor, np.maximum(error, own)
        return ratio, error

    def _below_mean(self, batch: Batch, predicted: Floats) -> Floats:
        """How far each chance lies below its offer's mean in the evaluation, if that is known."""
        if self.measured is None:
            return np.zeros_like(predicted)
        means = [self.measured.of_offer(name).chance for name in batch.names.to_pylist()]
        below = np.array(means, dtype=np.float64).take(batch.name) - predicted
        return np.where(predicted > 0, np.nan_to_num(below), 0.0)

    def __call__(self, table: pa.Table) -> _Sums:
        batch = Batch.of(table)
        ones = np.ones(len(table))
        weight = batch.values("weight") if batch.has_weights else ones
        predicted = batch.values(REDEMPTION) if batch.has(REDEMPTION) else ones
        below_mean = self._below_mean(batch, predicted)
        pull = self.measured.pull if self.measured else 0.0
        rows = np.arange(len(table))

        totals = {name: np.zeros(len(self.tallies), dtype=np.int64) for name in _POWERS}
        large = []
        kinds = list(map(self._kind, self.tallies))
        for kind in dict.fromkeys(kinds):
            measure, by_offer, by_group = kind
            ratio, error = self._ratios(batch, by_offer, by_group)
            used = np.maximum(ratio * predicted + pull * below_mean, 0.0)
            chance = np.minimum(used, 1.0) if batch.has(REDEMPTION) else ones
            face = batch.values("incentive") if measure == "spend" else ones
            mean = face * used if measure == "spend" else chance
            variance, third = central_moments(face, chance)
            amounts = {
                "people": ones,
                "predicted": face * predicted,
                "mean": mean,
                "drift": np.abs(mean) * error,
                "pulled": face * below_mean,
                "most": face * (predicted > 0),
                "variance": variance,
                "third": third,
            }
            units = {n: self.grids[measure, n].units(each * weight) for n, each in amounts.items()}
            numbers = np.flatnonzero([each == kind for each in kinds])
            marked = [Tally("marked", self.tallies[at].where) for at in numbers.tolist()]
            codes, _ = NamedValues(marked).encode(batch)
            values = RowValues(rows, rows, rows, rows, {"marked": np.ones_like(rows)})
            for row, tally, _ in Usage.of(marked, values, codes).entries(rows):
                for name, each in units.items():
                    np.add.at(totals[name], numbers[tally], each[row])
                payments = np.column_stack([numbers[tally], face[row], chance[row], weight[row]])
                large.append(payments[variance[row] > 0])
        return _Sums(totals, _largest(np.vstack(large)))


def uses_of(
    forecast: Forecast, instance: Instance, solution: Solution, tallies: Sequence[Tally]
) -> list[Use]:
    """For each tally of `spend` or of redemptions."""
    grids, measured = instance.grids, forecast.measured
    point = point_of(forecast, solution)
    ratio, error = forecast.spend_ratio(point)
    by_alternative = measured.by_alternative if measured else {}
    # The error of a total over all alternatives comes from theirs, which are independent.
    parts = [Tally.of("spend", {"alternative": [name]}) for name in _as_filters(by_alternative)]
    asked = [*tallies, *parts]
    faces = {
        each.measure: forecast.largest_face if each.measure == "spend" else 1.0 for each in asked
    }
    base, mean_factor = ratio, 1.0
    if measured and (carried := measured.carried):
        base /= carried.at(point.efficiency, carried.mix)
        mean_factor = carried.at(point.efficiency, carried.offers)
    scale = solution.totals.people_shifted * max(1.0, 3 * base)
    for ratios in (by_alternative, measured.by_group if measured else {}):
        scale *= max([1.0, *(each.factor for each in ratios.values())])
    by_amount = {
        (measure, name): _grid_for(face**power * scale)
        for measure, face in faces.items()
        for name, power in _POWERS.items()
    }
    adder = _Adder(asked, by_amount, base, error / ratio, measured, mean_factor)
    with stage("finding the risks of the caps"):
        sums = _paid_rows(instance, solution).fold(adder, _Sums.__add__)

    def total(at: int, name: str) -> float:
        units = 0 if sums is None else int(sums.totals[name][at])
        return by_amount[asked[at].measure, name].value(units)

    of_parts = [total(at, "drift") for at in range(len(tallies), len(asked))]
    independence = math.hypot(*of_parts) / math.fsum(of_parts) if any(of_parts) else 1.0
    uses = []
    for at, tally in enumerate(tallies):
        mean, variance, most = (total(at, name) for name in ("mean", "variance", "most"))
        fixed = (grids.terms.fixed_cost or 0.0) if tally.measure == "spend" else 0.0
        drift = total(at, "drift") * (1.0 if tally.where else independence)
        drift = math.hypot(drift, total(at, "pulled") * (measured.pull_error if measured else 0.0))
        large = []
        if not grids.has_redemption:
            variance = forecast.unexplained_variance(point, mean)
        if mean and (not grids.has_redemption or mean > most * (1 + 1e-9)):
            most = math.inf
        elif sums is not None and is_lumpy(variance, faces[tally.measure]):
            large = [Payment(*row) for row in sums.large[sums.large[:, 0] == at, 1:].tolist()]
        payout = Payout(
            certain=fixed * total(at, "people"),
            mean=mean,
            variance=variance,
            third=total(at, "third"),
            most=most,
            error=max(drift / abs(mean), error / ratio) if mean else 0.0,
            large=large,
        )
        uses.append(Use(payout.certain + total(at, "predicted"), payout))
    return uses


def _grid_for(total: float) -> Grid:
    """With no more digits than a float of that size has, so that 0.1 and 0.2 make 0.3."""
    return Grid.fit(total) if 1e-90 < total < 1e90 else Grid.for_total(total)


def _as_filters(names: Collection[str]) -> list[str]:
    texts: list[str] = as_filter_text(pa.array(list(names), pa.string())).to_pylist()
    return list(dict.fromkeys(texts))


def _paid_rows(instance: Instance, solution: Solution) -> Frame:
    """The allocation's, with the input's columns that limits filter on."""
    names = ["individual", "alternative", "incentive", "weight", "group"]
    if instance.grids.has_redemption:
        names.append(REDEMPTION)
    allocation = paid(solution.allocation)
    offers = allocation.select(name for name in names if name in allocation.schema.names)
    rows, keys = instance.rows.frame, ["individual", "alternative"]
    filters = [name for name in rows.schema.names if name.startswith(FILTER)]
    return offers.join(rows.select([*keys, *filters]), keys, "inner") if filters else offers
