"""From an experiment's assignments and outcomes to a score for each row.

A row's score is an unbiased estimate of its effect. With `m` an arm's mean outcome in her stratum
and `p` her chance of it, that of alternative j is

    m_j + [assigned = j] (outcome − m_j) / p_j,  less the same for the control.
"""

from dataclasses import dataclass

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import Instance
from persincent_spark.analysis.evaluation.cells import CellLayout, group_hashes
from persincent_spark.analysis.evaluation.strata import Side, Strata
from persincent_spark.analysis.evaluation.survey import Survey, is_certain, numbers
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Array, Bools, Floats, Ints, Segments

SCORE = "score"
# For the test of assignment, in people: all who are counted, and on each side how many chance
# would put there and how many are there. With unequal chances, both are scaled to the least.
COUNTED = "counted"
ARM = COUNTED, "arm expected", "arm observed"
CONTROL = COUNTED, "control expected", "control observed"
LIKELIER = "likelier counted", "likelier expected", "likelier observed"  # of only two arms
# With propensities, in records: those whose own is 1, and those who got another alternative.
RECORDS = CERTAIN, ELSEWHERE = "certain", "elsewhere"
NEAR_EVEN = 0.015  # with chances this near a half, neither of two arms is the likelier


@dataclass(frozen=True)
class Scored:
    """One batch's amounts, for whole records and in grid units."""

    rows: dict[str, Ints]  # 0 on a default
    people: dict[str, Ints]  # whatever the policy gives them
    # Where shares are taken from the sample: each row's arm, and how far it pulls that arm's share
    # up. The control is arm 0, on the defaults.
    pulls: tuple[Ints, Ints] | None = None


@dataclass(frozen=True)
class _Drawn:
    """One batch's assignments."""

    people: Segments
    stratum: Ints  # for each row, as is `got`
    got: Bools
    offer: Ints  # for each individual, as are the rest: the row of her last alternative by name
    is_control: Bools
    weight: Floats  # 0 for those who took no part in the draw
    chance: Floats  # her propensity, or 1 without them


def _grid(largest: float, instance: Instance) -> Grid:
    if not largest <= LARGEST_AMOUNT:
        raise InputError(f"the weighted scores of this experiment pass {LARGEST_AMOUNT:g}")
    return Grid.fit(largest, instance.largest["rows"])


@dataclass(frozen=True)
class GivenScores:
    """The kernel for a table that has its own scores."""

    grid: Grid
    names = (SCORE,)

    @classmethod
    def of(cls, found: Survey, instance: Instance) -> "GivenScores":
        return cls(_grid(2 * max(abs(found.lowest), abs(found.highest)), instance))

    def __call__(self, choices: Choices) -> Scored:
        people, score = choices.people, np.nan_to_num(choices.batch.values("score"))
        score = score - people.spread(score.take(choices.default))
        return Scored(
            {SCORE: self.grid.units(score * people.spread(numbers(choices, "weight")))}, {}
        )


@dataclass(frozen=True)
class OutcomeScores:
    """The kernel that scores outcomes, and counts the arms."""

    layout: CellLayout
    strata: Strata
    has_propensities: bool
    has_two_arms: bool  # so that the chance of one tells that of the other
    grid: Grid

    @classmethod
    def of(
        cls, found: Survey, instance: Instance, layout: CellLayout, strata: Strata
    ) -> "OutcomeScores":
        factor = max(side.factor.max(initial=0.0) for side in (strata.arm, strata.control))
        largest = found.heaviest * (found.highest - found.lowest) * (1 + factor)
        return cls(
            layout,
            strata,
            has_propensities="propensity" in instance.rows.roles,
            has_two_arms=len(found.names) == 1 and not found.unused,
            grid=_grid(largest, instance),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The amounts of each row."""
        names = (SCORE, *ARM, *CONTROL[1:])
        return (*names, *RECORDS) if self.has_propensities else names

    def __call__(self, choices: Choices) -> Scored:
        batch, people = choices.batch, choices.people
        groups = batch.per_person("group") if "group" in batch.table.column_names else None
        arms = self.layout.arms(choices)
        stratum = self.strata.of_cells(
            people.spread(group_hashes(groups, len(people))),
            people.spread(self.layout.menus(choices)),
            arms,
        )
        got, is_control, _ = self.layout.assignments.rows(choices)
        takes_part = (people.sizes > 1) & ~is_certain(choices)
        weight = np.where(takes_part, numbers(choices, "weight"), 0.0)
        offer = people.first(batch.name == people.spread(people.max(batch.name)))
        chance = numbers(choices, "propensity")
        drawn = _Drawn(people, stratum, got, offer, is_control, weight, chance)
        heads = {name: self.layout.mass.units(each) for name, each in self._heads(drawn).items()}
        rows = {name: people.spread(heads[name]) for name in CONTROL}
        rows |= {name: self.layout.mass.units(each) for name, each in self._arm(drawn).items()}
        outcome = numbers(choices, "outcome") - self.layout.lowest
        rows[SCORE] = self.grid.units(self._score(drawn, outcome))
        if self.has_propensities:
            rows[CERTAIN] = people.spread(is_certain(choices).astype(np.int64))
            rows[ELSEWHERE] = (~got & ~people.spread(is_control)).astype(np.int64)
        for values in rows.values():
            values[choices.default] = 0
        if self.has_propensities:
            return Scored(rows, heads)
        pulls = self.layout.mass.units(self._pulls(drawn, choices.default))
        return Scored(rows, heads, (np.where(batch.name == 0, 0, arms + 1), pulls))

    def _pulls(self, drawn: _Drawn, default: Ints) -> Floats:
        """What each row adds to its arm's head-count, beyond the share of her stratum.

        Inverse weights would let a lone control outweigh all others, and so hide her own noise.
        """
        is_on, share = drawn.got.copy(), self.strata.arm.chance.take(drawn.stratum)
        is_on[default] = drawn.is_control
        share[default] = self.strata.control.chance.take(drawn.stratum.take(drawn.offer))
        pulls: Floats = drawn.people.spread(drawn.weight) * (is_on - share)
        return pulls

    def _score(self, drawn: _Drawn, outcome: Floats) -> Floats:
        spread = drawn.people.spread
        weight, mass = spread(drawn.weight), spread(drawn.weight / drawn.chance)

        def estimate(side: Side, is_on: Bools) -> Array:
            mean, factor = side.mean.take(drawn.stratum), side.factor.take(drawn.stratum)
            distance = np.where(is_on, spread(outcome) - mean, 0.0)
            total: Array = weight * mean + mass * factor * distance
            return total

        control = estimate(self.strata.control, spread(drawn.is_control))
        return estimate(self.strata.arm, drawn.got) - control

    def _arm(self, drawn: _Drawn) -> dict[str, Floats]:
        """Each row's expected and observed count on its own alternative."""
        spread = drawn.people.spread
        chance = self.strata.arm.chance.take(drawn.stratum)
        if self.has_propensities and self.has_two_arms:
            chance = spread(np.where(drawn.is_control, 1 - drawn.chance, drawn.chance))
        weight = spread(drawn.weight)
        observed = np.where(drawn.got, weight, 0.0)
        if self.has_propensities:
            observed *= chance / spread(drawn.chance)
        return {ARM[1]: weight * chance, ARM[2]: observed}

    def _heads(self, drawn: _Drawn) -> dict[str, Floats]:
        """Each individual's counts on the control, and on the likelier of two arms."""
        weight, own = drawn.weight, drawn.chance
        chance = self.strata.control.chance.take(drawn.stratum.take(drawn.offer))
        observed, heads = np.where(drawn.is_control, weight, 0.0), {}
        if self.has_propensities and self.has_two_arms:
            chance = np.where(drawn.is_control, own, 1 - own)
            uneven = np.where(np.abs(own - 0.5) > NEAR_EVEN, weight, 0.0)
            likelier = uneven, uneven * np.maximum(own, 1 - own), np.where(own > 0.5, uneven, 0.0)
            heads = dict(zip(LIKELIER, likelier, strict=True))
        if self.has_propensities:
            observed *= chance / own
        return heads | dict(zip(CONTROL, (weight, weight * chance, observed), strict=True))


Scorer = GivenScores | OutcomeScores
