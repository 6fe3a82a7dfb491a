"""The passes over the stored menus: everyone's best option at some prices, and the moves near it.

A *move* takes one individual from her best option to another. Results are integers, or depend on
one individual alone, so they are the same however the rows were cut into batches.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from math import gcd
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np

from persincent_spark.allocation.limits.measures import is_same_on_all_rows
from persincent_spark.allocation.limits.menus import BestOptions, Menus, Pricing
from persincent_spark.engines.base import Cache, Merge, Output, Scanned, Schemas, T
from persincent_spark.kernels.grid import add_counts
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Floats, Hashes, Ints

DISTANCE_BINS = 22  # each spans a factor of 4,
LEAST_EXPONENT = -36  # from 2 to this power
LEAST_SIZE = 2.0**-10  # of a move, in typical amounts


class MoveClasses(Protocol):
    """A way to sort moves into numbered classes, from which a pass takes given shares."""

    @property
    def count(self) -> int:
        """The number of classes."""

    def of(self, best: BestOptions, rows: Ints, held: Ints) -> Ints:
        """The class of each move, from the row `held` to that in `rows`."""


@dataclass(frozen=True)
class MoveStrata:
    """Moves by the rarest tally that they touch, by direction, and by distance from being best.

    A sample with equally many of each has moves for every limit and at every scale. So neither a
    large limit nor a mass of ties can crowd the others out.
    """

    rarity: Ints  # each tally's rank, from the one with the fewest options
    typical: Mapping[str, float]  # by measure

    @property
    def count(self) -> int:
        return len(self.rarity) * 2 * DISTANCE_BINS

    def of(self, best: BestOptions, rows: Ints, held: Ints) -> Ints:
        rarest = self._rarest(best.menus)
        tally = np.minimum(rarest.take(rows), rarest.take(held)).astype(np.int64)
        gain = best.menus.amounts["gain"]
        rises = gain.take(rows) > gain.take(held)
        size = self._sizes(best.menus, rows, held)
        distance = best.reduced_cost.take(rows) / (size * self.typical["gain"])
        bins = np.clip((_exponent(distance) - LEAST_EXPONENT) >> 1, 0, DISTANCE_BINS - 1)
        strata: Ints = (tally * 2 + rises) * DISTANCE_BINS + bins
        return strata

    def _rarest(self, menus: Menus) -> Array:
        """For each row, the least rank of the tallies that it adds to."""
        last = len(self.rarity) - 1
        rarest = np.full(menus.row_count, last, dtype=np.int16)
        for block in menus.blocks:
            by_cell = np.full(block.cells, last, dtype=np.int16)
            np.minimum.at(by_cell, block.member_cell, self.rarity[block.member_tally])
            last_if_unused = (menus.amounts[block.measure] == 0) * np.int16(last)
            np.minimum(rarest, np.maximum(block.by_row(by_cell), last_if_unused), out=rarest)
        return rarest

    def _sizes(self, menus: Menus, rows: Ints, held: Ints) -> Floats:
        """How much each move changes all the measures, in typical amounts."""
        size = np.full(len(rows), LEAST_SIZE)
        for measure, amounts in menus.amounts.items():
            if not is_same_on_all_rows(measure):
                change = amounts.take(rows).astype(np.int64, copy=False) - amounts.take(held)
                size += np.abs(change, out=change) * (1 / self.typical[measure])
        return size


@dataclass(frozen=True)
class ReducedCostLevels:
    """Moves by reduced cost: class k holds those from `edges[k - 1]` to just below `edges[k]`."""

    edges: Floats

    @property
    def count(self) -> int:
        return len(self.edges) + 1

    def of(self, best: BestOptions, rows: Ints, held: Ints) -> Ints:
        return np.searchsorted(self.edges, best.reduced_cost.take(rows), side="right")


def _exponent(values: Floats) -> Ints:
    """The base-2 logarithm of values that are not negative, rounded down: read from their bits."""
    return (values.view(np.int64) >> 52) - 1023


@dataclass(frozen=True)
class MenuStatistics:
    """What the menus hold, whatever the prices."""

    moves: int
    matched: Ints  # by tally: the input's rows that pass its filter,
    used: Ints  # the options that add to it,
    varies: Ints  # and whether any move changes the cell or the amount of its block
    seen: frozenset[tuple[str, str]]
    amount_counts: Counter[str]  # by measure: the number of its amounts other than 0,
    exponent_sums: Counter[str]  # and the sum of their base-2 exponents
    gain_gcd: int
    losses: int  # options that are left out, since they pay someone to lower welfare

    @classmethod
    def of(cls, menus: Menus) -> "MenuStatistics":
        amount_counts, exponent_sums = Counter[str](), Counter[str]()
        for measure, amounts in menus.amounts.items():
            exponents = _exponent(np.abs(amounts[amounts != 0].astype(np.float64)))
            amount_counts[measure] = len(exponents)
            exponent_sums[measure] = int(exponents.sum())
        return cls(
            moves=menus.row_count - len(menus.starts),
            matched=menus.matched,
            used=menus.totals(np.arange(menus.row_count), count=True),
            varies=_varies(menus),
            seen=menus.seen,
            amount_counts=amount_counts,
            exponent_sums=exponent_sums,
            gain_gcd=int(np.gcd.reduce(menus.amounts["gain"])),
            losses=menus.losses,
        )

    def __add__(self, other: "MenuStatistics") -> "MenuStatistics":
        return MenuStatistics(
            moves=self.moves + other.moves,
            matched=self.matched + other.matched,
            used=self.used + other.used,
            varies=self.varies | other.varies,
            seen=self.seen | other.seen,
            amount_counts=add_counts(self.amount_counts, other.amount_counts),
            exponent_sums=add_counts(self.exponent_sums, other.exponent_sums),
            gain_gcd=gcd(self.gain_gcd, other.gain_gcd),
            losses=self.losses + other.losses,
        )

    def typical(self, measure: str) -> float:
        """About the geometric mean of its amounts, which outliers hardly move."""
        mean_exponent = self.exponent_sums[measure] // max(self.amount_counts[measure], 1)
        return float(2**mean_exponent)


def _varies(menus: Menus) -> Ints:
    default = menus.people().spread(menus.default)

    def differs_from_default(values: Array | None) -> bool:
        return values is not None and bool((values != values.take(default)).any())

    varies = np.zeros(menus.tally_count, dtype=np.int64)
    for block in menus.blocks:
        if differs_from_default(menus.amounts[block.measure]) or differs_from_default(block.cell):
            varies[block.member_tally] = 1
    return varies


@dataclass(frozen=True)
class PriceResponse:
    """The totals of everyone's best option."""

    totals: Ints  # by tally
    draws: int  # their random charges
    counts: Ints  # the moves in each class

    def __add__(self, other: "PriceResponse") -> "PriceResponse":
        return PriceResponse(
            self.totals + other.totals, self.draws + other.draws, self.counts + other.counts
        )


def _respond(pricing: Pricing, classes: MoveClasses | None, menus: Menus) -> PriceResponse:
    best = BestOptions.of(menus, pricing)
    if classes is None:
        counts = np.zeros(0, dtype=np.int64)
    else:
        rows, held = best.moves()
        counts = np.bincount(classes.of(best, rows, held), minlength=classes.count)
    return PriceResponse(menus.net_totals(best.rows), int(menus.draws(best.rows).sum()), counts)


class SampledMoves(NamedTuple):
    """Some moves of one batch."""

    person: Hashes
    option: Hashes
    chance: Floats  # of being in the sample
    draws: Ints  # the change in her random charge
    entries: Ints  # three rows: a move, a tally, and a part of the change in it


def _sample(
    pricing: Pricing, classes: MoveClasses, chances: Floats, menus: Menus
) -> list[SampledMoves]:
    best = BestOptions.of(menus, pricing)
    rows, held = best.moves()
    # One draw for each individual, so that her moves come together as far as their chances allow.
    person = mix(menus.key.take(menus.default)).take(best.people.owner.take(rows))
    chance = chances.take(classes.of(best, rows, held))
    taken = np.flatnonzero(_uniform(person) < chance)
    rows, held = rows[taken], held[taken]
    added = [np.stack([move, tally, amount]) for move, tally, amount in menus.entries(rows)]
    removed = [np.stack([move, tally, -amount]) for move, tally, amount in menus.entries(held)]
    moves = SampledMoves(
        person=person[taken],
        option=menus.key[rows],
        chance=chance[taken],
        draws=menus.draws(rows) - menus.draws(held),
        entries=np.hstack(added + removed),
    )
    return [moves]


def _uniform(keys: Hashes) -> Floats:
    """From 0 to just below 1, by the top 53 bits."""
    return (keys >> np.uint64(11)).view(np.int64).astype(np.float64) * 2.0**-53


def _thinned(share: float, menus: Menus) -> list[Menus]:
    return [menus.only(_uniform(menus.key.take(menus.default)) < share)]


def fold_stored(stored: Cache[Any], kernel: Callable[[Any], T], merge: Merge[T] = add) -> Any:
    """One pass: the kernel's results on the stored batches, merged. None if all are empty."""
    _, merged = stored.scan(partial(_unless_empty, kernel), {}, partial(_merge_present, merge))
    return merged


def _unless_empty(kernel: Callable[[Any], T], batch: Any) -> Output[T | None]:
    if batch is None:
        return {}, None
    return {}, kernel(batch)


def _merge_present(merge: Merge[T], left: T | None, right: T | None) -> T | None:
    if left is None:
        return right
    if right is None:
        return left
    return merge(left, right)


@dataclass(frozen=True)
class _OnDriver(Cache[Menus | None]):
    parts: Sequence[Menus]

    def scan(
        self, kernel: Callable[[Menus | None], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> Scanned[T]:
        return {}, reduce(merge, (kernel(part)[1] for part in self.parts))

    def release(self) -> None:
        """Nothing is held elsewhere."""


@dataclass(frozen=True)
class Passes:
    """Each method is one parallel pass."""

    menus: Cache[Menus | None]

    def survey(self) -> MenuStatistics:
        """What the menus hold."""
        statistics: MenuStatistics = fold_stored(self.menus, MenuStatistics.of)
        return statistics

    def thinned(self, share: float) -> "Passes":
        """Passes over about this share of the individuals, whom the driver holds."""
        return Passes(_OnDriver(fold_stored(self.menus, partial(_thinned, share))))

    def respond(self, pricing: Pricing, classes: MoveClasses | None = None) -> PriceResponse:
        """The totals of everyone's best option, and how many moves from it each class has."""
        response: PriceResponse = fold_stored(self.menus, partial(_respond, pricing, classes))
        return response

    def sample(self, pricing: Pricing, classes: MoveClasses, chances: Floats) -> list[SampledMoves]:
        """Each move from someone's best option, with the chance of its class."""
        kernel = partial(_sample, pricing, classes, chances)
        moves: list[SampledMoves] = fold_stored(self.menus, kernel)
        return moves
