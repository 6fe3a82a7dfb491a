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
    RECORDS,
)
from persincent_spark.analysis.evaluation.strata import Design
from persincent_spark.display import number
from persincent_spark.errors import InputError
from persincent_spark.kernels.bootstrap import FOLDS
from persincent_spark.kernels.grid import Grid
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.kernels.tails import log_binomial_tail
from persincent_spark.spelling import spell

# The chance that an honest experiment fails each family of tests. With the 3e-5 of the strata's
# tests, they add up to one in ten thousand.
OF_RANGES, OF_GROUPS, OF_LIKELIER = 4e-5, 1e-5, 2e-5
ROUNDING = 0.05  # of an arm's expected count: rounded propensities are off by less
RANGES = 16  # the greedy's order is tested in up to this many equal parts, and at its head
NOBODY = 1e-9  # of some people: what rounding may leave of a difference between their totals
_CONTROL = "the control"
ByFold = Mapping[str, Floats]  # amounts, with a row for each fold


@dataclass(frozen=True)
class Counts:
    """The amounts for the test, in people."""

    ranges: ByFold  # a column for each range of the greedy's order
    chosen: ByFold  # a column for each group: those whom the policy serves
    extremes: ByFold  # a column for each alternative of the baseline: all who have it
    everyone: ByFold  # one total for each fold

    @classmethod
    def of(cls, units: Mapping[str, Mapping[str, Ints]], grid: Grid) -> "Counts":
        """From each part's amounts on the grid. RECORDS are on none."""
        parts = {
            part: {
                n: each.astype(np.float64) if n in RECORDS else grid.values(each)
                for n, each in found.items()
            }
            for part, found in units.items()
        }
        return cls(**parts)


@dataclass(frozen=True)
class Reach:
    """What an experiment can measure, beside the policy."""

    points: Bools  # of the curve
    extremes: Bools  # of the baseline

    @classmethod
    def whole(cls, points: int, extremes: int) -> "Reach":
        """Where every offer had a chance with everyone."""
        return cls(np.ones(points, dtype=bool), np.ones(extremes, dtype=bool))


@dataclass(frozen=True)
class _Count:
    """Some individuals, and how many of them are on one side. Each array is by fold."""

    whom: str
    side: str
    people: Floats
    expected: Floats
    observed: Floats
    is_policy: bool = False

    @property
    def ratio(self) -> float:
        return float(self.observed.sum() / self.expected.sum())


def _count(whom: str, names: Sequence[str], amounts: ByFold) -> _Count:
    side = _CONTROL if names is CONTROL else "the alternative that it gives them"
    people, expected, observed = (amounts[name] for name in names)
    return _Count(whom, side, people, expected, observed)


def _lump(by_fold: Floats) -> float:
    """The weighted mean size of the clusters in a total, which its variance by fold tells."""
    total = by_fold.sum()
    return float(by_fold.var() * FOLDS**2 / (FOLDS - 1) / total) if total > 0 else 0.0


@dataclass(frozen=True)
class _Test:
    design: Design
    is_plain: bool  # no weights and no clusters
    tolerance: float  # of a count: shares that the table itself tells need none

    def log_chance(self, count: _Count) -> float:
        """Of a count as far off, on that side; 0 for one within the tolerance."""
        people, expected = float(count.people.sum()), float(count.expected.sum())
        if not 0 < expected < people or abs(count.ratio - 1) <= self.tolerance:
            return 0.0
        unit, together = self.design.typical_weight, self.design.correlation
        if not self.is_plain:
            lump = max(_lump(count.people), _lump(count.observed))
            unit = together * lump + (1 - together) * unit
        return log_binomial_tail(people / unit, count.observed.sum() / unit, expected / people)

    def failing(self, counts: Sequence[_Count], level: float) -> list[_Count]:
        """Those that are far off, the least likely first."""
        bound = math.log(level / (2 * max(len(counts), 1)))
        found = [(self.log_chance(each), each) for each in counts]
        return [each for chance, each in sorted(found, key=lambda pair: pair[0]) if chance < bound]


def _of_ranges(counts: Counts) -> Iterator[_Count]:
    """The head of the order at many lengths, its parts, and those whom it never reaches."""
    running = {name: np.cumsum(counts.ranges[name], axis=1) for name in {*ARM, *CONTROL}}
    served, everyone = running[COUNTED].sum(axis=0), counts.everyone[COUNTED].sum()
    shares = [*(2.0**-power for power in range(10, 4, -1)), *np.arange(1, RANGES + 1) / RANGES]
    places = np.minimum(np.searchsorted(served, np.array(shares) * served[-1]), len(served) - 1)

    def rank(place: int) -> str:
        return f"{100 * served[place] / everyone:.3g}%"

    for place in sorted({*places.tolist(), len(served) - 1}):
        head = {name: values[:, place] for name, values in running.items()}
        whom = f"the {rank(place)} whom the model would serve first"
        yield _count(whom, ARM, head)
        yield _count(whom, CONTROL, head)
        tail = {name: counts.everyone[name] - head[name] for name in CONTROL}
        if tail[COUNTED].sum() > NOBODY * everyone:
            yield _count(f"all but {whom}", CONTROL, tail)
    for width in (1, 2, 4):
        for low, high in pairwise(sorted({*places[-RANGES:][width - 1 :: width].tolist()})):
            part = {name: running[name][:, high] - running[name][:, low] for name in CONTROL}
            yield _count(
                f"those whom the model ranks from {rank(low)} to {rank(high)}", CONTROL, part
            )


def _of_policy(whom: str, amounts: ByFold) -> list[_Count]:
    return [replace(_count(whom, names, amounts), is_policy=True) for names in (ARM, CONTROL)]


def _misfit(count: _Count, roles: Mapping[str, str]) -> InputError:
    people, observed = count.people.sum(), count.observed.sum()
    if "propensity" in roles:
        return InputError(
            f"the propensities do not fit the assignments: among {count.whom}, those who got "
            f"{count.side} stand for {count.ratio:.0%} of the people, and should for about 100%. "
            f"{_meaning(roles)}. Leave a benefit empty for those who had no chance of that offer"
        )
    found = f"{observed / people:.0%} got {count.side}"
    if count.side == _CONTROL and observed < NOBODY * people:
        found = "nobody is a control"
    return InputError(
        f"the predictions foretell the column {roles['assigned']!r}, so this is no randomised "
        f"experiment: among {count.whom} ({number(people)} people), {found}, where chance would "
        f"give {count.expected.sum() / people:.0%}. Keep only the rows that were assigned at "
        f"random, or give their chances with {spell('propensity')}. If the chances differed by "
        f"group, name it with {spell('group')}; if whole households were assigned, with "
        f"{spell('cluster')}"
    )


def _meaning(roles: Mapping[str, str]) -> str:
    return (
        f"The column {roles['propensity']!r} must hold the chance of the arm that she got: for a "
        "control, that is 1 less the chance of an offer"
    )


def _refuse_other_chance(test: _Test, counts: Counts, roles: Mapping[str, str]) -> None:
    """The chance of the offer, given for controls too, can pass every other test."""
    if LIKELIER[0] not in counts.everyone:
        return
    likelier = _count("everyone", LIKELIER, counts.everyone)
    if test.failing([likelier], OF_LIKELIER):
        got, due = np.sum([likelier.observed, likelier.expected], axis=1) / likelier.people.sum()
        raise InputError(
            f"the propensities do not fit the assignments: {got:.0%} got the likelier of the "
            f"two arms, and {due:.0%} should have. {_meaning(roles)}"
        )


def _column(amounts: ByFold, place: int) -> ByFold:
    return {name: values[:, place] for name, values in amounts.items()}


def check_assignment(
    counts: Counts,
    design: Design,
    roles: Mapping[str, str],
    groups: Sequence[Any],
    extremes: Sequence[str | None],
) -> Reach:
    """Refuse assignments that the stated chances would not give, or that cannot measure the policy.

    With propensities, the table may be the log of this very policy, where each had a chance of her
    own offer alone. That measures the policy, but neither its curve nor the baseline.
    """
    has_propensities = "propensity" in roles
    if has_propensities and (certain := int(counts.chosen[CERTAIN].sum())):
        raise InputError(
            f"the policy makes offers to {certain:,} of the individuals whose "
            f"{roles['propensity']!r} is 1: nobody like them is in another arm, so the effect on "
            f"them cannot be measured. Leave their benefits empty, or lower {spell('budget')}"
        )
    test = _Test(
        design,
        is_plain=not {"weight", "cluster"} & roles.keys(),
        tolerance=ROUNDING if has_propensities else 0.0,
    )
    _refuse_other_chance(test, counts, roles)
    policy = {name: values.sum(axis=1) for name, values in counts.chosen.items()}
    tested = [*_of_policy("those whom the policy serves", policy), *_of_ranges(counts)]
    tested.append(_count("everyone", CONTROL, counts.everyone))
    for place, name in enumerate(extremes):
        having = _count(f"all who have {name!r}", ARM, _column(counts.extremes, place))
        tested.append(replace(having, side="it"))
    by_group = []
    for place, group in enumerate(groups):
        whom = f"those whom the policy serves in the group {group!r}"
        by_group += _of_policy(whom, _column(counts.chosen, place))
    failing = test.failing(tested, OF_RANGES) + test.failing(by_group, OF_GROUPS)
    is_own_log = has_propensities and not policy[ELSEWHERE].any()
    for count in sorted(failing, key=lambda each: (not each.is_policy, each.side != _CONTROL)):
        was_closed = count.side != _CONTROL and count.ratio < 1 and not count.is_policy
        if not (is_own_log and was_closed):
            raise _misfit(count, roles)
    if not has_propensities:
        return Reach.whole(counts.ranges[COUNTED].shape[1] - 2, len(extremes))
    points = np.cumsum(counts.ranges[CERTAIN].sum(axis=0))[1:-1] == 0
    is_open = counts.extremes[CERTAIN].sum(axis=0) == 0
    if failing:
        return Reach(np.zeros_like(points), np.zeros_like(is_open))
    return Reach(points, is_open)
