"""Offers for individuals who arrive after a run, at its marginal price."""

from typing import Any

from persincent_spark.allocation import cut
from persincent_spark.allocation.hulls import find_hulls
from persincent_spark.allocation.run import Run
from persincent_spark.errors import InputError, require_number
from persincent_spark.tables.options import split_options
from persincent_spark.tables.rows import read_rows
from persincent_spark.tables.sources import engine_for

_MEANING = (
    "individual",
    "alternative",
    "utility",
    "social",
    "emissions",
    "cost",
    "benefit",
    "available",
    "alternatives",
    "unavailable_beyond",
    "text_ids",
)
_RIVALS = {
    "utility": ("cost", "benefit"),
    **dict.fromkeys(("social", "emissions"), ("social", "emissions", "cost", "benefit")),
    **dict.fromkeys(("cost", "benefit"), ("utility", "social", "emissions")),
}


def _as_in(run: Run, options: dict[str, Any]) -> dict[str, Any]:
    """The run's options that bear on an offer, unless `options` say otherwise."""
    displaced = {rival for role in options for rival in _RIVALS.get(role, ())}
    recorded = run.summary.input["options"]
    return {k: v for k, v in recorded.items() if k in _MEANING and k not in displaced} | options


def apply_price(
    table: Any, price: float | Run | None, *, round_to: float | None = None, **options: Any
) -> Any:
    """An allocation in which everyone takes her steps that cost less than `price`.

    `price` is money per unit of welfare; None takes every step. It may be a run, for its marginal
    price, its `round_to` and the options that say what its columns mean, such as `utility=`; an
    option given here wins, even None. There is no budget: each individual is decided alone.
    `table` and `options` are as for `solve`, and the result as `Run.allocation`.
    """
    if isinstance(price, Run):
        if price.summary.method == "groups":
            raise InputError("this run has a price for each group: pass one from summary.groups")
        round_to = price.summary.settings["round_to"] if round_to is None else round_to
        options = _as_in(price, options)
        price = price.summary.marginal_price
    least = (
        0.0 if price is None else cut.least_efficiency(require_number("price", price), strict=True)
    )
    if round_to is not None:
        round_to = require_number("round_to", round_to, positive=True)
    table_options, engine_options = split_options(options)
    engine = engine_for(table, engine_options)
    with engine.closed_on_error():
        hulls = find_hulls(read_rows(table, table_options, engine), round_to)
        return cut.held(
            hulls.starts, hulls.steps, lambda efficiency, _: efficiency > least
        ).native()
