"""Each individual's default, and her LP-extremes: the upper concave hull of (cost, gain) points.

All individuals are gift-wrapped together: each round finds everyone's steepest next point and
drops the points behind it, which usually halves the work. Wrapping is quadratic in a long hull,
so after a few rounds the rest is sorted and its dents are removed, in O(n log n) overall. What
happens to an individual depends on her own points alone, never on their order or on her batch.

Costs and gains are integers below 2**53, so a slope is one correctly rounded division, and equal
ratios give equal slopes. Collinear points stay. Where unequal ratios round to one slope, wrapping
keeps points that are dents, so `SIZES.wrap_rounds` can change a result. Source: Kellerer, Pferschy
and Pisinger, *Knapsack Problems*, section 11.2.1, as the paper cites it.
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


def from_default(people: Segments, utility: Ints, social: Ints, name: Codes) -> tuple[Ints, Ints]:
    """Each individual's default row, and its `social`. The arrays become costs and gains.

    Her default has the most utility, then the most `social`, then the smaller name.
    """
    if loops := backend.compiled():
        return tuple(loops.from_default(people.starts, utility, social, name))
    np.subtract(people.spread(people.max(utility)), utility, out=utility)
    default = people.first(utility == 0, lambda rows: -social[rows], name)
    baseline = social.take(default)
    social -= people.spread(baseline)
    return default, baseline


def cheapest(people: Segments, cost: Ints, gain: Ints, name: Codes) -> Ints:
    """Each individual's starting row: least cost, then most gain, then the smaller name."""
    if loops := backend.compiled():
        return np.asarray(loops.cheapest(people.starts, cost, gain, name))
    return people.first(cost == people.spread(people.min(cost)), -gain, name)


def lp_extremes(people: Segments, cost: Ints, gain: Ints, name: Codes, start: Ints) -> Steps:
    """The steps from each individual's `start` row, which must be her `cheapest`."""
    wrapped, rows = _wrap(people, cost, gain, name, start)
    if not len(rows):
        return wrapped

    # The rest of each long hull, as seen from the end of her last wrapped step.
    counts = np.bincount(wrapped.owner, minlength=len(people))
    owner = people.owner.take(rows)
    last_step = (np.cumsum(counts) - 1).take(owner)
    last_row = wrapped.row.take(last_step)
    run = cost.take(rows) - cost.take(last_row)
    rise = gain.take(rows) - gain.take(last_row)
    kept = _without_dents(_undominated(owner, run, rise, name.take(rows)), owner, run, rise)

    who = owner[kept]
    rest = Segments.of(who)
    rank = np.arange(len(kept)) - rest.spread(rest.starts) + SIZES.wrap_rounds + 1
    slope = np.minimum(_slopes(rest, run[kept], rise[kept]), wrapped.slope[last_step[kept]])
    counts[who[rest.starts]] += rest.sizes
    return _merged([wrapped, Steps(rows[kept], who, rank, slope)], counts)


def _wrap(people: Segments, cost: Ints, gain: Ints, name: Codes, start: Ints) -> tuple[Steps, Ints]:
    """Everyone's first `SIZES.wrap_rounds` steps, and the rows that are still ahead of her last."""
    if loops := backend.compiled():
        columns, left = loops.wrap(people.starts, cost, gain, name, start, SIZES.wrap_rounds)
        return Steps(*columns), left

    # The rows that are ahead of their owner, by `run` in cost and by `rise` in gain.
    at_cost = cost.take(start)
    at_gain = gain.take(start)
    is_displaced = at_cost.any() or at_gain.any()  # with utilities, everyone starts at the origin
    rows = np.flatnonzero(gain > (people.spread(at_gain) if is_displaced else 0))
    owner = people.owner.take(rows)
    run = cost.take(rows)
    rise = gain.take(rows)
    if is_displaced:
        run -= at_cost.take(owner)
        rise -= at_gain.take(owner)

    ceiling = np.full(len(people), np.inf)
    counts = np.zeros(len(people), dtype=np.int64)
    rounds = []
    for rank in range(1, SIZES.wrap_rounds + 1):
        if not len(rows):
            break
        active = Segments.of(owner)
        slope = rise / run
        steepest = active.max(slope)
        picked = active.first(slope == active.spread(steepest), run, partial(_at, name, rows))
        who = owner.take(picked)
        # Two slopes can round to one float; the cap keeps her steps in order even then.
        steepest = np.minimum(steepest, ceiling.take(who))
        ceiling[who] = steepest
        counts[who] = rank
        rounds.append(Steps(rows.take(picked), who, np.broadcast_to(rank, len(who)), steepest))

        rise -= active.spread(rise.take(picked))
        run -= active.spread(run.take(picked))
        ahead = np.flatnonzero((rise > 0) & (run > 0))
        rows, owner, run, rise = (values.take(ahead) for values in (rows, owner, run, rise))
    return _merged(rounds, counts), rows


def _at(values: Array, rows: Ints, places: Ints) -> Array:
    return values[rows[places]]


def _merged(parts: list[Steps], counts: Ints) -> Steps:
    """The steps of all parts, by owner and rank. `counts` is how many each individual has."""
    total = int(counts.sum())
    before: Ints = np.cumsum(counts) - counts - 1
    row, owner, rank = (np.empty(total, dtype=np.int64) for _ in range(3))
    slope = np.empty(total)
    for part in parts:
        place = before.take(part.owner) + part.rank
        row[place] = part.row
        owner[place] = part.owner
        rank[place] = part.rank
        slope[place] = part.slope
    return Steps(row, owner, rank, slope)


def _slopes(people: Segments, run: Ints, rise: Ints) -> Floats:
    """The slope into each point from the one before; everyone's first comes from the origin."""
    across = np.diff(run, prepend=0)
    across[people.starts] = run[people.starts]
    up = np.diff(rise, prepend=0)
    up[people.starts] = rise[people.starts]
    return up / across


def _undominated(owner: Ints, run: Ints, rise: Ints, name: Array) -> Ints:
    """By owner and run, the points that rise above all of hers that run no further."""
    order: Ints = np.lexsort((name, -rise, run, owner))
    # Ranks let one running maximum serve all individuals at once without overflow.
    _, rise_rank = np.unique(rise[order], return_inverse=True)
    height = owner[order] * len(order) + rise_rank
    return order[np.diff(np.maximum.accumulate(height), prepend=-1) > 0]


def _without_dents(points: Ints, owner: Ints, run: Ints, rise: Ints) -> Ints:
    """Of these `_undominated` points, those on the hull. A dent is left by a steeper slope.

    A dent stays one when its neighbours go, so the order in which they go does not matter.
    Peeling them all at once is several times faster than the stack, but can gain just one point
    a round. So the stack finishes the few hulls that outlast `SIZES.peel_rounds`.
    """
    for _ in range(SIZES.peel_rounds):
        people = Segments.of(owner[points])
        slope = _slopes(people, run[points], rise[points])
        is_dent = np.append((slope[:-1] < slope[1:]) & (np.diff(people.owner) == 0), False)
        if not is_dent.any():
            return points
        is_unfinished = people.spread(people.any(is_dent))[~is_dent]
        points = points[~is_dent]

    unfinished = points[is_unfinished]
    on_hull = _stack_scan(owner[unfinished], run[unfinished], rise[unfinished])
    keep = ~is_unfinished
    keep[np.flatnonzero(is_unfinished)[on_hull]] = True
    return np.compress(keep, points)


def _stack_scan(owner: Ints, run: Ints, rise: Ints) -> list[int]:
    """The places of the hull's points, by Graham's scan."""
    owners = owner.tolist()
    xs = run.tolist()
    ys = rise.tolist()
    stack: list[int] = []
    slope_into = [0.0] * len(owners)
    for point, who in enumerate(owners):
        while stack and owners[stack[-1]] == who:
            top = stack[-1]
            slope = (ys[point] - ys[top]) / (xs[point] - xs[top])
            if slope <= slope_into[top]:
                break
            stack.pop()
        else:  # it is her first point, which is reached from the origin
            slope = ys[point] / xs[point]
        slope_into[point] = slope
        stack.append(point)
    return stack
