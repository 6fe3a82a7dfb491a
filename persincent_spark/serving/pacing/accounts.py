"""One row's running total, the room that it has left, and its price.

After each arrival who could use the row, its price moves by `step × (used − due)`. What is due is
what is left, times the plan's share of the rest that has passed since the last such arrival. That
is dual mirror descent (Balseiro, Lu and Mirrokni, arXiv 2011.10124).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from statistics import NormalDist
from typing import Any

from persincent_spark.serving.pacing.payments import ChancePayments, PaymentSums
from persincent_spark.serving.pacing.plan import PaymentDoubt
from persincent_spark.serving.pacing.rows import PacedRow
from persincent_spark.serving.pacing.schedule import Polyline

# One use moves a price by this share, over the root of the uses that the row has room for. The
# step is large at first, to find the price, and then falls with the uses that have been due.
FIRST_STEP, LEAST_STEP = 2.0, 0.3
# Towards the end it rises again, to this over the uses that remain and so many more.
LAST_STEP, LAST_USES = 3.0, 20
WIDEST = 1000.0  # a price stays within this factor of its first
LARGEST_MOVE = 0.25  # by which what is due may move a price at once, unless a LUMP does by more
LUMP = 3.0  # uses that fall due between two arrivals: more come from a batch, or from an outage
STEADY_FLOW = 4.0  # uses that fall due bit by bit after a lump, and so show that it was an outage
MOST_FLOW = 0.25  # of those, for one arrival
MOST_LATE = 0.3  # of all that is due: if an arrival lags by more, an earlier time was wrong


@dataclass(slots=True)
class Account:
    """A row's state. Its amounts are in the row's units."""

    price: float
    due_share: float = 0.0  # at the last arrival who could use it
    credit: float = 0.0  # uses that fell due at once, and may come without moving the price
    flow: float = 0.0  # those that have fallen due bit by bit since then
    total: int = 0  # with each open offer at its predicted mean
    # Of a floor, and for the budget of all floors:
    lacking: int = 0  # what the group has not spent of it
    set_aside: int = 0  # the same, were the group never ahead of its path
    # Only the budget's:
    arrived: int = 0
    offers: int = 0
    payments: ChancePayments | None = None  # of a cap that is left to chance

    def to_list(self) -> list[Any]:
        """As a ledger stores it."""
        own = [*_OWN(self)]
        if (payments := self.payments) is not None:
            own += payments.largest_face, payments.is_full, payments.latest, payments.waited
            own += _SUMS(payments.open), _SUMS(payments.early), _SUMS(payments.whole)
        return own

    @classmethod
    def from_list(cls, values: Sequence[Any]) -> "Account":
        """The reverse of `to_list`."""
        account = cls(*values[:_OWN_COUNT])
        if len(values) > _OWN_COUNT:
            opened, early, whole = (PaymentSums(*each) for each in values[-3:])
            account.payments = ChancePayments(opened, early, whole, *values[_OWN_COUNT:-3])
        return account


_OWN_COUNT = len(fields(Account)) - 1
_OWN = attrgetter(*(each.name for each in fields(Account)[:_OWN_COUNT]))
_SUMS = attrgetter(*(each.name for each in fields(PaymentSums)))


class RowPacing:
    """The arithmetic of one row's account."""

    def __init__(
        self,
        row: PacedRow,
        typical_gain: float,
        count: float,
        least_step: float,
        due_share: Polyline | None,
        doubt: PaymentDoubt | None,
        least_price: float,
    ) -> None:
        """`count` is how many uses the period has room for. `doubt` is None for a certain row."""
        self.row = row
        self.unit = float(row.unit)
        self._due_share = due_share
        self.doubt = doubt
        self._deviations = (
            -NormalDist().inv_cdf(min(doubt.risk, 0.5)) if doubt and doubt.risk else 0.0
        )
        # Prices move in proportion to themselves plus this, so that they can leave 0.
        self._offset = max(typical_gain / row.size / 2 - row.first_price, 0.0)
        first = row.first_price + self._offset
        self._lowest = max(first / WIDEST - self._offset, least_price)
        self._highest = first * WIDEST if row.is_priced else 0.0
        self._count = max(count, 1.0)
        self._root = math.sqrt(self._count)
        self._least_step = least_step / self._root
        self._uses_per_unit = self.unit / row.size

    def expected_total(self, account: Account) -> int:
        """With the open offers at what settlements have taught of them."""
        payments = account.payments
        if payments is None or self.doubt is None:
            return account.total
        mean = payments.outstanding(self.doubt).mean
        return account.total + round(mean - payments.open.expected)

    def room(self, account: Account) -> float:
        """The most that one more offer may take, if it is used.

        A cap whose reserve has once stopped an offer counts face values from then on. To fill it up
        again after each lucky settlement would run the stated risk many times over.
        """
        left = self.row.bound - account.total
        payments = account.payments
        if payments is None or self.doubt is None:
            return left
        left += payments.open.expected
        certain = left - payments.open.faces
        if payments.is_full or not self.doubt.risk or not payments.open.faces:
            return certain
        mean, deviation = payments.outstanding(self.doubt)
        likely = left - mean - self._deviations * deviation
        if likely >= payments.largest_face:  # which covers the skew of a few large offers
            return max(likely, certain)
        payments.is_full = True
        return certain

    def due_share(self, progress: float) -> float:
        """Of the row's bound, at this progress. It is above 1 once more have come than planned."""
        if progress >= 1 or self._due_share is None:
            return progress
        return self._due_share(progress)

    def move_price(self, account: Account, used: float, left: float, due_share: float) -> None:
        """`left` is the room that there was before this arrival `used` so much."""
        if left < 0 and self.row.is_cap:
            left = 0
        count, past = self._count, account.due_share
        step = max(
            FIRST_STEP / (self._root + past * count),
            self._least_step,
            LAST_STEP / (LAST_USES + (1 - past) * count),
        )
        due = 0.0
        if due_share > 1:
            due, account.due_share = left, 1.0
        elif due_share > past:
            due, account.due_share = left * (due_share - past) / (1 - past), due_share
        elif due_share < past - MOST_LATE:
            account.due_share, account.credit = due_share, 0.0
        in_uses = self.row.sign * self._uses_per_unit
        used, due = _less_credit(account, used * in_uses, due * in_uses)
        fall = step * due
        if abs(fall) > LARGEST_MOVE:
            fall = math.copysign(min(abs(fall), max(LARGEST_MOVE, LUMP * step)), fall)
        move = self.row.sign * (step * used - fall)
        price = (account.price + self._offset) * math.exp(move if move < 50 else 50) - self._offset
        account.price = min(max(price, self._lowest), self._highest)


def _less_credit(account: Account, used: float, due: float) -> tuple[float, float]:
    """The uses that move the price, and those due that do.

    A batch makes its whole span due at once, in whatever order its rows come. That is kept as a
    credit for them, and only what they leave lowers the price, as the next batch falls due. After
    an outage, time goes on bit by bit. The credit is then let go, or the pacer would hurry to spend
    it: it is spread over the rest, as a part of what is left.
    """
    if due > 0:
        account.flow = 0.0 if due > LUMP else account.flow + min(due, MOST_FLOW)
        if account.flow >= STEADY_FLOW:
            due, account.credit = due + account.credit, 0.0
        else:
            due, account.credit = min(due, account.credit), max(due, account.credit)
    if used > 0 and account.credit:
        covered = min(used, account.credit)
        used, account.credit = used - covered, account.credit - covered
    return used, due
