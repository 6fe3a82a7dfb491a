"""From smooth amounts to those that can be published.

Rounding a few large cells decides much of the spend, so it is a choice of its own: each cell takes
one of a few amounts near its best, for the most gain within the bounds. A linear program settles
most cells, and an integer program the largest.
"""

from dataclasses import dataclass

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.kernels.grid import to_digits
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.offers.pricer import Pricer
from persincent_spark.offers.tariffs.program import Solved, TariffProgram

DIGITS = 4  # of a rate, and of an amount that is not rounded to a multiple
NOTCHES = (-1, 0, 1, 2)  # from the amount just under the best
WIDE_NOTCH = 0.1  # as a share of an amount, where there is a minimum and no multiple
LARGEST_CELLS, MOST_NODES = 20, 300  # of the integer program
# Of the largest cell's money at stake. A smaller one would be set at random, within the gap.
SMALL = 0.02
MOST_TRIES = 3


@dataclass(frozen=True)
class Lattice:
    """The amounts that the terms allow. Of a rate they allow any, and round each payment."""

    unit: float  # of the money grid
    multiple: float | None
    least: float

    @classmethod
    def of(cls, pricer: Pricer) -> "Lattice":
        rules, grid = pricer.rules, pricer.grid
        assert pricer.tariff is not None
        if pricer.tariff.shape.per:
            return cls(0.0, None, 0.0)
        multiple = (
            grid.value(rules.multiple // rules.periods) if rules.multiple > rules.periods else None
        )
        return cls(grid.value(1), multiple, grid.value(rules.least // rules.periods))

    def down(self, amounts: Floats) -> Floats:
        """The nearest that are no larger."""
        magnitude = np.floor(np.log10(np.maximum(amounts, 1e-200)))
        notch = self.multiple or np.maximum(10 ** (magnitude + 1 - DIGITS), self.unit)
        on_notches = np.floor(amounts / notch + 1e-6) * notch
        rounded = np.array([to_digits(each, 14) for each in on_notches])
        return np.where(amounts >= self.least * (1 - 1e-9), np.maximum(rounded, self.least), 0.0)

    def near(self, amounts: Floats, upper: Floats) -> Floats:
        """Each cell's choices, by choice and cell. Those that are not allowed are 0."""
        start = np.maximum(self.down(amounts), self.least)
        notch = self.multiple or WIDE_NOTCH * start
        choices = np.array(
            [np.zeros(len(amounts)), *(self.down(start + n * notch) for n in NOTCHES)]
        )
        return np.where(choices <= upper * (1 + 1e-9), choices, 0.0)


def published(program: TariffProgram, start: Floats, targets: Floats) -> tuple[Solved, Floats]:
    """The smooth solution, and the best amounts near it that the terms allow."""
    lattice = Lattice.of(program.pricer)
    solved = program.solve(start, targets, np.zeros(program.cells), program.upper)
    amounts = solved.amounts
    if lattice.least:  # choose the cells that pay at all, and then share the money among those
        amounts = _chosen(program, lattice, amounts, targets)
        lower, upper = (np.where(amounts > 0, each, 0.0) for each in (lattice.least, program.upper))
        amounts = program.solve(amounts, targets, lower, upper).amounts
    if lattice.multiple:
        return solved, _chosen(program, lattice, amounts, targets)
    return solved, lattice.down(amounts)


def _chosen(program: TariffProgram, lattice: Lattice, amounts: Floats, targets: Floats) -> Floats:
    choices = lattice.near(amounts, program.upper)
    values, added = map(
        np.array, zip(*(program.change(amounts, to) for to in choices), strict=True)
    )
    needs = program.estimate(amounts).needs
    targets = targets.copy()
    targets[0] -= program.reserves(needs, targets).sum()
    room = np.where(program.is_at_risk, targets, np.maximum(targets, needs)) - needs
    found = lattice.down(amounts)
    for _ in range(MOST_TRIES):
        picked = _best_choices(values, added, room, np.ones(len(room), dtype=bool))
        if picked is None:  # the search's next pass aims further inside a minimum that fails
            picked = _best_choices(values, added, room, program.is_at_risk)
        if picked is None:
            break
        found = choices[picked, np.arange(program.cells)]
        over = np.maximum(program.estimate(found).needs - np.maximum(targets, needs), 0.0)
        if not over[program.is_at_risk].any():  # cells are only nearly independent
            break
        room = room - over
    return found


def _best_choices(values: Floats, added: Floats, room: Floats, rows: Bools) -> Ints | None:
    """Each cell's choice, or None if none fit. `added` is by choice, row and cell."""
    # Counted from paying nothing, so that the solver's relative gap is that of the whole gain.
    worth = values[1:] - values[0]
    worth *= 1e3 / max(np.abs(worth).max(), 1e-100)
    sizes = np.maximum(np.median(np.abs(added[:, rows]).sum(axis=2), axis=0), 1e-100)
    use = np.clip((added[1:, rows] - added[0, rows]) / sizes[:, None], -1e6, 1e6)
    left = np.clip(room[rows] - added[0, rows].sum(axis=1), -1e9 * sizes, 1e9 * sizes) / sizes

    shares = _shares(worth, use, left, is_whole=False)
    if shares is None:
        return None
    is_open = np.abs(shares - np.rint(shares)).max(axis=0) > 1e-6
    at_stake = np.ptp(added[1:, 0], axis=0)
    largest = np.argsort(-at_stake, kind="stable")[:LARGEST_CELLS]
    is_open[largest[at_stake[largest] >= SMALL * at_stake.max()]] = True
    shares = np.rint(shares) * ~is_open
    left -= (use * shares[:, None]).sum(axis=(0, 2))
    of_open = _shares(worth[:, is_open], use[..., is_open], left, is_whole=True)
    if of_open is None:
        return None
    shares[:, is_open] = np.rint(of_open)
    return np.where(shares.any(axis=0), shares.argmax(axis=0) + 1, 0)


def _shares(worth: Floats, use: Floats, left: Floats, *, is_whole: bool) -> Floats | None:
    """How much of each choice each cell takes. One that changes nothing is not published."""
    choices, cells = worth.shape
    sparse = highs.sparse()
    one_each = sparse.hstack([sparse.identity(cells) for _ in range(choices)])
    rows = sparse.vstack([one_each, sparse.csr_array(np.concatenate(list(use), axis=1))])
    found = highs.solve_integer(
        -worth.ravel(),
        (worth != 0).ravel().astype(np.float64),
        worth.size if is_whole else 0,
        rows,
        np.append(np.ones(cells), left),
        node_limit=MOST_NODES,
        mip_rel_gap=5e-4,
    )
    return None if found.x is None else found.x.reshape(worth.shape)
