"""The individuals whom a small change of plan can touch, brought to the driver.

They are those who are paid or nearly indifferent, whose incentives answer to any change in delay,
and those whose moves lose least at the plan's prices.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.congestion.plans import Appraiser, Plan
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.limits.measures import Usage
from persincent_spark.allocation.limits.menus import COMMON
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.sizes import SIZES

MOST_OPTIONS, CHEAPEST_OPTIONS = 8, 4  # of each: her cheapest, and then those that lose least
OVER_CAP = 3.0  # an option that is a third over the maximum counts as losing its whole gain


class People(NamedTuple):
    """A value for each individual."""

    key: Hashes
    loss: Floats  # the least that one of her moves loses
    distance: Ints  # the cost of her cheapest other option; 0 if she is paid
    weight: Ints
    heads: Ints
    held: Ints  # her option under the plan


class Options(NamedTuple):
    """A row for each individual. Her options are in the order that breaks ties in utility."""

    key: Hashes
    exists: Bools
    loss: Floats  # of a move to it: see `_losses`
    utility: Floats  # today
    delay_cost: Floats
    facility: Ints
    load: Ints  # of her whole record
    gain: Ints  # likewise


class Uses(NamedTuple):
    """What options add to the limits' own tallies. An amount of spend or of shifted people is 1."""

    key: Hashes  # of the option
    tally: Ints
    amount: Ints


Columns = TypeVar("Columns", People, Options, Uses)


def _taken(columns: Columns, which: Array) -> Columns:
    return type(columns)._make(each[which] for each in columns)


def _joined(first: Columns, second: Columns) -> Columns:
    return type(first)._make(map(np.concatenate, zip(first, second, strict=True)))


def _least(values: Array, keys: Hashes, count: int) -> Ints:
    """The places of so many of the least values. Keys break ties, so that batches do not matter."""
    if len(values) <= count:
        return np.arange(len(values))
    within = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return within[np.lexsort((keys[within], values[within]))[:count]]


def _nearest(keys: Hashes, loss: Floats, distance: Ints) -> Ints:
    """The individuals to keep, in order of their keys."""
    kept = np.union1d(
        _least(loss, keys, SIZES.shortlist_movers), _least(distance, keys, SIZES.shortlist_watched)
    )
    ordered: Ints = kept[np.argsort(keys[kept])]
    return ordered


@dataclass(frozen=True)
class Shortlist:
    """Adding is associative and commutative."""

    people: People
    options: Options
    uses: Uses

    def __add__(self, other: "Shortlist") -> "Shortlist":
        people, uses = _joined(self.people, other.people), _joined(self.uses, other.uses)
        kept = _nearest(people.key, people.loss, people.distance)
        options = _taken(_joined(self.options, other.options), kept)
        uses = _taken(uses, np.isin(uses.key, options.key))
        return Shortlist(_taken(people, kept), options, uses)

    def applied_to(self, plan: Plan, held: Ints) -> Plan:
        """The plan that it was made for, with each of its individuals on this option."""
        options, loads = self.options, np.append(plan.loads, 0)
        who = np.flatnonzero(held != self.people.held)
        before, after = (who, self.people.held[who]), (who, held[who])
        np.subtract.at(loads, options.facility[before], options.load[before])
        np.add.at(loads, options.facility[after], options.load[after])
        pick = partial(_pick_instead, plan.pick, self.people.key[who], options.key[after])
        return replace(plan, pick=pick, loads=loads[:-1])


def shortlist(appraiser: Appraiser, trips: Trips) -> Shortlist:
    """The kernel. The appraiser has the plan, its prices, and the delays that it causes."""
    held, choices, menus, worth = appraiser.priced(trips)
    people = choices.people
    loss = _losses(choices, held, worth)
    cost = choices.cost.copy()
    loss[held], cost[held] = np.inf, np.iinfo(np.int64).max
    least, distance = people.min(loss), people.min(cost)
    kept = _nearest(trips.ids, least, distance)
    rows, exists = _option_rows(choices, kept, held, loss)

    heads, owners = choices.headcount()[kept], np.broadcast_to(kept[:, None], rows.shape)
    weight = heads if choices.weight is None else choices.weight[kept]
    place = np.argmax(exists & (rows == held[kept, None]), axis=1)
    options = Options(
        trips.row_keys(rows),
        exists,
        np.where(exists, loss[rows], np.inf),
        trips.batch.values("utility")[rows],
        trips.delay_cost[rows],
        trips.facility[rows].astype(np.int64),
        trips.added(rows, np.repeat(heads, MOST_OPTIONS).reshape(rows.shape)),
        choices.weighted(choices.gain[rows], owners, up=False),
    )
    return Shortlist(
        People(trips.ids[kept], least[kept], distance[kept], weight, heads, place),
        options,
        _uses(menus, rows[exists], options.key[exists]),
    )


def _losses(choices: Choices, held: Ints, worth: Floats) -> Floats:
    """What a move to each row loses at the plan's prices, over the square root of its size.

    The loss alone would leave out every large move, and its share of the size every small one.
    """
    people, grids = choices.people, choices.grids
    rows = choices.at(np.arange(people.rows))
    gain = rows.record_gain()
    size, loss = np.abs(gain - people.spread(gain[held])), people.spread(worth[held]) - worth
    if choices.barred is not None:  # only other delays can bring these under the maximum
        most = max(grids.money.at_most(grids.terms.max_incentive or 0.0), 1)
        over = OVER_CAP * (rows.incentive() / most - 1) * size
        loss = np.where(choices.barred, np.maximum(loss, 0) + over, loss)
    losses: Floats = loss / np.sqrt(size + np.abs(loss) + 1)
    return losses


def _option_rows(choices: Choices, kept: Ints, held: Ints, loss: Floats) -> tuple[Ints, Bools]:
    """The rows of each kept individual's options, and which places are filled."""
    sizes, starts = choices.people.sizes[kept, None], choices.people.starts[kept, None]
    places = np.arange(max(int(sizes.max()), MOST_OPTIONS))
    rows, exists = starts + np.minimum(places, sizes - 1), places < sizes

    def reorder(*keys: Array) -> None:
        nonlocal rows, exists
        order = np.lexsort((choices.batch.name[rows], *keys, ~exists))
        rows = np.take_along_axis(rows, order, axis=1)
        exists = np.take_along_axis(exists, order, axis=1)

    reorder(choices.cost[rows], rows != held[kept, None])
    reorder(loss[rows], np.broadcast_to(places >= CHEAPEST_OPTIONS, rows.shape))
    rows, exists = rows[:, :MOST_OPTIONS], exists[:, :MOST_OPTIONS]
    reorder(-choices.gain[rows])
    return rows, exists


def _uses(menus: Usage, rows: Ints, keys: Hashes) -> Uses:
    ones = np.ones(menus.row_count, dtype=np.int8)
    menus = replace(menus, amounts={**menus.amounts, "spend": ones, "shifted": ones})
    place, tally, amount = map(np.concatenate, zip(*menus.entries(rows), strict=True))
    return _taken(Uses(keys[place], tally, amount), tally >= len(COMMON))


def _pick_instead(pick: Callable[[Trips], Ints], ids: Hashes, keys: Hashes, trips: Trips) -> Ints:
    """The rows of `pick`, except that these individuals get the options with these keys."""
    held, is_named = pick(trips), np.isin(trips.ids, ids)
    rows = np.flatnonzero(trips.batch.people.spread(is_named))
    rows = rows[np.isin(trips.row_keys(rows), keys)]
    held[np.searchsorted(trips.batch.people.starts, rows, side="right") - 1] = rows
    return held
