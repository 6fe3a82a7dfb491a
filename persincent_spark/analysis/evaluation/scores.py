"""From an experiment's assignments and outcomes to a score for each row.

A row's score is an unbiased estimate of its effect. With `m` an arm's mean outcome in her stratum
and `p` her chance of it, that of alternative j is

    m_j + [assigned = j] (outcome − m_j) / p_j,  less the same for the control.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.instance import Instance
from persincent_spark.allocation.solvers import largest_face
from persincent_spark.analysis.evaluation.cells import CellLayout, group_hashes
from persincent_spark.analysis.evaluation.columns import is_certain, own_numbers
from persincent_spark.analysis.evaluation.overview import ExperimentOverview
from persincent_spark.analysis.evaluation.strata import SideEstimates, StratumEstimates
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import LARGEST_AMOUNT, Grid
from persincent_spark.kernels.segments import Bools, Floats, Ints, Segments


class SideAmounts(NamedTuple):
    """The names of three amounts for the test of assignment, all in people.

    With unequal chances, the last two are scaled to the least chance.
    """

    counted: str  # all who took part
    expected: str  # how many of them chance would put on this side
    observed: str  # how many are there


SCORE = "score"
PAID = "measured spend"
COUNTED = "counted"
ARM = SideAmounts(COUNTED, "arm expected", "arm observed")
CONTROL = SideAmounts(COUNTED, "control expected", "control observed")
LIKELIER = SideAmounts("likelier counted", "likelier expected", "likelier observed")  # of two arms
# With propensities, two more amounts, in records:
CERTAIN = "certain"  # those who plainly had no chance of this alternative
ELSEWHERE = "elsewhere"  # those who got another alternative
NO_CHANCE = 1e-6
NEAR_EVEN = 0.015  # with chances this near a half, neither of two arms is the likelier


class ArmPulls(NamedTuple):
    """For each row: its arm, and how far it pulls that arm's share up."""

    arm: Ints  # the control is arm 0, on the defaults
    pull: Ints


@dataclass(frozen=True)
class ScoredBatch:
    """One batch's amounts, for whole records and in grid units."""

    rows: dict[str, Ints]  # 0 on a default
    people: dict[str, Ints]  # whatever the policy gives them
    pulls: ArmPulls | None = None  # where shares are taken from the sample


@dataclass(frozen=True)
class _Assigned:
    """One batch's assignments."""

    people: Segments
    # For each row:
    stratum: Ints
    got: Bools
    # For each individual:
    is_control: Bools
    control_chance: Floats  # in the stratum of her last alternative by name
    weight: Floats  # 0 for those who took no part in the draw
    propensity: Floats  # 1 without them


def _grid(largest: float, instance: Instance) -> Grid:
    if not largest <= LARGEST_AMOUNT:
        raise InputError(f"the weighted scores of this experiment pass {LARGEST_AMOUNT:g}")
    return Grid.fit(largest, instance.largest["rows"])


@dataclass(frozen=True)
class GivenScores:
    """The kernel for a table that has its own scores."""

    grid: Grid

    @classmethod
    def of(cls, overview: ExperimentOverview, instance: Instance) -> "GivenScores":
        return cls(_grid(2 * max(abs(overview.lowest), abs(overview.highest)), instance))

    @property
    def names(self) -> list[str]:
        """The amounts of each row."""
        return [SCORE]

    def __call__(self, choices: Choices) -> ScoredBatch:
        spread = choices.people.spread
        score = np.nan_to_num(choices.batch.values("score"))
        score = score - spread(score.take(choices.default))
        weighted = score * spread(own_numbers(choices, "weight"))
        return ScoredBatch(rows={SCORE: self.grid.units(weighted)}, people={})


@dataclass(frozen=True)
class OutcomeScores:
    """The kernel that scores outcomes, and counts the arms."""

    layout: CellLayout
    strata: StratumEstimates
    has_propensities: bool
    knows_both_chances: bool  # of only two arms, her propensity of one tells that of the other
    grid: Grid
    paid_grid: Grid | None  # if the table says what was paid

    @classmethod
    def of(
        cls,
        overview: ExperimentOverview,
        instance: Instance,
        layout: CellLayout,
        strata: StratumEstimates,
    ) -> "OutcomeScores":
        factor = max(side.factor.max(initial=0.0) for side in (strata.arm, strata.control))
        largest = overview.heaviest * (overview.highest - overview.lowest) * (1 + factor)
        has_propensities = "propensity" in instance.rows.roles
        has_two_arms = len(overview.alternatives) == 1 and not overview.unused
        paid_grid = None
        if "paid" in instance.rows.roles:
            chances = strata.arm.chance
            inverse = 1.0 if has_propensities else 1 / chances[chances > 0].min(initial=1.0)
            most = overview.most_paid + largest_face(instance)
            paid_grid = _grid(overview.heaviest * most * (1 + inverse), instance)
        return cls(
            layout,
            strata,
            has_propensities,
            knows_both_chances=has_propensities and has_two_arms,
            grid=_grid(largest, instance),
            paid_grid=paid_grid,
        )

    @property
    def names(self) -> list[str]:
        """The amounts of each row."""
        names = [SCORE, COUNTED, ARM.expected, ARM.observed, CONTROL.expected, CONTROL.observed]
        if self.has_propensities:
            names += [CERTAIN, ELSEWHERE]
        if self.paid_grid is not None:
            names.append(PAID)
        return names

    def __call__(self, choices: Choices) -> ScoredBatch:
        spread, units = choices.people.spread, self.layout.mass.units
        arms = self.layout.arms(choices)
        assigned = self._assigned(choices, arms)
        heads = {name: units(each) for name, each in self._head_counts(assigned).items()}

        rows = {name: spread(heads[name]) for name in CONTROL}
        rows |= {name: units(each) for name, each in self._arm_counts(assigned).items()}
        outcome = own_numbers(choices, "outcome") - self.layout.lowest
        rows[SCORE] = self.grid.units(self._scores(assigned, outcome))
        if self.has_propensities:
            is_elsewhere = ~assigned.got & ~spread(assigned.is_control)
            # Her own offer and the control leave no chance for a third.
            has_no_third = spread(
                abs(1 - assigned.propensity - assigned.control_chance) < NO_CHANCE
            )
            is_beyond = spread(is_certain(choices)) | (is_elsewhere & has_no_third)
            rows[CERTAIN] = is_beyond.astype(np.int64)
            rows[ELSEWHERE] = is_elsewhere.astype(np.int64)
        if self.paid_grid is not None:
            rows[PAID] = self.paid_grid.units(self._spends(choices, assigned))
        for values in rows.values():
            values[choices.default] = 0

        if self.has_propensities:
            return ScoredBatch(rows, heads)
        pulls = ArmPulls(
            arm=np.where(choices.batch.name == 0, 0, arms + 1),
            pull=units(self._pulls(assigned, choices.default)),
        )
        return ScoredBatch(rows, heads, pulls)

    def _assigned(self, choices: Choices, arms: Ints) -> _Assigned:
        batch, people = choices.batch, choices.people
        named = batch.per_person("group") if "group" in batch.table.column_names else None
        groups = group_hashes(named, len(people))
        menus = self.layout.menus(choices)
        stratum = self.strata.of_cells(people.spread(groups), people.spread(menus), arms)
        last_by_name = people.first(batch.name == people.spread(people.max(batch.name)))
        takes_part = (people.sizes > 1) & ~is_certain(choices)
        written = self.layout.arm_names.read(choices)
        return _Assigned(
            people,
            stratum,
            got=written.got,
            is_control=written.is_control,
            control_chance=self.strata.control.chance.take(stratum.take(last_by_name)),
            weight=np.where(takes_part, own_numbers(choices, "weight"), 0.0),
            propensity=own_numbers(choices, "propensity"),
        )

    def _pulls(self, assigned: _Assigned, default: Ints) -> Floats:
        """What each row adds to its arm's head-count, beyond the share of her stratum.

        Inverse weights would let a lone control outweigh all others, and so hide her own noise.
        """
        is_on = assigned.got.copy()
        is_on[default] = assigned.is_control
        share = self.strata.arm.chance.take(assigned.stratum)
        share[default] = assigned.control_chance
        pulls: Floats = assigned.people.spread(assigned.weight) * (is_on - share)
        return pulls

    def _scores(self, assigned: _Assigned, outcome: Floats) -> Floats:
        spread = assigned.people.spread
        weight = spread(assigned.weight)
        mass = spread(assigned.weight / assigned.propensity)

        def estimate(side: SideEstimates, is_on: Bools) -> Floats:
            mean = side.mean.take(assigned.stratum)
            distance = np.where(is_on, spread(outcome) - mean, 0.0)
            total: Floats = weight * mean + mass * side.factor.take(assigned.stratum) * distance
            return total

        control = estimate(self.strata.control, spread(assigned.is_control))
        return estimate(self.strata.arm, assigned.got) - control

    def _spends(self, choices: Choices, assigned: _Assigned) -> Floats:
        """Each row's predicted cost, corrected by what those who got it were paid beyond theirs."""
        grids, spread = choices.grids, assigned.people.spread
        cost = grids.money.values(choices.cost)
        beyond = spread(own_numbers(choices, "paid")) - (cost - grids.money.value(grids.fixed_cost))
        chance = spread(assigned.propensity)
        if not self.has_propensities:
            chance = self.strata.arm.chance.take(assigned.stratum)
        correction = np.divide(
            beyond, chance, np.zeros_like(cost), where=assigned.got & (chance > 0)
        )
        spends: Floats = spread(own_numbers(choices, "weight")) * (cost + correction)
        return spends

    def _arm_counts(self, assigned: _Assigned) -> dict[str, Floats]:
        """Each row's expected and observed count on its own alternative."""
        spread, own = assigned.people.spread, assigned.propensity
        if self.knows_both_chances:
            chance = spread(np.where(assigned.is_control, 1 - own, own))
        else:
            chance = self.strata.arm.chance.take(assigned.stratum)
        weight = spread(assigned.weight)
        observed = np.where(assigned.got, weight, 0.0)
        if self.has_propensities:
            observed *= chance / spread(own)
        return {ARM.expected: weight * chance, ARM.observed: observed}

    def _head_counts(self, assigned: _Assigned) -> dict[str, Floats]:
        """Each individual's counts on the control, and on the likelier of two arms."""
        weight, own = assigned.weight, assigned.propensity
        if self.knows_both_chances:
            chance = np.where(assigned.is_control, own, 1 - own)
        else:
            chance = assigned.control_chance
        observed = np.where(assigned.is_control, weight, 0.0)
        if self.has_propensities:
            observed *= chance / own
        counts = {COUNTED: weight, CONTROL.expected: weight * chance, CONTROL.observed: observed}
        if self.knows_both_chances:
            uneven = np.where(np.abs(own - 0.5) > NEAR_EVEN, weight, 0.0)
            counts[LIKELIER.counted] = uneven
            counts[LIKELIER.expected] = uneven * np.maximum(own, 1 - own)
            counts[LIKELIER.observed] = np.where(own > 0.5, uneven, 0.0)
        return counts


Scorer = GivenScores | OutcomeScores
