"""Checks that each limit's filter and measure can bear on anybody."""

from collections.abc import Sequence
from typing import Protocol

from persincent_spark.allocation.limits.program import Program
from persincent_spark.allocation.solution import Limit
from persincent_spark.display import listed
from persincent_spark.errors import InputError, warn
from persincent_spark.kernels.segments import Ints


class Matches(Protocol):
    """What a pass over the input found of the tallies."""

    @property
    def moves(self) -> int:
        """The number of options that could be paid for."""

    @property
    def matched(self) -> Ints:
        """By tally: the rows that pass its filter."""

    @property
    def varies(self) -> Ints:
        """By tally: whether a move may change it."""

    @property
    def seen(self) -> frozenset[tuple[str, str]]:
        """The columns' named values that some row has."""


def check_filters(by_rule: Sequence[Sequence[Limit]], program: Program, survey: Matches) -> None:
    """A filter that matches nobody is a conflict for a minimum, and draws a warning for a cap."""
    unmet, idle, constant, absent = [], [], [], dict[str, None]()
    for limits in by_rule:
        tallies = [program.tallies_of(limit)[0] for limit in limits]
        empty = [limit for limit, at in zip(limits, tallies, strict=True) if not survey.matched[at]]
        unmet += [limit for limit in empty if (limit.min or 0) > 0 or (limit.max or 0) < 0]
        if len(empty) == len(limits):  # of those that a `*` makes, some may well be empty
            idle += [limit.name for limit in empty]
            continue
        named = ((name, value) for name, values in limits[0].where.items() for value in values)
        absent |= {
            f"{n}={v}": None for n, v in named if len(limits) == 1 and (n, v) not in survey.seen
        }
        if limits[0].measure == "people" and survey.moves and not survey.varies[tallies].any():
            constant.append(limits[0].name)
    if unmet:
        lines = [f"  {each.name} is missed by {_missed(each):.15g}" for each in unmet[:8]]
        lines += [f"  and {len(unmet) - 8:,} more"] * (len(unmet) > 8)
        raise InputError(
            "\n".join(["a limit cannot hold, since its filter matches nobody:", *lines])
        )
    if idle:
        warn(f"limits whose filter matches nobody have no effect: {listed(idle, 5)}")
    if absent:
        warn(f"the limits name values that no row of the input has: {listed(list(absent), 5)}")
    if constant:
        warn(
            f"no move changes {listed(constant, 5)}, since `people` counts net arrivals. To count "
            "those who get an offer, use the measure `shifted`"
        )


def refuse_empty_ratios(
    by_rule: Sequence[Sequence[Limit]], program: Program, survey: Matches
) -> None:
    """A ratio to net arrivals that no move changes is one to 0, so its max would be a ban."""
    for limit in (each for limits in by_rule for each in limits):
        below = program.tallies_of(limit)[1]
        if below is None or limit.denominator != "people" or not survey.moves:
            continue
        if survey.matched[below] and not survey.varies[below]:
            raise InputError(
                f"limits: {limit.name} is a ratio to 0, since `people` counts net arrivals and no "
                "move changes their total. For those who get an offer, use the measure `shifted`"
            )


def _missed(limit: Limit) -> float:
    return max(limit.min or 0, -(limit.max or 0))
