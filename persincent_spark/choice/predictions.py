"""Whether given coefficients explain the observed choices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from persincent_spark.choice.observed import LARGEST_VALUE
from persincent_spark.choice.terms import RecordStats, add_by_key
from persincent_spark.errors import warn
from persincent_spark.kernels.grid import exact_sum, exact_sums
from persincent_spark.kernels.segments import Floats
from persincent_spark.tables.checks import Batch

BEYOND_CHANCE = 10  # in log-likelihood
# A predicted share is far from the observed one if the gap passes all three of these.
LEAST_GAP = 0.01
RELATIVE_GAP = 0.1  # of the share, or of the rest where that is smaller
STANDARD_ERRORS = 4


@dataclass(frozen=True)
class Predictions:
    """How well the coefficients explain some individuals' choices."""

    advantage: Fraction = Fraction()  # their log-likelihood, less that of equal shares
    predicted: Mapping[str, Fraction] = field(default_factory=dict)  # weight, by alternative
    squared_weights: Fraction = Fraction()

    @classmethod
    def of(cls, batch: Batch, log_probability: Floats) -> "Predictions":
        chosen, weight = batch.values("chosen"), batch.values("weight")
        names: list[str] = batch.names.to_pylist()
        predicted = exact_sums(weight * np.exp(log_probability), batch.name.astype(np.int64))
        advantage = log_probability[chosen] + np.log(batch.people.sizes)
        return cls(
            advantage=exact_sum(weight[chosen] * advantage),
            predicted={names[at]: total for at, total in predicted.items()},
            squared_weights=exact_sum(np.minimum(weight[chosen], LARGEST_VALUE) ** 2),
        )

    def __add__(self, other: "Predictions") -> "Predictions":
        return Predictions(
            advantage=self.advantage + other.advantage,
            predicted=add_by_key(self.predicted, other.predicted),
            squared_weights=self.squared_weights + other.squared_weights,
        )


def warn_of_poor_predictions(stats: RecordStats, predictions: Predictions) -> None:
    """Warn if the coefficients fit worse than equal shares, or miss the observed shares by far."""
    people = sum(stats.chosen.values())
    if predictions.advantage * stats.findings.individuals / people < -BEYOND_CHANCE:
        warn(
            "the coefficients explain the observed choices worse than equal shares would. Are "
            "the terms in the units that they were estimated in?"
        )
        return
    far = []
    for name, chosen in stats.chosen.items():
        observed = float(chosen / people)
        predicted = float(predictions.predicted.get(name, 0) / people)
        middle = (observed + predicted) / 2
        variance = abs(middle * (1 - middle)) * float(predictions.squared_weights / people**2)
        relative = RELATIVE_GAP * min(observed, 1 - observed)
        gap = abs(predicted - observed)
        if gap > max(LEAST_GAP, relative, STANDARD_ERRORS * math.sqrt(variance)):
            far.append((-gap, f"{name} {predicted:.1%} against {observed:.1%}"))
    if far:
        warn(
            "the predicted shares are far from the observed ones: "
            f"{', '.join(shown for _, shown in sorted(far)[:5])}. The coefficients may be those of "
            "a logit that is nested otherwise, of other units or of other people. `estimate` "
            "fits this model to these records"
        )
