"""Why one individual got her offers in a round, or none."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.explain import as_id
from persincent_spark.display import Block, Printable, TextTable, listed, number, to_pandas
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.offers.candidates import CEILING, PLACE, REFUSED
from persincent_spark.offers.pricer import PricedBatch
from persincent_spark.offers.replay import Replay
from persincent_spark.offers.result import Offers, tables_of

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class ExplainedOffer:
    """An alternative that is socially better than her default. Amounts are per person."""

    alternative: Any
    gain: float
    worth: float | None  # the most that moving her there is worth paying, at the round's prices
    refused: float  # the highest amount that she has refused for it
    incentive: float  # 0 for no offer
    acceptance_probability: float
    limit: str | None  # the limit whose price takes most off its worth


@dataclass(frozen=True, repr=False)
class OfferExplanation(Printable):
    """One individual's offers in a round of a campaign, and the reason for them.

    Attributes:
        individual: Her id.
        options: Each alternative that could be offered to her. `to_frame` lists their fields.
        reason: Why she gets these offers, or none.
    """

    individual: Any
    options: list[ExplainedOffer]
    reason: str

    def to_frame(self) -> "pandas.DataFrame":
        """One row per alternative, with its `gain`, `worth`, `incentive` and chance."""
        return to_pandas(map(vars, self.options))

    def _blocks(self) -> list[Block]:
        made = [f"{number(o.incentive)} for {o.alternative}" for o in self.options if o.incentive]
        rows = [
            [
                str(each.alternative),
                *map(number, (each.gain, each.worth, each.refused or None, each.incentive or None)),
                f"{each.acceptance_probability:.2%}",
            ]
            for each in self.options
        ]
        header = ("Alternative", "Gain", "Worth", "Refused", "Offer", "Chance")
        title = f"Individual {self.individual} is offered {listed(made) or 'nothing'}."
        return [title, *[TextTable(rows, header)] * bool(rows), self.reason]


def explain_offers(made: Offers, engine: Engine, individual: Any, table: Any) -> OfferExplanation:
    """`table` is the round's input, if it has moved."""
    replay, tables = Replay.of(made, engine, table), tables_of(made)
    rows, population = replay.setup.rows.frame, replay.setup.population
    key = as_id(individual, rows.schema.field("individual").type)

    def hers(frame: Frame | None) -> list[dict[str, Any]]:
        return [] if frame is None else frame.where(col("individual").eq(key)).fetch().to_pylist()

    own = replay.plan.candidates.where(col("individual").eq(key)).fetch().sort_by(PLACE)
    if len(own) and "reserve" in tables:
        options, reason = _in_queue(own, hers(tables["offers"]), hers(tables["reserve"]))
    elif len(own):
        options, reason = _priced(own.combine_chunks(), hers(tables["offers"]), made, replay)
        if parts := hers(tables.get("accepted")):  # of a record whose people answer independently
            count = number(math.fsum(row["weight"] for row in parts))
            reason = f"Of this record, {count} have accepted and are to be paid. {reason}"
    elif accepted := hers(tables.get("accepted")):
        first = min(accepted, key=lambda row: row["round"])
        what = f"{number(first['incentive'])} for {first['alternative']}"
        options, reason = [], f"She accepted {what} in round {first['round']}, and is to be paid."
    elif rejected := hers(population.rejected):
        options, reason = [], f"Her rows were set aside: {rejected[0]['reason']}."
    elif hers(population.held_out):
        options, reason = [], "She is in the hold-out, which gets no offer in any round."
    elif hers(rows.select(["individual"])):
        options, reason = [], "None of her alternatives is better for society than her default."
    else:
        raise InputError(f"the round's input has no individual {individual}")
    return OfferExplanation(key.as_py(), options, reason)


def _listed(own: pa.Table, offers: list[dict[str, Any]]) -> list[ExplainedOffer]:
    made = {o["alternative"]: (o["incentive"], o["acceptance_probability"]) for o in offers}
    return [
        ExplainedOffer(
            row["alternative"],
            row["gain"],
            None,
            row.get(REFUSED, 0.0),
            *made.get(row["alternative"], (0.0, 0.0)),
            None,
        )
        for row in own.to_pylist()
    ]


def _in_queue(
    own: pa.Table, offers: list[dict[str, Any]], reserve: list[dict[str, Any]]
) -> tuple[list[ExplainedOffer], str]:
    reason = "The paper's rule offers her expected loss, in a queue by gain for the money. "
    places = [f"{row['alternative']} at {row['position']:,}" for row in (*offers, *reserve)]
    end = "The budget ends before her turn." * (not offers)
    return _listed(own, offers), f"{reason}Her places in it: {listed(places, 5)}. {end}".strip()


def _priced(
    own: pa.Table, offers: list[dict[str, Any]], made: Offers, replay: Replay
) -> tuple[list[ExplainedOffer], str]:
    summary, pricer, prices = made.summary, replay.plan.pricer, replay.prices
    options = _listed(own, offers)
    if not prices.price:
        is_over = summary.closed or summary.round > summary.settings["rounds"]
        why = "the campaign is over" if is_over else "none fits what is left, at the allowed risk"
        return options, f"This round makes no offers at all: {why}."
    if pricer.is_posted:
        rate = f"Everybody is offered {number(prices.price)} for each unit of gain"
        return options, f"{rate}, as far as the terms allow."

    batch = PricedBatch(pricer, own)
    (quote,) = batch.quotes(prices)
    worths = pricer.grid.values(np.maximum(quote.worth[:, 0], 0.0)).tolist()
    pairs = zip(options, worths, _dearest_limits(batch, replay), strict=True)
    options = [replace(each, worth=worth, limit=limit) for each, worth, limit in pairs]
    surplus, threshold = float(quote.surplus()[0]), batch.threshold(prices)
    if offers:
        said = [
            "Each offer is the amount with the most expected surplus: the chance that she takes "
            "it, times what is left of its worth."
        ]
        if pricer.terms.most in pricer.grid.units(np.array([o.incentive for o in options])):
            said.append("The maximum incentive caps it.")
        elif pricer.terms.rounds > 1:
            said.append("It leaves room to rise in later rounds.")
    elif quote.amount.any():
        why = "the least among those who are contacted" if prices.contact else "a contact's cost"
        said = [
            f"Her offers would bring an expected surplus of {number(surplus)} in welfare, which "
            f"is under {number(threshold)}, {why}."
        ]
    else:
        said = [
            "No amount that the terms and limits allow is below its worth, above what she has "
            "refused, and at all likely to be taken."
        ]
    if CEILING in own.column_names and arrays.to_numpy(own[CEILING]).max() < 1e99:
        said.append("She did not reply to her last offers, so they do not rise.")
    said += [
        f"The price of {o.limit!r} lowers the worth of {o.alternative}." for o in options if o.limit
    ]
    return options, " ".join(said)


def _dearest_limits(batch: PricedBatch, replay: Replay) -> list[str | None]:
    limits, prices = replay.plan.pricer.limits, replay.prices
    names: list[str | None] = [None] * len(batch.gain)
    if limits is None:
        return names
    most = np.zeros(len(names))
    for limit, rows in zip(limits.limits.each, limits.rows, strict=True):
        alone = [price * (at in rows) for at, price in enumerate(prices.multipliers)]
        fixed, on_money = batch.charges(limits.by_tally(alone))
        charge = fixed + on_money * prices.price * batch.gain
        for at in np.flatnonzero(charge > most):
            names[at], most[at] = limit.name, charge[at]
    return names
