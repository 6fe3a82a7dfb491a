"""A damped iteration towards loads that cause themselves."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from persincent_spark.kernels.segments import Floats
from persincent_spark.sizes import SIZES

T = TypeVar("T")
FIRST_STEP = 0.5  # steps are shares of a load's miss
LEAST_STEP = 1e-3
CAP_GROWTH = 1.5
SHORT = 0.9  # of the secant's step
PATIENCE = 3  # iterations in a row without progress
PROGRESS = 0.9  # a miss below this share of the least so far
CLEARLY_LESS = 0.7  # a miss below this share of another


class Iterate(NamedTuple, Generic[T]):
    """Loads that were assumed, by how much the response to them missed them, and its details."""

    assumed: Floats
    miss: Floats
    details: T

    @property
    def size(self) -> float:
        return float(np.abs(self.miss).sum())


def settle(
    respond: Callable[[Floats], tuple[Floats, T] | None],
    start: Floats,
    grain: float,
    *,
    may_jump: bool = False,
) -> tuple[Iterate[T] | None, int]:
    """The iterate that missed least, and how many there were. A miss within `grain` is none.

    If the response `may_jump` at `start`, a load crosses that only from within the grain.
    `respond` may give None to end the search.
    """
    seen: list[Iterate[T]] = []

    def visit(loads: Floats) -> Iterate[T] | None:
        response = respond(loads)
        if response is None:
            return None
        caused, details = response
        seen.append(Iterate(loads, caused - loads, details))
        return seen[-1]

    current = visit(start)
    if current is None:
        return None, 0
    step = np.full(len(start), FIRST_STEP)
    cap = np.ones(len(start))
    stalled = 0
    least_size = current.size
    # For each load apart: its least miss, and the value that had it.
    least_miss = np.abs(current.miss)
    nearest = start

    while stalled < PATIENCE and len(seen) != SIZES.fixed_point_iterations - 1:
        is_open = np.abs(current.miss) > grain
        if not is_open.any():
            break
        loads = current.assumed + np.where(is_open, step * current.miss, 0.0)
        if may_jump:
            loads = _short_of(start, current.assumed, loads, grain)
        following = visit(loads)
        if following is None:
            break
        step, cap = _next_step(current, following, step, cap)
        current = following

        nearest = np.where(np.abs(current.miss) <= least_miss, current.assumed, nearest)
        least_miss = np.minimum(least_miss, np.abs(current.miss))
        stalled = 0 if current.size < PROGRESS * least_size else stalled + 1
        least_size = min(least_size, current.size)

    if least_miss.sum() < CLEARLY_LESS * least_size:  # loads came nearest in different iterations
        visit(nearest)
    return min(seen, key=lambda each: each.size), len(seen)


def _short_of(start: Floats, current: Floats, wanted: Floats, grain: float) -> Floats:
    """The `wanted` loads, but one that would reach `start` from beyond the grain stops short."""
    away = current - start
    share_left = (wanted - start) / np.where(np.abs(away) > grain, away, np.nan)
    return np.where(share_left < 1 - SHORT, start + (1 - SHORT) * away, wanted)


def _next_step(
    last: Iterate[T], current: Iterate[T], step: Floats, cap: Floats
) -> tuple[Floats, Floats]:
    """Each load's step, from the secant through its last two values, and the cap on it.

    The cap falls whenever the load overshoots without coming clearly closer.
    """
    has_overshot = current.miss * last.miss < 0
    is_no_closer = np.abs(current.miss) > CLEARLY_LESS * np.abs(last.miss)
    cap = np.where(has_overshot & is_no_closer, step / 2, np.minimum(CAP_GROWTH * cap, 1.0))
    moved = current.assumed - last.assumed
    fell = last.miss - current.miss
    secant = np.divide(SHORT * moved, fell, out=step.copy(), where=moved * fell > 0)
    return np.maximum(np.minimum(secant, cap), LEAST_STEP), cap
