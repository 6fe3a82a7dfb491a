"""The passes over the stored menus: everyone's best option at some prices, and the moves near it.

Results are integers, or depend on one individual alone, so they are the same however the rows were
cut into batches.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from math import gcd
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np

from persincent_spark.allocation.limits.menus import Menus
from persincent_spark.engines.base import Cache, Merge, Output, Scanned, Schemas, T
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Floats, Hashes, Ints, Segments
from persincent_spark.kernels.sums import add_counts

DRAW_UNIT = 2.0**-32
BINS, NEAREST = 22, -36  # a stratum's distances span a factor of 4, from 2 ** NEAREST


@dataclass(frozen=True)
class Pricing:
    """What an option is worth: its amounts at a value for each tally, less a tiny random charge."""

    by_tally: Floats
    noise: float = 0.0


@dataclass(frozen=True)
class Best:
    """Everyone's best row in one batch of menus."""

    menus: Menus
    people: Segments
    rows: Ints
    reduced: Floats  # by how much each row falls short of her best

    @classmethod
    def of(cls, menus: Menus, pricing: Pricing) -> "Best":
        """In a tie she takes the cheaper option, and then her default."""
        people, worth = menus.people(), menus.worth(pricing.by_tally)
        if pricing.noise:
            worth -= pricing.noise * DRAW_UNIT * _draws(menus, slice(None))
        reduced = np.subtract(people.spread(people.max(worth)), worth, out=worth)
        ties = menus.amounts["spend"], menus.amounts["shifted"], menus.key
        return cls(menus, people, people.first(reduced == 0, *ties), reduced)

    def moves(self) -> tuple[Ints, Ints]:
        """The rows that nobody holds, and the best row of each one's individual."""
        held = self.people.spread(self.rows)
        rows = np.flatnonzero(held != np.arange(len(held)))
        return rows, held.take(rows)


def _draws(menus: Menus, rows: Ints | slice) -> Ints:
    """Each row's random charge, in `DRAW_UNIT`. A default has none."""
    draws: Ints = (menus.key[rows] >> np.uint64(32)).view(np.int64)
    draws *= menus.amounts["shifted"][rows] != 0
    return draws


class Classes(Protocol):
    """A way to sort moves into numbered classes, from which a pass takes given shares."""

    @property
    def count(self) -> int:
        """The number of classes."""

    def of(self, best: Best, rows: Ints, held: Ints) -> Ints:
        """The class of each move, from the row `held` to that in `rows`."""


@dataclass(frozen=True)
class Strata:
    """Moves by the rarest tally that they touch, by direction, and by distance from being best.

    A sample with equally many of each has moves for every limit and at every scale. So neither a
    large limit nor a mass of ties can crowd the others out.
    """

    rarity: Ints  # each tally's rank, from the one with the fewest options
    typical: Mapping[str, float]  # by measure

    @property
    def count(self) -> int:
        return len(self.rarity) * 2 * BINS

    def of(self, best: Best, rows: Ints, held: Ints) -> Ints:
        menus, last = best.menus, len(self.rarity) - 1
        rarest = np.full(len(menus.key), last, dtype=np.int16)
        for block in menus.blocks:
            by_cell = np.full(block.cells, last, dtype=np.int16)
            np.minimum.at(by_cell, block.member_cell, self.rarity[block.member_tally])
            unused = (menus.amounts[block.measure] == 0) * np.int16(last)
            np.minimum(rarest, np.maximum(block.by_row(by_cell), unused), out=rarest)
        size = np.full(len(rows), 2.0**-10)
        for measure, amounts in menus.amounts.items():
            if measure != "people":  # which is the same on all her rows
                change = amounts.take(rows).astype(np.int64, copy=False) - amounts.take(held)
                size += np.abs(change, out=change) * (1 / self.typical[measure])
        distance = best.reduced.take(rows) / (size * self.typical["gain"])
        bins = np.clip((_exponent(distance) - NEAREST) >> 1, 0, BINS - 1)
        rises = menus.amounts["gain"].take(rows) > menus.amounts["gain"].take(held)
        tally = np.minimum(rarest.take(rows), rarest.take(held)).astype(np.int64)
        found: Ints = (tally * 2 + rises) * BINS + bins
        return found


@dataclass(frozen=True)
class Levels:
    """Moves by reduced cost: class k holds those from `edges[k - 1]` to just below `edges[k]`."""

    edges: Floats

    @property
    def count(self) -> int:
        return len(self.edges) + 1

    def of(self, best: Best, rows: Ints, held: Ints) -> Ints:
        return np.searchsorted(self.edges, best.reduced.take(rows), side="right")


def _exponent(values: Floats) -> Ints:
    """The base-2 logarithm of values that are not negative, rounded down."""
    return (values.view(np.int64) >> 52) - 1023


class Response(NamedTuple):
    """The totals of everyone's best option."""

    totals: Ints  # by tally
    draws: int
    counts: Ints  # the moves in each class


class Moves(NamedTuple):
    """Some moves of one batch."""

    person: Hashes
    option: Hashes
    chance: Floats  # of being in the sample
    draws: Ints  # the change in her random charge
    entries: Ints  # three rows: a move, a tally, and a part of the change in it


@dataclass(frozen=True)
class Survey:
    """What the menus hold, whatever the prices."""

    moves: int
    matched: Ints  # by tally: the input's rows that pass its filter,
    used: Ints  # the options that add to it,
    varies: Ints  # and whether any move changes the cell or the amount of its block
    seen: frozenset[tuple[str, str]]
    exponents: Counter[tuple[str, bool]]  # by measure: the number of its amounts, and their sum
    gain_gcd: int
    losses: int  # options that are left out, since they pay someone to lower welfare

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(
            self.moves + other.moves,
            self.matched + other.matched,
            self.used + other.used,
            self.varies | other.varies,
            self.seen | other.seen,
            add_counts(self.exponents, other.exponents),
            gcd(self.gain_gcd, other.gain_gcd),
            self.losses + other.losses,
        )

    def typical(self, measure: str) -> float:
        """About the geometric mean of its amounts, which outliers hardly move."""
        return float(2 ** (self.exponents[measure, True] // (self.exponents[measure, False] or 1)))


def _survey(menus: Menus) -> Survey:
    exponents, varies = Counter[tuple[str, bool]](), np.zeros(menus.tally_count, dtype=np.int64)
    for measure, amounts in menus.amounts.items():
        found = _exponent(np.abs(amounts[amounts != 0].astype(np.float64)))
        exponents.update({(measure, False): len(found), (measure, True): int(found.sum())})
    default = menus.people().spread(menus.default)
    for block in menus.blocks:
        parts = (menus.amounts[block.measure], *([] if block.cell is None else [block.cell]))
        varies[block.member_tally] = any((each != each.take(default)).any() for each in parts)
    used = menus.totals(np.arange(len(menus.key)), count=True)
    moves, divisor = len(menus.key) - len(menus.starts), int(np.gcd.reduce(menus.amounts["gain"]))
    return Survey(moves, menus.matched, used, varies, menus.seen, exponents, divisor, menus.losses)


def _respond(pricing: Pricing, classes: Classes | None, menus: Menus) -> Response:
    best, counts = Best.of(menus, pricing), np.zeros(0, dtype=np.int64)
    if classes is not None:
        counts = np.bincount(classes.of(best, *best.moves()), minlength=classes.count)
    return Response(menus.net_totals(best.rows), int(_draws(menus, best.rows).sum()), counts)


def _sample(pricing: Pricing, classes: Classes, chances: Floats, menus: Menus) -> list[Moves]:
    best = Best.of(menus, pricing)
    rows, held = best.moves()
    # One draw for each individual, so that her moves come together as far as their chances allow.
    person = mix(menus.key.take(menus.default)).take(best.people.owner.take(rows))
    chance = chances.take(classes.of(best, rows, held))
    taken = np.flatnonzero(_uniform(person) < chance)
    rows, held = rows[taken], held[taken]
    entries = [
        np.stack([move, tally, sign * amount])
        for sign, side in ((1, rows), (-1, held))
        for move, tally, amount in menus.entries(side)
    ]
    draws = _draws(menus, rows) - _draws(menus, held)
    return [Moves(person[taken], menus.key[rows], chance[taken], draws, np.hstack(entries))]


def _uniform(keys: Hashes) -> Floats:
    return (keys >> np.uint64(11)).view(np.int64).astype(np.float64) * 2.0**-53


def _thinned(share: float, menus: Menus) -> list[Menus]:
    return [menus.only(_uniform(menus.key.take(menus.default)) < share)]


@dataclass(frozen=True)
class _OnDriver(Cache[Menus | None]):
    parts: Sequence[Menus]

    def scan(
        self, kernel: Callable[[Menus | None], Output[T]], schemas: Schemas, merge: Merge[T]
    ) -> Scanned[T]:
        return {}, reduce(merge, (kernel(part)[1] for part in self.parts))

    def release(self) -> None:
        """Nothing is held elsewhere."""


def _on_any(kernel: Callable[[Menus], T], menus: Menus | None) -> Output[T | None]:
    return {}, None if menus is None else kernel(menus)


def _merge_any(merge: Merge[T], left: T | None, right: T | None) -> T | None:
    return right if left is None else left if right is None else merge(left, right)


def _add_responses(left: Response, right: Response) -> Response:
    return Response(*map(add, left, right))


@dataclass(frozen=True)
class Passes:
    """Each method is one parallel pass."""

    menus: Cache[Menus | None]

    def _fold(self, kernel: Callable[[Menus], T], merge: Merge[T]) -> Any:
        return self.menus.scan(partial(_on_any, kernel), {}, partial(_merge_any, merge))[1]

    def survey(self) -> Survey:
        """What the menus hold."""
        found: Survey = self._fold(_survey, add)
        return found

    def thinned(self, share: float) -> "Passes":
        """Passes over about this share of the individuals, whom the driver holds."""
        return Passes(_OnDriver(self._fold(partial(_thinned, share), add)))

    def respond(self, pricing: Pricing, classes: Classes | None = None) -> Response:
        """The totals of everyone's best option, and how many moves from it each class has."""
        found: Response = self._fold(partial(_respond, pricing, classes), _add_responses)
        return found

    def sample(self, pricing: Pricing, classes: Classes, chances: Floats) -> list[Moves]:
        """Each move from someone's best option, with the chance of its class."""
        found: list[Moves] = self._fold(partial(_sample, pricing, classes, chances), add)
        return found
