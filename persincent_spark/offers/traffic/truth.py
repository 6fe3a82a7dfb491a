"""For `simulate`: where traffic settles among true utilities, once given offers are out."""

from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from persincent_spark.allocation.congestion.network import Network
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Frame
from persincent_spark.engines.expressions import col
from persincent_spark.kernels.fixed_point import settle
from persincent_spark.kernels.segments import Bools, Floats, Ints
from persincent_spark.offers.columns import PAIR, Accounts, with_incentives
from persincent_spark.offers.traffic.columns import LOAD, time_saved, traffic_values
from persincent_spark.offers.traffic.loads import FacilitySums
from persincent_spark.offers.truth import HIDDEN, IS_OWN_CHOICE, LOSS, TRUE_GAIN

_UNPAID_GAIN, _TIME_SAVED = "_unpaid_gain", "_time_saved"  # on the row that she would choose unpaid
_IS_UNPAID_MOVE = "_is_unpaid_move"


class SettledTruth(NamedTuple):
    """`hidden` counts from what each would choose unpaid at the new delays."""

    hidden: Frame
    unpaid_moves: Frame  # the `PAIR` of each such choice that differs from today's
    unpaid_gain: float  # of those
    time_savings: float


def _with_traffic(names: list[str], rows: pa.Table) -> pa.Table:
    for name, values in traffic_values(rows, names).items():
        rows = rows.append_column(name, pa.array(values))
    return rows


def _is_best(rows: pa.Table, utility: Floats) -> Bools:
    people = arrays.runs(rows["individual"])
    is_own = arrays.to_numpy(rows[IS_OWN_CHOICE])
    name, _ = arrays.ranked(rows["alternative"])
    is_best = np.zeros(len(rows), dtype=bool)
    is_best[people.first(utility == people.spread(people.max(utility)), ~is_own, name)] = True
    return is_best


def _moves(sums: FacilitySums, names: list[str], ratios: Floats, rows: pa.Table) -> Ints:
    rows = _with_traffic(names, rows)
    utility = arrays.to_numpy(rows["incentive"]) + time_saved(rows, ratios)
    is_best = _is_best(rows, utility - arrays.to_numpy(rows[LOSS]))
    moves: Floats = is_best - arrays.to_numpy(rows[IS_OWN_CHOICE]).astype(np.float64)
    return sums.units(rows, moves * arrays.to_numpy(rows[LOAD]))


def _at_delays(names: list[str], ratios: Floats, rows: pa.Table) -> pa.Table:
    people = arrays.runs(rows["individual"])
    utility = time_saved(_with_traffic(names, rows), ratios) - arrays.to_numpy(rows[LOSS])
    gain = arrays.to_numpy(rows[TRUE_GAIN])
    is_unpaid = _is_best(rows, utility)
    columns = {name: rows[name] for name in rows.column_names}
    columns[LOSS] = people.spread(utility[is_unpaid]) - utility
    columns[TRUE_GAIN] = gain - people.spread(gain[is_unpaid])
    columns[_IS_UNPAID_MOVE] = is_unpaid & ~arrays.to_numpy(rows[IS_OWN_CHOICE])
    return pa.table(columns | {_UNPAID_GAIN: gain * is_unpaid, _TIME_SAVED: utility * is_unpaid})


def settled_truth(
    truths: Frame, offers: Frame, network: Network, today: Floats, people: float, accounts: Accounts
) -> SettledTruth:
    """`truths` are the rows of `Truth.of`, and `today` the surveyed loads."""
    names = list(network.names)
    sums = FacilitySums.of(network, people)
    listed = with_incentives(truths, offers).materialize()

    def respond(loads: Floats) -> tuple[Floats, Floats]:
        ratios = network.ratios(np.maximum(loads, 0.0), today)
        moves = listed.fold(partial(_moves, sums, names, ratios), add, by="individual")
        assert moves is not None
        return today + sums.grid.values(moves[0]), ratios

    found, _ = settle(respond, today, network.largest_load / 2)
    assert found is not None
    own = [field for field in truths.schema if field.name in (*PAIR, *HIDDEN, "weight")]
    added = {_IS_UNPAID_MOVE: pa.bool_(), _UNPAID_GAIN: pa.float64(), _TIME_SAVED: pa.float64()}
    schema = pa.schema([*own, *added.items()])
    kernel = partial(_at_delays, names, found.details)
    settled = truths.map(kernel, schema, by="individual").materialize()
    return SettledTruth(
        settled.select([*PAIR, *HIDDEN]),
        settled.where(col(_IS_UNPAID_MOVE)).select(PAIR),
        accounts.total(settled, _UNPAID_GAIN),
        accounts.total(settled, _TIME_SAVED),
    )
