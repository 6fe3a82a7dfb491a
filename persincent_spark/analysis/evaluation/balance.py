"""The test of assignment: whomever the predictions or the groups pick out, each arm has its share.

A count is compared with the binomial's tail. Weights and clusters make it vary more, by the factor
that its totals by fold show, so the count is first divided by that factor.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from persincent_spark.analysis.evaluation.scores import (
    ARM,
    CERTAIN,
    CONTROL,
    COUNTED,
    ELSEWHERE,
    LIKELIER,
    SideAmounts,
)
from persincent_spark.analysis.evaluation.strata import ExperimentDesign
from persincent_spark.display import number
from persincent_spark.errors import InputError
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.inference import FOLDS, log_binomial_tail
from persincent_spark.kernels.segments import Array, Bools, Floats
from persincent_spark.spelling import spell

# The chance that an honest experiment fails each family of tests. With the 3e-5 of the strata's
# tests, they add up to one in ten thousand.
LEVEL_OF_RANGES = 4e-5
LEVEL_OF_GROUPS = 1e-5
LEVEL_OF_LIKELIER = 2e-5
ROUNDING = 0.05  # of an arm's expected count: rounded propensities are off by less
NOBODY = 1e-9  # of some people: what rounding may leave of a difference between their totals
EQUAL_PARTS = 16  # the greedy's order is tested in up to this many,
HEAD_SHARES = [1 / 1024, 1 / 512, 1 / 256, 1 / 128, 1 / 64, 1 / 32]  # and at these shorter heads
_ByFold = Mapping[str, Array]  # amounts, with a row for each fold


@dataclass(frozen=True)
class AssignmentCounts:
    """The amounts for the test, with a row for each fold."""

    ranges: _ByFold  # a column for each range of the greedy's order
    chosen: _ByFold  # a column for each group: those whom the policy serves
    extremes: _ByFold  # a column for each alternative of the baseline: all who have it
    everyone: _ByFold  # one total for each fold

    def in_people(self, grid: Grid) -> "AssignmentCounts":
        """From the units of `grid`."""

        def converted(amounts: _ByFold) -> _ByFold:
            in_records = (CERTAIN, ELSEWHERE)
            return {
                name: units.astype(np.float64) if name in in_records else grid.values(units)
                for name, units in amounts.items()
            }

        return AssignmentCounts(
            ranges=converted(self.ranges),
            chosen=converted(self.chosen),
            extremes=converted(self.extremes),
            everyone=converted(self.everyone),
        )


@dataclass(frozen=True)
class Measurable:
    """What an experiment can measure, beside the policy."""

    points: Bools  # of the curve
    extremes: Bools  # of the baseline

    @classmethod
    def everything(cls, points: int, extremes: int) -> "Measurable":
        """Where every offer had a chance with everyone."""
        return cls(np.ones(points, dtype=bool), np.ones(extremes, dtype=bool))


@dataclass(frozen=True)
class _Count:
    """Some individuals, and how many of them are on one side. Each array is by fold."""

    whom: str
    side: str  # in words
    is_control: bool
    people: Floats
    expected: Floats
    observed: Floats
    is_policy: bool = False  # whether they are those whom the policy serves

    @classmethod
    def of(cls, whom: str, side: SideAmounts, amounts: _ByFold) -> "_Count":
        is_control = side == CONTROL
        return cls(
            whom,
            side="the control" if is_control else "the alternative that it gives them",
            is_control=is_control,
            people=amounts[side.counted],
            expected=amounts[side.expected],
            observed=amounts[side.observed],
        )

    @property
    def ratio(self) -> float:
        return float(self.observed.sum() / self.expected.sum())

    @property
    def lacks_other_offer(self) -> bool:
        """Whether too few got an offer that is not the policy's, as in that policy's own log."""
        return not self.is_control and not self.is_policy and self.ratio < 1


def _cluster_size(by_fold: Floats) -> float:
    """The weighted mean size of the clusters in a total, which its variance by fold tells."""
    total = by_fold.sum()
    return float(by_fold.var() * FOLDS**2 / (FOLDS - 1) / total) if total > 0 else 0.0


@dataclass(frozen=True)
class _BinomialTest:
    design: ExperimentDesign
    is_plain: bool  # no weights and no clusters
    tolerance: float  # of a count: shares that the table itself tells need none

    def log_chance(self, count: _Count) -> float:
        """Of a count as far off, on that side; 0 for one within the tolerance."""
        people = float(count.people.sum())
        expected = float(count.expected.sum())
        if not 0 < expected < people or abs(count.ratio - 1) <= self.tolerance:
            return 0.0
        per_draw = self.design.typical_weight
        if not self.is_plain:
            cluster = max(_cluster_size(count.people), _cluster_size(count.observed))
            correlation = self.design.correlation
            per_draw = correlation * cluster + (1 - correlation) * per_draw
        draws = people / per_draw
        return log_binomial_tail(draws, count.observed.sum() / per_draw, expected / people)

    def failing(self, counts: Sequence[_Count], level: float) -> list[_Count]:
        """Those that are far off, the least likely first."""
        bound = math.log(level / (2 * max(len(counts), 1)))
        far_off = [count for count in counts if self.log_chance(count) < bound]
        return sorted(far_off, key=self.log_chance)


def _column(amounts: _ByFold, place: int) -> _ByFold:
    return {name: values[:, place] for name, values in amounts.items()}


def _counts_along_order(counts: AssignmentCounts) -> Iterator[_Count]:
    """The head of the order at many lengths, its parts, and those whom it never reaches."""
    running = {name: np.cumsum(counts.ranges[name], axis=1) for name in {*ARM, *CONTROL}}
    served = running[COUNTED].sum(axis=0)
    everyone = counts.everyone[COUNTED].sum()
    last = len(served) - 1

    def places_at(shares: Floats) -> list[int]:
        places: list[int] = np.minimum(np.searchsorted(served, shares * served[-1]), last).tolist()
        return places

    def rank(place: int) -> str:
        return f"{100 * served[place] / everyone:.3g}%"

    ends_of_parts = places_at(np.arange(1, EQUAL_PARTS + 1) / EQUAL_PARTS)
    for place in sorted({*places_at(np.array(HEAD_SHARES)), *ends_of_parts, last}):
        head = _column(running, place)
        whom = f"the {rank(place)} whom the model would serve first"
        yield _Count.of(whom, ARM, head)
        yield _Count.of(whom, CONTROL, head)
        tail = {name: counts.everyone[name] - head[name] for name in CONTROL}
        if tail[COUNTED].sum() > NOBODY * everyone:
            yield _Count.of(f"all but {whom}", CONTROL, tail)
    for width in (1, 2, 4):
        for low, high in pairwise(sorted(set(ends_of_parts[width - 1 :: width]))):
            part = {name: running[name][:, high] - running[name][:, low] for name in CONTROL}
            whom = f"those whom the model ranks from {rank(low)} to {rank(high)}"
            yield _Count.of(whom, CONTROL, part)


def _counts_of_policy(whom: str, amounts: _ByFold) -> list[_Count]:
    return [replace(_Count.of(whom, side, amounts), is_policy=True) for side in (ARM, CONTROL)]


def _overall_counts(counts: AssignmentCounts, extremes: Sequence[str | None]) -> list[_Count]:
    policy = {name: values.sum(axis=1) for name, values in counts.chosen.items()}
    found = _counts_of_policy("those whom the policy serves", policy)
    found += _counts_along_order(counts)
    found.append(_Count.of("everyone", CONTROL, counts.everyone))
    for place, name in enumerate(extremes):
        having = _Count.of(f"all who have {name!r}", ARM, _column(counts.extremes, place))
        found.append(replace(having, side="it"))
    return found


def _counts_by_group(counts: AssignmentCounts, groups: Sequence[Any]) -> list[_Count]:
    found = []
    for place, group in enumerate(groups):
        whom = f"those whom the policy serves in the group {group!r}"
        found += _counts_of_policy(whom, _column(counts.chosen, place))
    return found


def _meaning_of_propensity(roles: Mapping[str, str]) -> str:
    return (
        f"The column {roles['propensity']!r} must hold the chance of the arm that she got: for a "
        "control, that is 1 less the chance of an offer"
    )


def _misfit(failing: Sequence[_Count], roles: Mapping[str, str]) -> InputError:
    """It names the count that is easiest to grasp: one of the policy, and of the control."""
    count = min(failing, key=lambda each: (not each.is_policy, not each.is_control))
    if "propensity" in roles:
        return InputError(
            f"the propensities do not fit the assignments: among {count.whom}, those who got "
            f"{count.side} stand for {count.ratio:.0%} of the people, and should for about 100%. "
            f"{_meaning_of_propensity(roles)}. Leave a benefit empty for those who had no chance "
            "of that offer"
        )
    people, observed = count.people.sum(), count.observed.sum()
    if count.is_control and observed < NOBODY * people:
        found = "nobody is a control"
    else:
        found = f"{observed / people:.0%} got {count.side}"
    return InputError(
        f"the predictions foretell the column {roles['assigned']!r}, so this is no randomised "
        f"experiment: among {count.whom} ({number(people)} people), {found}, where chance would "
        f"give {count.expected.sum() / people:.0%}. Keep only the rows that were assigned at "
        f"random, or give their chances with {spell('propensity')}. If the chances differed by "
        f"group, name it with {spell('group')}; if whole households were assigned, with "
        f"{spell('cluster')}"
    )


def _refuse_chance_of_offer(
    test: _BinomialTest, counts: AssignmentCounts, roles: Mapping[str, str]
) -> None:
    """The chance of the offer, given for controls too, can pass every other test."""
    if LIKELIER.counted not in counts.everyone:
        return
    likelier = _Count.of("everyone", LIKELIER, counts.everyone)
    if test.failing([likelier], LEVEL_OF_LIKELIER):
        got = likelier.observed.sum() / likelier.people.sum()
        due = likelier.expected.sum() / likelier.people.sum()
        raise InputError(
            f"the propensities do not fit the assignments: {got:.0%} got the likelier of the "
            f"two arms, and {due:.0%} should have. {_meaning_of_propensity(roles)}"
        )


def check_assignment(
    counts: AssignmentCounts,
    design: ExperimentDesign,
    roles: Mapping[str, str],
    groups: Sequence[Any],
    extremes: Sequence[str | None],
) -> Measurable:
    """Refuse assignments that the stated chances would not give, or that cannot measure the policy.

    With propensities, the table may be the log of this very policy, where each had a chance of her
    own offer alone. That measures the policy, but neither its curve nor the baseline.
    """
    has_propensities = "propensity" in roles
    test = _BinomialTest(
        design,
        is_plain="weight" not in roles and "cluster" not in roles,
        tolerance=ROUNDING if has_propensities else 0.0,
    )
    if has_propensities:
        _refuse_chance_of_offer(test, counts, roles)

    failing = test.failing(_overall_counts(counts, extremes), LEVEL_OF_RANGES)
    failing += test.failing(_counts_by_group(counts, groups), LEVEL_OF_GROUPS)
    is_own_log = has_propensities and counts.chosen[ELSEWHERE].sum() <= counts.chosen[CERTAIN].sum()
    unexplained = [count for count in failing if not (is_own_log and count.lacks_other_offer)]
    if unexplained:
        raise _misfit(unexplained, roles)

    points = counts.ranges[COUNTED].shape[1] - 2  # the first and the last range end at no budget
    if failing:
        return Measurable(np.zeros(points, dtype=bool), np.zeros(len(extremes), dtype=bool))
    if not has_propensities:
        return Measurable.everything(points, len(extremes))
    return Measurable(
        points=np.cumsum(counts.ranges[CERTAIN].sum(axis=0))[1:-1] == 0,
        extremes=counts.extremes[CERTAIN].sum(axis=0) == 0,
    )
