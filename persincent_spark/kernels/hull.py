"""LP-extremes: the upper concave hull of each individual's (cost, gain) points.

All individuals are gift-wrapped together: each round finds everyone's steepest next point and
drops the points behind it, which usually halves the work. Wrapping is quadratic in a long hull,
so after a few rounds the rest is sorted and scanned, in O(n log n) overall. What happens to an
individual depends on her own points alone, never on their order or on her batch.

Costs and gains are integers below 2**53, so a slope is one correctly rounded division, and equal
ratios give equal slopes. Collinear points stay. Source: Kellerer, Pferschy and Pisinger,
*Knapsack Problems*, section 11.2.1, as the paper cites it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from persincent_spark.kernels import backend
from persincent_spark.kernels.segments import Array, Codes, Floats, Ints, Segments
from persincent_spark.sizes import SIZES


@dataclass(frozen=True)
class Steps:
    """The hulls' edges, by individual and then by rising cost."""

    row: Ints  # the option that the step leads to
    owner: Ints
    rank: Ints  # her first step is 1
    slope: Floats  # never rises within an individual


# Steps in any order: rows, owners, ranks and slopes.
_Found = list[tuple[Ints, Ints, Ints | int, Floats]]


def cheapest(people: Segments, cost: Ints, gain: Ints, name: Codes) -> Ints:
    """Each individual's starting row: least cost, then most gain, then the smaller name."""
    if loops := backend.compiled():
        return np.asarray(loops.cheapest(people.starts, cost, gain, name))
    return people.first(cost == people.spread(people.min(cost)), -gain, name)


def lp_extremes(people: Segments, cost: Ints, gain: Ints, name: Codes, start: Ints) -> Steps:
    """The steps from each individual's `start` row, which must be her `cheapest`."""
    steps, rows = _wrap(people, cost, gain, name, start)
    if not len(rows):
        return steps
    counts = np.bincount(steps.owner, minlength=len(people))
    owner = people.owner.take(rows)
    last = (np.cumsum(counts) - 1).take(owner)
    run, rise = (values.take(rows) - values.take(steps.row.take(last)) for values in (cost, gain))
    kept = _scan(owner, run, rise, name.take(rows))
    who = owner[kept]
    rest = Segments.of(who)
    slope = np.minimum(_slopes(rest, run[kept], rise[kept]), steps.slope[last[kept]])
    counts[who[rest.starts]] += rest.sizes
    ranks = np.arange(len(kept)) - rest.spread(rest.starts) + SIZES.wrap_rounds + 1
    wrapped = steps.row, steps.owner, steps.rank, steps.slope
    return _in_order([wrapped, (rows[kept], who, ranks, slope)], counts)


def _wrap(people: Segments, cost: Ints, gain: Ints, name: Codes, start: Ints) -> tuple[Steps, Ints]:
    """Everyone's first `SIZES.wrap_rounds` steps, and the rows that are still ahead of her last."""
    if loops := backend.compiled():
        *columns, left = loops.wrap(people.starts, cost, gain, name, start, SIZES.wrap_rounds)
        return Steps(*columns), left
    at_cost, at_gain = cost.take(start), gain.take(start)
    ceiling = np.full(len(people), np.inf)
    counts = np.zeros(len(people), dtype=np.int64)
    found: _Found = []

    displaced = at_cost.any() or at_gain.any()  # with utilities, everyone starts at the origin
    rows = np.flatnonzero(gain > (people.spread(at_gain) if displaced else 0))
    owner, run, rise = people.owner.take(rows), cost.take(rows), gain.take(rows)
    if displaced:
        run, rise = run - at_cost.take(owner), rise - at_gain.take(owner)
    for rank in range(1, SIZES.wrap_rounds + 1):
        if not len(rows):
            break
        active, slope = Segments.of(owner), rise / run
        best = active.max(slope)
        picked = active.first(slope == active.spread(best), run, partial(_at, name, rows))
        who = owner.take(picked)
        # Two slopes can round to one float; the cap keeps her steps in order even then.
        best = np.minimum(best, ceiling.take(who))
        ceiling[who], counts[who] = best, rank
        found.append((rows.take(picked), who, rank, best))
        rise -= active.spread(rise.take(picked))
        run -= active.spread(run.take(picked))
        ahead = np.flatnonzero((rise > 0) & (run > 0))
        rows, owner, run, rise = (values.take(ahead) for values in (rows, owner, run, rise))
    return _in_order(found, counts), rows


def _at(values: Array, rows: Ints, places: Ints) -> Array:
    return values[rows[places]]


def _in_order(found: _Found, counts: Ints) -> Steps:
    total = int(counts.sum())
    before: Ints = np.cumsum(counts) - counts - 1
    row, owner, rank = (np.empty(total, dtype=np.int64) for _ in range(3))
    slope = np.empty(total)
    for rows, who, ranks, slopes in found:
        place = before.take(who) + ranks
        row[place], owner[place], rank[place], slope[place] = rows, who, ranks, slopes
    return Steps(row, owner, rank, slope)


def _slopes(people: Segments, run: Ints, rise: Ints) -> Floats:
    """The slope into each point from the one before; everyone's first comes from the origin."""
    across, up = np.diff(run, prepend=0), np.diff(rise, prepend=0)
    across[people.starts], up[people.starts] = run[people.starts], rise[people.starts]
    return up / across


def _scan(owner: Ints, run: Ints, rise: Ints, name: Array) -> Ints:
    """The hull points among positive (run, rise) points, sorted by owner and run."""
    order: Ints = np.lexsort((name, -rise, run, owner))
    # Ranks let one running maximum serve all individuals at once without overflow.
    height = owner[order] * len(order) + np.unique(rise[order], return_inverse=True)[1]
    order = order[np.diff(np.maximum.accumulate(height), prepend=-1) > 0]

    for _ in range(SIZES.peel_rounds):
        people = Segments.of(owner[order])
        slope = _slopes(people, run[order], rise[order])
        dent = np.append((slope[:-1] < slope[1:]) & (np.diff(people.owner) == 0), False)
        if not dent.any():
            return order
        unfinished = people.spread(people.any(dent))[~dent]
        order = order[~dent]

    # Peeling can lose just one point a round. The few hulls that get this far take a stack.
    slow = order[unfinished]
    keep = ~unfinished
    keep[np.flatnonzero(unfinished)[_stack_scan(owner[slow], run[slow], rise[slow])]] = True
    return np.compress(keep, order)


def _stack_scan(owner: Ints, run: Ints, rise: Ints) -> list[int]:
    stack: list[tuple[int, int, int, int, float]] = []
    points = zip(owner.tolist(), run.tolist(), rise.tolist(), strict=True)
    for position, (who, x, y) in enumerate(points):
        while stack and stack[-1][1] == who:
            _, _, last_x, last_y, last_slope = stack[-1]
            slope = (y - last_y) / (x - last_x)
            if slope <= last_slope:
                break
            stack.pop()
        else:
            slope = y / x
        stack.append((position, who, x, y, slope))
    return [entry[0] for entry in stack]
