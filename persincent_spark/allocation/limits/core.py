"""The core: the moves that the driver holds, and the linear program over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.highs import Matrix
from persincent_spark.allocation.limits.passes import DRAW_UNIT, Moves, Pricing, Survey
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments


@dataclass(frozen=True)
class Model:
    """The program in floats, with the scales that keep HiGHS's numbers near 1."""

    program: Program
    rows: Matrix  # by row and tally
    scale: Floats  # by row: about what one move uses of it
    gain: float  # about what one move gains

    @classmethod
    def of(cls, program: Program, survey: Survey) -> "Model":
        """From the program, and the typical amounts of its measures."""
        typical = [survey.typical(tally.measure) for tally in program.tallies]
        rows = highs.sparse().lil_array((len(program.rows), len(typical)))
        scale = np.ones(len(program.rows))
        for at, row in enumerate(program.rows):
            rows[at, list(row.terms)] = [*map(float, row.terms.values())]
            scale[at] = max(abs(by) * typical[tally] for tally, by in row.terms.items()) or 1.0
        return cls(program, rows.tocsr(), scale, survey.typical("gain"))

    def pricing(self, objective: Pricing, prices: Floats) -> Pricing:
        """The objective, less what the rows charge at these prices."""
        return replace(objective, by_tally=objective.by_tally - self.rows.T @ prices)

    def slack(self, totals: Ints) -> Floats:
        """Each row's slack, before floors reserve anything."""
        return np.array([float(row.slack(totals)) for row in self.program.rows])

    def valid(self, prices: Floats) -> Floats:
        """The nearest prices that give a bound: none negative, and no floor's over the budget's."""
        prices, floors = np.maximum(prices, 0.0), self.program.floors
        if floors:
            prices[floors] = np.minimum(prices[floors], prices[self.program.budget])
        return prices

    @cached_property
    def reserves(self) -> Matrix:
        """A column for each floor: money that fills it and comes out of the budget."""
        columns = highs.sparse().lil_array((len(self.scale), len(self.program.floors)))
        for at, floor in enumerate(self.program.floors):
            columns[[self.program.budget, floor], at] = self.scale[floor] * np.array([1.0, -1.0])
        return columns.tocsc()


class Relaxed(NamedTuple):
    """The optimum of the core's linear program."""

    prices: Floats
    taken: Floats  # the share of each move
    gap: float  # from the bound at the earlier prices down to this optimum
    excess: Floats  # by row: how far it is broken, in typical moves


@dataclass(frozen=True)
class Core:
    """Moves away from everyone's best option at `pricing`, in an order that no engine changes."""

    model: Model
    pricing: Pricing
    totals: Ints  # by tally, with no move made
    person: Hashes
    option: Hashes
    chance: Floats
    draws: Ints
    changes: Matrix  # of integers, by tally and move

    @classmethod
    def of(cls, model: Model, pricing: Pricing, totals: Ints, parts: Sequence[Moves]) -> "Core":
        """From each batch's moves."""
        before = np.cumsum([0, *(len(part.person) for part in parts)])
        move = np.concatenate([p.entries[0] + at for p, at in zip(parts, before, strict=False)])
        _, tally, amount = np.hstack([part.entries for part in parts])
        changes = highs.sparse().csc_array((amount, (tally, move)), (len(totals), before[-1]))
        changes.eliminate_zeros()
        *columns, _ = zip(*parts, strict=True)
        person, option, chance, draws = map(np.concatenate, columns)
        core = cls(model, pricing, totals, person, option, chance, draws, changes)
        return core.only(np.lexsort((option, person)))

    def __len__(self) -> int:
        return len(self.person)

    def only(self, moves: Ints) -> "Core":
        """With just these moves."""
        arrays = {n: getattr(self, n)[moves] for n in ("person", "option", "chance", "draws")}
        return replace(self, **arrays, changes=self.changes[:, moves])

    def after(self, moves: Ints) -> Ints:
        """The totals once these moves are made."""
        totals: Ints = self.totals + np.asarray(self.changes[:, moves].sum(axis=1)).ravel()
        return totals

    def change(self, tally: int) -> Ints:
        """What each move adds to one tally."""
        return np.asarray(self.changes[[tally], :].toarray()[0])

    def reduced(self, pricing: Pricing) -> Floats:
        """What each move loses at this pricing."""
        lost: Floats = pricing.noise * DRAW_UNIT * self.draws - self.changes.T @ pricing.by_tally
        return lost

    @cached_property
    def people(self) -> Segments:
        """The moves of each individual."""
        return Segments.of(self.person)

    @cached_property
    def uses(self) -> Matrix:
        """By row and move."""
        return (self.model.rows @ self.changes.astype(np.float64)).tocsr()

    def choose_one(self, columns: int) -> Matrix:
        """A row for each individual with several moves, of whom at most one may be made."""
        moves = np.flatnonzero(self.people.spread(self.people.sizes > 1))
        owners = Segments.of(self.person[moves])
        entries = np.ones(len(moves)), (owners.owner, moves)
        return highs.sparse().csr_array(entries, (len(owners), columns))

    def relax(
        self,
        objective: Pricing,
        prices: Floats,
        caps: Floats,
        *,
        weighted: bool,
        kept: Bools | None = None,
    ) -> Relaxed | None:
        """The linear program, in which moves may be made in part; None if it is infeasible.

        It is written in reduced costs at `prices`, so the simplex starts from there. A row can be
        broken at its price in `caps`, if that is finite. With `weighted`, a move stands for all
        those that the sample left out. Rows that are not `kept` are ignored.
        """
        model, sparse, rows = self.model, highs.sparse(), len(prices)
        caps = caps if kept is None else np.where(kept, caps, 0.0)
        weight, soft = 1 / self.chance if weighted else np.ones(len(self)), np.isfinite(caps)
        one, scaled = sparse.identity(rows, format="csc"), diagonal(1 / model.scale)
        columns = [scaled @ self.uses @ diagonal(weight), scaled @ model.reserves, one, -one]
        cost = np.concatenate(
            [
                weight * self.reduced(model.pricing(objective, prices)),
                prices @ model.reserves,
                prices * model.scale,
                np.where(soft, caps - prices, 0.0) * model.scale,
            ]
        )
        if not rows:
            return Relaxed(prices, np.zeros(len(self)), 0.0, prices)
        unit = max(model.gain * 2.0**-16, np.abs(cost).max() * 2.0**-36)
        upper = np.full(len(cost), np.inf)
        upper[: len(self)], upper[-rows:] = 1.0, np.where(soft, np.inf, 0.0)
        found = highs.solve_linear(
            cost / unit,
            upper,
            sparse.hstack(columns, format="csr"),
            np.clip(model.slack(self.totals) / model.scale, -1e15, 1e15),
            self.choose_one(len(cost)),
        )
        if found is None:
            return None
        moved = model.valid(prices - found.duals * unit / model.scale)
        moved[(found.x[-2 * rows : -rows] > 1e-7) | (caps == 0)] = 0.0  # rows with slack
        excess = np.where(caps > 0, found.x[-rows:], 0.0)
        return Relaxed(model.valid(moved), found.x[: len(self)], found.value * unit, excess)


def diagonal(values: Floats) -> Matrix:
    """The matrix that scales rows or columns by these values."""
    places = np.arange(len(values))
    return highs.sparse().csr_array((values, (places, places)), (len(values), len(values)))
