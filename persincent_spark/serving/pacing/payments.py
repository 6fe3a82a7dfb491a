"""What the open offers under one cap may still take, by what the settled ones have taken.

A service mostly hears of a redemption at once, and of an expiry much later. So the settled offers
are no fair sample. A *cohort*, some offers that followed each other, is one once all are settled.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from persincent_spark.serving.pacing.plan import PaymentDoubt

COHORT = 16  # offers
FEW_WHOLE = 0.5  # offers in whole cohorts, for each of the others
PRIOR_ERROR = 0.2  # of the ratio of real to predicted payments, as settlements begin to tell it


@dataclass(slots=True)
class PaymentSums:
    """Of some offers, each of which takes its face value or nothing. They are in a row's units."""

    expected: int = 0
    faces: int = 0
    paid: int = 0
    variance: float = 0.0

    def __post_init__(self) -> None:
        if min(self.expected, self.faces, self.paid, self.variance) < 0:
            raise ValueError("a sum of payments is negative")

    def add(self, expected: int, face: int, paid: int = 0, sign: int = 1) -> None:
        """One more offer, or with a `sign` of −1 one less."""
        self.expected += sign * expected
        self.faces += sign * face
        self.paid += sign * paid
        variance = self.variance + sign * float(expected) * float(face - expected)
        self.variance = variance if variance > 0 and self.faces else 0.0


class Outstanding(NamedTuple):
    """What the open offers will take."""

    mean: float
    deviation: float


@dataclass(slots=True)
class ChancePayments:
    """The offers under a cap that is left to chance."""

    open: PaymentSums = field(default_factory=PaymentSums)
    early: PaymentSums = field(default_factory=PaymentSums)  # settled before others of their cohort
    whole: PaymentSums = field(default_factory=PaymentSums)  # in cohorts that are all settled
    largest_face: int = 0  # since none was open
    is_full: bool = False  # whether the reserve has ever stopped an offer
    latest: int = 0  # the number of the last offer, among all of the pacer's
    waited: float = 0.0  # each payment, times the offers that were made while it was open

    def offer(self, expected: int, face: int, number: int) -> None:
        self.latest = number
        self.open.add(expected, face)
        self.largest_face = max(self.largest_face, face)

    def settle(self, expected: int, face: int, paid: int, number: int) -> None:
        self.waited += float(paid) * (self.latest - number)
        self.open.add(expected, face, sign=-1)
        self.early.add(expected, face, paid)
        if not self.open.faces:
            self.largest_face = 0

    def learn(self, expected: int, face: int, paid: int) -> None:
        """For each offer of a cohort, once its last one is settled."""
        self.early.add(expected, face, paid, sign=-1)
        self.whole.add(expected, face, paid)

    def ratio(self, doubt: PaymentDoubt) -> tuple[float, float]:
        """Real over predicted payments, and its standard error. Whole cohorts correct the run's."""
        whole = self.whole
        if whole.expected <= 0 or whole.variance <= 0:
            return doubt.ratio, doubt.error
        own = whole.paid / whole.expected
        own_variance = max(own, doubt.ratio) * whole.variance / whole.expected**2
        prior_variance = max(PRIOR_ERROR * doubt.ratio, doubt.error) ** 2
        trust = prior_variance / (prior_variance + own_variance)
        return doubt.ratio + trust * (own - doubt.ratio), math.sqrt(trust * own_variance)

    def outstanding(self, doubt: PaymentDoubt) -> Outstanding:
        """If the early ones are mostly redemptions, the open ones are mostly those that expire.

        Their cohorts then cost what any cohort does, and a part of that is paid already. Where
        coupons last about as long as the period, few cohorts are whole. The delay of the
        redemptions so far then tells how many are still to come, at the least.
        """
        ratio, error = self.ratio(doubt)
        early, expected, variance = self.early, self.open.expected, self.open.variance
        mean = ratio * expected
        surplus = early.paid - ratio * early.expected
        is_mostly_redeemed = surplus > max((early.faces - ratio * early.expected) / 2, 0.0)
        if is_mostly_redeemed and surplus > 3 * math.sqrt(early.variance):
            expected, variance = expected + early.expected, variance + early.variance
            to_come = 0.0
            if self.whole.expected < FEW_WHOLE * expected:
                ratio, error = doubt.ratio, doubt.error
                paid = early.paid + self.whole.paid
                delay = self.waited / paid
                to_come = paid * delay / max(self.latest - delay, 1.0)
            mean = min(max(ratio * expected - early.paid, to_come), mean)
        deviation = math.sqrt(ratio * variance + (error * expected) ** 2)
        return Outstanding(min(mean, self.open.faces), deviation)
