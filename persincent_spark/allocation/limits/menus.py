"""Menus: the instance cut down to what limits need, so that many passes are cheap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.limits.measures import Tally, Usage, narrowed, usage
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints, Segments

DRAW_UNIT = 2.0**-32


@dataclass(frozen=True)
class Menus(Usage):
    """The options of a batch's individuals who have any choice, and what each one uses."""

    starts: Array  # of each individual's rows
    default: Array  # each individual's row
    key: Hashes  # of each row's individual and alternative
    losses: int = 0  # options that are left out, since they pay someone to lower welfare

    def people(self) -> Segments:
        """The rows of each individual. What this caches is too large to keep between passes."""
        return Segments(self.starts.astype(np.int64), self.row_count)

    def only(self, kept: Bools) -> "Menus":
        """The menus of these individuals."""
        people = self.people()
        rows = people.spread(kept)
        remaining = Segments.from_sizes(people.sizes[kept])
        return replace(
            self,
            amounts={measure: amounts[rows] for measure, amounts in self.amounts.items()},
            blocks=[block.only(rows) for block in self.blocks],
            row_count=remaining.rows,
            starts=remaining.starts,
            default=remaining.starts + (self.default - people.starts)[kept],
            key=self.key[rows],
        )

    def draws(self, rows: Ints | slice) -> Ints:
        """Each row's random charge, from 0 to 1 in `DRAW_UNIT`. A default has none."""
        draws: Ints = (self.key[rows] >> np.uint64(32)).view(np.int64)
        draws *= self.amounts["shifted"][rows] != 0
        return draws

    def net_totals(self, held: Ints) -> Ints:
        """Each tally with everyone on her row in `held`, less that with all on their defaults."""
        moved = np.flatnonzero(held != self.default)
        return self.totals(held[moved]) - self.totals(self.default[moved].astype(np.int64))


@dataclass(frozen=True)
class MenuMaker:
    """The kernel that makes a batch's `Menus`."""

    tallies: Sequence[Tally]
    grids: Mapping[str, Grid]  # of the measures that are columns
    least_slope: float = 0.0  # in grid units: `gain` is net of this for each unit of spend,
    largest_charge: float = 0.0  # but of no more than this, which no gain reaches

    def _usage(self, choices: Choices, rows: Ints | None = None) -> Usage:
        use = usage(choices, self.tallies, self.grids, rows)
        if not self.least_slope:
            return use
        gain = use.amounts["gain"].astype(np.int64)
        charge = np.floor(self.least_slope * use.amounts["spend"])
        most = self.largest_charge
        net = gain - np.clip(charge, -most, most).astype(np.int64)
        return replace(use, amounts={**use.amounts, "gain": net})

    def __call__(self, choices: Choices) -> Menus:
        return self.with_rows(choices)[0]

    def with_rows(self, choices: Choices) -> tuple[Menus, Ints]:
        """The menus, and the row of `choices` that each of their rows is."""
        people = choices.people
        is_open = (choices.gain >= 0) | (choices.cost <= 0)  # nobody is paid to lower welfare
        losses = len(is_open) - int(np.count_nonzero(is_open))
        if choices.barred is not None:
            is_open &= ~choices.barred
        sizes = people.sum(is_open.astype(np.int64))
        has_choice = sizes > 1
        rows = np.flatnonzero(is_open & people.spread(has_choice))
        is_default = np.zeros(people.rows, dtype=bool)
        is_default[choices.default] = True
        menus = Menus(
            **vars(self._usage(choices, rows)),
            starts=narrowed(Segments.from_sizes(sizes[has_choice]).starts),
            default=narrowed(np.flatnonzero(is_default.take(rows))),
            key=mix(choices.row_keys().take(rows)),
            losses=losses,
        )
        return menus, rows

    def of_every_row(self, choices: Choices) -> Usage:
        """What all rows use, also those that are not open: for the totals of any allocation."""
        return self._usage(choices)


@dataclass(frozen=True)
class Pricing:
    """What an option is worth: its amounts at a value for each tally, less a tiny random charge."""

    by_tally: Floats
    noise: float = 0.0  # the largest random charge


@dataclass(frozen=True)
class BestOptions:
    """Everyone's best row in one batch of menus, at some prices.

    In a tie she takes the cheaper option, then her default, then the least `tie_key`.
    """

    menus: Menus
    people: Segments
    reduced_cost: Floats  # by how much each row falls short of her best
    tie_key: Array  # for each row

    @classmethod
    def of(cls, menus: Menus, pricing: Pricing) -> "BestOptions":
        """At the same prices for everyone, with the last ties broken by hash."""
        worth = menus.worth(pricing.by_tally)
        if pricing.noise:
            worth -= pricing.noise * DRAW_UNIT * menus.draws(slice(None))
        return cls.by_worth(menus, menus.people(), worth, menus.key)

    @classmethod
    def by_worth(
        cls, menus: Menus, people: Segments, worth: Floats, tie_key: Array
    ) -> "BestOptions":
        """`people` is `menus.people()`. `worth` is each row's at the prices, and is overwritten."""
        reduced_cost = np.subtract(people.spread(people.max(worth)), worth, out=worth)
        return cls(menus, people, reduced_cost, tie_key)

    @cached_property
    def rows(self) -> Ints:
        """Each individual's best."""
        amounts = self.menus.amounts
        is_best = self.reduced_cost == 0
        return self.people.first(is_best, amounts["spend"], amounts["shifted"], self.tie_key)

    def moves(self) -> tuple[Ints, Ints]:
        """The rows that nobody holds, and the best row of each one's individual."""
        held = self.people.spread(self.rows)
        rows = np.flatnonzero(held != np.arange(len(held)))
        return rows, held.take(rows)
