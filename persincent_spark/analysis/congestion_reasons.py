"""Why an individual gets her offer when delays change."""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from persincent_spark.allocation.choices import Choices
from persincent_spark.allocation.columns import UNPAID
from persincent_spark.allocation.run import RunData
from persincent_spark.allocation.run_input import reopen
from persincent_spark.analysis import limit_reasons
from persincent_spark.analysis.congestion_audit import Traffic
from persincent_spark.analysis.explain import RULED_OUT, ExplainedOption, Explanation, her_offer
from persincent_spark.analysis.limit_reasons import Priced, Use, uses_of
from persincent_spark.display import number
from persincent_spark.engines import arrays
from persincent_spark.engines.types import TableLike


class _Row(NamedTuple):
    option: ExplainedOption
    toll: float
    use: Use


def _her_rows(key: pa.Scalar, stated: Any, limits: Any, grids: Any, today: Choices) -> list[_Row]:
    rows = np.flatnonzero(arrays.to_numpy(pc.equal(today.batch.table["individual"], key)))
    if not len(rows):
        return []
    traffic = Traffic.of(today, stated)
    choices, found = traffic.choices, []
    for row, use in zip(rows.tolist(), uses_of(choices, rows, limits, grids), strict=True):
        place, is_barred = traffic.places[row], choices.barred is not None and choices.barred[row]
        option = ExplainedOption(
            choices.batch.table["alternative"][row].as_py(),
            choices.grids.money.value(int(choices.cost[row])),
            choices.grids.welfare.value(int(choices.gain[row])),
            RULED_OUT if is_barred else "other",
            *((), None, None, None),
            facility=stated.facilities[place].facility if place >= 0 else None,
            delay_change=float(traffic.losses[row]) + 0.0,
        )
        found.append(_Row(option, float(traffic.prices[row]), use))
    return found


def explain_congested(run: RunData, individual: Any, table: TableLike | None) -> Explanation:
    """Her alternatives at the plan's delays. `table` is the run's input, if it has moved."""
    solution, (key, offer) = run.solution, her_offer(run, individual)
    kernel = partial(
        _her_rows, key, solution.congestion, solution.limits or (), solution.measure_grids
    )
    rows: list[_Row] = reopen(run, table).fold(kernel, add)
    rows.sort(key=lambda row: (row.option.cost, -row.option.gain, row.option.alternative))
    (unpaid,) = (each.gain for each, _, _ in rows if each.alternative == offer[UNPAID])
    priced = {
        each.alternative: Priced.of(
            solution, offer, (each.cost, each.gain, each.alternative), use
        ).charged("the facilities' loads", toll)
        for each, toll, use in rows
        if each.alternative == offer["alternative"]
        or (each.status != RULED_OUT and (each.gain >= unpaid or not each.cost))
    }
    held, statuses = priced[offer["alternative"]], {offer[UNPAID]: "best unpaid"}
    statuses[offer["alternative"]] = "assigned"
    options = {}
    for each, _, _ in rows:
        if own := priced.get(each.alternative):
            kept_by, _ = own.obstacle(held) or (None, None)
            status = statuses.get(each.alternative, each.status)
            each = replace(each, status=status, net_gain=own.net_gain, kept_by=kept_by)
        options[each.alternative] = each
    said = _of_delays(*(options[offer[n]] for n in ("default_alternative", UNPAID, "alternative")))
    names = "individual", "default_alternative", "alternative", "incentive", "gain"
    return Explanation(
        **{name: offer[name] for name in names},
        options=list(options.values()),
        next_alternative=None,
        next_budget=None,
        reason=" ".join([*said, limit_reasons.reason(list(priced.values()), held)]),
    )


def _change(option: ExplainedOption) -> str:
    change = option.delay_change or 0.0
    more = "more" if change > 0 else "less"
    return f"{option.alternative} on {option.facility} costs her {number(abs(change))} {more}"


def _of_delays(today: ExplainedOption, unpaid: ExplainedOption, held: ExplainedOption) -> list[str]:
    """What the new delays would make her do, and what her incentive changes of that."""
    changed = [_change(each) for each in dict.fromkeys((today, unpaid, held)) if each.delay_change]
    said = [f"At the plan's loads, {' and '.join(changed)} in delay than today."] * bool(changed)
    if unpaid is not today:
        would = "So she moves" if held is unpaid else "So without an incentive she would move"
        said.append(f"{would} from {today.alternative} to {unpaid.alternative}.")
    if held is not unpaid:
        does = "keeps her on" if held is today else "moves her to"
        more = held.gain - unpaid.gain
        why = f"which gains {number(more)} over {unpaid.alternative}"
        why = why if more > 0 else "so that the loads are exactly those planned"
        said.append(f"Her incentive {does} {held.alternative}, {why}.")
    return said
