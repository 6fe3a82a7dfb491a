"""A damped iteration towards loads that cause themselves."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from persincent_spark.kernels.segments import Floats
from persincent_spark.sizes import SIZES

T = TypeVar("T")
PATIENCE = 3
FIRST_STEP, LEAST_STEP = 0.5, 1e-3
SHORT = 0.9  # of the secant's step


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

    Each load moves by its own share of its miss, from the secant through its last two values. The
    share is capped, and the cap falls whenever the load overshoots without coming closer.
    If the response `may_jump` at `start`, a load crosses that only from within the grain.
    `respond` may give None to end the search.
    """
    seen: list[Iterate[T]] = []

    def visit(loads: Floats) -> Iterate[T] | None:
        if found := respond(loads):
            seen.append(Iterate(loads, found[0] - loads, found[1]))
        return seen[-1] if found else None

    step, cap = np.full(len(start), FIRST_STEP), np.ones(len(start))
    if (now := visit(start)) is None:
        return None, 0
    stalled, record, nearest, least = 0, now.size, start, np.abs(now.miss)
    while (is_open := np.abs(now.miss) > grain).any() and stalled < PATIENCE:
        if len(seen) == SIZES.fixed_point_iterations - 1:
            break
        loads, away = now.assumed + step * now.miss * is_open, now.assumed - start
        if may_jump:
            crosses = ((loads - start) / np.where(np.abs(away) > grain, away, np.nan)) < 1 - SHORT
            loads = np.where(crosses, start + (1 - SHORT) * away, loads)
        if (following := visit(loads)) is None:
            break
        last, now = now, following
        moved, fell = now.assumed - last.assumed, last.miss - now.miss
        is_wild = (now.miss * last.miss < 0) & (np.abs(now.miss) > 0.7 * np.abs(last.miss))
        cap = np.where(is_wild, step / 2, np.minimum(1.5 * cap, 1.0))
        secant = np.divide(SHORT * moved, fell, out=step.copy(), where=moved * fell > 0)
        step = np.maximum(np.minimum(secant, cap), LEAST_STEP)
        nearest = np.where(np.abs(now.miss) <= least, now.assumed, nearest)
        least = np.minimum(least, np.abs(now.miss))
        stalled = 0 if now.size < 0.9 * record else stalled + 1
        record = min(record, now.size)
    if least.sum() < 0.7 * record:  # facilities came nearest in different iterations
        visit(nearest)
    return min(seen, key=lambda each: each.size), len(seen)
