"""Why one individual got her offers in a round, or none."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from persincent_spark.analysis.explain import as_id
from persincent_spark.display import Z_95, Block, Printable, TextTable, listed, number, to_pandas
from persincent_spark.engines import arrays
from persincent_spark.engines.base import Engine, Frame
from persincent_spark.engines.expressions import col
from persincent_spark.errors import InputError
from persincent_spark.kernels.acceptance import CERTAIN
from persincent_spark.kernels.grid import LARGEST_AMOUNT
from persincent_spark.offers.assessor import sensitivity_of
from persincent_spark.offers.columns import CEILING, PLACE, REFUSED
from persincent_spark.offers.figures import is_over
from persincent_spark.offers.priced_blocks import Quote
from persincent_spark.offers.pricer import PricedBatch
from persincent_spark.offers.replay import Replay
from persincent_spark.offers.result import Offers, tables_of
from persincent_spark.offers.summary import OfferSummary

if TYPE_CHECKING:
    import pandas

NOTHING_BETTER = "None of her alternatives is better for society than her default."


@dataclass(frozen=True)
class ExplainedOffer:
    """An alternative that is socially better, or is paid for. Amounts are per person and period."""

    alternative: Any
    gain: float
    worth: float | None  # the most that moving her there is worth paying, at the round's prices
    refused: float  # the highest amount that she has refused for it
    incentive: float  # 0 for no offer
    acceptance_probability: float
    acceptance_interval: tuple[float, float] | None  # its 95% range, if the model's error is known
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
        title = f"Individual {self.individual} is offered {listed(made) or 'nothing'}."
        if not self.options:
            return [title, self.reason]
        rows = [
            [
                str(each.alternative),
                number(each.gain),
                number(each.worth),
                number(each.refused or None),
                number(each.incentive or None),
                _chance_text(each),
            ]
            for each in self.options
        ]
        header = ("Alternative", "Gain", "Worth", "Refused", "Offer", "Chance")
        return [title, TextTable(rows, header), self.reason]


def _chance_text(option: ExplainedOffer) -> str:
    chance = f"{option.acceptance_probability:.2%}"
    if option.acceptance_interval is None:
        return chance
    low, high = option.acceptance_interval
    return f"{chance} (95% range {low:.2%} to {high:.2%})"


def explain_offers(made: Offers, engine: Engine, individual: Any, table: Any) -> OfferExplanation:
    """`table` is the round's input, if it has moved."""
    replay = Replay.of(made, engine, table)
    tables = tables_of(made)
    key = as_id(individual, replay.setup.rows.frame.schema.field("individual").type)
    candidates = replay.plan.candidates.where(col("individual").eq(key)).fetch().sort_by(PLACE)
    accepted = _rows_of(key, tables.get("accepted"))
    if not len(candidates):
        reason = _why_no_candidates(key, accepted, replay)
        if reason is None:
            raise InputError(f"the round's input has no individual {individual}")
        return OfferExplanation(key.as_py(), [], reason)

    offers = _rows_of(key, tables["offers"])
    options = _options(candidates, offers)
    if "reserve" in tables:
        reason = _places_in_queue(offers, _rows_of(key, tables["reserve"]))
    else:
        options, reason = _at_prices(candidates.combine_chunks(), options, made.summary, replay)
    options = [each for each in options if each.gain > 0 or each.incentive]
    if not options and made.summary.settings.get("eligible") != "all":
        reason = NOTHING_BETTER
    if periods := made.summary.settings.get("periods"):
        reason += f" Amounts and gains are for each of {periods:,} periods."
    if accepted:  # some of a record whose people answer independently
        count = number(math.fsum(row["weight"] for row in accepted))
        reason = f"Of this record, {count} have accepted and are to be paid. {reason}"
    if "weight" in candidates.column_names:
        people = number(candidates["weight"][0].as_py())
        reason += f" These offers are for {people} people, and amounts are per person."
    return OfferExplanation(key.as_py(), options, reason)


def _rows_of(key: pa.Scalar, frame: Frame | None) -> list[dict[str, Any]]:
    if frame is None:
        return []
    rows: list[dict[str, Any]] = frame.where(col("individual").eq(key)).fetch().to_pylist()
    return rows


def _why_no_candidates(
    key: pa.Scalar, accepted: list[dict[str, Any]], replay: Replay
) -> str | None:
    """None if the input does not have her."""
    population = replay.setup.population
    if accepted:
        first = min(accepted, key=lambda row: row["round"])
        what = f"{number(first['incentive'])} for {first['alternative']}"
        periods = replay.setup.campaign.periods
        often = f" in each of {periods:,} periods" if periods else ""
        return f"She accepted {what} in round {first['round']}, and is to be paid{often}."
    if rejected := _rows_of(key, population.rejected):
        return f"Her rows were set aside: {rejected[0]['reason']}."
    if _rows_of(key, population.held_out):
        return "She is in the hold-out, which gets no offer in any round."
    if _rows_of(key, replay.setup.rows.frame.select(["individual"])):
        return NOTHING_BETTER
    return None


def _options(candidates: pa.Table, offers: list[dict[str, Any]]) -> list[ExplainedOffer]:
    """Her candidates with their offers, and as yet without anything that follows from prices."""
    by_alternative = {offer["alternative"]: offer for offer in offers}
    options = []
    for row in candidates.to_pylist():
        offer = by_alternative.get(row["alternative"], {})
        options.append(
            ExplainedOffer(
                alternative=row["alternative"],
                gain=row["gain"],
                worth=None,
                refused=row.get(REFUSED, 0.0),
                incentive=offer.get("incentive", 0.0),
                acceptance_probability=offer.get("acceptance_probability", 0.0),
                acceptance_interval=None,
                limit=None,
            )
        )
    return options


def _places_in_queue(offers: list[dict[str, Any]], reserve: list[dict[str, Any]]) -> str:
    places = [f"{row['alternative']} at {row['position']:,}" for row in offers + reserve]
    reason = (
        "The paper's rule offers her expected loss, in a queue by gain for the money. "
        f"Her places in it: {listed(places, 5)}."
    )
    if not offers:
        reason += " The budget ends before her turn."
    return reason


def _at_prices(
    candidates: pa.Table, options: list[ExplainedOffer], summary: OfferSummary, replay: Replay
) -> tuple[list[ExplainedOffer], str]:
    """Her options with their worth at the round's prices, and the reason for her offers."""
    pricer = replay.plan.pricer
    price = replay.prices.price
    if not (price or replay.prices.amounts):
        why = "none fits what is left, at the allowed risk"
        if is_over(summary):
            why = "the campaign is over"
        return options, f"This round makes no offers at all: {why}."
    batch = PricedBatch(pricer, candidates)
    options = _with_intervals(options, batch, replay)
    if replay.plan.tariff:
        return options, _by_the_tariff(batch, options, summary)

    (quote,) = batch.quotes(replay.prices)
    worths = pricer.grid.values(np.maximum(quote.worth[:, 0], 0.0) / pricer.rules.periods).tolist()
    figures = zip(options, worths, _dearest_limits(batch, replay), strict=True)
    options = [replace(each, worth=worth, limit=limit) for each, worth, limit in figures]
    if any(each.incentive for each in options):
        said = _why_these_amounts(options, replay)
    else:
        said = [_why_no_offer(batch, quote, replay)]
    if summary.congestion:
        said.append(
            "Amounts and chances allow for the delays that the offers are expected to cause."
        )
    has_ceilings = CEILING in candidates.column_names
    if has_ceilings and arrays.to_numpy(candidates[CEILING]).max() < LARGEST_AMOUNT:
        said.append("She did not reply to her last offers, so they do not rise.")
    for each in options:
        if each.limit:
            said.append(f"The price of {each.limit!r} lowers the worth of {each.alternative}.")
    return options, " ".join(said)


def _by_the_tariff(batch: PricedBatch, options: list[ExplainedOffer], summary: OfferSummary) -> str:
    """The cell that each of her alternatives falls in, and what it pays."""
    assert batch.pricer.tariff is not None
    shape = batch.pricer.tariff.shape
    per = "" if shape.per is None else f" for each unit of {shape.per}"
    if not shape.by:
        rate = summary.tariff[0].amount if summary.tariff else summary.price
        return f"Everybody is offered {number(rate)}{per}, as far as the terms allow."
    assert summary.tariff is not None
    said = []
    for option, at in zip(options, batch.cells.tolist(), strict=True):
        if shape.pays_all or option.gain > 0:
            cell = summary.tariff[at]
            where = cell.describe(shape.by)
            said.append(
                f"For {option.alternative}, the tariff pays {number(cell.amount)}{per} ({where})."
            )
    if not shape.pays_all:
        said.append("It pays only for a move to an alternative that is better for society.")
    return " ".join(said)


def _with_intervals(
    options: list[ExplainedOffer], batch: PricedBatch, replay: Replay
) -> list[ExplainedOffer]:
    """The error of each chance is taken on its log-odds, so that its range stays within 0 and 1."""
    if replay.plan.error is None:
        return options
    offers = batch.offers(batch.quotes(replay.prices), replay.prices, with_later=False)
    found = sensitivity_of(replay.plan.error, batch, offers)
    with_intervals = []
    for row, each in enumerate(options):
        chance = each.acceptance_probability
        if 0 < chance < 1:
            error = found.of_one(row) / (1 - chance)
            spread = math.exp(min(Z_95 * error, CERTAIN))
            low, high = (chance * by / (chance * by + 1 - chance) for by in (1 / spread, spread))
            each = replace(each, acceptance_interval=(low, high))
        with_intervals.append(each)
    return with_intervals


def _why_these_amounts(options: list[ExplainedOffer], replay: Replay) -> list[str]:
    pricer = replay.plan.pricer
    said = [
        "Each offer is the amount with the most expected surplus: the chance that she takes "
        "it, times what is left of its worth."
    ]
    if pricer.turnover:
        said.append("It allows for the chance that she has moved already, and is paid for nothing.")
    amounts = pricer.grid.units(np.array([each.incentive for each in options]))
    if pricer.rules.most in amounts * pricer.rules.periods:
        said.append("The maximum incentive caps it.")
    elif pricer.rules.rounds > 1:
        said.append("It leaves room to rise in later rounds.")
    return said


def _why_no_offer(batch: PricedBatch, quote: Quote, replay: Replay) -> str:
    if not quote.amount.any() and batch.pricer.turnover:
        return (
            "No amount that the terms and limits allow is worth its cost, given what she has "
            "refused and the chance that she has moved already."
        )
    if not quote.amount.any():
        return (
            "No amount that the terms and limits allow is below its worth, above what she has "
            "refused, and at all likely to be taken."
        )
    what = (
        "the least among those who are contacted" if replay.prices.contact else "a contact's cost"
    )
    return (
        f"Her offers would bring an expected surplus of {number(float(quote.surplus()[0]))} in "
        f"welfare, which is under {number(batch.threshold(replay.prices))}, {what}."
    )


def _dearest_limits(batch: PricedBatch, replay: Replay) -> list[str | None]:
    """For each candidate, the limit whose price takes most off its worth, if any does."""
    limits = replay.plan.pricer.limits
    prices = replay.prices
    names: list[str | None] = [None for _ in batch.gain]
    if limits is None:
        return names
    most = np.zeros(len(names))
    for limit, rows in zip(limits.limits.each, limits.rows, strict=True):
        alone = [price if row in rows else 0.0 for row, price in enumerate(prices.multipliers)]
        per_person, on_money = batch.charges(limits.by_tally(alone))
        charge = per_person + on_money * prices.price * batch.gain
        for candidate in np.flatnonzero(charge > most):
            names[candidate] = limit.name
            most[candidate] = charge[candidate]
    return names
