"""What was really paid: the measured spend, its error, and the cost of each unit gained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from persincent_spark.analysis.evaluation.summary import (
    EvaluationSummary,
    MeasuredGroup,
    MeasuredOffer,
)
from persincent_spark.display import Z_95, counted, listed, number
from persincent_spark.errors import InputError
from persincent_spark.kernels.inference import Resamples, ratio_interval
from persincent_spark.kernels.segments import Floats
from persincent_spark.tables.checks import REDEMPTION

# Times the predicted payments.
FAR_OFF = 3
OTHER_UNIT = 20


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

    def added_to(
        self, groups: Sequence[MeasuredGroup], resamples: Resamples
    ) -> list[MeasuredGroup]:
        """For columns that are those groups."""
        spends, errors = self.measured.sum(axis=0).tolist(), self.errors(resamples).tolist()
        fixed = self.fixed.sum(axis=0).tolist()
        return [
            replace(
                each,
                measured_spend=spends[at],
                spend_standard_error=errors[at],
                fixed_costs=fixed[at],
            )
            for at, each in enumerate(groups)
        ]

    def pooled(self) -> "SpendByFold":
        """With all the columns in one."""
        totals: Mapping[str, Floats] = vars(self)
        return SpendByFold(**{n: each.sum(axis=1, keepdims=True) for n, each in totals.items()})


def refuse_flags(header: str, most_paid: float, largest_face: float) -> None:
    """A column that says whether an offer was used would pass for very small payments."""
    if most_paid == 1 and not 2 / 3 <= largest_face <= 1.5:
        raise InputError(
            f"the column {header!r} is at most 1, though offers are worth up to "
            f"{number(largest_face)}. It must hold the amount that was paid, and not whether an "
            "offer was used: multiply it by the face value"
        )


def doubts_of_spend(summary: EvaluationSummary) -> list[str]:
    """For payments that are surely far from the prediction. Face values rule some out."""
    fixed = summary.fixed_costs
    if summary.spend_interval is None or summary.spent <= fixed:
        return []
    least, most = ((each - fixed) / (summary.spent - fixed) for each in summary.spend_interval)
    found = (
        f"the column {summary.columns['paid']!r} gives a spend of "
        f"{number(summary.measured_spend)}, where {number(summary.spent)} was predicted"
    )
    advice = "It must hold what each offer paid, in the unit of the costs"
    if summary.settings.get(REDEMPTION) and (least > OTHER_UNIT or most < 0):
        raise InputError(f"{found}. {advice}")
    return [f"{found}. {advice}"] if least > FAR_OFF or most < 1 / FAR_OFF else []


def paid_without_offer(header: str, count: int, first: list[Any]) -> InputError:
    """The error for so many payments that no offer explains. `first` has some of their ids."""
    more = ", ..." if count > len(first) else ""
    return InputError(
        f"the column {header!r} has a payment to {counted(count, 'customer')} with no offer "
        f"({listed(first)}{more}). It must hold only what this campaign's offers paid: write 0 "
        "for any other discount"
    )
