"""Who accepts what under the nested logit.

Offers multiply a nest's sum of exponentials by its *growth* a, and her whole sum by Z. She stays
with the chance 1 / Z, times a^(λ − 1) for her default's own nest. That has a closed form. Only the
division of those who move among the offers of a menu needs quadrature.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from persincent_spark.kernels.acceptance import CERTAIN, total
from persincent_spark.kernels.models.base import (
    BEST_ODDS,
    THREE_NODES,
    TINY,
    TWO_NODES,
    Choosers,
    Response,
)
from persincent_spark.kernels.models.nested.groups import NestGroups
from persincent_spark.kernels.segments import Array, Floats, Ints

OWN_NEST = 0.0  # the number of her default's nest, unless that has λ = 1
_WIDEST_FOR_TWO, _WIDEST_FOR_THREE = 0.2, 1.0  # in units of the least λ: six digits each
_MOST_PIECES = 100
_REACH = 30.0  # an offer that is this far from tempting her moves nobody
_LONGEST_LAYER = 100.0  # further down, all who can move have moved
_LARGEST_LOG = 300.0


def _log_growth(log_lifted: Floats, excess: Floats) -> Floats:
    """log(1 + lifted × (1 − e^−excess)), for a lifted share of any size."""
    capped = np.minimum(log_lifted, CERTAIN)
    growth: Floats = np.log1p(np.exp(capped) * -np.expm1(-excess))
    growth += log_lifted - capped
    return growth


class NestedChoosers(Choosers):
    """Each row has the logs of its nest's share and of its share within, its λ, and its nest."""

    COLUMNS = ("_log_nest", "_log_within", "_coefficient", "_nest")

    def __init__(
        self, log_nest: Floats, log_within: Floats, coefficient: Floats, nest: Floats
    ) -> None:
        self.log_nest = log_nest
        self.log_within = log_within
        self.coefficient = coefficient
        self.nest = nest

    @cached_property
    def _closeness(self) -> Floats:
        """1 − λ in her default's nest, and 0 elsewhere."""
        return np.where(self.nest == OWN_NEST, 1 - self.coefficient, 0.0)

    def among(self, columns: Ints) -> Self:
        parts = (self.log_nest, self.log_within, self.coefficient, self.nest)
        return type(self)(*(part[:, columns] for part in parts))

    def shares(self) -> Floats:
        return np.exp(self.log_nest + self.log_within)

    def after_refusal(self, added: Floats) -> "NestedChoosers":
        groups = NestGroups(np.arange(added.shape[1]), self.nest)
        raised = added / self.coefficient
        lifted = self.log_within + raised
        top = np.maximum(groups.max(lifted), 0.0)
        own = np.exp(lifted - top) * -np.expm1(-raised)
        of_nest = groups.sum(own)
        log_growth = top + np.log1p(np.expm1(-top) + of_nest)

        nest_raised = self.coefficient * log_growth
        nest_lifted = self.log_nest + nest_raised
        top = np.maximum(nest_lifted.max(axis=0), 0.0)
        part = own / np.maximum(of_nest, TINY)  # so that each nest counts once
        odds = total(part * np.exp(nest_lifted - top) * -np.expm1(-nest_raised))
        log_nest = np.minimum(nest_lifted - top - np.log(np.exp(-top) + odds), 0.0)
        log_within = np.minimum(lifted - log_growth, 0.0)
        return NestedChoosers(log_nest, log_within, self.coefficient, self.nest)

    def _alone(self, added: Floats, places: Ints | slice) -> "_Single":
        coefficient = self.coefficient.ravel()[places]
        raised = added / coefficient
        lifted = self.log_within.ravel()[places] + raised
        log_growth = _log_growth(lifted, raised)
        nest_raised = coefficient * log_growth
        pull = np.exp(np.minimum(self.log_nest.ravel()[places] + nest_raised, _LARGEST_LOG))
        from_afar = pull * -np.expm1(-nest_raised)
        closeness = self._closeness.ravel()[places]
        from_near = np.expm1(np.minimum(closeness * log_growth, _LARGEST_LOG))
        odds = from_afar + from_near * (1 + from_afar)
        return _Single(odds, lifted - log_growth, pull / (1 + from_afar), coefficient, closeness)

    def moves_for(self, added: Floats) -> Floats:
        odds = self._alone(added.ravel(), slice(None)).odds
        return (odds / (1 + odds)).reshape(added.shape)

    def response(self, added: Floats, places: Ints | slice) -> Response:
        odds, log_within, nest_share, coefficient, closeness = self._alone(added, places)
        within = np.exp(log_within)
        pull = np.maximum(nest_share + closeness / coefficient, TINY)
        growth = (1 - within) / coefficient + within * nest_share * (1 - nest_share) / pull
        return Response(odds, within * pull, growth)

    def largest_raise(self, worth: Floats) -> Floats:
        log_odds = np.log1p(np.minimum(worth / self.coefficient, BEST_ODDS))
        from_afar = (log_odds - self.log_nest) / self.coefficient
        from_near = np.minimum(log_odds - self.log_nest, log_odds / (self._closeness + 1e-9))
        log_growth = np.where(self._closeness > 0, from_near, from_afar)
        amount: Floats = self.coefficient * (log_growth - self.log_within)
        return amount

    def accepts(self, added: Floats) -> Floats:
        """Let all offers grow together, the largest first, as for the plain logit."""
        if len(added) == 1:
            return self.moves_for(added)
        # Once she is certain to move, lowering all her offers alike changes nothing.
        lifted = self.log_nest + self.coefficient * self.log_within + added
        added = np.maximum(added - np.maximum(lifted.max(axis=0) - CERTAIN, 0.0), 0.0)
        columns = added.shape[1]
        order = np.argsort(-added, axis=0, kind="stable") * columns + np.arange(columns)
        parts = (self.log_nest, self.log_within, self.coefficient, self.nest)
        by_amount = NestedChoosers(*(part.take(order) for part in parts))
        chance = np.empty(added.size)
        chance[order] = by_amount._accepts_in_order(added.take(order))
        return chance.reshape(added.shape)

    def _accepts_in_order(self, added: Floats) -> Floats:
        """`accepts`, where each one's offers fall from row to row."""
        chance = np.zeros_like(added)
        lifted = self.log_within + added / self.coefficient
        # By row, over the open offers of its nest: their shares within it, lifted and as they were.
        open_lifted = lifted.copy()
        open_within = self.log_within.copy()
        moved = np.zeros(added.shape[1])
        has_two_nests = np.zeros(added.shape[1], dtype=bool)
        for row in range(len(added)):
            if not added[row].any():
                break
            if row:
                is_fellow = self.nest[: row + 1] == self.nest[row]
                has_two_nests |= ~is_fellow[0]
                _open(open_lifted[: row + 1], is_fellow)
                _open(open_within[: row + 1], is_fellow)
            rows = slice(row + 1)
            layer = _Layer(
                log_nest=self.log_nest[rows],
                coefficient=self.coefficient[rows],
                closeness=self._closeness[rows],
                open_lifted=open_lifted[rows],
                open_within=open_within[rows],
                part=np.exp(lifted[rows] - open_lifted[rows]),
            )
            bottom = added[row + 1] if row + 1 < len(added) else np.zeros_like(moved)
            is_wide = added[row] > bottom
            so_far = np.where(is_wide, np.maximum(-np.expm1(layer.at(bottom)[0]), moved), moved)
            division = layer.part  # within one nest it is the same throughout the layer
            if len(hard := np.flatnonzero(is_wide & has_two_nests)):
                division[:, hard] = layer.of(hard).division(bottom[hard], added[row, hard])
            chance[rows] += (so_far - moved) * division
            moved = so_far
        return chance


class _Single(NamedTuple):
    """Flattened rows, each with a single offer."""

    odds: Floats
    log_within: Floats  # with the offer,
    nest_share: Floats  # and likewise
    coefficient: Floats
    closeness: Floats


def _open(log_sums: Floats, is_fellow: Array) -> None:
    """Add the last row to the sums of the rows of its nest, and give it their sum."""
    earlier = np.where(is_fellow[:-1], log_sums[:-1], -np.inf).max(axis=0)
    larger = np.maximum(earlier, log_sums[-1])
    together = larger + np.log1p(np.exp(np.minimum(earlier, log_sums[-1]) - larger))
    np.copyto(log_sums, together, where=is_fellow)


class _Layer(NamedTuple):
    """The offers that are open while all are lowered by an amount between two neighbours."""

    log_nest: Floats
    coefficient: Floats
    closeness: Floats
    open_lifted: Floats
    open_within: Floats
    part: Floats  # each row's part in `open_lifted`

    def of(self, columns: Ints) -> "_Layer":
        return _Layer._make(each.take(columns, axis=1) for each in self)

    def at(self, lowered: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of her chance to stay; and by row its nest's share, and the log of the open
        offers' share within the nest."""
        lifted = self.open_lifted - lowered / self.coefficient
        log_growth = _log_growth(lifted, np.maximum(lifted - self.open_within, 0.0))
        nest_raised = self.coefficient * log_growth
        pull = np.exp(self.log_nest + nest_raised)
        odds = total(self.part * pull * -np.expm1(-nest_raised))
        log_stays = -np.log1p(odds) - total(self.part * self.closeness * log_growth)
        return log_stays, pull / (1 + odds), lifted - log_growth

    def _leaving(self, lowered: Floats) -> Floats:
        """The density of those who leave for each row's offer."""
        log_stays, nest_share, log_open = self.at(lowered)
        return np.exp(log_stays + log_open) * (nest_share + self.closeness / self.coefficient)

    def _mean(self, nodes: Sequence[tuple[float, float]], start: Floats, width: Floats) -> Floats:
        found = np.zeros_like(self.part)
        for at, weight in nodes:
            found += weight * self._leaving(start + at * width)
        return found

    def _in_pieces(self, bottom: Floats, top: Floats) -> Floats:
        level = self.coefficient * self.open_lifted + np.where(self.closeness, 0.0, self.log_nest)
        top = np.minimum(top, np.maximum(level.max(axis=0), bottom) + _REACH)
        bottom = np.maximum(bottom, top - _LONGEST_LAYER)
        pieces = np.ceil((top - bottom) / (_WIDEST_FOR_THREE * self.coefficient.min(axis=0)))
        pieces = np.clip(pieces, 1, _MOST_PIECES)
        width = (top - bottom) / pieces
        found = self._mean(THREE_NODES, bottom, width)
        for piece in range(1, int(pieces.max(initial=0))):
            at = np.flatnonzero(pieces > piece)
            start = bottom[at] + piece * width[at]
            found[:, at] += self.of(at)._mean(THREE_NODES, start, width[at])
        return found

    def division(self, bottom: Floats, top: Floats) -> Floats:
        """Each row's share of those whom the layer moves."""
        is_narrow = top - bottom <= _WIDEST_FOR_TWO * self.coefficient.min(axis=0)
        found = np.empty_like(self.part)
        narrow, wide = np.flatnonzero(is_narrow), np.flatnonzero(~is_narrow)
        found[:, narrow] = self.of(narrow)._mean(TWO_NODES, bottom[narrow], (top - bottom)[narrow])
        if len(wide):
            found[:, wide] = self.of(wide)._in_pieces(bottom[wide], top[wide])
        found = (found + TINY) * self.part
        return found / total(found)
