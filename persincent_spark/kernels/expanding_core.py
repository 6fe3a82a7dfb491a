"""The integer optimum near the greedy's: an expanding-core search.

A *move* changes one individual's greedy choice, by some cost and gain. At the split item's slope
its reduced cost, slope × cost − gain, is never negative, and any set of moves that fits gains at
most slope × slack less their reduced costs. Individuals join by rising reduced cost. The search
keeps the (cost, gain) states that no other dominates and whose bound can still beat the best found.
It is exponential at worst. Source: Pisinger, "A minimal algorithm for the multiple-choice knapsack
problem", 1995.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from persincent_spark.kernels.segments import Floats, Ints, Segments

ROUNDING = 2.0**-50  # bounds are floats, so each is widened by this share of its terms
STATE_BYTES = 112  # a candidate state, with the copies that sorting it makes
NONE = -1  # in place of a move, or of a link
NODE_BYTES = 24  # one link of a state's history, in arrays that double as they grow


def reduced_costs(slope: float, cost: Ints, gain: Ints) -> Floats:
    """slope × cost − gain, lowered so that rounding never puts it above the true value."""
    price = slope * cost
    reduced: Floats = price - gain - ROUNDING * (np.abs(price) + np.abs(gain))
    return reduced


@dataclass(frozen=True)
class SearchResult:
    """The best set of moves found, and how far the search went."""

    moves: list[int]
    gain: int
    bound: int  # no set of these moves gains more
    individuals: int
    most_states: int
    stopped_by: str | None


class _History:
    """Each state's moves, as a tree of links that states share."""

    def __init__(self) -> None:
        self.links = np.empty((64, 2), dtype=np.int32)  # the parent link, and a move
        self.size = 0

    def add(self, parents: Ints, moves: Ints) -> Ints:
        """New links, for one more move after each of `parents`."""
        end = self.size + len(moves)
        if end > len(self.links):
            grown = np.empty((2 * end, 2), dtype=np.int32)
            grown[: self.size] = self.links[: self.size]
            self.links = grown
        self.links[self.size : end, 0] = parents
        self.links[self.size : end, 1] = moves
        self.size = end
        return np.arange(end - len(moves), end)

    def moves(self, link: int) -> list[int]:
        found = []
        while link != NONE:
            link, move = self.links[link].tolist()
            found.append(move)
        return found


def _suffix_sums(values: Floats | Ints) -> list[float]:
    """Sums from each place to the end, and a last 0."""
    return [*np.cumsum(values[::-1])[::-1].tolist(), 0]


class _Search:
    """The states that sets of moves lead to, as one individual after another joins."""

    def __init__(self, people: Segments, cost: Ints, gain: Ints, slack: int, slope: float) -> None:
        self.people = people
        self.cost = cost
        self.gain = gain
        self.slack = slack
        self.slope = slope
        self.reduced = reduced_costs(slope, cost, gain)

        # By the number of individuals who have joined, what all the others could still do.
        least = people.min(self.reduced)
        least_from = np.minimum.accumulate(np.maximum(least, 0)[::-1])[::-1]
        self.min_reduced_cost: list[float] = [*least_from.tolist(), math.inf]
        self.rounding_slack = _suffix_sums(np.maximum(-least, 0))  # of reduced costs below 0
        self.max_saving = _suffix_sums(np.minimum(people.min(cost), 0))

        # The states, by rising cost. The first has no moves.
        self.spent: Ints = np.zeros(1, dtype=np.int64)
        self.gained: Ints = np.zeros(1, dtype=np.int64)
        self.link: Ints = np.full(1, NONE)
        self.history = _History()

        self.joined = 0
        self.most_states = 1
        self.best = 0
        self.best_link = NONE

    def run(self, deadline: float, memory: int) -> tuple[int, str | None]:
        """A bound on the gain, and the limit that stopped the search, if one did."""
        while True:
            upper_bound = self._prune()
            if not len(upper_bound):
                return self.best, None
            states = len(upper_bound)
            sources = {NONE: np.arange(states)}
            first = int(self.people.starts[self.joined])
            for move in range(first, first + int(self.people.sizes[self.joined])):
                sources[move] = np.flatnonzero(upper_bound - self.reduced[move] >= self.best + 1)
                states += len(sources[move])
                if states * STATE_BYTES + self.history.size * NODE_BYTES > memory:
                    return self._bound(upper_bound), "memory limit"
                if time.monotonic() >= deadline:
                    return self._bound(upper_bound), "time limit"
            self._join(sources)

    def _bound(self, upper_bound: Floats) -> int:
        return math.floor(float(upper_bound.max()) - self.min_reduced_cost[self.joined])

    def _prune(self) -> Floats:
        """Drop the states that cannot beat the best. Returns a bound for each that is left."""
        room = self.slope * (self.slack - self.spent)
        rounding = ROUNDING * (np.abs(room) + np.abs(self.gained))
        upper_bound: Floats = self.gained + room + rounding + self.rounding_slack[self.joined]
        can_fit = self.spent <= self.slack - self.max_saving[self.joined]
        # A state's own gain has been counted; to do better it needs a further move.
        can_win = upper_bound - self.min_reduced_cost[self.joined] >= self.best + 1
        live = can_fit & can_win
        self.spent = self.spent[live]
        self.gained = self.gained[live]
        self.link = self.link[live]
        return upper_bound[live]

    def _join(self, sources: dict[int, Ints]) -> None:
        """Add an individual. `sources` has the states from which she makes each move, or NONE."""
        source = np.concatenate(list(sources.values()))
        move = np.repeat(list(sources), [len(states) for states in sources.values()])
        spent = self.spent[source] + np.where(move == NONE, 0, self.cost[move])
        gained = self.gained[source] + np.where(move == NONE, 0, self.gain[move])
        kept = _undominated(spent, gained)
        self.spent = spent[kept]
        self.gained = gained[kept]
        self.link = self.link[source[kept]]
        move = move[kept]
        has_moved = move != NONE
        self.link[has_moved] = self.history.add(self.link[has_moved], move[has_moved])

        self.joined += 1
        self.most_states = max(self.most_states, len(kept))
        fitting = int(np.searchsorted(self.spent, self.slack, side="right")) - 1
        if fitting >= 0 and self.gained[fitting] > self.best:
            self.best = int(self.gained[fitting])
            self.best_link = int(self.link[fitting])


def search(
    people: Segments,
    cost: Ints,
    gain: Ints,
    slack: int,
    slope: float,
    *,
    seconds: float,
    memory: int,
) -> SearchResult:
    """The best set of moves, one at most per individual, whose costs add up to `slack` at most.

    `people` must be in order of least reduced cost. `memory` is in bytes.
    """
    deadline = time.monotonic() + seconds
    # Whole prices and whole gains can be proven only in their own units, not the grid's.
    cost_unit = int(np.gcd.reduce(cost)) or 1
    gain_unit = int(np.gcd.reduce(gain)) or 1
    states = _Search(
        people,
        cost // cost_unit,
        gain // gain_unit,
        slack // cost_unit,
        slope * cost_unit / gain_unit,
    )
    bound, stopped_by = states.run(deadline, memory)
    return SearchResult(
        moves=states.history.moves(states.best_link),
        gain=states.best * gain_unit,
        bound=bound * gain_unit,
        individuals=states.joined,
        most_states=states.most_states,
        stopped_by=stopped_by,
    )


def _undominated(spent: Ints, gained: Ints) -> Ints:
    """By rising cost, the states that gain more than every other that costs no more."""
    order: Ints = np.argsort(spent, kind="stable")  # it merges the runs that are already sorted
    peak = np.maximum.accumulate(gained[order])
    order = order[np.append(True, peak[1:] > peak[:-1])]
    return np.compress(np.append(np.diff(spent[order]) > 0, True), order)
