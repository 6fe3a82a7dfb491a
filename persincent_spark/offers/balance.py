"""Finding a price for the budget, for a contact and for each limit at once.

A limit's price lowers the worth of the offers that use it, and expected use falls as it rises. On
a sample, each price in turn is moved until its own row just holds. A pass over everybody then
gives the exact totals and risks, and the sample's errors are taken off its targets for the next
try. Offers are only ever made at prices that such a pass has confirmed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from persincent_spark.engines.base import Frame
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.kernels.spend import Spend
from persincent_spark.offers.pricer import Pricer, Prices
from persincent_spark.offers.sample import Estimate, Sample
from persincent_spark.offers.search import judge

# On the sample, a row may miss its target by this share of its size or of its standard deviation.
SIZE_SLACK, DEVIATION_SLACK = 1e-3, 0.05
CLOSE_ENOUGH = 4  # what a row with a price may leave unused in a full pass, in multiples of that
MOST_PASSES, MOST_SWEEPS, MOST_STEPS = 12, 12, 24
HOPELESS = 0.03  # of its size: a row that the sample still misses by this much will not hold
FURTHEST = 1e6  # a price, in multiples of what its rows gain


class Unmet(Exception):
    """No offers were found that keep these rows of the limits, beside those that are `binding`."""

    def __init__(self, rows: list[int], binding: list[int], short: list[float]) -> None:
        self.rows, self.binding, self.short = rows, binding, short


@dataclass
class Balance:
    """The search for one round. In its vectors, the budget comes before the rows of the limits.

    `x` holds each row's multiplier. For a floor it holds its group's least price of welfare, which
    stays right when the budget's moves.
    """

    pricer: Pricer
    risk: float
    high: float  # the price beyond which nothing changes
    max_contacts: float

    def __post_init__(self) -> None:
        limits, budget = self.pricer.limits, self.pricer.grid.value(self.pricer.terms.left)
        self.left = np.append(budget, limits.left if limits else [])
        self.floors = [1 + at for at in limits.program.floors] if limits else []
        self.target, self.contacts = self.left.copy(), self.max_contacts
        self.floor_share = 1 - 4 * SIZE_SLACK  # so that floors which fill the budget still fit it
        self.slope, self.upper = np.zeros(len(self.left)), np.full(len(self.left), np.inf)

    def run(self, candidates: Frame, touched: Ints, start: Prices) -> tuple[Prices, Spend]:
        """Prices at which every row holds, or else `Unmet`. `start` is the budget's price alone."""
        sample = Sample.even(self.pricer, candidates)
        start = sample.estimate(start, self.contacts).prices
        x = np.append(1 / start.price, np.zeros(len(self.left) - 1))
        self._use(sample.redrawn(candidates, start, touched), x)
        if self.max_contacts < np.inf and not sample.is_whole:  # they are a few, far from the rest
            x = self._solve(x)
            self._use(self.sample.redrawn(candidates, self._estimate(x).prices, touched), x)

        best, margin, failures = None, np.zeros(len(x) + 1), np.zeros(len(x) + 1)
        bounds, demanding = np.append(self.left, self.max_contacts), ~self._exact(Spend())[1][:-1]
        for attempt in range(MOST_PASSES):
            estimate = self._estimate(x := self._solve(x))
            if attempt and not best and demanding.any() and self._excess(x)[1].max() > HOPELESS:
                break
            (spend,) = self.pricer.assess(candidates, [estimate.prices])
            needs, holds = self._exact(spend)
            sizes = np.append(self._sizes(estimate), min(self.max_contacts, 1e300))
            slack = np.append(self.slack, SIZE_SLACK * (not sample.is_whole)) * sizes
            if holds.all() and (not best or spend.gain + spend.later_gain > best[0]):
                best = spend.gain + spend.later_gain, estimate.prices, spend
            prices = estimate.prices
            has_price = np.array([x[0], *prices.multipliers, prices.contact]) > 0
            room = (slack + 1e-9 * sizes)[has_price] + 1e-300
            off = (np.minimum(np.abs(bounds - needs)[has_price], 1e6 * room) / room).max(initial=0)
            if best and (attempt >= 4 or (holds.all() and off <= CLOSE_ENOUGH * (1 + attempt))):
                break
            # Aim a little inside, and further each time that a row fails.
            failures += ~holds * bool(attempt)
            margin = np.maximum(margin, 1.5 * slack * 2**failures)
            margin += (failures > 1) * ~holds * np.maximum(needs - bounds, 0)
            errors = needs - np.append(self._needs(estimate), estimate.contacts)
            targets = bounds - errors - margin
            targets[self.floors] += margin[self.floors]
            self.target, self.contacts = targets[:-1], max(float(targets[-1]), 0.0)
            self.floor_share = min(self.floor_share, max(1 - 2 * margin[0] / bounds[0], 0.0))
        if best is None and demanding.any():
            raise self._unmet(x, demanding)
        return best[1:] if best else (Prices(0.0), Spend())

    def _unmet(self, x: Floats, demanding: Bools) -> Unmet:
        """`demanding` are the rows that some offers must be taken for. The others go first."""
        off = self._excess(x)[1]
        for rows in 2 * [*self.sets[1:], self.sets[0]]:
            x, off = self._settle(x, off, [at for at in rows if not demanding[at]])
        short = self._excess(x)[0]
        unmet = np.flatnonzero(
            demanding & (short > 0) if (short[demanding] > 0).any() else demanding
        )
        binding = (np.flatnonzero(x) - 1).tolist()
        return Unmet((unmet - 1).tolist(), binding, np.abs(short[unmet]).tolist())

    def _use(self, sample: Sample, x: Floats) -> None:
        """Take this sample. Rows that share no individual can be moved at the same time."""
        self.sample, limits = sample, self.pricer.limits
        self.sets, taken = [[0]], [np.ones(len(sample.batch.people), dtype=bool)]
        estimate = self._estimate(x)
        worth = np.where(estimate.gross > 0, estimate.gain, 0.0) / np.maximum(
            estimate.gross, 1e-300
        )
        typical = np.append(x[0], np.zeros(len(x) - 1))
        for at, row in enumerate(limits.program.rows if limits else (), 1):
            tallies = [1 + tally for tally in row.terms]
            people = np.concatenate([sample.touches(tally) for tally in tallies])
            fits = (n for n, used in enumerate(taken) if n and not used[people].any())
            if (number := next(fits, None)) is None:
                number = len(taken)
                self.sets.append([])
                taken.append(np.zeros_like(taken[0]))
            self.sets[number].append(at)
            taken[number][people] = True
            typical[at] = worth[tallies].max() or worth[0] or x[0]
        typical[self.floors] = 1 / max(x[0], 1 / self.high)
        deviation = estimate.deviation[:1]
        if limits:
            deviation = np.append(
                deviation, (np.abs(limits.matrix) * estimate.deviation[1:]).max(axis=1)
            )
        self.slack = np.clip(DEVIATION_SLACK * deviation / self._sizes(estimate), SIZE_SLACK, 0.02)
        self.step, self.upper = typical / 4, typical * FURTHEST
        self.upper[0] = np.inf if not self.floors else max(self.upper[0] / 100, 1e3 * worth[0])

    def _estimate(self, x: Floats) -> Estimate:
        price = float(f"{1 / max(x[0], 1 / self.high):.8g}")
        multipliers = x.copy()
        multipliers[self.floors] = np.maximum(1 / price - 1 / np.maximum(x[self.floors], 1e-300), 0)
        prices = Prices(price, 0.0, tuple(multipliers[1:].tolist()))
        return self.sample.estimate(prices, self.contacts)

    def _sizes(self, estimate: Estimate) -> Floats:
        gross, limits = estimate.gross[:1], self.pricer.limits
        if limits:
            gross = np.append(gross, (np.abs(limits.matrix) * estimate.gross[1:]).sum(axis=1))
        sizes: Floats = np.maximum(gross, np.where(np.isfinite(self.left), np.abs(self.left), 0.0))
        return np.maximum(sizes, 1e-300)

    def _with_floors(self, needs: Floats, planned: float) -> Floats:
        """Floors give up the same share for the risk as the budget. What they lack is reserved."""
        share = self.floor_share * (planned / needs[0] if needs[0] > 0 else 1.0)
        open_floors = np.minimum(self.left[self.floors], 0.0)
        needs[self.floors] += (1 - share) * open_floors
        needs[0] += np.maximum(needs[self.floors] - self.left[self.floors], 0.0).sum()
        return needs

    def _needs(self, estimate: Estimate) -> Floats:
        planned, needs = estimate.mean + estimate.later, np.array([estimate.need(0, self.risk)])
        if limits := self.pricer.limits:
            needs = np.append(needs, limits.by_row(planned[1:]))
            for at, (tally, _, risk) in limits.caps.items():
                needs[1 + at] = estimate.need(1 + tally, risk)
        return self._with_floors(needs, planned[0])

    def _exact(self, spend: Spend) -> tuple[Floats, Bools]:
        """Each row's need and then the contacts, and whether each holds."""
        pricer, limits = self.pricer, self.pricer.limits
        budget = judge(spend, pricer.terms.left, self.risk)
        needs = np.array([budget.need * float(pricer.grid.unit)])
        needs = np.append(needs, limits.by_row(limits.planned(spend)) if limits else [])
        holds = needs <= self.left
        for at, (tally, left, risk) in limits.caps.items() if limits else ():
            cap = judge(spend.tallies[tally] if spend.tallies else Spend(), left, risk)
            needs[1 + at] = cap.need * float(limits.grids[tally].unit) if limits else 0.0
            holds[1 + at] = cap.affordable
        own = needs[0]
        needs = self._with_floors(needs, float((spend.mean + spend.later) * pricer.grid.unit))
        holds[self.floors] = True
        holds[0] = budget.affordable and (needs[0] == own or needs[0] <= self.left[0] or not own)
        contacts = float(spend.contacts)
        return np.append(needs, contacts), np.append(holds, contacts <= self.max_contacts)

    def _excess(self, x: Floats) -> tuple[Floats, Floats]:
        """By how much each row passes its target on the sample; and that, relative to its size."""
        estimate = self._estimate(x)
        excess = np.maximum(self._needs(estimate) - self.target, -1e300)
        with np.errstate(over="ignore"):
            return excess, np.clip(excess / self._sizes(estimate), -1.0, 1.0)

    def _solve(self, x: Floats) -> Floats:
        """The prices at which each row just meets its target on the sample, or has no price."""
        x, off = x.copy(), self._excess(x)[1]
        for sweep in range(MOST_SWEEPS):
            before = x.copy()
            for rows in (*self.sets[1:], self.sets[0]):
                x, off = self._settle(x, off, rows)
            if not self._is_open(x, off).any() or np.allclose(x, before, rtol=1e-3, atol=0):
                break
            # Prices that offset each other move slowly, so go on while the bound still falls.
            direction = x - before
            direction[self.floors] = 0.0
            for reach in (1, 2, 4, 8, 16) if sweep else ():
                further = np.clip(x + reach * direction, x / 4, self.upper)
                excess, then = self._excess(further)
                if np.sum((excess * (further - x))[further != x]) <= 0:
                    break
                x, off = further, then
        return x

    def _is_open(self, x: Floats, off: Floats) -> Bools:
        return (off > self.slack) & (x < self.upper) | (off < -self.slack) & (x > 0)

    def _settle(self, x: Floats, off: Floats, rows: Sequence[int]) -> tuple[Floats, Floats]:
        """Move these prices until their rows hold: bracket each, then interpolate."""
        is_mine = np.isin(np.arange(len(x)), rows)
        low, high, at_low, at_high = np.full((4, len(x)), np.nan)
        guess = 1.05 * np.abs(off) / np.where(self.slope > 0, self.slope, 1.0)
        step = np.where(self.slope > 0, np.minimum(guess, 4 * np.maximum(x, self.step)), self.step)
        for tried in range(MOST_STEPS + 1):
            if not (moving := is_mine & self._is_open(x, off)).any():
                break
            over = off > 0
            low, at_low = np.where(over, x, low), np.where(over, off, at_low)
            high, at_high = np.where(over, high, x), np.where(over, at_high, off)
            share = np.clip(at_low / (at_low - at_high), 0.15, 0.85)
            down = np.where(step < x, x - step, x / 4 * (tried < 2))
            trial = np.where(over, x + step, down)
            trial = np.where(np.isnan(share), trial, low + share * (high - low))
            # Where use jumps, no price gives the target. Take the side on which the row holds.
            narrow = (
                high - low
                <= (5e-3 if tried > 4 else 0.0) * (at_low - at_high < 0.05) * high + 1e-6 * high
            )
            ended = ~np.isnan(share) & (narrow | (tried == MOST_STEPS))
            jumps = moving & ended
            self.slack[jumps] = np.maximum(self.slack, np.minimum(-1.01 * at_high, 0.02))[jumps]
            trial = np.where(moving, np.minimum(np.where(ended, high, trial), self.upper), x)
            is_mine &= ~ended
            then = self._excess(trial)[1]
            changed = moving & (trial != x) & ~ended
            self.slope[changed] = ((off - then) / np.where(changed, trial - x, 1.0))[changed]
            x, off, step = trial, then, 3 * step
        return x, off
