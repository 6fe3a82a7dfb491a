"""Finding a price for the budget, for a contact and for each limit at once.

A limit's price lowers the worth of the offers that use it, and expected use falls as it rises. On
a sample, each price in turn is moved until its own row just holds. A pass over everybody then
gives the exact totals and risks, and the sample's errors are taken off its targets for the next
try. Offers are only ever made at prices that such a pass has confirmed.

Vectors have the budget first, and then the rows of the limits. Those of a full pass end with the
contacts. `duals` holds each row's multiplier, in welfare per unit. For a floor it holds its
group's least price of welfare instead, which stays right when the budget's moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from persincent_spark.engines.base import Frame
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.assessor import Assessor
from persincent_spark.offers.pricer import RoundPrices
from persincent_spark.offers.sample import CandidateSample, SampleTotals

TINY, HUGE = 1e-300, 1e300  # in place of 0 and of infinity, where those would give NaN

# On the sample, a row may miss its target by this share of its size or of its standard deviation,
# but never by more than MOST_SLACK of its size.
SIZE_SLACK, DEVIATION_SLACK, MOST_SLACK = 1e-3, 0.05, 0.02
FURTHEST = 1e6  # a price, in multiples of what its rows gain

# Passes over everybody.
MOST_PASSES = 12
ENOUGH_PASSES = 5  # after these, any prices that hold will do
CLOSE_ENOUGH = 4  # what a row with a price may leave unused, in multiples of its slack
FIRST_MARGIN = 1.5  # how far inside its bound a row is aimed, in the same multiples
HOPELESS = 0.03  # of its size: a row that the sample still misses by this much will not hold

# Sweeps over all rows, on the sample.
MOST_SWEEPS = 12
SETTLED = 1e-3  # a sweep that changes no price by this share is the last
REACHES = (1, 2, 4, 8, 16)  # how far a sweep's change is carried on, in multiples of itself

# Steps of one row's price.
MOST_STEPS = 24
NARROW = 1e-6  # a bracket this narrow, as a share of the price, is closed
# So is a wider one after some steps, if the row's use differs little between its ends.
NARROW_IF_FLAT, STEPS_BEFORE_FLAT, FLAT = 5e-3, 5, 0.05
STEPS_BEFORE_ZERO = 2  # a price that must still fall is then tried at 0


def rounded_price(price: float) -> float:
    """To the digits that are worth telling apart."""
    return to_digits(price, 8)


class UnmetLimitsError(Exception):
    """No offers were found that keep some rows of the limits. The budget is row -1."""

    def __init__(self, rows: list[int], shortfalls: list[float], binding: list[int]) -> None:
        self.rows = rows
        self.shortfalls = shortfalls  # of each of those
        self.binding = binding  # the rows that have a price


class _Confirmed(NamedTuple):
    """Prices at which a full pass has found every row to hold."""

    prices: RoundPrices
    spend: Spend


class _Excess(NamedTuple):
    """By how much each row passes its target on the sample."""

    absolute: Floats
    relative: Floats  # to the row's size, from -1 to 1


class PriceBalance:
    """The search for one round's prices."""

    sample: CandidateSample

    def __init__(
        self, assessor: Assessor, risk: float, highest_price: float, contacts: float
    ) -> None:
        self.assessor = assessor
        self.pricer = pricer = assessor.pricer
        self.risk = risk
        self.highest_price = highest_price  # that may be paid, or beyond which nothing changes
        self.max_contacts = contacts
        self.left = pricer.bounds
        self.floors = pricer.floors
        self.bounds = np.append(self.left, contacts)

        # What the sample is aimed at. Each full pass corrects these.
        self.target = self.left.copy()
        self.target_contacts = contacts
        self.floor_share = 1 - 4 * SIZE_SLACK  # so that floors which fill the budget still fit it
        self.margin = np.zeros(len(self.bounds))
        self.failures = np.zeros(len(self.bounds))

        self.drift = np.zeros(1)  # of each of the sample's totals, as a share
        self.slope = np.zeros(len(self.left))  # the fall in relative excess per unit of price

    def run(
        self, candidates: Frame, touched: Ints, start: RoundPrices
    ) -> tuple[RoundPrices, Spend]:
        """Prices at which every row holds, or else `UnmetLimitsError`.

        `start` is the budget's price alone, and `touched` counts each tally's candidates.
        """
        even = CandidateSample.even(self.pricer, candidates)
        duals = self._draw_sample(even, candidates, touched, start)
        contact_slack = 0.0 if even.is_whole else SIZE_SLACK
        _, holds_without_offers = self._exact_needs(Spend())
        needs_offers = ~holds_without_offers[:-1]

        best: _Confirmed | None = None
        for attempt in range(MOST_PASSES):
            duals = self._solve(duals)
            estimate = self._estimate(duals)
            is_in_doubt = attempt > 0 and best is None and needs_offers.any()
            if is_in_doubt and self._excess(duals).relative.max() > HOPELESS:
                break
            (spend,) = self.assessor.assess(candidates, [estimate.prices])
            needs, holds = self._exact_needs(spend)
            if holds.all() and (best is None or _gains_more(spend, best.spend)):
                best = _Confirmed(estimate.prices, spend)

            sizes = np.append(self._sizes(estimate), min(self.max_contacts, HUGE))
            slack = np.append(self.slack, contact_slack) * sizes
            unused = self._most_unused(estimate.prices, needs, slack + 1e-9 * sizes, duals[0])
            is_close = holds.all() and unused <= CLOSE_ENOUGH * (1 + attempt)
            if best is not None and (is_close or attempt + 1 >= ENOUGH_PASSES):
                break
            if attempt > 0:  # the first pass had no correction for the sample's errors
                self.failures += ~holds
            self._aim_again(estimate, needs, holds, slack)

        if best is not None:
            return best
        if needs_offers.any():
            raise self._unmet(duals, needs_offers)
        return RoundPrices(0.0), Spend()

    def _draw_sample(
        self, even: CandidateSample, candidates: Frame, touched: Ints, start: RoundPrices
    ) -> Floats:
        """Take a sample of those who matter, and return the duals to start from."""
        start = even.estimate(start, self.target_contacts).prices
        duals = np.zeros(len(self.left))
        duals[0] = 1 / start.price
        self._use(even.redrawn(candidates, start, touched), duals)
        if self.max_contacts < np.inf and not even.is_whole:
            # Those who are contacted are a few, far from the rest: draw again, around them.
            duals = self._solve(duals)
            prices = self._estimate(duals).prices
            self._use(self.sample.redrawn(candidates, prices, touched), duals)
        return duals

    def _most_unused(
        self, prices: RoundPrices, needs: Floats, slack: Floats, budget_dual: float
    ) -> float:
        """The furthest that a row with a price lies from its bound, in multiples of its slack."""
        has_price = np.array([budget_dual, *prices.multipliers, prices.contact]) > 0
        room = slack[has_price] + TINY
        distance = np.abs(self.bounds - needs)[has_price]
        return float((np.minimum(distance, 1e6 * room) / room).max(initial=0))

    def _aim_again(
        self, estimate: SampleTotals, needs: Floats, holds: Bools, slack: Floats
    ) -> None:
        """Aim a little inside the bounds, and further each time that a row fails."""
        self.margin = np.maximum(self.margin, FIRST_MARGIN * slack * 2**self.failures)
        fails_again = (self.failures > 1) & ~holds
        self.margin += np.where(fails_again, np.maximum(needs - self.bounds, 0), 0.0)
        errors = needs - np.append(self._estimated_needs(estimate), estimate.contacts)
        targets = self.bounds - errors - self.margin
        targets[self.floors] += self.margin[self.floors]
        self.target = targets[:-1]
        self.target_contacts = max(float(targets[-1]), 0.0)
        self.floor_share = min(self.floor_share, max(1 - 2 * self.margin[0] / self.bounds[0], 0.0))

    def _unmet(self, duals: Floats, needs_offers: Bools) -> UnmetLimitsError:
        """Make the other rows hold, and blame those that some offers must be taken for."""
        excess = self._excess(duals).relative
        for _ in range(2):
            for rows in self.turns:
                others = [row for row in rows if not needs_offers[row]]
                duals, excess = self._settle(duals, excess, others)
        short = self._excess(duals).absolute
        unmet = np.flatnonzero(needs_offers & (short > 0))
        if not len(unmet):
            unmet = np.flatnonzero(needs_offers)
        binding = np.flatnonzero(duals)
        return UnmetLimitsError(
            (unmet - 1).tolist(), np.abs(short[unmet]).tolist(), (binding - 1).tolist()
        )

    def _use(self, sample: CandidateSample, duals: Floats) -> None:
        """Take this sample, and size each row's steps and slack on it."""
        self.sample = sample
        self.turns = self._turns()
        limits = self.pricer.limits
        drifts = self.assessor.drifts(self._prices(duals))
        self.drift = np.array([each.deviation for each in (drifts.spend, *drifts.tallies)])
        estimate = self._estimate(duals)
        gain = np.where(estimate.gross > 0, estimate.gain, 0.0)
        gain_per_unit = gain / np.maximum(estimate.gross, TINY)

        typical = np.zeros(len(duals))  # the size of dual at which each row starts to matter
        typical[0] = duals[0]
        deviation = estimate.deviation[:1]
        if limits:
            for at, row in enumerate(limits.program.rows, 1):
                totals = [1 + tally for tally in row.terms]
                typical[at] = gain_per_unit[totals].max() or gain_per_unit[0] or duals[0]
            by_row = (np.abs(limits.matrix) * estimate.deviation[1:]).max(axis=1)
            deviation = np.append(deviation, by_row)
        typical[self.floors] = self._price(duals)

        slack = DEVIATION_SLACK * deviation / self._sizes(estimate)
        self.slack = np.clip(slack, SIZE_SLACK, MOST_SLACK)
        self.first_step = typical / 4
        self.upper = typical * FURTHEST
        if self.floors:  # they spend whatever the budget's price, which must not rise for ever
            self.upper[0] = max(self.upper[0] / 100, 1e3 * gain_per_unit[0])
        else:
            self.upper[0] = np.inf

    def _turns(self) -> list[list[int]]:
        """The rows in the order of moving them. Those that share no individual move together."""
        limits = self.pricer.limits
        if limits is None:
            return [[0]]
        turns: list[list[int]] = []
        taken: list[Bools] = []  # by turn: the individuals whom its rows touch
        for at, row in enumerate(limits.program.rows, 1):
            people = np.concatenate([self.sample.touches(tally) for tally in row.terms])
            free = (turn for turn, is_taken in enumerate(taken) if not is_taken[people].any())
            turn = next(free, len(turns))
            if turn == len(turns):
                turns.append([])
                taken.append(np.zeros(len(self.sample.batch.people), dtype=bool))
            turns[turn].append(at)
            taken[turn][people] = True
        return [*turns, [0]]

    def _price(self, duals: Floats) -> float:
        """The budget's, in money per unit of welfare."""
        return float(1 / max(duals[0], 1 / self.highest_price))

    def _prices(self, duals: Floats) -> RoundPrices:
        price = rounded_price(self._price(duals))
        multipliers = duals.copy()
        floor_rates = 1 / np.maximum(duals[self.floors], TINY)
        multipliers[self.floors] = np.maximum(1 / price - floor_rates, 0)
        return RoundPrices(price, 0.0, tuple(multipliers[1:].tolist()))

    def _estimate(self, duals: Floats) -> SampleTotals:
        found = self.sample.estimate(self._prices(duals), self.target_contacts)
        drift = self.drift * (found.gross - np.abs(found.later))  # of this round alone
        return found._replace(deviation=np.hypot(found.deviation, drift))

    def _sizes(self, estimate: SampleTotals) -> Floats:
        """Each row's yardstick: what is left of its bound, or what the offers move, if more."""
        limits = self.pricer.limits
        gross = estimate.gross[:1]
        if limits:
            gross = np.append(gross, (np.abs(limits.matrix) * estimate.gross[1:]).sum(axis=1))
        left = np.where(np.isfinite(self.left), np.abs(self.left), 0.0)
        sizes: Floats = np.maximum(np.maximum(gross, left), TINY)
        return sizes

    def _with_floors(self, needs: Floats, planned: float) -> Floats:
        """Floors give up the same share for the risk as the budget. What they lack is reserved."""
        share = self.floor_share
        if needs[0] > 0:
            share *= planned / needs[0]
        open_floors = np.minimum(self.left[self.floors], 0.0)
        needs[self.floors] += (1 - share) * open_floors
        needs[0] += np.maximum(needs[self.floors] - self.left[self.floors], 0.0).sum()
        return needs

    def _estimated_needs(self, estimate: SampleTotals) -> Floats:
        """The least bound that each row could have, on the sample."""
        limits = self.pricer.limits
        planned = estimate.mean + estimate.later
        needs = np.array([estimate.need(0, self.risk)])
        if limits:
            needs = np.append(needs, limits.by_row(planned[1:]))
            for row, cap in limits.caps.items():
                needs[1 + row] = estimate.need(1 + cap.tally, cap.risk)
        return self._with_floors(needs, planned[0])

    def _exact_needs(self, spend: Spend) -> tuple[Floats, Bools]:
        """The same after a full pass, with the contacts; and whether each holds."""
        pricer = self.pricer
        needs, holds = pricer.needs(spend, self.risk)
        for_offers = needs[0]
        needs = self._with_floors(needs, float((spend.mean + spend.later) * pricer.grid.unit))
        is_nothing_reserved = needs[0] == for_offers
        leaves_the_reserve = is_nothing_reserved or needs[0] <= self.left[0] or not for_offers
        holds[0] &= leaves_the_reserve
        contacts = float(spend.contacts)
        return np.append(needs, contacts), np.append(holds, contacts <= self.max_contacts)

    def _excess(self, duals: Floats) -> _Excess:
        estimate = self._estimate(duals)
        excess = np.maximum(self._estimated_needs(estimate) - self.target, -HUGE)
        with np.errstate(over="ignore"):
            return _Excess(excess, np.clip(excess / self._sizes(estimate), -1.0, 1.0))

    def _must_move(self, duals: Floats, excess: Floats) -> Bools:
        must_rise = (excess > self.slack) & (duals < self.upper)
        must_fall = (excess < -self.slack) & (duals > 0)
        return must_rise | must_fall

    def _solve(self, duals: Floats) -> Floats:
        """The duals at which each row just meets its target on the sample, or has no price."""
        excess = self._excess(duals).relative
        for sweep in range(MOST_SWEEPS):
            before = duals
            for rows in self.turns:
                duals, excess = self._settle(duals, excess, rows)
            if not self._must_move(duals, excess).any():
                break
            if np.allclose(duals, before, rtol=SETTLED, atol=0):
                break
            if sweep > 0:
                duals, excess = self._carry_on(duals, excess, duals - before)
        return duals

    def _carry_on(self, duals: Floats, excess: Floats, change: Floats) -> tuple[Floats, Floats]:
        """Prices that offset each other move slowly, so go on while the bound still falls."""
        change[self.floors] = 0.0
        for reach in REACHES:
            further = np.clip(duals + reach * change, duals / 4, self.upper)
            there = self._excess(further)
            if np.sum((there.absolute * (further - duals))[further != duals]) <= 0:
                break
            duals = further
            excess = there.relative
        return duals, excess

    def _first_steps(self, duals: Floats, excess: Floats) -> Floats:
        """A little further than each row's last slope suggests, where it has one."""
        has_slope = self.slope > 0
        guess = 1.05 * np.abs(excess) / np.where(has_slope, self.slope, 1.0)
        longest = 4 * np.maximum(duals, self.first_step)
        return np.where(has_slope, np.minimum(guess, longest), self.first_step)

    def _settle(self, duals: Floats, excess: Floats, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """Move the duals of `rows` until these hold: bracket each, then interpolate.

        `excess` is the relative one at `duals`. Both are returned as they end.
        """
        is_unsettled = np.isin(np.arange(len(duals)), rows)
        brackets = _Brackets(len(duals))
        step = self._first_steps(duals, excess)
        for tried in range(MOST_STEPS + 1):
            is_moving = is_unsettled & self._must_move(duals, excess)
            if not is_moving.any():
                break
            brackets.add(duals, excess)
            # Where use jumps, no price gives the target. Take the side on which the row holds.
            is_closed = brackets.are_closed(tried)
            jumps = is_moving & is_closed
            left_unused = np.minimum(-1.01 * brackets.at_high, MOST_SLACK)
            self.slack[jumps] = np.maximum(self.slack, left_unused)[jumps]
            is_unsettled &= ~is_closed

            wanted = np.where(is_closed, brackets.high, brackets.next(duals, excess, step, tried))
            moved = np.where(is_moving, np.minimum(wanted, self.upper), duals)
            moved_excess = self._excess(moved).relative
            changed = is_moving & (moved != duals) & ~is_closed
            self.slope[changed] = (excess - moved_excess)[changed] / (moved - duals)[changed]
            duals = moved
            excess = moved_excess
            step = 3 * step
        return duals, excess


def _gains_more(spend: Spend, other: Spend) -> bool:
    return spend.gain + spend.later_gain > other.gain + other.later_gain


class _Brackets:
    """For each row, a dual at which it is over its target and one at which it is not, or NaN."""

    def __init__(self, rows: int) -> None:
        self.low = np.full(rows, np.nan)
        self.high = np.full(rows, np.nan)
        self.at_low = np.full(rows, np.nan)  # the relative excess there
        self.at_high = np.full(rows, np.nan)

    def add(self, duals: Floats, excess: Floats) -> None:
        is_over = excess > 0
        self.low = np.where(is_over, duals, self.low)
        self.at_low = np.where(is_over, excess, self.at_low)
        self.high = np.where(is_over, self.high, duals)
        self.at_high = np.where(is_over, self.at_high, excess)

    @property
    def has_both_ends(self) -> Bools:
        lacks_one: Bools = np.isnan(self.at_low) | np.isnan(self.at_high)
        return ~lacks_one

    def next(self, duals: Floats, excess: Floats, step: Floats, tried: int) -> Floats:
        """The duals to try: well inside a bracket, or else a `step` towards its missing end."""
        share = np.clip(self.at_low / (self.at_low - self.at_high), 0.15, 0.85)
        inside = self.low + share * (self.high - self.low)
        lowest = duals / 4 if tried < STEPS_BEFORE_ZERO else 0.0
        down = np.where(step < duals, duals - step, lowest)
        outside = np.where(excess > 0, duals + step, down)
        return np.where(self.has_both_ends, inside, outside)

    def are_closed(self, tried: int) -> Bools:
        """Where more steps would tell nothing, or none are left."""
        if tried == MOST_STEPS:
            return self.has_both_ends
        tolerance = NARROW * self.high
        if tried >= STEPS_BEFORE_FLAT:
            is_flat = self.at_low - self.at_high < FLAT
            tolerance = np.where(is_flat, NARROW_IF_FLAT * self.high + tolerance, tolerance)
        is_narrow: Bools = self.high - self.low <= tolerance
        return self.has_both_ends & is_narrow
