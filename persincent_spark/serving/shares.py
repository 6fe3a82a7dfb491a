"""The share in which a run without limits served the steps that are just at its price."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation import greedy
from persincent_spark.allocation.choices import ALLOCATION
from persincent_spark.allocation.columns import SPENT, working
from persincent_spark.allocation.exact_totals import sums, with_totals
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.solution import GroupTotals, Solution
from persincent_spark.allocation.terms import Terms
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import Expr, col, lit
from persincent_spark.kernels.segments import Floats, Ints
from persincent_spark.serving.rule import TIED, Price, Rule
from persincent_spark.tables.ids import id_hashes
from persincent_spark.tables.limit_columns import as_filter_text

MOST_FITTED = 200_000  # tied individuals; of more, a hash serves the share closely enough
_PLACE, _PRICE, _COUNT = map(working, ("place", "price", "count"))


def limited_groups(solution: Solution) -> dict[str, GroupTotals]:
    """The groups that have a floor or a cap, by name."""
    own = [g for g in solution.groups or () if (g.min_spend, g.max_spend) != (None, None)]
    names = as_filter_text(pa.array([each.group for each in own])).to_pylist() if own else []
    return dict(zip(names, own, strict=True))


def _place(names: pa.Array, prices: pa.Array, table: pa.Table) -> pa.Table:
    place = pc.index_in(as_filter_text(arrays.whole(table["group"])), names).fill_null(len(names))
    return table.append_column(_PLACE, place).append_column(_PRICE, prices.take(place))


def _placed(rule: Rule, frame: Frame) -> Frame:
    """With each row's place among the groups that have a price, or after them; and that price."""
    if not rule.groups:
        return frame.with_columns({_PLACE: lit(0), _PRICE: lit(rule.price.efficiency)})
    prices = pa.array([each.efficiency for each in (*rule.groups.values(), rule.price)])
    schema = pa.schema([*frame.schema, (_PLACE, pa.int32()), (_PRICE, pa.float64())])
    return frame.map(partial(_place, pa.array([*rule.groups]), prices), schema)


def _above(factor: float, efficiency: Expr, *_: Expr) -> Expr:
    return efficiency > col(_PRICE) * factor


def with_shares(rule: Rule, run: RunData, starts: Frame, steps: Frame) -> Rule | None:
    """A share is how far the run's spend lies between that with no tied step and that with all.

    None if `steps` is the head of a curve, and a tie goes on past it.
    """
    solution, grids = run.solution, run.solution.curve.grids
    prices = [*(rule.groups or {}).values(), rule.price]
    shown = [*ALLOCATION, *(name for name in ("weight", "group") if name in starts.schema.names)]
    starts, steps = _placed(rule, starts), _placed(rule, steps)
    ends = [
        _placed(rule, with_totals(greedy.allocate(starts, steps, partial(_above, f), shown), grids))
        for f in (1 + TIED, 1 - TIED)
    ]
    spends = np.zeros((len(ends), len(prices)), dtype=np.int64)
    for spend, end in zip(spends, ends, strict=True):
        found = end.total([_PLACE], {**sums(SPENT), _COUNT: ("count", SPENT)}).fetch()
        if pc.sum(found[_COUNT]).as_py() != run.summary.individuals:
            return None
        spend[arrays.to_numpy(found[_PLACE])] = arrays.to_numpy(found[SPENT])

    own = [grids.spent.at_most(each.spent) for each in limited_groups(solution).values()]
    point = solution.totals if solution.groups else solution.greedy or solution.totals
    served = np.array([*own, grids.spent.at_most(point.spent) - sum(own)]) - spends[0]
    tied = spends[1] - spends[0]
    shares = np.clip(served / np.maximum(tied, 1), 0, 1).round(9) * (tied > 0)
    prices = [replace(p, share=share) for p, share in zip(prices, shares.tolist(), strict=True)]
    if ((shares > 0) & (shares < 1)).any():
        for place, draws, stakes in _tied_individuals(steps, ends, grids.terms):
            prices[place] = _fitted(prices[place], draws, stakes, served[place], grids.terms)
    groups = dict(zip(rule.groups or (), prices, strict=False))
    return replace(rule, price=prices[-1], groups=groups or None)


def _tied_individuals(
    steps: Frame, ends: list[Frame], terms: Terms
) -> Iterator[tuple[int, Floats, Ints]]:
    """For each price: the draws of those who have a step at it, and what those steps cost."""
    efficiency, person = col("efficiency"), ["individual"]
    at_price = steps.where(_above(1 - TIED, efficiency) & ~_above(1 + TIED, efficiency))
    ids = at_price.total(person, {_COUNT: ("count", "individual")}).select(person).materialize()
    if ids.count() > MOST_FITTED:
        return
    order = [(_PLACE, "ascending"), ("individual", "ascending")]
    without, with_all = (
        end.select([*person, _PLACE, SPENT]).join(ids, person, "inner").fetch().sort_by(order)
        for end in ends
    )
    draws, places = (
        terms.tie_break(id_hashes(without["individual"], terms.ids)),
        arrays.runs(without[_PLACE]),
    )
    stakes = arrays.to_numpy(with_all[SPENT]) - arrays.to_numpy(without[SPENT])
    for start, size in zip(places.starts, places.sizes, strict=True):
        yield (
            without[_PLACE][start].as_py(),
            draws[start : start + size],
            stakes[start : start + size],
        )


def _fitted(price: Price, draws: Floats, stakes: Ints, served: int, terms: Terms) -> Price:
    """So that on the run's own table, the tied steps cost no more than they did in the run."""
    if not 0 < price.share < 1:
        return price
    if terms.seed is not None:  # the run took them in the order of these draws: serve the same
        order = np.argsort(draws)
        fit = np.searchsorted(np.cumsum(stakes[order]), served, side="right")
        last, first_left = np.concatenate([[0.0], draws[order], [1.0]])[fit : fit + 2]
        return replace(price, share=float(np.clip(price.share, np.nextafter(last, 1), first_left)))
    offsets = np.arange(256) / 256
    spends = np.array([stakes[(draws + offset) % 1 < price.share].sum() for offset in offsets])
    return replace(
        price, offset=float(offsets[np.argmax(np.where(spends <= served, spends, -spends))])
    )
