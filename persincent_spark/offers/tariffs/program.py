"""The best amounts for a tariff's cells, on a sample that the driver holds.

Gain, spend and the use of each limit are smooth in the amounts. Each step takes their slopes by
cell, and solves a quadratic program in which cells meet only through the prices of the bounds.
Slopes are differences of the totals themselves, so they hold for any model, terms and delays.

As in `balance`, a vector of *needs* has the budget first, and then the rows of the limits.
Amounts are in the user's money, for one period.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from persincent_spark.engines import arrays
from persincent_spark.kernels.models.base import TINY
from persincent_spark.kernels.segments import Bools, Floats
from persincent_spark.offers.columns import PLACE
from persincent_spark.offers.priced_blocks import BlockOffers
from persincent_spark.offers.sample import CandidateSample

STEP = 1e-3  # of a difference, as a share of the amount. Below two such steps, an amount is 0
MOST_STEPS, SETTLED = 60, 2e-3  # a step that moves the amounts by this share is the last
FIRST_REACH, FURTHER, NEARER = 0.5, 1.5, 0.5  # how far a step may go; if on, and if back
BEND = 1.5  # the net gain's curvature lies from one to two times the response, at the price
CERTAIN = 6.0  # deviations that stand for no risk, where the worst case has no slope
# Prices of bounds, in multiples of the mean. A minimum that cannot be met must give way.
DEAREST_CAP, DEAREST_MINIMUM = 1e5, 1e2


class SampleNeeds(NamedTuple):
    """By row, at given amounts."""

    needs: Floats
    gross: Floats  # all that is expected to be added to it or taken from it


class _Effects(NamedTuple):
    """Of one step in each cell alone. The last axis is the cell."""

    gain: Floats
    moments: Floats
    response: Floats  # the step's rise in the amounts, times that in the people who take them


class _Variables(NamedTuple):
    """Of one step's quadratic program. The last axis is the variable."""

    value: Floats
    curvature: Floats
    slopes: Floats  # by row
    lowest: Floats  # move
    highest: Floats
    weight: Floats  # a usual size


class Solved(NamedTuple):
    """Amounts, and what the bounds cost there."""

    amounts: Floats
    duals: Floats  # welfare for one more unit of each bound


class TariffProgram:
    """`most_price` is the highest marginal cost, and `risk` the budget's."""

    def __init__(self, sample: CandidateSample, cells: int, risk: float, most_price: float) -> None:
        self.sample = sample
        self.batch = batch = sample.batch
        self.pricer = pricer = batch.pricer
        assert pricer.tariff is not None
        self._rule = pricer.tariff
        self.cells = cells
        self.most_price = most_price
        self.drift = np.zeros(sample.totals)  # of each total with the model's error, as a share
        self._at_risk = {0: (0, risk, True)}  # by row: its total, its risk, whether it is money
        if limits := pricer.limits:
            for row, cap in limits.caps.items():
                is_money = batch.entries[cap.tally].amounts is None
                self._at_risk[1 + row] = (1 + cap.tally, cap.risk, is_money)
        self.floors = pricer.floors
        self.is_at_risk: Bools = np.isin(range(len(pricer.bounds)), [*self._at_risk])

        # The cell of each individual's row at each place; one past the last if it is never paid.
        place = arrays.to_numpy(batch.table[PLACE])
        self._cell_at = np.full((place.max(initial=0) + 1, len(batch.people)), cells)
        self._cell_at[place, batch.people.owner] = np.where(batch.units > 0, batch.cells, cells)
        self.upper = self._upper_bounds()

    def _upper_bounds(self) -> Floats:
        """The amounts at which everyone in a cell gets the most that one person may."""
        batch, pricer = self.batch, self.pricer
        least_units = np.full(self.cells, np.inf)
        np.minimum.at(least_units, batch.cells, np.where(batch.units > 0, batch.units, np.inf))
        most = float(pricer.grid.unit) * self._rule.most(pricer.rules)
        upper: Floats = most / np.maximum(least_units, 1e-100)
        return upper

    # The totals at given amounts

    def _due(self, amounts: Floats) -> list[Floats]:
        """By block, before any rounding."""
        batch, pricer = self.batch, self.pricer
        due = pricer.grid.scaled(amounts.take(batch.cells) * batch.units)
        due = np.minimum(due, self._rule.most(pricer.rules))
        return [due.take(block.rows) for block in batch.blocks]

    def _offers(self, amounts: Floats) -> list[BlockOffers]:
        pairs = zip(self.batch.blocks, self._due(amounts), strict=True)
        return [block.offered(due) for block, due in pairs]

    def _by_person(self, offers: Sequence[BlockOffers], values: Sequence[Floats]) -> Floats:
        """The blocks' values for one person, times all those whom each individual stands for."""
        found = np.zeros(len(self.batch.people))
        for each, own in zip(offers, values, strict=True):
            first = each.block.rows[0]
            found[self.batch.people.owner[first]] = (
                own * each.block.people * self.sample.stands_for[first]
            )
        return found

    def _gains(self, offers: Sequence[BlockOffers]) -> Floats:
        outcomes = [
            each.block.responders.outcome(each.added, each.chance, each.block.lasting_gain)
            for each in offers
        ]
        return self._by_person(offers, [each.gain for each in outcomes])

    def _moments(self, menus: Floats) -> Floats:
        """Those of `CandidateSample.by_menu`, by total."""
        sample = self.sample
        return np.array([np.bincount(sample.total_of_menu, each, sample.totals) for each in menus])

    def _effects(self, amounts: Floats, steps: Floats) -> tuple[Floats, _Effects]:
        """Each individual's rows take their steps in turn, so all cells need only a few passes."""
        sample, width = self.sample, self.cells + 1
        offers = self._offers(amounts)
        gains, menus = self._gains(offers), sample.by_menu(offers)
        stepped = self._due(amounts + steps)
        gain, response = np.zeros((2, width))
        moments = np.zeros((len(menus), sample.totals * width))
        for place, cell in enumerate(self._cell_at):
            moved, responses = [], []
            for before, due in zip(offers, stepped, strict=True):
                after = before
                if place < len(due):
                    is_moved = np.arange(len(due))[:, None] == place
                    after = before.block.offered(np.where(is_moved, due, before.amount))
                moved.append(after)
                rise = (after.amount - before.amount) * (after.chance - before.chance)
                responses.append(self.pricer.grid.values(rise[min(place, len(due) - 1)]))
            gain += np.bincount(cell, self._gains(moved) - gains, width)
            response += np.bincount(cell, self._by_person(moved, responses), width)
            slots = sample.total_of_menu * width + cell[sample.owner_of_menu]
            for at, change in enumerate(sample.by_menu(moved) - menus):
                moments[at] += np.bincount(slots, change, moments.shape[1])
        by_total = moments.reshape(len(menus), sample.totals, width)
        return self._moments(menus), _Effects(gain[:-1], by_total[..., :-1], response[:-1])

    def _needs(self, moments: Floats) -> Floats:
        """The least bound that each row could have. `moments` may have one more axis."""
        mean, variance, most, gross = moments
        needs: Floats = mean[:1].copy()
        if self.pricer.limits:
            needs = np.concatenate([needs, self.pricer.limits.matrix @ mean[1:]])
        for row, (at, risk, is_money) in self._at_risk.items():
            if is_money and not risk:
                needs[row] = most[at]
                continue
            deviations = max(-NormalDist().inv_cdf(risk), 0.0) if risk else CERTAIN
            drift = self.drift[at] * gross[at]
            needs[row] = mean[at] + deviations * np.sqrt(np.maximum(variance[at], 0.0) + drift**2)
        return needs

    def _added_needs(self, totals: Floats, effects: _Effects) -> Floats:
        """By row and cell."""
        before = totals[..., None]
        return self._needs(before + effects.moments) - self._needs(before)

    def change(self, amounts: Floats, to: Floats) -> tuple[Floats, Floats]:
        """What each cell adds to the net gain, and to each need, if it takes the other amount.

        The others will change too, so the needs are taken as linear in the moments.
        """
        totals, effects = self._effects(amounts, to - amounts)
        a_little = effects._replace(moments=STEP * effects.moments)
        value = effects.gain - effects.moments[0, 0] / self.most_price
        return value, self._added_needs(totals, a_little) / STEP

    def estimate(self, amounts: Floats) -> SampleNeeds:
        """What the sample says of these amounts."""
        moments = self._moments(self.sample.by_menu(self._offers(amounts)))
        gross = moments[-1]
        if self.pricer.limits:
            gross = np.append(gross[0], np.abs(self.pricer.limits.matrix) @ gross[1:])
        return SampleNeeds(self._needs(moments), gross)

    def reserves(self, needs: Floats, targets: Floats) -> Floats:
        """By floor: what its group does not spend of it. The budget keeps that from the others."""
        reserves: Floats = np.maximum(needs[self.floors] - targets[self.floors], 0.0)
        return reserves

    # The smooth program

    def start(self, budget: float) -> Floats:
        """One rate times each cell's mean gain, weighted by the shares. It also sizes steps."""
        batch = self.batch
        pull = np.zeros(len(batch.gain))  # the people whom a unit of money moves
        for block in batch.blocks:
            people = block.people * self.sample.stands_for[block.rows[0]]
            scale = self.pricer.grid.values(np.broadcast_to(block.rules.scale, people.shape))
            pull[block.rows] = np.maximum(block.surveyed.shares(), 1e-9) * people / scale
        pull *= batch.units > 0
        gain = np.maximum(batch.lasting_gain, 0.0)
        units = np.maximum(np.bincount(batch.cells, pull * batch.units**2, self.cells), TINY)
        own = np.bincount(batch.cells, pull * batch.units * gain, self.cells) / units
        mean_gain = np.sum(pull * gain) / max(np.sum(pull), TINY)
        usual = np.bincount(batch.cells, pull * batch.units, self.cells) * mean_gain / units

        rate = min(np.sqrt(budget / max(np.sum(own**2 * units), TINY)), self.most_price / 2)
        for _ in range(3):
            need = self.estimate(np.minimum(rate * own, self.upper)).needs[0]
            rate = min(rate * min(budget / max(need, TINY), 4.0) ** 0.6, self.most_price / 2)
        self._size = np.maximum(
            np.minimum(rate * np.where(own > 0, own, usual), self.upper), 1e-100
        )
        return np.minimum(rate * own, self.upper)

    def _of_floors(self, reserves: Floats, targets: Floats, price: float) -> _Variables:
        """A reserve gains nothing, and counts as spent both for its floor and for the budget."""
        count = len(self.floors)
        slopes = np.zeros((len(targets), count))
        slopes[0] = 1.0
        slopes[self.floors, range(count)] = -1.0
        size = np.clip(np.abs(targets[self.floors]), 1e-100, 1e100)
        return _Variables(np.zeros(count), 0.1 * price / size, slopes, -reserves, size, STEP * size)

    def solve(self, amounts: Floats, targets: Floats, lower: Floats, upper: Floats) -> Solved:
        """From these amounts to the best that meet the `targets`, or that come nearest to them."""
        amounts = np.clip(amounts, lower, upper)
        reach = FIRST_REACH * np.maximum(amounts, self._size)
        last_move = np.zeros(self.cells)
        duals = np.zeros(len(targets))
        for _ in range(MOST_STEPS):
            steps = STEP * np.where(amounts > 0, -amounts, self._size)
            totals, effects = self._effects(amounts, steps)
            spend = effects.moments[0, 0] / steps
            gain = effects.gain / steps
            weight = np.maximum(amounts, STEP * self._size)
            price = np.sum(np.abs(gain) * weight) / max(np.sum(np.abs(spend) * weight), TINY)
            price = max(price, 1 / self.most_price)
            needs = self._needs(totals)
            of_cells = _Variables(
                value=gain - spend / self.most_price,
                curvature=BEND * price * effects.response / steps / steps,
                slopes=self._added_needs(totals, effects) / steps,
                lowest=np.maximum(lower - amounts, -reach),
                highest=np.minimum(upper - amounts, reach),
                weight=weight,
            )
            reserves = self.reserves(needs, targets)
            of_floors = self._of_floors(reserves, targets, price)
            variables = _Variables._make(map(np.hstack, zip(of_cells, of_floors, strict=True)))
            room = targets - needs - of_floors.slopes @ reserves
            dearest = np.where(self.is_at_risk, DEAREST_CAP, DEAREST_MINIMUM)
            move, duals = _best_move(variables, room, dearest, duals)
            move = move[: self.cells]
            amounts = amounts + move
            amounts[(lower == 0) & (amounts < 2 * STEP * self._size)] = 0
            if np.sum(np.abs(spend * move)) <= SETTLED * np.sum(np.abs(spend) * weight):
                break
            goes_on = np.abs(move) > 0.99 * reach
            reach *= np.where(move * last_move < 0, NEARER, np.where(goes_on, FURTHER, 1.0))
            last_move = move
        return Solved(amounts, duals)


def _best_move(
    variables: _Variables, room: Floats, dearest: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The move with most value × move − curvature × move² / 2, whose slopes × move fit the `room`;
    and the rows' duals, which are searched for from `start`."""
    from scipy.optimize import minimize

    value, curvature, slopes, lowest, highest, weight = variables
    scale = max(float(np.sum(np.abs(value) * weight)), 1e-100)
    sizes = np.maximum(np.abs(slopes) @ weight, 1e-100)
    value, slopes = value / scale, slopes / sizes[:, None]
    room = np.clip(room, -1e3 * sizes, 1e3 * sizes) / sizes
    curvature = np.maximum(curvature / scale, 1e-3 * np.abs(value) / weight + 1e-100)

    def move_at(duals: Floats) -> Floats:
        return np.clip((value - duals @ slopes) / curvature, lowest, highest)

    def bound(duals: Floats) -> tuple[float, Floats]:
        move = move_at(duals)
        left = room - slopes @ move
        return float(value @ move - curvature @ move**2 / 2 + duals @ left), left

    found = minimize(
        bound,
        np.minimum(start * sizes / scale, dearest),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0.0, each) for each in dearest],
        options={"ftol": 1e-15, "gtol": 1e-7, "maxiter": 300, "maxls": 50},
    )
    return move_at(found.x), found.x * scale / sizes
