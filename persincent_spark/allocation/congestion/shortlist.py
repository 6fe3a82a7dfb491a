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
from persincent_spark.allocation.congestion.plans import Appraiser, TripPlan, most_incentive
from persincent_spark.allocation.congestion.trips import Trips
from persincent_spark.allocation.limits.measures import COMMON, Usage, follows_payment
from persincent_spark.kernels.segments import Array, Bools, Floats, Hashes, Ints
from persincent_spark.sizes import SIZES

MOST_OPTIONS = 8  # of each individual:
CHEAPEST_OPTIONS = 4  # so many of her cheapest, and then those that lose least
OVER_CAP = 3.0  # an option that is a third over the maximum counts as losing its whole gain


class ListedPeople(NamedTuple):
    """The shortlist's individuals, with a value for each."""

    key: Hashes
    loss: Floats  # the least that one of her moves loses
    distance: Ints  # the cost of her cheapest other option; 0 if she is paid
    weight: Ints
    heads: Ints
    held: Ints  # her option under the plan


class ListedOptions(NamedTuple):
    """A row for each individual. Her options are in the order that breaks ties in utility."""

    key: Hashes
    exists: Bools
    loss: Floats  # of a move to it: see `_losses`
    utility: Floats  # today
    delay_cost: Floats
    facility: Ints
    load: Ints  # of her whole record
    gain: Ints  # likewise


class OptionUses(NamedTuple):
    """What options add to the limits' own tallies. A measure that follows payment is 1."""

    key: Hashes  # of the option
    tally: Ints
    amount: Ints


Columns = TypeVar("Columns", ListedPeople, ListedOptions, OptionUses)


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
    movers = _least(loss, keys, SIZES.shortlist_movers)
    watched = _least(distance, keys, SIZES.shortlist_watched)
    kept = np.union1d(movers, watched)
    ordered: Ints = kept[np.argsort(keys[kept])]
    return ordered


@dataclass(frozen=True)
class Shortlist:
    """The individuals, with their options. Adding is associative and commutative."""

    people: ListedPeople
    options: ListedOptions
    uses: OptionUses

    def __add__(self, other: "Shortlist") -> "Shortlist":
        people = _joined(self.people, other.people)
        kept = _nearest(people.key, people.loss, people.distance)
        options = _taken(_joined(self.options, other.options), kept)
        uses = _joined(self.uses, other.uses)
        uses = _taken(uses, np.isin(uses.key, options.key))
        return Shortlist(_taken(people, kept), options, uses)

    def applied_to(self, plan: TripPlan, held: Ints) -> TripPlan:
        """The plan that it was made for, with each of its individuals on this option."""
        options = self.options
        who = np.flatnonzero(held != self.people.held)
        before = (who, self.people.held[who])
        after = (who, held[who])
        loads = np.append(plan.loads, 0)  # one more for no facility
        np.subtract.at(loads, options.facility[before], options.load[before])
        np.add.at(loads, options.facility[after], options.load[after])
        pick = partial(_pick_instead, plan.pick, self.people.key[who], options.key[after])
        return replace(plan, pick=pick, loads=loads[:-1])


def shortlist(appraiser: Appraiser, trips: Trips) -> Shortlist:
    """The kernel. The appraiser has the plan, its prices, and the delays that it causes."""
    held, choices, usage, worth = appraiser.priced(trips)
    loss = _losses(choices, held, worth)
    loss[held] = np.inf
    cost = choices.cost.copy()
    cost[held] = np.iinfo(np.int64).max
    least_loss = choices.people.min(loss)
    distance = choices.people.min(cost)
    kept = _nearest(trips.ids, least_loss, distance)
    rows, exists = _option_rows(choices, kept, held, loss)

    heads = choices.headcount()[kept]
    people = ListedPeople(
        key=trips.ids[kept],
        loss=least_loss[kept],
        distance=distance[kept],
        weight=heads if choices.weight is None else choices.weight[kept],
        heads=heads,
        held=np.argmax(exists & (rows == held[kept, None]), axis=1),
    )
    owners = np.broadcast_to(kept[:, None], rows.shape)
    options = ListedOptions(
        key=trips.row_keys(rows),
        exists=exists,
        loss=np.where(exists, loss[rows], np.inf),
        utility=trips.batch.values("utility")[rows],
        delay_cost=trips.delay_cost[rows],
        facility=trips.facility[rows].astype(np.int64),
        load=trips.added(rows, np.repeat(heads, MOST_OPTIONS).reshape(rows.shape)),
        gain=choices.weighted(choices.gain[rows], owners, up=False),
    )
    return Shortlist(people, options, _uses(usage, rows[exists], options.key[exists]))


def _losses(choices: Choices, held: Ints, worth: Floats) -> Floats:
    """What a move to each row loses at the plan's prices, over the square root of its size.

    The loss alone would leave out every large move, and its share of the size every small one.
    """
    people = choices.people
    rows = choices.every_row()
    gain = rows.record_gain()
    size = np.abs(gain - people.spread(gain[held]))
    loss = people.spread(worth[held]) - worth
    if choices.barred is not None:  # only other delays can bring these under the maximum
        most = max(most_incentive(choices.grids), 1)
        over = OVER_CAP * (rows.incentive() / most - 1) * size
        loss = np.where(choices.barred, np.maximum(loss, 0) + over, loss)
    losses: Floats = loss / np.sqrt(size + np.abs(loss) + 1)
    return losses


def _option_rows(choices: Choices, kept: Ints, held: Ints, loss: Floats) -> tuple[Ints, Bools]:
    """The rows of each kept individual's options, and which places are filled."""
    sizes = choices.people.sizes[kept, None]
    places = np.arange(max(int(sizes.max()), MOST_OPTIONS))
    rows = choices.people.starts[kept, None] + np.minimum(places, sizes - 1)
    exists = places < sizes

    def sort_by(*keys: Array) -> None:
        """The first key matters most. Empty places go last, and names break ties."""
        nonlocal rows, exists
        order = np.lexsort([~exists, *keys, choices.batch.name[rows]][::-1])
        rows = np.take_along_axis(rows, order, axis=1)
        exists = np.take_along_axis(exists, order, axis=1)

    sort_by(rows != held[kept, None], choices.cost[rows])
    sort_by(np.broadcast_to(places >= CHEAPEST_OPTIONS, rows.shape), loss[rows])
    rows, exists = rows[:, :MOST_OPTIONS], exists[:, :MOST_OPTIONS]
    sort_by(-choices.gain[rows])
    return rows, exists


def _uses(usage: Usage, rows: Ints, keys: Hashes) -> OptionUses:
    ones = np.ones(usage.row_count, dtype=np.int8)
    amounts = {
        measure: ones if follows_payment(measure) else amounts
        for measure, amounts in usage.amounts.items()
    }
    by_block = replace(usage, amounts=amounts).entries(rows)
    place, tally, amount = map(np.concatenate, zip(*by_block, strict=True))
    return _taken(OptionUses(keys[place], tally, amount), tally >= len(COMMON))


def _pick_instead(pick: Callable[[Trips], Ints], ids: Hashes, keys: Hashes, trips: Trips) -> Ints:
    """The rows of `pick`, except that these individuals get the options with these keys."""
    held = pick(trips)
    rows = np.flatnonzero(trips.batch.people.spread(np.isin(trips.ids, ids)))
    rows = rows[np.isin(trips.row_keys(rows), keys)]
    held[np.searchsorted(trips.batch.people.starts, rows, side="right") - 1] = rows
    return held
