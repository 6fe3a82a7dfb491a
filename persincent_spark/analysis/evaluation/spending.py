"""What was really paid: the measured spend, its error, and the cost of each unit gained."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from persincent_spark.analysis.evaluation.summary import MeasuredOffer
from persincent_spark.display import Z_95, counted, listed
from persincent_spark.errors import InputError
from persincent_spark.kernels.inference import Resamples, ratio_interval
from persincent_spark.kernels.segments import Floats


@dataclass(frozen=True)
class SpendByFold:
    """Totals with a row for each fold, and a column for each of some plans or offers."""

    predicted: Floats
    measured: Floats
    fixed: Floats  # the part of both that is certain

    def _deviations(self, resamples: Resamples) -> Floats:
        """How far each replicate's spend is off, for the same predicted spend.

        What the customers at hand are predicted to cost is known, so it adds no error.
        """
        predicted, measured = self.predicted - self.fixed, self.measured - self.fixed
        in_all = predicted.sum(axis=0)
        ratio = np.divide(measured.sum(axis=0), in_all, np.zeros_like(in_all), where=in_all != 0)
        return resamples.totals(measured - ratio * predicted)

    def errors(self, resamples: Resamples) -> Floats:
        """The standard error of each column's measured spend."""
        return resamples.error(self._deviations(resamples))

    def keys(self, resamples: Resamples, gain: float, replicates: Floats) -> dict[str, Any]:
        """The summary's, for one plan with this measured gain and these replicates of it."""
        spend = float(self.measured.sum())
        deviations = self._deviations(resamples)[:, 0]
        keys: dict[str, Any] = {
            "measured_spend": spend,
            "spend_standard_error": float(resamples.error(deviations)),
        }
        if gain > 0:
            covariance = resamples.covariance(deviations, replicates)
            keys["cost_per_unit"] = spend / gain
            keys["cost_per_unit_interval"] = ratio_interval(spend, gain, covariance, Z_95)
        return keys

    def offers(self, resamples: Resamples, names: list[str]) -> list[MeasuredOffer]:
        """For columns that are the alternatives of these names. Fixed costs are left out."""
        predicted = (self.predicted - self.fixed).sum(axis=0).tolist()
        measured = (self.measured - self.fixed).sum(axis=0).tolist()
        figures = zip(names, predicted, measured, self.errors(resamples).tolist(), strict=True)
        return [MeasuredOffer(*each) for each in figures if each[1] or each[2]]

    def pooled(self) -> "SpendByFold":
        """With all the columns in one."""
        totals: Mapping[str, Floats] = vars(self)
        return SpendByFold(**{n: each.sum(axis=1, keepdims=True) for n, each in totals.items()})


def paid_without_offer(header: str, count: int, first: list[Any]) -> InputError:
    """The error for so many payments that no offer explains. `first` has some of their ids."""
    more = ", ..." if count > len(first) else ""
    return InputError(
        f"the column {header!r} has a payment to {counted(count, 'customer')} with no offer "
        f"({listed(first)}{more}). It must hold only what this campaign's offers paid: write 0 "
        "for any other discount"
    )
