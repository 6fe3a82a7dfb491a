"""The draws that overrule a plan, a hold-out and an exploration, and the propensities they give.

With a hold-out of `h`, an exploration of `e` and `k` open alternatives, the chance of one is

    h × [it is her default] + (1 − h) × (e / k + (1 − e) × [the plan gives it to her])

`serving/choosing.py` draws the same for one individual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from persincent_spark.allocation.columns import OFF_PLAN, ON_PLAN, PLAN_FROM, PLAN_UNTIL, PROPENSITY
from persincent_spark.allocation.terms import Terms
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.errors import InputError
from persincent_spark.kernels.draws import uniform
from persincent_spark.kernels.hashing import mix
from persincent_spark.kernels.segments import Bools, Floats, Hashes, Ints, Segments
from persincent_spark.kernels.streams import ARM_STREAM
from persincent_spark.spelling import spell
from persincent_spark.tables.checks import Batch


@dataclass(frozen=True)
class Draws:
    """What the individuals of one batch have drawn."""

    terms: Terms
    people: Segments
    is_drawn: Bools  # for each individual: whether the plan has no say
    anchor: Ints  # the row that she drew, or else her default
    ruled_out: Bools | None  # the rows that the terms close to everyone

    @classmethod
    def of(
        cls, batch: Batch, terms: Terms, default: Ints, ruled_out: Bools | None
    ) -> "Draws | None":
        """None if the terms draw nobody."""
        if not terms.holdout and not terms.explore:
            return None
        keys = batch.keys(terms.ids)
        explores = terms.explores(keys)
        anchor = default
        if explores.any():
            anchor = default.copy()
            anchor[explores] = _random_rows(batch, terms, keys, explores, ruled_out)
        return cls(terms, batch.people, terms.held_out(keys) | explores, anchor, ruled_out)

    def barred(self) -> Bools:
        """The rows that the plan cannot give."""
        barred: Bools = self.people.spread(self.is_drawn)
        if self.ruled_out is not None:
            barred |= self.ruled_out
        barred[self.anchor] = False
        return barred

    def propensity(self, owners: Ints, is_shifted: Bools, on_plan: Bools) -> Floats:
        """For one open row of each of `owners`."""
        holdout, explore = self.terms.holdout or 0.0, self.terms.explore or 0.0
        chance = np.where(on_plan, 1 - explore, 0.0)
        if explore:
            alternatives = self.people.sizes
            if self.ruled_out is not None:
                alternatives = self.people.sum((~self.ruled_out).astype(np.int64))
            chance += explore / alternatives.take(owners)
        # Rounded, so that what is certain has a chance of just 1.
        rounded: Floats = np.round(np.where(is_shifted, 0.0, holdout) + (1 - holdout) * chance, 12)
        return rounded


def _random_rows(
    batch: Batch, terms: Terms, keys: Hashes, explores: Bools, ruled_out: Bools | None
) -> Ints:
    """The open row with the highest draw, for each who explores. The rows' order plays no part."""
    is_open = batch.people.spread(explores)
    if ruled_out is not None:
        is_open &= ~ruled_out
    rows = np.flatnonzero(is_open)
    owners, names = batch.people.owner.take(rows), batch.name.take(rows)
    pairs = mix(keys.take(owners) + arrays.hashes(batch.names).take(names))
    draws = uniform(pairs, terms.seed or 0, ARM_STREAM)
    own = Segments.of(owners)
    return rows.take(own.first(draws == own.spread(own.max(draws)), names))


def with_propensities(starts: Frame, is_taken: Callable[[Expr, Expr], Expr]) -> Frame:
    """At a cut of the curve: whoever drew her row may have drawn just what the plan gives her."""
    if OFF_PLAN not in starts.schema.names:  # the column of that name is a kept one
        return starts
    on_plan = is_taken(col(PLAN_FROM), lit(1)) & ~is_taken(col(PLAN_UNTIL), lit(1))
    columns = {PROPENSITY: on_plan.choose(col(PROPENSITY), col(OFF_PLAN))}
    return starts.with_columns(columns | {ON_PLAN: on_plan})


def exploration_passes(terms: Terms, cap: str, needed: float, most: float) -> InputError:
    """The error for a cap that has room for less than those who explore have `needed`."""
    share = (terms.explore or 0.0) * most / needed
    return InputError(
        f"with {spell('explore', terms.explore)}, the random offers alone need {number(needed)} of "
        f"{cap}, which allows {number(most)}. Explore with a share well below {share:.2g}"
    )
