"""The core: the moves that the driver holds, and the linear program over them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.limits import highs
from persincent_spark.allocation.limits.highs import LARGEST_BOUND, Matrix, diagonal
from persincent_spark.allocation.limits.menus import DRAW_UNIT, Pricing
from persincent_spark.allocation.limits.passes import MenuStatistics, SampledMoves
from persincent_spark.allocation.limits.program import Program
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments

# HiGHS gets costs in a unit of this share of a typical gain,
COST_UNIT = 2.0**-16
# unless a cost would then be more than this.
LARGEST_COST = 2.0**36
LEAST_SLACK = 1e-7  # in typical moves: a row with more has no price


@dataclass(frozen=True)
class ScaledProgram:
    """The program in floats, with the scales that keep HiGHS's numbers near 1."""

    program: Program
    rows: Matrix  # by row and tally
    scale: Floats  # by row: about what one move uses of it
    gain: float  # about what one move gains

    @classmethod
    def of(cls, program: Program, survey: MenuStatistics) -> "ScaledProgram":
        """From the program, and the typical amounts of its measures."""
        typical = [survey.typical(tally.measure) for tally in program.tallies]
        rows = highs.sparse().lil_array((len(program.rows), len(typical)))
        scale = np.ones(len(program.rows))
        for at, row in enumerate(program.rows):
            rows[at, list(row.terms)] = [float(each) for each in row.terms.values()]
            scale[at] = max(abs(by) * typical[tally] for tally, by in row.terms.items()) or 1.0
        return cls(program, rows.tocsr(), scale, survey.typical("gain"))

    @property
    def typical_prices(self) -> Floats:
        """By row: the price at which a typical move just pays."""
        return self.gain / self.scale

    def pricing(self, objective: Pricing, prices: Floats) -> Pricing:
        """The objective, less what the rows charge at these prices."""
        return replace(objective, by_tally=objective.by_tally - self.rows.T @ prices)

    def slack(self, totals: Ints) -> Floats:
        """Each row's slack, before floors reserve anything."""
        return np.array([float(row.slack(totals)) for row in self.program.rows])

    def valid(self, prices: Floats) -> Floats:
        """The nearest prices that give a bound: none negative, and no floor's over the budget's."""
        prices = np.maximum(prices, 0.0)
        floors = self.program.floors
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


class CoreRelaxation(NamedTuple):
    """The optimum of the core's linear program."""

    prices: Floats
    taken: Floats  # the share of each move
    gap: float  # from the bound at the earlier prices down to this optimum
    excess: Floats  # by row: how far it is broken, in typical moves


@dataclass(frozen=True)
class Core:
    """Moves away from everyone's best option at `pricing`, in an order that no engine changes."""

    model: ScaledProgram
    pricing: Pricing
    totals: Ints  # by tally, with no move made
    person: Hashes  # this and the next three: as in `SampledMoves`
    option: Hashes
    chance: Floats
    draws: Ints
    changes: Matrix  # of integers, by tally and move

    @classmethod
    def of(
        cls, model: ScaledProgram, pricing: Pricing, totals: Ints, parts: Sequence[SampledMoves]
    ) -> "Core":
        """From each batch's moves."""
        core = cls(
            model,
            pricing,
            totals,
            person=np.concatenate([part.person for part in parts]),
            option=np.concatenate([part.option for part in parts]),
            chance=np.concatenate([part.chance for part in parts]),
            draws=np.concatenate([part.draws for part in parts]),
            changes=_changes(parts, len(totals)),
        )
        return core.only(np.lexsort((core.option, core.person)))

    def __len__(self) -> int:
        return len(self.person)

    def only(self, moves: Ints) -> "Core":
        """With just these moves."""
        return replace(
            self,
            person=self.person[moves],
            option=self.option[moves],
            chance=self.chance[moves],
            draws=self.draws[moves],
            changes=self.changes[:, moves],
        )

    def after(self, moves: Ints) -> Ints:
        """The totals once these moves are made."""
        totals: Ints = self.totals + np.asarray(self.changes[:, moves].sum(axis=1)).ravel()
        return totals

    def change(self, tally: int) -> Ints:
        """What each move adds to one tally."""
        return np.asarray(self.changes[[tally], :].toarray()[0])

    def reduced_cost(self, pricing: Pricing) -> Floats:
        """What each move loses at this pricing."""
        lost: Floats = pricing.noise * DRAW_UNIT * self.draws - self.changes.T @ pricing.by_tally
        return lost

    @cached_property
    def people(self) -> Segments:
        """The moves of each individual."""
        return Segments.of(self.person)

    @cached_property
    def uses(self) -> Matrix:
        """What each move uses of each row, by row and move."""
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
    ) -> CoreRelaxation | None:
        """The linear program, in which moves may be made in part; None if it is infeasible.

        It is written in reduced costs at `prices`, so the simplex starts from there. A row can be
        broken at its price in `caps`, if that is finite. With `weighted`, a move stands for all
        those that the sample left out. Rows that are not `kept` are ignored.

        The columns are the moves, the floors' reserves, each row's slack, and each row's excess.
        """
        model, rows = self.model, len(prices)
        if not rows:
            return CoreRelaxation(prices, np.zeros(len(self)), 0.0, prices)
        if kept is not None:
            caps = np.where(kept, caps, 0.0)
        may_break = np.isfinite(caps)
        weight = 1 / self.chance if weighted else np.ones(len(self))
        moves = slice(len(self))
        slacks = slice(-2 * rows, -rows)
        excesses = slice(-rows, None)

        cost = np.concatenate(
            [
                weight * self.reduced_cost(model.pricing(objective, prices)),
                prices @ model.reserves,
                prices * model.scale,
                np.where(may_break, caps - prices, 0.0) * model.scale,
            ]
        )
        unit = max(model.gain * COST_UNIT, np.abs(cost).max() / LARGEST_COST)
        upper = np.full(len(cost), np.inf)
        upper[moves] = 1.0
        upper[excesses] = np.where(may_break, np.inf, 0.0)
        room = np.clip(model.slack(self.totals) / model.scale, -LARGEST_BOUND, LARGEST_BOUND)
        optimum = highs.solve_linear(
            cost / unit, upper, self._equalities(weight), room, self.choose_one(len(cost))
        )
        if optimum is None:
            return None

        new_prices = model.valid(prices - optimum.duals * unit / model.scale)
        new_prices[(optimum.x[slacks] > LEAST_SLACK) | (caps == 0)] = 0.0
        return CoreRelaxation(
            prices=model.valid(new_prices),
            taken=optimum.x[moves],
            gap=optimum.value * unit,
            excess=np.where(caps > 0, optimum.x[excesses], 0.0),
        )

    def _equalities(self, weight: Floats) -> Matrix:
        """The program's rows over the columns of `relax`, in typical moves."""
        sparse = highs.sparse()
        in_moves = diagonal(1 / self.model.scale)
        identity = sparse.identity(len(self.model.scale), format="csc")
        moves = in_moves @ self.uses @ diagonal(weight)
        reserves = in_moves @ self.model.reserves
        return sparse.hstack([moves, reserves, identity, -identity], format="csr")


def _changes(parts: Sequence[SampledMoves], tally_count: int) -> Matrix:
    """By tally and move, with the parts' moves numbered one after another."""
    moves, tallies, amounts = [], [], []
    count = 0
    for part in parts:
        move, tally, amount = part.entries
        moves.append(move + count)
        tallies.append(tally)
        amounts.append(amount)
        count += len(part.person)
    places = np.concatenate(tallies), np.concatenate(moves)
    changes = highs.sparse().csc_array((np.concatenate(amounts), places), (tally_count, count))
    changes.eliminate_zeros()
    return changes
