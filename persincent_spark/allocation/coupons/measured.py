"""What an evaluation tells a run: the ratios of measured to predicted, by marginal price.

Ratios do not depend on the number of customers, so the evaluation may be of any size.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from persincent_spark.display import listed
from persincent_spark.errors import InputError
from persincent_spark.spelling import spell

# Times the predicted gain for the money: a plan this far off is not what was measured.
UNLIKE = 1.5
UNMEASURED = 0.25  # the error of a part that the evaluation saw paid too seldom: as from 16 uses


class Ratio(NamedTuple):
    """Measured over predicted, and its standard error."""

    value: float
    error: float

    def mixed(self, other: "Ratio", share: float) -> "Ratio":
        """For a total of which this `share` has the `other` ratio. Their errors go together."""
        return Ratio(*((1 - share) * a + share * b for a, b in zip(self, other, strict=True)))


EXACT = Ratio(1.0, 0.0)


@dataclass(frozen=True)
class PartRatio:
    """What was paid for one offer, or to one group."""

    factor: float = 1.0  # its spend ratio over that of all
    error: float = UNMEASURED  # in proportion
    share: float = 0.0  # of the predicted payments
    chance: float | None = None  # an offer's mean, by face value

    def __post_init__(self) -> None:
        if self.factor <= 0:
            raise ValueError("a factor is not positive")


@dataclass(frozen=True)
class CarriedOver:
    """What the ratios of the offers imply along one run's curve, at some rising efficiencies."""

    efficiency: list[float]
    offers: list[float]  # the mean factor of the offers that are held there
    mix: list[float]  # the same, with the pull of their chances
    factor: list[float]  # on the evaluation's spend ratio
    error: list[float]  # of their product, in proportion

    def __post_init__(self) -> None:
        lengths = {len(each) for each in vars(self).values()}
        if len(lengths) > 1 or min(self.offers + self.mix + self.factor) <= 0:
            raise ValueError("the lists that were carried over are out of range")

    def at(self, efficiency: float, values: list[float]) -> float:
        """One of its lists, at any efficiency."""
        return float(np.interp(efficiency, self.efficiency, values))


@dataclass(frozen=True, kw_only=True)
class Measurements:
    """The summary's `evaluation`. Each list has a value for each of some plans that it measured."""

    alternatives: list[str]
    has_redemption: bool
    has_every_alternative: bool  # a log names only those that it gave
    efficiency: list[float]  # of the plan's last step, rising; any number for a single plan
    payments: list[float]  # as predicted: the spend, less fixed costs
    predicted_gain: list[float]
    gain_ratio: list[float]
    gain_error: list[float]
    spend_ratio: list[float] | None  # of the payments; None if they were not measured
    spend_error: list[float] | None
    own_efficiency: float | None  # of the plan that has the parts below, if it is one of several
    by_alternative: dict[str, PartRatio]  # those that were paid often enough
    by_group: dict[str, PartRatio]
    # A true chance lies towards its offer's mean, by this share of the predicted one's distance.
    pull: float = 0.0
    pull_error: float = 0.0
    mean_chances: dict[str, float]  # of each offer, over everyone
    carried: CarriedOver | None = None

    def __post_init__(self) -> None:
        columns = [self.payments, self.predicted_gain, self.gain_ratio, self.gain_error]
        if self.spend_ratio is not None:
            columns += [self.spend_ratio, self.spend_error or []]
        if not self.efficiency or any(len(each) != len(self.efficiency) for each in columns):
            raise ValueError("the evaluation's lists differ in length")
        if min(self.spend_ratio or [1.0]) <= 0:
            raise ValueError("a spend ratio is not positive")

    @property
    def has_spend(self) -> bool:
        return self.spend_ratio is not None

    def _at(self, efficiency: float, values: list[float]) -> float:
        return float(np.interp(efficiency, self.efficiency, values))

    def gain(self, efficiency: float) -> Ratio:
        """For a plan whose last step has this efficiency."""
        return Ratio(self._at(efficiency, self.gain_ratio), self._at(efficiency, self.gain_error))

    def spend(self, efficiency: float) -> Ratio:
        """The same for its payments."""
        if self.spend_ratio is None or self.spend_error is None:
            return EXACT
        return Ratio(self._at(efficiency, self.spend_ratio), self._at(efficiency, self.spend_error))

    def of_offer(self, name: str) -> PartRatio:
        """Where no offer has its own, all have the ratio of all."""
        return self.by_alternative.get(
            name, PartRatio(error=UNMEASURED * bool(self.by_alternative))
        )

    def size(self, efficiency: float) -> float:
        """The predicted payments of the plan that was measured there."""
        return self._at(efficiency, self.payments)

    def is_unlike(self, efficiency: float, payments: float, gain: float) -> bool:
        """Whether a plan with these predicted totals is far from any that was measured."""
        own = gain * self.size(efficiency)
        measured = self._at(efficiency, self.predicted_gain) * payments
        return min(own, measured) > 0 and not 1 / UNLIKE <= own / measured <= UNLIKE

    def refuse_other(self, offers: Collection[str], has_redemption: bool) -> None:
        """Refuse it for a table with these alternatives, unless it measured their like."""
        if has_redemption != self.has_redemption:
            made = "with" if self.has_redemption else "without"
            raise InputError(
                f"the evaluation was made {made} {spell('redemption')}, so its costs are not this "
                "run's. Make both alike"
            )
        lacking = [name for name in self.alternatives if name not in offers]
        self.refuse_unmeasured(offers if self.has_every_alternative else (), lacking)

    def refuse_unmeasured(self, offers: Collection[str], lacking: Collection[str] = ()) -> None:
        """Refuse `offers` that it did not measure, and its own that a table is `lacking`."""
        faults = []
        if unmeasured := sorted(set(offers) - set(self.alternatives)):
            faults.append(f"it did not measure {listed(unmeasured, 10)}")
        if lacking:
            faults.append(f"this table lacks {listed(sorted(lacking), 10)}")
        if faults:
            raise InputError(
                f"the evaluation is of other alternatives: {', and '.join(faults)}. Evaluate the "
                "same offers, under the same names"
            )
